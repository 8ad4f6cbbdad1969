"""The error of the explicit step, measured where its two halves meet.

The first half runs from the start of a reference step, and the second runs backwards from its end.
If the step were exact, they would reach the same positions, and the middle kick would make up the
difference of their velocities. The mismatch is the error at the end, carried back by half a step.
So the whole step is fitted, both ways in time, with one evaluation of the network.
"""

import torch
from torch import Tensor

from ipi_symplectic.models.builtin.explicit.composition import KICK, ExplicitNetworks, half_step
from ipi_symplectic.models.builtin.explicit.pair_kicks import PairKicks
from ipi_symplectic.training.losses import fitting_error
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

    def forces(self, displacements: Tensor, share: float = KICK) -> Tensor:
        """Return the forces in eV/Å of a kick that stands for this share of the step."""
        ends = [displacements.index_select(1, atoms) for atoms in (self._first, self._second)]
        vectors = self._vectors + ends[1] - ends[0]
        pushes = self._pairs.pushes(self._cubics, self._kinds, vectors)
        self._virials = self._virials.addcmul(pushes[:, None], vectors, value=share)
        forces = torch.zeros_like(displacements).index_add(1, self._second, pushes)
        return forces.index_add(1, self._first, pushes, alpha=-1)

    def virial(self) -> Tensor:
        """Return the step's mean virial by structure, of the kicks so far, (3, 3, structures)."""
        return self._virials @ self._members.T


def mismatch(
    networks: ExplicitNetworks, control_points: Tensor, batch: Batch, with_network: bool
) -> tuple[Tensor, Tensor]:
    """Return the errors of Δq and Δu, (2, 3, N) in Å, and the virial as :class:`Batch` has it."""
    near, (dq, du) = _NearPairs(networks.pairs, control_points, batch), batch.change
    mobility = batch.mobility.repeat(1, 2)
    ends = torch.cat([-0.5 * dq, 0.5 * dq], 1)
    inward = torch.cat([batch.velocities - 0.5 * du, -batch.velocities - 0.5 * du], 1)
    places, velocities, squares = half_step(near.forces, ends, inward, mobility, inward=True)
    velocities = velocities + KICK / 2 * mobility * near.forces(places, KICK / 2)

    (before, after), kicks = places.chunk(2, 1), torch.add(*velocities.chunk(2, 1))
    inertia = torch.where(batch.weight > 0, 1 / batch.mobility[0], 0)
    squares = torch.add(*squares.chunk(2, 2)) - batch.velocities[:, None] * batch.velocities
    virials = inertia * squares
    if with_network:
        middle, at_rest = batch.graph.moved(0.5 * (before + after).detach()), torch.zeros_like(dq)
        by_position, _, by_strain = middle.derivatives(networks.network, at_rest, at_rest, True)
        kicks, virials = kicks - batch.mobility * by_position, virials - by_strain
    return torch.stack([before - after, kicks]), virials @ batch.members.T + near.virial()


def step_loss(
    networks: ExplicitNetworks,
    control_points: Tensor,
    batch: Batch,
    weighting: Tensor,
    with_network: bool,
) -> Tensor:
    """Return the loss of a step with these pair forces; see :func:`losses.fitting_error`."""
    return fitting_error(*mismatch(networks, control_points, batch, with_network), batch, weighting)
