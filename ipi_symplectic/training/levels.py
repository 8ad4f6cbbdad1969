"""The energy of one basin against another's, set from the labels' energies after a fit.

A step shows only the derivatives of S³. Their errors add up along the path between two basins, and
a force that is wrong there by 0.5 % changes a population by a third. Descent is too noisy to remove
so small an error. But a label's energy gives the value of S³ itself, and that is linear in the last
layer of the network. So a ridge regression finds the least change of the steps that fits them all.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.explicit.network_kick import KickNetwork
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit.action import ActionNetwork
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.interface import Charges
from ipi_symplectic.training.charges import inner_step
from ipi_symplectic.training.explicit.loss import evaluate_step
from ipi_symplectic.training.losses import Evaluation, evaluate_action, squared_errors
from ipi_symplectic.training.pairs import Batch, Pairs
from ipi_symplectic.units import FS, KB

#: Each label gives up to this many steps, whose errors are averaged.
_STEPS_OF_A_LABEL = 3
#: It gives fewer once all of them would hold more atoms than this.
_MOST_ATOMS = 20_000
#: In each direction, the steps are expected to need a change of this share of their own error. It
#: was tuned on butane, which asks for more, and on a vacancy in aluminium, which asks for less.
_EXPECTED_CHANGE = 0.014
#: Whatever the energies say, the whole change is at most this share of that error.
_LARGEST_CHANGE = 0.3
#: In Å. The atoms are moved by about this much, to see what force each weight gives.
_PROBE = 0.01
#: Each weight's force is raised by this share, since some are nearly sums of others.
_RIDGE = 1e-4


class _Measured(NamedTuple):
    """Means over the steps of each of L labels, for a last layer of (S, F) weights.

    :param slopes: of the model's value by those weights, (L, S, F) in eV.
    :param misses: of that value, (L,) in eV.
    :param errors: the squared relative error of Δp, (L,).
    :param metric: the same for a change of the weights, as a quadratic form, (S, F, F).
    """

    slopes: np.ndarray
    misses: np.ndarray
    errors: np.ndarray
    metric: np.ndarray


def action_value(
    trajectory: Trajectory, start: int, end: int, charges: Charges | None = None
) -> float:
    """Return S³/h less Σ p̄²/2m in eV, between two frames of a trajectory whose energy is known.

    S³ = p̄·Δq − ∫(K − V)dt, and V = E − K. The sum is the one whose path velocity Verlet follows.
    With charges, it is that of the part between their kicks.
    """
    assert trajectory.energy is not None
    q, p = trajectory.positions[start : end + 1], trajectory.momenta[start : end + 1]
    masses, interval = trajectory.masses[:, None], trajectory.interval * FS
    in_flight = (masses * np.diff(q, axis=0) ** 2).sum(axis=(1, 2)) / (2 * interval**2)
    in_frames = (p**2 / masses).sum(axis=(1, 2)) / 2
    lagrangian = np.mean(in_flight + (in_frames[1:] + in_frames[:-1]) / 2) - trajectory.energy
    q, p, _, of_kicks = inner_step(trajectory, start, end, charges)
    lagrangian -= of_kicks / (trajectory.interval * (end - start))
    middle, velocity = (p[0] + p[-1]) / 2, (q[-1] - q[0]) / (interval * (end - start))
    return float((middle * (velocity - middle / (2 * masses))).sum() - lagrangian)


def evaluate(networks: Networks | ExplicitNetworks, batch: Batch) -> Evaluation:
    """Evaluate the S³ of either kind of model on reference steps."""
    if isinstance(networks, ExplicitNetworks):
        return evaluate_step(networks, batch)
    return evaluate_action(networks.action, batch)


@torch.no_grad()
def level_basins(networks: Networks | ExplicitNetworks, pairs: Pairs) -> None:
    """Change a network's last layer to fit the labels' energies, which must share one zero."""
    known = [k for k, trajectory in enumerate(pairs.trajectories) if trajectory.energy is not None]
    if len(known) < 2:
        return
    measured = _measure(networks, pairs, known)
    change = _least_change(measured, [pairs.trajectories[k] for k in known])
    weight = _network(networks).readout.last.weight
    weight.add_(torch.from_numpy(change).to(weight)[..., None])


@torch.no_grad()
def energy_misses(model: ModelFile, labels: list[Trajectory]) -> np.ndarray:
    """Return how much too high a model's energy is on each label, in eV and from its own zero."""
    info, networks = model.info, model.networks
    pairs = Pairs(
        labels, info.timestep, info.numbers, networks.architecture.cutoff, charges=info.charges
    )
    return _measure(networks, pairs, list(range(len(labels)))).misses


