"""No step wakes the threads of BLAS, and a potential finds them as they were.

Each test runs this file as a script, since the tests' own process has one thread.
"""

import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.constraints import FixCom

from ipi_symplectic import Stepper, StepRequest, blas, load_model
from ipi_symplectic.models.devices import available_cores

TASKS = Path("/proc/self/task")
#: In the script these are the threads of BLAS, as nothing else has started any.
WORKERS = [task for task in TASKS.glob("*") if task.name != str(os.getpid())]
EXPLICIT = "al-emt-30fs-explicit"


def crystal():
    """It has 12,000 coordinates, and OpenBLAS shares a dot product of more than 10,000."""
    atoms = bulk("Al", a=4.02, cubic=True).repeat(10)
    atoms.set_momenta(0.8 * np.random.default_rng(0).normal(size=(len(atoms), 3)))
    return atoms


def through_the_stepper():
    atoms, stepper = crystal(), Stepper(load_model("al-emt-30fs", device="cpu"))
    state = (atoms.get_masses(), atoms.cell.array, atoms.positions, atoms.get_momenta())
    return lambda: stepper.step(StepRequest(atoms.numbers, *state, 60.0, repeat=2))


def through_ase():
    from ipi_symplectic.ase import SymplecticBussi

    atoms, model = crystal(), load_model(EXPLICIT, device="cpu")
    atoms.set_constraint(FixCom())
    return SymplecticBussi(atoms, 30 * units.fs, model, temperature_K=300, taut=10.0).step


def inside_ipi():
    from ipi.scripting import InteractiveSimulation
    from support import ipi_inputs as xml

    baths, source = xml.thermostat("svr") + xml.barostat(), f"model='{EXPLICIT}' device='cpu'"
    options = "<virial>action</virial>" + xml.UNAUDITED
    motion = xml.motion("npt", baths, options, source, timestep=30)
    text = xml.simulation(xml.system(motion, crystal()), properties=("step", "temperature"))
    simulation = InteractiveSimulation(text)
    return lambda: simulation.run(2)


def in_a_matrix_product():
    def product(matrix=np.ones((400, 400))):  # noqa: B008
        with blas.one_thread():
            return matrix @ matrix

    return product


def sleeps():
    """Wait until all workers sleep, and count how often each has gone to sleep."""
    seen = None
    while True:
        texts = [(task / "status").read_text() for task in WORKERS]
        counts = [text.partition("voluntary_ctxt_switches")[2] for text in texts]
        if counts == seen and all("(sleeping)" in text for text in texts):
            return counts
        seen = counts
        time.sleep(0.05)


def wakes(work):
    before = sleeps()
    work()
    return sleeps() != before


@pytest.mark.slow
@pytest.mark.skipif(not TASKS.exists() or available_cores() < 2, reason="it needs Linux, 2 cores")
@pytest.mark.parametrize("way", [through_the_stepper, through_ase, inside_ipi, in_a_matrix_product])
def test_blas_sleeps_through_a_step_and_then_serves_others(processes, way):
    threads = {"OPENBLAS_NUM_THREADS": "2", "PYTHONPATH": str(Path(__file__).parent)}
    said = processes.start(sys.executable, __file__, way.__name__, env=threads).finish()
    if "at first: False" in said:
        pytest.skip("this system does not show when the threads of BLAS wake")
    assert "in a step: False, afterwards: True" in said


@pytest.mark.parametrize("rows", [5, 5000])
def test_a_dot_product_of_any_size_and_order(rows):
    first, second = np.random.default_rng(0).normal(size=(2, rows, 3))
    assert blas.dot(np.asfortranarray(first), second) == pytest.approx((first * second).sum())


if __name__ == "__main__":
    long = np.ones(10**5)
    print(f"at first: {wakes(lambda: long @ long)}")
    step = globals()[sys.argv[1]]()
    print(f"in a step: {wakes(step)}, afterwards: {wakes(lambda: long @ long)}", flush=True)
    os._exit(0)  # i-PI's threads would keep the process.
