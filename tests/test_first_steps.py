"""The commands of the README and the tutorial work as printed, with shorter runs."""

import os
import re
import shutil
import subprocess
import sysconfig
import textwrap
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
README, TUTORIAL = ROOT / "README.rst", ROOT / "docs" / "tutorial.rst"
SMALLER = {
    "-r 4": "-r 2",
    "--max-calls 3000": "--max-calls 3000 --jobs 1",
    "symplectic demo": "symplectic demo --steps 10",
    "> 1000 <": "> 200 <",
    "> 4000 <": "> 1000 <",
    "10ps": "2ps",
    # The tutorial's sed would change a 300 in the address too, which does no harm.
    "<address> ": f"<address> {os.getpid()}",
}

pytestmark = [pytest.mark.timeout(600), pytest.mark.xdist_group("first steps")]


def blocks(page):
    """Return the page's blocks of shell commands."""
    found = re.findall(r"code-block:: sh\n\n((?:   .*\n)+)", page.read_text())
    return list(map(textwrap.dedent, found))


def smaller(text):
    for usual, small in SMALLER.items():
        text = text.replace(usual, small)
    return text


def run(script, folder):
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-ec", smaller(script)],
        cwd=folder,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def first_page(tmp_path_factory):
    """An empty folder in which the README was typed, and what that printed."""
    # The first block installs and tests, as test_install.py and .ci/run do.
    installing, *rest = blocks(README)
    assert all(line.startswith("pip install") for line in installing.splitlines())
    folder = tmp_path_factory.mktemp("readme")
    return folder, run("".join(rest), folder)


@pytest.mark.slow
def test_the_readme_goes_from_an_empty_folder_to_a_judged_run(first_page):
    folder, said = first_page
    assert (folder / "demo-al" / "demo.png").exists() and (folder / "run.report.png").exists()
    assert re.search(r"kind +explicit", said)
    assert "The model is fit to run from 300 to 600 K" in said and "(limit 0.04)" in said
    assert max(map(float, re.findall(r"Δp error +([\d.]+)% on", said))) < 1
    assert re.search(r"bias +energy \S+ ± \S+ meV/atom, pressure \S+ ± \S+ GPa", said)
    table = np.loadtxt(folder / "run.out")
    assert table[-1, 1] == pytest.approx(20_000 * 2 * 41.341, rel=0.02)  # in atomic units
    assert np.diff(table[:, 1]) == pytest.approx(300 * 2 * 41.341, rel=0.1)
    assert 'mode="dynamics"' in (folder / "input.xml").read_text()
    report = said[said.rindex("time analysed") : said.rindex("Wrote copper")]
    assert 250 < float(re.search(r"temperature \(K\) +([\d.]+)", report)[1]) < 600
    assert "Verdict" in report and "not trust" not in report


@pytest.mark.slow
def test_the_tutorial_finds_that_copper_expands(first_page, tmp_path):
    building, learning, *rest = blocks(TUTORIAL)
    # The README makes the same model by the same commands, so it is not learned twice.
    assert building.splitlines()[0] in "".join(blocks(README)) and learning in blocks(README)
    shutil.copy(first_page[0] / "copper.safetensors", tmp_path)
    (tmp_path / "input.xml").write_text(
        smaller((TUTORIAL.with_suffix("") / "input.xml").read_text())
    )
    said = run(building + "".join(rest), tmp_path)
    cold, hot = map(float, re.findall(r"volume \(Å³/atom\) +([\d.]+)", said))
    assert 11.4 < cold < 12.1 and 1.005 < hot / cold < 1.04
    assert len(re.findall(r"audited error in Δp: mean", said)) == 2
