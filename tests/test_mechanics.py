"""The shared mechanics, against ASE and closed forms."""

import itertools

import numpy as np
import pytest
from ase import Atoms

from ipi_symplectic.mechanics.run import THERMOSTAT_STEPS, plain_run
from ipi_symplectic.mechanics.thermal import kinetic_energy, kinetic_temperature, thermal_momenta
from ipi_symplectic.step import Status, StepRequest, StepResult

ATOMS = Atoms("H500Au500")
MASSES = ATOMS.get_masses()


def test_kinetic_energy_and_temperature_are_those_of_ase():
    atoms, rng = ATOMS.copy(), np.random.default_rng(0)
    frames = np.array([thermal_momenta(MASSES, kelvin, rng) for kelvin in (100, 900)])
    atoms.set_momenta(frames[1])
    assert kinetic_energy(frames[1], MASSES) == pytest.approx(atoms.get_kinetic_energy())
    assert kinetic_temperature(frames, MASSES)[1] == pytest.approx(atoms.get_temperature())
    assert kinetic_temperature(frames, MASSES) == pytest.approx([100, 900], rel=0.08)
    assert np.abs(frames.sum(axis=1)).max() < 1e-10


def test_the_thermostat_warms_free_atoms_at_its_rate():
    rest = np.zeros((len(ATOMS), 3))
    state = StepRequest(ATOMS.numbers, MASSES, np.zeros((3, 3)), rest, rest, 1.0)
    still = StepResult(rest, rest, Status.SOLVED, evaluations=1, residual=0.0)
    run = plain_run(lambda _: still, state, 300.0, np.random.default_rng(0))
    found = [kinetic_temperature(s.momenta, MASSES) for _, s in itertools.islice(run, 40)]
    assert found == pytest.approx(300 * -np.expm1(-2 * np.arange(1, 41) / THERMOSTAT_STEPS), 0.1)
