"""The tutorial's commands work as they are printed, on small cells and with a brief fit."""

import os
import re
import shlex
import subprocess
import sysconfig
import textwrap
from pathlib import Path

import pytest
from support.learning import BRIEF_COMMAND

DOCS = Path(__file__).parents[1] / "docs"
SMALLER = {
    "-r 3": "-r 2",
    "-r 4": "-r 2",
    "--max-calls 3000": "--max-calls 800 --max-drift 1 --jobs 1",
    "10ps": "2ps",
}
#: So brief a fit may be called unfit, with status 3.
WRAPPER = f"""
set -e
i-pi-symplectic() {{ {shlex.join(BRIEF_COMMAND)} "$@" || [ "$?$1" = 3learn ]; }}
"""


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_the_tutorial_finds_that_copper_expands(tmp_path):
    blocks = re.findall(r"code-block:: sh\n\n((?:   .*\n)+)", (DOCS / "tutorial.rst").read_text())
    script = textwrap.dedent("".join(blocks))
    for usual, small in SMALLER.items():
        assert usual in script
        script = script.replace(usual, small)
    text = (DOCS / "tutorial" / "input.xml").read_text().replace("> 4000 <", "> 1000 <")
    # The tutorial's sed would change a 300 in the address too, which does no harm.
    address = f"<address> {os.getpid()}"
    (tmp_path / "input.xml").write_text(text.replace("<address> ", address))
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-c", WRAPPER + script],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    cold, hot = map(float, re.findall(r"volume \(Å³/atom\) +([\d.]+)", done.stdout))
    assert 11.4 < cold < 12.1 and 1.005 < hot / cold < 1.04
    assert len(re.findall(r"audited error in Δp: mean", done.stdout)) == 2
