"""The explicit model's loss, its core, and ``train --kind explicit``."""

import json
from pathlib import Path

import numpy as np
import pytest
import safetensors
import torch
from support.kernels import TIMESTEP, random_explicit, random_request, random_stored
from support.networks import advanced

from ipi_symplectic import InputError, ModelError, Stepper, load_model
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.storage import read_model
from ipi_symplectic.models.storage import FORMAT, read_stored, write_stored
from ipi_symplectic.training.explicit import aliasing, splines
from ipi_symplectic.training.explicit.loss import mismatch
from ipi_symplectic.training.fit import train
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs

ARGON = Path(__file__).parents[1] / "released" / "76e70c2" / "half.learn" / "data"
CPU = torch.device("cpu")


@pytest.fixture
def path(tmp_path):
    write_stored(tmp_path / "model", random_explicit(0))
    return tmp_path / "model"


@pytest.mark.parametrize("geometry", ["triclinic", "tiny cell"])
def test_the_halves_meet_on_a_step_of_the_model_itself_and_on_no_other(path, geometry):
    start = random_request(1, geometry)
    result = Stepper(load_model(path, dtype="float64")).step(start)
    end, impulses = advanced(start, result), np.array([0 * result.impulse, result.impulse])
    frames = [np.array([start.positions, end.positions]), np.array([start.momenta, end.momenta])]
    own = Trajectory(start.numbers, start.masses, start.cell, TIMESTEP, *frames, impulses)
    batch = Pairs([own], TIMESTEP, (1, 8), 5.0, torch.float64).batch([[0]], CPU)
    networks = read_model(path).networks.double()
    errors, virial = mismatch(networks, networks.pairs.control_points, batch, True)
    assert errors.abs().max() < 1e-9
    torch.testing.assert_close((virial + virial.transpose(0, 1)) / 2, batch.virial)
    errors, _ = mismatch(networks, networks.pairs.control_points, batch, False)
    assert errors.abs().max() > 1e-5


@pytest.mark.parametrize("substeps", [3, 4, 8])
def test_the_drift_loss_sees_motion_at_the_frequency_of_the_steps_alone(path, substeps):
    state, networks = random_request(1, "triclinic"), read_model(path).networks
    shake = np.random.default_rng(0).normal(size=state.positions.shape)

    def loss(frequency):
        phases = 2 * np.pi * frequency * np.arange(2 * substeps + 3) / substeps + 0.4
        positions = state.positions + 0.01 * np.sin(phases)[:, None, None] * shake
        momenta = np.broadcast_to(state.momenta, positions.shape)
        system = (state.numbers, state.masses, state.cell, TIMESTEP / substeps)
        pairs = Pairs([Trajectory(*system, positions, momenta, None)], TIMESTEP, (1, 8), 4.5)
        return float(aliasing.aliased_energy(networks.network, pairs, np.random.default_rng(0), 80))

    assert loss(1.0) > 100 * max(loss(0.1), loss(0.2), loss(0.3))


def test_single_points_learn_a_kink_where_there_are_pairs_and_nothing_elsewhere(path):
    pairs, rng = read_model(path).networks.pairs, np.random.default_rng(0)
    bonds = rng.uniform(1.7, 2.3, 600)
    positions = np.array([[[20.0 * k, 0, 0], [20.0 * k, r, 0]] for k, r in enumerate(bonds)])
    kinds = np.tile([0, 1], len(bonds))
    sample = build_graph(kinds, 2, np.zeros((3, 3)), positions.reshape(-1, 3), 5.0, torch.float32)
    smooth = splines.SplineChanges(pairs, torch.full((2, 2), 1.5), 1.0).basis[0, 1]
    heights, r = splines.SplineDetails(pairs, sample, 1.0).heights, splines.radii(pairs)
    seen = (r > 1.8) & (r < 2.2)
    assert (heights[0, 1][seen] > 0.25).all() and torch.equal(heights[0, 1], heights[1, 0])
    assert not heights[0, 1][(r < 1.7) | (r > 2.3)].any() and not heights[[0, 1], [0, 1]].any()

    def error(basis):
        """That of a fit to a kink, with weights of the size that a short training reaches."""
        basis, kink = basis[seen].double(), (r[seen] - r[seen].median()).abs().double()
        ridge = 0.01 * torch.eye(basis.shape[1])
        return (basis @ torch.linalg.solve(basis.T @ basis + ridge, basis.T @ kink) - kink).norm()

    assert error(torch.cat([smooth, heights[0, 1].diag()], 1)) < 0.2 * error(smooth)


def test_the_core_repels_inside_the_data_and_changes_nothing_outside(path):
    pairs, closest = read_model(path).networks.pairs, torch.tensor([[1.5, 2.0], [2.0, 100.0]])
    pairs.control_points *= -1  # As if the fit had left a hole.
    before, r = pairs.control_points.clone(), splines.radii(pairs)
    splines.add_core(pairs, closest, 1.0)
    for own, other in ((0, 0), (0, 1)):
        points, outside = pairs.control_points[own, other], r >= 0.96 * closest[own, other]
        assert torch.equal(points[outside], before[own, other][outside])
        core = points[r < pairs.nearest[own, other]]
        assert (core > 0).all() and (core.diff() < 0).all()
    # Two atoms that the data never showed together are not vouched for.
    assert pairs.nearest[1, 1] > 0.8 * pairs.cutoff


def test_both_kinds_are_written_in_the_same_version_of_the_file(path):
    write_stored(path.with_name("implicit"), random_stored(0))
    records = []
    for each in (path, path.with_name("implicit")):
        with safetensors.safe_open(each, "numpy") as stored:
            records.append(json.loads(stored.metadata()[FORMAT]))
    assert [(r["version"], "kind" in r["architecture"]) for r in records] == [(2, True), (2, True)]


@pytest.mark.slow
def test_train_fits_an_explicit_model_and_keeps_its_kind(tmp_path):
    first, second = tmp_path / "first", tmp_path / "second"
    shape = {"width": 32, "kind": "explicit"}
    assert train([ARGON], first, TrainingOptions(75.0, 80, batch_atoms=32, **shape)).fit
    assert read_stored(first).info.held_out.dp < 0.08
    train([ARGON], second, TrainingOptions(75.0, 2, batch_atoms=32, start=str(first)))
    assert read_stored(second).info.explicit and read_stored(second).info.held_out.dp < 0.08
    with pytest.raises(ModelError, match="is explicit, and --from keeps its kind"):
        train([ARGON], second, TrainingOptions(75.0, start=str(first), kind="implicit"))
    with pytest.raises(InputError, match="one layer and no corrector"):
        TrainingOptions(layers=2, **shape)