def _network(networks: Networks | ExplicitNetworks) -> ActionNetwork | KickNetwork:
    return networks.network if isinstance(networks, ExplicitNetworks) else networks.action


def _measure(networks: Networks | ExplicitNetworks, pairs: Pairs, labels: list[int]) -> _Measured:
    network = _network(networks)

    def terms(graph: Graph, velocities: Tensor) -> Tensor:
        invariants, _ = network.environment(graph, velocities)
        return network.energy_scale * network.readout.terms(invariants, graph.species)

    atoms = sum(len(pairs.trajectories[k].numbers) for k in labels)
    count = int(np.clip(_MOST_ATOMS // atoms, 1, _STEPS_OF_A_LABEL))
    chosen = [pair for k in labels for pair in pairs.spread_over(k, count)]
    slopes, values, errors = [], [], []
    metric, generator = torch.zeros((), dtype=torch.float64), torch.Generator().manual_seed(0)
    for batch in pairs.batches(chosen, network.energy_scale.device):
        graph, velocities, own, difference = evaluate(networks, batch)
        members, here = batch.members[batch.members.any(1)], terms(graph, velocities)
        species = graph.species.as_subclass(Tensor)
        slopes.append(((members[:, None] * species.T) @ here).cpu())
        values.append(own[: len(members)].cpu())
        errors.append((members @ squared_errors(difference, batch.weight)[1]).cpu())
        # A random move changes an energy by as much as its force, weighed as an error of Δp is.
        per_force = batch.mobility * batch.weight
        size = _PROBE / per_force.max()
        move = size * per_force * torch.randn((2, *per_force.shape), generator=generator).to(here)
        forces = ((terms(graph.moved(move[0]), velocities + move[1]) - here) / size).double()
        metric = metric + ((species.T[:, None] * forces.T) @ forces).cpu()

    def by_label(parts: list[Tensor]) -> np.ndarray:
        return torch.cat(parts).double().unflatten(0, (-1, count)).mean(1).numpy()

    true = [
        action_value(pairs.trajectory_of(pair), *pairs.frames_of(pair), pairs.charges)
        for pair in chosen
    ]
    misses = by_label(values) - np.reshape(true, (-1, count)).mean(axis=1)
    sizes = [len(pairs.trajectories[k].numbers) for k in labels]
    per_coordinate = metric.numpy() / (3 * atoms * count)
    return _Measured(by_label(slopes), misses, by_label(errors) / sizes, per_coordinate)


def _least_change(measured: _Measured, labels: list[Trajectory]) -> np.ndarray:
    """Return the change of the weights, (S, F)."""
    errors = np.sqrt(measured.errors + 1e-12)
    # A value is about as uncertain as this, from the random errors of the forces in all its modes.
    thermal = [KB * max(t.temperatures().mean(), 1.0) * np.sqrt(3 * len(t.numbers)) for t in labels]
    weights = 1 / (errors * thermal)
    # Each element has a zero of its own, for each set of attributes. What those explain is lost.
    groups = np.unique([t.attributes for t in labels], return_inverse=True)[1]
    elements = np.unique(np.concatenate([t.numbers for t in labels]))
    counts = np.array([(t.numbers[:, None] == elements).sum(axis=0) for t in labels])
    zeros = np.hstack([(weights * (groups == k))[:, None] * counts for k in np.unique(groups)])
    contrast = (np.eye(len(labels)) - zeros @ np.linalg.pinv(zeros, rcond=1e-9)) * weights

    diagonal = np.einsum("sff->sf", measured.metric)
    ridge = _RIDGE * diagonal + 1e-12 * diagonal.sum()
    lower = np.linalg.cholesky(measured.metric + ridge[:, None] * np.eye(ridge.shape[1]))
    # A change of length 1 along these axes alters the steps by as much as their usual error.
    axes = np.median(errors) * np.linalg.inv(lower)
    slopes = np.einsum("lsf,saf->lsa", measured.slopes, axes, optimize=True)
    design = contrast @ slopes.reshape(len(labels), -1)
    kernel = design @ design.T + np.eye(len(labels)) / _EXPECTED_CHANGE**2
    change = -design.T @ np.linalg.solve(kernel, contrast @ measured.misses)
    change /= max(1.0, float(np.linalg.norm(change)) / _LARGEST_CHANGE)
    return np.einsum("sa,saf->sf", change.reshape(len(axes), -1), axes)
