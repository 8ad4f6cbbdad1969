"""The error of the explicit step, measured where its two halves meet.

The first half runs from the start of a reference step, and the second runs backwards from its end.
If the step were exact, they would reach the same positions, and the middle kick would make up the
difference of their velocities. The mismatch is the error at the end, carried back by half a step.
So the whole step is fitted, both ways in time, with one evaluation of the network.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks, half_step
from ipi_symplectic.models.builtin.explicit.pair_kicks import PairKicks
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.splitting import KICK
from ipi_symplectic.training.losses import Evaluation
from ipi_symplectic.training.pairs import Batch

#: A direction that no two atoms are exactly across. Of each pair's two slots, one points along it.
_ANY_DIRECTION = (0.83, 0.47, 0.29)
#: No kick is further than this share of the step from its middle.
_OUTERMOST = 0.5 - KICK / 2


class _NearPairs:
    """The pairs that come within the pair forces' cut-off, each once, as lists of E.

    The two halves of the step run side by side, so displacements and forces are (3, 2·N).
    """

    def __init__(self, pairs: PairKicks, control_points: Tensor, batch: Batch) -> None:
        graph, self._pairs = batch.graph, pairs
        vectors, self._cubics = graph.vectors[:, :, 0], pairs.cubics(control_points)
        travel = (vectors * graph.differences(batch.velocities)[:, :, 0]).sum(0).abs()
        near = vectors.square().sum(0) - 2 * _OUTERMOST * travel < pairs.cutoff.square()
        forward = torch.einsum("x,xnk->nk", vectors.new_tensor(_ANY_DIRECTION), vectors) > 0
        first, slots = (near & forward).nonzero().unbind(1)
        second, kinds = graph.index[first, 0, slots], graph.species.argmax(1)
        self._first, self._second = (torch.cat([k, k + len(kinds)]) for k in (first, second))
        self._vectors = vectors[:, first, slots].repeat(1, 2)
        self._kinds = (graph.species.shape[1] * kinds[first] + kinds[second]).repeat(2)
        self._members = batch.members[:, first].repeat(1, 2)
        self._virials = vectors.new_zeros(())
        self._kicks: list[tuple[float, Tensor]] = []

    def forces(self, displacements: Tensor, share: float = KICK) -> Tensor:
        """Return the forces in eV/Å of a kick that stands for this share of the step."""
        ends = [displacements.index_select(1, atoms) for atoms in (self._first, self._second)]
        vectors = self._vectors + ends[1] - ends[0]
        pushes = self._pairs.pushes(self._cubics, self._kinds, vectors)
        self._virials = self._virials.addcmul(pushes[:, None], vectors, value=share)
        self._kicks.append((share, vectors))
        forces = torch.zeros_like(displacements).index_add(1, self._second, pushes)
        return forces.index_add(1, self._first, pushes, alpha=-1)

    def virial(self) -> Tensor:
        """Return the step's mean virial by structure, of the kicks so far, (3, 3, structures)."""
        return self._virials @ self._members.T

    def energy(self) -> Tensor:
        """Return the same for the pairs' energy, (structures,) in eV."""
        shares, vectors = zip(*self._kicks, strict=True)
        energies = self._pairs.energies(self._cubics, self._kinds, torch.stack(vectors).norm(dim=1))
        return self._members @ (energies.new_tensor(shares) @ energies)


class _Meeting(NamedTuple):
    """Where the two halves end, before the network's kick. Arrays are (3, N) in Å.

    :param gap: and ``kick`` are how far the first half's place and velocity exceed the second's.
    :param velocities: the mean of both, forwards in time.
    :param squares: the step's mean of u ⊗ u, less ū ⊗ ū, (3, 3, N).
    """

    near: _NearPairs
    graph: Graph
    gap: Tensor
    kick: Tensor
    velocities: Tensor
    squares: Tensor


def _meet(networks: ExplicitNetworks, control_points: Tensor, batch: Batch) -> _Meeting:
    near, (dq, du) = _NearPairs(networks.pairs, control_points, batch), batch.change
    mobility = batch.mobility.repeat(1, 2)
    ends = torch.cat([-0.5 * dq, 0.5 * dq], 1)
    inward = torch.cat([batch.velocities - 0.5 * du, -batch.velocities - 0.5 * du], 1)
    places, velocities, squares = half_step(near.forces, ends, inward, mobility, inward=True)
    velocities = velocities + KICK / 2 * mobility * near.forces(places, KICK / 2)

    (before, after), (forwards, backwards) = places.chunk(2, 1), velocities.chunk(2, 1)
    squares = torch.add(*squares.chunk(2, 2)) - batch.velocities[:, None] * batch.velocities
    graph = batch.graph.moved(0.5 * (before + after).detach())
    gap, kick = before - after, forwards + backwards
    return _Meeting(near, graph, gap, kick, 0.5 * (forwards - backwards), squares)


def _inertia(batch: Batch) -> Tensor:
    """Return m/h², (N,) in eV/Å²."""
    return torch.where(batch.weight > 0, 1 / batch.mobility[0], 0)


def mismatch(
    networks: ExplicitNetworks, control_points: Tensor, batch: Batch, with_network: bool
) -> tuple[Tensor, Tensor]:
    """Return the errors of Δq and Δu, (2, 3, N) in Å, and the virial as :class:`Batch` has it."""
    met = _meet(networks, control_points, batch)
    kicks, virials = met.kick, _inertia(batch) * met.squares
    if with_network:
        at_rest = torch.zeros_like(kicks)
        by_position, _, by_strain = met.graph.derivatives(networks.network, at_rest, at_rest, True)
        kicks, virials = kicks - batch.mobility * by_position, virials - by_strain
    return torch.stack([met.gap, kicks]), virials @ batch.members.T + met.near.virial()


def evaluate_step(networks: ExplicitNetworks, batch: Batch) -> Evaluation:
    """Evaluate the S³ of the explicit step, from the action along its two halves.

    An action is stationary, so the gap between the halves is crossed to first order.
    """
    met, mean = _meet(networks, networks.pairs.control_points, batch), batch.velocities
    at_rest = torch.zeros_like(mean)
    flight = (mean * (batch.change[0] - mean) + met.velocities * met.gap).sum(0)
    kinetic = _inertia(batch) * (flight - 0.5 * torch.einsum("xxn->n", met.squares))
    energies = networks.network.energies(met.graph, at_rest)
    by_position, *_ = met.graph.derivatives(networks.network, at_rest, at_rest)
    difference = torch.stack([met.gap, met.kick - batch.mobility * by_position])
    values = batch.members @ (kinetic + energies) + met.near.energy()
    return Evaluation(met.graph, at_rest, values, difference)
