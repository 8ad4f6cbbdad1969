"""The factors on rates and populations, where the error of the energy has been planted."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from support.two_basins import BOND, FAR, NEAR, TwoBasins, molecule, span

from ipi_symplectic import load_calculator
from ipi_symplectic.data.reference import Schedule, run_reference
from ipi_symplectic.learning.hops import barrier_tops
from ipi_symplectic.learning.rates import judge_barriers, measure_phases
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.catalogue import shipped_models
from ipi_symplectic.units import KB

KT = 300 * KB


def reference(atoms, calculator, kelvin, schedule, seed, folder):
    return run_reference(
        atoms, calculator, kelvin, schedule, (seed,), folder / "none", lambda: None
    )


def hopping(rng):
    """The molecule's positions while it vibrates, and changes its basin twenty times."""
    passage = np.clip(np.arange(-40, 40) / 8 + 0.5, 0, 1)
    spans = NEAR + (FAR - NEAR) * np.concatenate(10 * [passage, passage[::-1]])
    positions = np.zeros((len(spans), 3, 3))
    positions[:, 0, 0], positions[:, 2, 0] = -spans / 2, spans / 2
    positions[:, 1, 1] = np.sqrt(BOND**2 - spans**2 / 4)
    return positions + rng.normal(0, 0.02, positions.shape)


@pytest.mark.parametrize(("barrier", "tilt"), [(5.0, 0.0), (4.7, 0.0), (5.0, 0.4)])
def test_a_wrong_barrier_shows_in_the_rate_and_a_wrong_basin_in_the_population(barrier, tilt):
    def true_energy(positions):
        """In kT, along a run that conserves the energy of a model with a barrier of 5 kT."""
        atoms.positions = positions
        true, own = (TwoBasins(height).evaluate(atoms)[0] / KT for height in (barrier, 5.0))
        return true - own + tilt * (span(positions) - NEAR) / (FAR - NEAR) + rng.normal(0, 0.02)

    atoms, rng = molecule(), np.random.default_rng(0)
    path = hopping(rng)
    tops = barrier_tops(np.ones(path.shape[1], int), path, np.zeros((3, 3)))
    energies = np.array(
        [[true_energy(path[k]) for k in (t.before, t.frame, t.after)] for t in tops]
    )
    energies[0, 1], openings = np.nan, np.array([top.opening for top in tops])
    found = judge_barriers(energies, openings)
    assert found.hops == 19
    # A lower true barrier makes the model too slow, and a higher true basin too full.
    assert abs(found.rate.value - (barrier - 5)) < 3 * found.rate.error < 0.03
    assert abs(found.population.value - tilt) < 3 * found.population.error < 0.03
    assert judge_barriers(energies[:8], openings[:8]) is None


def test_a_phase_that_lies_too_high_is_told_from_its_labels(tmp_path):
    model, emt = read_model(shipped_models()["al-emt-30fs-explicit"]), load_calculator("emt")
    starts = [Start(bulk("Al", a=4.02, cubic=True).repeat((2, 2, n)), 300.0) for n in (2, 3)]
    first, second = (
        [reference(s.atoms, emt, 300, Schedule(5.0, 10, 6, 1), k, tmp_path) for k in range(8)]
        for s in starts
    )
    lowered = [replace(label, energy=label.energy - 0.03 * KT * 48) for label in second]
    (right,), (wrong,) = (measure_phases(model, starts, [first, own]) for own in (second, lowered))
    assert abs(right.error.value) < 0.007 and right.error.error < 0.003
    assert wrong.error.value - right.error.value == pytest.approx(0.03)
    unknown = [replace(label, energy=None) for label in second]
    assert measure_phases(model, starts, [first, unknown]) == []
