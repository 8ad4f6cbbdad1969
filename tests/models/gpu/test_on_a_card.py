"""What only a real GPU can show."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from ase.build import bulk
from ase.calculators.emt import EMT

from ipi_symplectic import Drivers, Dynamics, Stepper, StepRequest, load_model, simulate
from ipi_symplectic.analysis.statistics import drift
from ipi_symplectic.launch.simulation import last_state
from ipi_symplectic.step import next_step
from ipi_symplectic.units import KB

pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU"),
    pytest.mark.slow,
    pytest.mark.parametrize("name", ["al-emt-30fs-explicit", "al-emt-30fs"]),
]


def crystal(cells, seed=0):
    """Aluminium that settles at about 400 K."""
    atoms = bulk("Al", a=4.02, cubic=True).repeat(cells)
    momenta = np.random.default_rng(seed).normal(size=(len(atoms), 3))
    atoms.set_momenta(np.sqrt(800 * KB * atoms.get_masses()[0]) * (momenta - momenta.mean(axis=0)))
    return atoms


def request(atoms, repeat):
    state = atoms.cell.array, atoms.positions, atoms.get_momenta()
    return StepRequest(atoms.numbers, atoms.get_masses(), *state, 30.0 * repeat, repeat=repeat)


@pytest.mark.parametrize("cells", [5, 11, 21])
def test_each_size_agrees_with_the_cpu_and_repeats_to_the_bit(name, cells):
    gpu, cpu = (Stepper(load_model(name, device=device)) for device in ("auto", "cpu"))
    start = replace(request(crystal(cells), 3), impulse=True)
    ours, theirs = gpu.step(start), cpu.step(start)
    assert gpu.model.backend == "triton" and ours.evaluations == theirs.evaluations
    for part in ("dq", "dp", "impulse"):
        expected = getattr(theirs, part)
        np.testing.assert_allclose(getattr(ours, part), expected, atol=1e-4 * abs(expected).max())
    long = request(crystal(cells), 100)
    in_batch = gpu.step_batch([request(crystal(cells, seed=1), 100), long])[1]
    assert np.array_equal(gpu.step(long).dp, in_batch.dp)


def test_a_long_run_drifts_as_on_the_cpu(name):
    """Three runs of 150 ps on each device, judged by the true potential."""
    slopes = {}
    for device in ("cuda", "cpu"):
        stepper, found = Stepper(load_model(name, device=device)), []
        for seed in range(3):
            atoms, energies = crystal(3, seed), []
            atoms.calc, state = EMT(), request(atoms, 50)
            for _ in range(100):
                result = stepper.step(state)
                state = next_step(state, result.dq, result.dp)
                atoms.positions, atoms.arrays["momenta"] = state.positions, state.momenta
                energies.append(1000 * atoms.get_total_energy() / len(atoms))
            found.append(drift(1.5 * np.arange(100), np.array(energies)))
        slopes[device] = (
            np.mean([x.value for x in found]),
            np.linalg.norm([x.error for x in found]) / 3,
        )
    print(name, "drift and its error in meV/atom/ps:", slopes)
    (ours, our_error), (theirs, their_error) = slopes.values()
    assert abs(ours - theirs) < 4 * np.hypot(our_error, their_error) < 0.02


def test_stock_ipi_uses_the_kernels_with_no_flags_and_restarts(tmp_path, name):
    for folder, steps in (("whole", 10), ("parts", 5), ("parts", 10)):
        dynamics = Dynamics(30.0, steps, "nvt", energies=False)
        simulate(tmp_path / folder, crystal(4), dynamics, Drivers(name))
    assert "picked cuda (triton)" in (tmp_path / "parts" / "driver-stepper-1.log").read_text()
    whole, parts = (last_state(tmp_path / folder) for folder in ("whole", "parts"))
    assert abs(whole.positions - crystal(4).positions).max() > 0.05
    assert abs(whole.positions - parts.positions).max() < 2e-5


def test_more_atoms_than_fit_get_a_clear_error(name):
    stepper, small = Stepper(load_model(name, device="cuda")), request(crystal(3), 1)
    before, total = stepper.step(small).dp, torch.cuda.mem_get_info()[1]
    torch.cuda.set_per_process_memory_fraction((torch.cuda.memory_reserved() + 2e8) / total)
    try:
        with pytest.raises(MemoryError, match="too little free memory for a step of 500000 atoms"):
            stepper.step(request(crystal(50), 1))
    finally:
        torch.cuda.set_per_process_memory_fraction(1.0)
    assert np.array_equal(stepper.step(small).dp, before)
