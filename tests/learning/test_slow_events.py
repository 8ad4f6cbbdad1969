"""``learn`` finds what lies behind a barrier, and its proof tells states that were not learned."""

import dataclasses

import numpy as np
import pytest
from ase.build import bulk
from support.learning import shorten
from support.two_basins import FAR, NEAR, molecule, span

from ipi_symplectic import Stepper, load_model
from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.data.dataset import Trajectory, read_dataset
from ipi_symplectic.learning import excursions, loop
from ipi_symplectic.learning.environments import Environments, Outlier, most_varied
from ipi_symplectic.learning.hops import barrier_tops
from ipi_symplectic.learning.kinds import KINDS, Purpose
from ipi_symplectic.learning.novelty import judge_novelty, lasting_gaps
from ipi_symplectic.learning.options import LearnOptions

OPTIONS = LearnOptions(
    (300.0,), 15.0, max_calls=3000, max_drift=1.0, max_error=0.5, kind="explicit"
)


@pytest.mark.slow
def test_a_model_that_began_in_one_basin_has_the_population_of_the_other(monkeypatch, tmp_path):
    shorten(monkeypatch, 80, 3)
    fits = KINDS["explicit"].fits
    for purpose, steps in {Purpose.MAIN: (250, 150, 0), Purpose.FURTHER: (150, 0, 0)}.items():
        monkeypatch.setitem(fits, purpose, dataclasses.replace(fits[purpose], steps=steps))
    monkeypatch.setattr(excursions, "WORK", 1e6)
    verdict = loop.learn([molecule()], "support.two_basins:TwoBasins", tmp_path / "m", OPTIONS)
    assert verdict.fit and "ps at 450 K" in verdict.text
    data, middle = read_dataset(tmp_path / "m.learn" / "data").trajectories, (NEAR + FAR) / 2
    assert min(abs(span(trajectory.positions[0]) - middle) for trajectory in data) < 0.1
    assert np.mean([trajectory.energy is not None for trajectory in data]) > 0.9

    rng = np.random.default_rng(0)
    run = Rollout.thermal(Stepper(load_model(tmp_path / "m")), molecule(), 300.0, rng)
    run.state = dataclasses.replace(run.state, timestep=10 * run.state.timestep, repeat=10)
    run.daring = True
    near = np.array([span(state.positions) < middle for state, _ in run.steps(40_000, rng)])
    assert len(near) == 40_000 and np.count_nonzero(np.diff(near)) > 150
    # The volume element of a triangle is the product of its sides, and the wells are alike.
    # The run's own error is 0.03, and half a kT between the basins would give 0.12.
    assert near.mean() == pytest.approx(NEAR / (NEAR + FAR), abs=0.12)


def thermal(atoms, frames, size, seed=0):
    return atoms.positions + size * np.random.default_rng(seed).normal(size=(frames, len(atoms), 3))


def test_the_top_of_a_hop_is_found_among_vibrations_but_not_in_a_fluid():
    sites = bulk("Al", cubic=True).repeat(3)
    numbers, positions, cell = sites.numbers[1:], thermal(sites[1:], 200, 0.17), sites.cell.array
    assert barrier_tops(numbers, positions, cell) == []
    share = np.clip((np.arange(200) - 117) / 6, 0, 1)
    positions[:, 0] += share[:, None] * (sites.positions[0] - sites.positions[1])
    (top,) = barrier_tops(numbers, positions, cell)
    assert top.frame == pytest.approx(120, abs=1)
    positions[115:125, 1:] = thermal(sites[2:], 10, 0.4)
    assert barrier_tops(numbers, positions, cell)[0].disorder > 1.5 * top.disorder
    positions[60:] += 2 * np.random.default_rng(1).normal(size=(107, 3))
    assert barrier_tops(numbers, positions, cell) == []


def test_a_hop_is_found_in_a_superionic_crystal_but_not_in_its_melt():
    atoms = bulk("CaF2", "fluorite", a=5.6, cubic=True).repeat(2)
    numbers, cell, positions = atoms.numbers, atoms.cell.array, thermal(atoms, 200, 0.1)
    moves = 2 * np.random.default_rng(1).normal(size=(96, 3))
    positions[120:, numbers == 9] += moves[numbers == 9]
    (top,) = barrier_tops(numbers, positions, cell)
    assert top.frame == pytest.approx(120, abs=1)
    positions[120:, numbers == 20] += moves[numbers == 20]
    assert barrier_tops(numbers, positions, cell) == []


def test_one_odd_atom_is_novel_and_a_new_vibration_is_not():
    atoms = bulk("NaCl", "rocksalt", a=5.6, cubic=True).repeat(2)
    numbers, cell, frames = atoms.numbers, atoms.cell.array, thermal(atoms, 40, 0.1)
    known = Environments([Trajectory(numbers, atoms.get_masses(), cell, 1.0, frames, frames)])
    (fresh,) = thermal(atoms, 1, 0.1, seed=1)
    assert known.outlier(numbers, cell, fresh).distance < 2
    fresh[0] += 1.4
    assert known.outlier(numbers, cell, fresh).distance > 10


def test_the_choice_spreads_along_a_path_however_crowded_its_end_is():
    places = np.concatenate([np.full(100, 10.0), [2.5, 5.0, 7.5]])
    chosen = most_varied([Outlier(9.0, 6, np.array([place])) for place in places], 4)
    assert sorted(places[chosen]) == [2.5, 5.0, 7.5, 10.0]


@pytest.mark.parametrize(
    ("gap", "steps", "jump", "stayed", "jumped"),
    [(1, 0, 0, False, False), (30, 10, 0, False, False), (3, 900, 0, True, False)]
    + [(1.45, 900, 0, False, False), (1.45, 900, -1, False, True), (1, 900, 1, False, False)],
)
def test_a_stay_in_novel_states_and_a_jump_into_them_are_told(gap, steps, jump, stayed, jumped):
    rng = np.random.default_rng(0)
    away = np.where(np.arange(12000) % 3000 < steps, 1, 0)
    ratios = lasting_gaps(gap**away * rng.lognormal(-0.1, 0.15, 12000))
    energies = jump * away[50::100] + rng.normal(0, 0.2, 120) + np.linspace(0, 3, 120)
    energies[7] = np.nan
    found = judge_novelty([ratios], [ratios[50::100]], [energies])
    assert (found.stayed, found.jumped) == (stayed, jumped)
