"""Training's fast way to the gradient of the loss, against differentiating the networks twice."""

from unittest import mock

import numpy as np
import pytest
import torch
from ase.build import bulk

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.explicit.network_kick import KickNetwork
from ipi_symplectic.models.builtin.graph import build_graph, concatenate
from ipi_symplectic.training import calibration, derivatives
from ipi_symplectic.training.losses import action_loss
from ipi_symplectic.training.moments import moments
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.sharing import SharedWeights

CPU = torch.device("cpu")


class PlainPairs(Pairs):
    """Batches on the graph of a step, with a row for each species, which autograd serves."""

    def batch(self, runs, device):
        graphs = []
        for (pair,) in runs:
            own = self.trajectory_of(pair)
            centre = own.positions[list(self.frames_of(pair))].mean(0)
            system = (np.searchsorted(self.numbers, own.numbers), len(self.numbers), own.cell)
            graphs.append(build_graph(*system, centre, self._radius, self._dtype))
        plain = concatenate(graphs), np.arange(sum(len(graph.index) for graph in graphs))
        with mock.patch("ipi_symplectic.training.pairs.sorted_graph", return_value=plain):
            return super().batch(runs, device)


def alloy(species, dtype=torch.float64, **shape):
    """Return pairs in both layouts, with unequal numbers of each species, and new networks."""
    atoms, rng = bulk("Cu", a=3.7, cubic=True).repeat((2, 2, 1)), np.random.default_rng(0)
    numbers = 20 + np.minimum(np.arange(16), species - 1)
    positions = atoms.positions + 0.08 * rng.normal(size=(5, 16, 3))
    frames = (positions, rng.normal(size=(5, 16, 3)), rng.normal(size=(5, 3, 3)))
    trajectory = Trajectory(numbers, 2.0 * numbers, atoms.cell.array, 5.0, *frames)
    arguments = ([trajectory], 15.0, sorted(set(numbers)), 4.2, dtype)
    both = [Pairs(*arguments), PlainPairs(*arguments)]
    torch.manual_seed(0)
    torch.set_default_dtype(dtype)
    try:
        options = TrainingOptions(cutoff=4.2, radial=5, width=32, corrector="gradient", **shape)
        closest = calibration.closest_approaches(both[0])
        return *both, calibration.new_networks(both[0], closest, options)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(("species", "layers"), [(1, 1), (3, 1), (3, 2)])
def test_the_gradients_are_those_of_automatic_differentiation(monkeypatch, species, layers):
    monkeypatch.setattr(derivatives, "_MOVE", 1e-8)
    *layouts, networks = alloy(species, layers=layers)
    found = []
    for pairs in layouts:
        batch = pairs.batch([[0], [1]], CPU)
        loss = action_loss(networks.action, batch, torch.tensor([1.0, 2.0, 3.0, 0.0]))
        forces = networks.corrector(batch.graph, batch.velocities)
        loss = loss + (1e3 * forces * batch.velocities).square().sum().sqrt()
        weights = [*networks.action.parameters(), *networks.corrector.parameters()]
        found.append([loss, *torch.autograd.grad(loss, weights)])
    for ours, exact in zip(*found, strict=True):
        assert (ours - exact).norm() < 1e-4 * exact.norm()


@pytest.mark.parametrize("network", ["action", "corrector", "explicit"])
def test_the_written_out_moments_and_their_gradients_are_those_of_autograd(network):
    pairs, _, networks = alloy(3)
    networks.explicit = KickNetwork(3, 5, 4.2, 32).double()
    batch, environment = pairs.batch([[0]], CPU), getattr(networks, network).environment
    inputs = [batch.graph.vectors.requires_grad_(), batch.velocities.requires_grad_()]
    inputs += [w for name, w in environment.named_parameters() if "." not in name]
    found = []
    for function in (moments, type(environment).moments):
        values = torch.cat([x.flatten() for x in function(environment, batch.graph, inputs[1])])
        weights = torch.randn(len(values), generator=torch.Generator().manual_seed(0))
        total = values @ weights.double()
        found.append([values, *torch.autograd.grad(total, inputs, materialize_grads=True)])
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("species", [4, 12])
def test_shared_parts_compose_the_weights_and_take_their_gradients(species):
    pairs, _, networks = alloy(species)
    batch = pairs.sample(CPU)
    shared = SharedWeights([networks.action], (batch.graph, batch.velocities))
    shared.forget_species()
    first = networks.action.readout.first.weight
    assert torch.equal(first[0], first[-1])
    before = [weight.detach().clone() for weight in shared.weights]
    slopes, moves = (list(map(torch.randn_like, x)) for x in (before, shared.parts))
    for part, move in zip(shared.parts, moves, strict=True):
        part += move
    shared.compose()
    change = sum(
        ((w - b) * s).sum() for w, b, s in zip(shared.weights, before, slopes, strict=True)
    )
    by_parts, flat = (
        torch.cat([x.flatten() for x in xs]) for xs in (shared.by_parts(slopes), moves)
    )
    assert change.item() == pytest.approx(float(by_parts @ flat))

    trained = [weight.detach().clone() for weight in shared.weights]
    SharedWeights([networks.action], (batch.graph, batch.velocities)).compose()
    torch.testing.assert_close(shared.weights, trained)
