"""An i-PI and a driver of which one is an earlier release, taken from the repository's history."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ipi_inputs
from support.leapfrog import start_driver
from support.metal import MODEL, warm
from support.processes import read_properties
from support.socket_runs import assert_each_frame_follows, crystal, learned, replicas

from ipi_symplectic import Stepper, load_model

FIRST, SECOND = "e3f9dc4", "76e70c2"
DRIVER = "import sys; from ipi_symplectic.cli.driver import main; sys.exit(main())"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release(request, tmp_path_factory):
    """The environment of a process that runs released code, by default the first release's."""
    folder, name = tmp_path_factory.mktemp("release"), getattr(request, "param", FIRST)
    command = ["git", "archive", name, "ipi_symplectic"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a git clone that holds {name}")
    subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
    return {"PYTHONPATH": str(folder)}


def assert_the_run_is_right(processes, ipi, driver):
    assert ipi.finish().count("!W! @symplectic: the volume is") == 1
    driver.finish()
    assert assert_each_frame_follows(processes.folder, Stepper(load_model(MODEL)), 1) == 10


def test_the_released_ipi_with_this_driver(processes, release):
    ipi = processes.ipi(replicas([warm(lattice=3.88)], motion=learned("")), env=release)
    assert_the_run_is_right(processes, ipi, processes.driver("stepper", "--model", MODEL))
    assert "<state version='1'>" in (processes.folder / "RESTART").read_text()


def test_this_ipi_audits_the_released_driver(processes, release):
    atoms = warm(lattice=3.88)
    atoms.write(processes.folder / "atoms.xyz")
    text = replicas([atoms], motion=learned("<audit>5</audit>"))
    text = text.replace(ipi_inputs.potential(), ipi_inputs.socket("potential"))
    ipi = processes.ipi(text.replace("[step]", "[symplectic_error, symplectic_novelty]"))
    where = ["-u", "-a", "stepper", "-S", processes.prefix]
    driver = processes.start(sys.executable, "-c", DRIVER, *where, "--model", MODEL, env=release)
    processes.driver("potential", "--calculator=emt", "--template=atoms.xyz")
    assert_the_run_is_right(processes, ipi, driver)
    columns = read_properties(processes.folder / "r0_run.out")
    assert 0.005 < columns["symplectic_error"][-1] < 0.06
    assert not columns["symplectic_novelty"].any()


@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_the_released_driver_is_refused_for_a_repeat(processes, release):
    ipi = processes.ipi(replicas([warm()], motion=learned("<repeat>3</repeat>", 90)))
    where = ["-u", "-a", "stepper", "-S", processes.prefix]
    driver = processes.start(sys.executable, "-c", DRIVER, *where, "--model", MODEL, env=release)
    assert ipi.wait() == driver.wait() == 1
    assert "the driver is too old for <repeat>" in ipi.output
    assert "RESTART holds step 0" in ipi.output


@pytest.mark.parametrize("release", [SECOND], indirect=True)
def test_the_released_ipi_stops_with_the_words_of_an_untrusted_step(processes, release):
    motion = learned("<on_failure>warn</on_failure>", 3)
    ipi = processes.ipi(replicas([crystal()], motion=motion), env=release)
    start_driver(processes, fastest=1e-9)
    assert ipi.wait() == 1
    assert re.search("cannot vouch for this step: atom [0-3] .*newer ipi-symplectic", ipi.output)
