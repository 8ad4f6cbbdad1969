"""An i-PI and a driver of which one is the first release, taken from the repository's history."""

import subprocess
import sys
from pathlib import Path

import pytest
from support import ipi_inputs
from support.metal import MODEL, warm
from support.processes import read_properties
from support.socket_runs import assert_each_frame_follows, learned, replicas

from ipi_symplectic import Stepper, load_model

RELEASE = "e3f9dc4"
DRIVER = "import sys; from ipi_symplectic.cli.driver import main; sys.exit(main())"
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The environment of a process that runs the released code."""
    folder = tmp_path_factory.mktemp("release")
    command = ["git", "archive", RELEASE, "ipi_symplectic"]
    archive = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs a git clone that holds {RELEASE}")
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
