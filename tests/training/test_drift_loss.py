"""The loss on errors that heat a run, against signals whose amplitude is known."""

import numpy as np
import pytest
import torch

from ipi_symplectic.data import dataset
from ipi_symplectic.errors import InputError
from ipi_symplectic.training import losses
from ipi_symplectic.training.fit import train
from ipi_symplectic.training.losses import fast_work
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import MOST_STRUCTURES, Pairs

CPU = torch.device("cpu")


def trajectory(lag, steps=4, atoms=2):
    momenta = np.random.default_rng(0).normal(size=(steps * lag + 1, atoms, 3))
    positions = np.zeros_like(momenta) + 2.5 * np.arange(atoms)[:, None]
    masses, cell = np.full(atoms, 27.0), np.zeros((3, 3))
    return dataset.Trajectory(np.full(atoms, 13), masses, cell, 30 / lag, positions, momenta)


def measured(lag, signal):
    """Return the loss for an error of Δp that does this work on every atom, at times in steps."""
    pairs = Pairs([trajectory(lag), trajectory(lag, atoms=3)], 30.0, (13,), 5.0, torch.float64)
    second = 3 * lag + 1
    runs = [pairs.run_of(lag), [0], pairs.run_of(second + 2 * lag)]
    batch, chosen = pairs.batch(runs, CPU), [pair for run in runs for pair in run]
    work = torch.tensor([signal(pair % second / lag) for pair in chosen]) @ batch.members[:7]
    error = -work / batch.weight**2 * batch.velocities / batch.velocities.square().sum(0)
    return float(fast_work(torch.stack([0 * error, error]), batch))


@pytest.mark.parametrize("lag", [3, 5, 6, 12])
def test_work_with_the_period_of_a_step_counts_in_full_and_slow_work_hardly(lag):
    assert measured(lag, lambda t: 0.3 * np.cos(2 * np.pi * t)) == pytest.approx(0.3)
    assert measured(lag, lambda t: 0.3 * np.cos(2 * np.pi * t / 4)) < 0.03
    assert measured(lag, lambda t: np.float64(1 + t)) < 1e-5


def test_triples_stay_in_one_trajectory_and_fit_a_batch():
    pairs = Pairs([trajectory(6, steps=2), trajectory(12, steps=2)], 30.0, (13,), 5.0)
    assert [pairs.run_of(k) for k in (0, 6, 8)] == [[0, 1, 2], [4, 5, 6], [7, 9, 11]]
    rng = np.random.default_rng(0)
    assert all(
        6 <= sum(map(len, pairs.draw(rng, 1000, True))) <= MOST_STRUCTURES for _ in range(20)
    )


def write_data(folder, lag, steps):
    dataset.write_manifest(folder, 30.0, {})
    for index in range(2):
        dataset.write_trajectory(dataset.trajectory_path(folder, index), trajectory(lag, steps))


@pytest.mark.parametrize("lag, steps", [(2, 10), (6, 1)])
def test_data_without_triples_is_refused(tmp_path, lag, steps):
    write_data(tmp_path, lag, steps)
    with pytest.raises(InputError, match="--drift-weight needs trajectories"):
        train([tmp_path], tmp_path / "model", TrainingOptions(drift_weight=30))


@pytest.mark.parametrize("lag, steps", [(1, 10), (4, 1)])
def test_an_explicit_model_is_refused_data_that_cannot_keep_it_from_drifting(tmp_path, lag, steps):
    write_data(tmp_path, lag, steps)
    with pytest.raises(InputError, match="explicit model drifts unless.*--kind implicit"):
        train([tmp_path], tmp_path / "model", TrainingOptions(kind="explicit"))


@pytest.mark.parametrize(
    ("steps", "weight", "joins"), [(4, None, True), (4, 0, False), (1, None, False)]
)
def test_an_implicit_model_has_the_loss_by_default(tmp_path, monkeypatch, steps, weight, joins):
    write_data(tmp_path, 6, steps)
    terms = []

    def spy(difference, batch):
        terms.append(fast_work(difference, batch))
        return terms[-1]

    monkeypatch.setattr(losses, "fast_work", spy)
    train([tmp_path], tmp_path / "model", TrainingOptions(steps=8, drift_weight=weight, width=32))
    assert (max(terms) > 1e-4) == joins
