"""An atom's environment, described by invariants of the moments over its neighbours.

A moment is a sum of pair functions times radial functions.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.dense import LEAST_SPREAD, MomentMixer
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.radial import RadialBasis


class Group(NamedTuple):
    """Moments that rotate alike and have one parity in the velocities.

    :param components: that a rotation mixes: 1 for scalars, 3 for vectors, and so on.
    :param kinds: of pair functions in the group.
    :param channels: the invariants that are made of them.
    """

    components: int
    kinds: int
    channels: int


def tensor_harmonics(direction: Tensor) -> tuple[Tensor, Tensor]:
    """Return the l = 2 (6, ...) and l = 3 (7, ...) harmonics of unit vectors (3, ...).

    The dot product of two such sets is the Legendre polynomial of the angle between the vectors.
    """
    x, y, z = direction.unbind(0)
    xx, yy, zz, xy = x * x, y * y, z * z, x * y
    second = [1.5**0.5 * (square - 1 / 3) for square in (xx, yy, zz)]
    second += [3**0.5 * product for product in (xy, y * z, z * x)]
    third = [15**0.5 * xy * z, x * (2.5 * xx - 1.5), y * (2.5 * yy - 1.5), z * (2.5 * zz - 1.5)]
    third += [3.75**0.5 * term for term in (x * (yy - zz), y * (zz - xx), z * (xx - yy))]
    return torch.stack(second), torch.stack(third)


class Environment(nn.Module):
    """Describes each atom's surroundings by invariants of moments over its neighbours.

    The first group holds scalars that are even in the velocities. Every other group enters only
    through dot products within itself. So each invariant is unchanged by rotations, reflections
    and p → −p, and, as only differences between atoms enter, by translations and boosts.
    """

    velocity_scale: Tensor
    pair_force_scale: Tensor

    def __init__(self, species: int, radial: int, cutoff: float, width: int) -> None:
        super().__init__()
        self.groups = self.layout(width)
        self.basis = RadialBasis(species, radial, cutoff)
        self.pair_force = nn.Parameter(
            torch.randn(species, species, radial) / (species * radial) ** 0.5
        )
        self.register_buffer("pair_force_scale", torch.ones(species, species, radial))
        self.register_buffer("velocity_scale", torch.tensor(1.0))
        self.mixers = nn.ModuleList(
            MomentMixer(
                species, species * group.kinds * radial, group.channels * (2 if k else 1), k == 0
            )
            for k, group in enumerate(self.groups)
        )
        self.size = sum(group.channels for group in self.groups)

    def layout(self, width: int) -> list[Group]:
        """Return the groups of :meth:`pair_functions`."""
        eighth = width // 8
        return [
            Group(1, 6, 3 * eighth),
            Group(3, 5, 3 * eighth),
            Group(3, 2, 2 * eighth),
            Group(1, 1, eighth // 2),
            Group(6, 1, 3 * eighth // 2),
            Group(7, 1, eighth),
        ]

    def pair_functions(self, direction: Tensor, force: Tensor, velocity: Tensor) -> list[Tensor]:
        """Return each group's functions of a pair, kind by kind, as (components, N, S, K)."""
        closing, pull = (direction * velocity).sum(0, True), (direction * force).sum(0, True)
        speed, strain = velocity.square().sum(0, True), force.square().sum(0, True)
        rate = closing * closing
        return [
            *(torch.ones_like(closing), rate, speed, pull, pull * pull, strain),
            *(direction, rate * direction, closing * velocity, force, pull * direction),
            *(velocity, closing * direction),
            closing,
            *tensor_harmonics(direction),
        ]

    def summed_differences(
        self, graph: Graph, basis: Tensor, vectors: Tensor, radial: Tensor
    ) -> Tensor:
        """Sum pair vectors, weighted by a radial function, on each atom; return the differences."""
        strength = (graph.by_pair((radial * self.pair_force_scale).permute(2, 0, 1)) * basis).sum(0)
        return graph.differences((strength * vectors).sum((2, 3)))

    def with_neighbours(
        self, functions: list[Tensor], graph: Graph, basis: Tensor, direction: Tensor
    ) -> list[Tensor]:
        """Add the pair functions that depend on the neighbours' surroundings: here, none."""
        return functions

    def sampled(
        self, graph: Graph, basis: Tensor, direction: Tensor, force: Tensor, velocity: Tensor
    ) -> Tensor:
        """Return the radial functions that weigh the moments: here, those at the midpoint."""
        return basis

    def moments(self, graph: Graph, velocities: Tensor) -> list[Tensor]:
        """Return each group's moments, (N, components, S · kinds · B)."""
        basis, direction = self._geometry(graph)
        # The differences of a learned pair force on each atom give the term F·V''·F of the exact
        # S³, which reaches second neighbours, far more cheaply than a second layer.
        force = self.summed_differences(graph, basis, direction, self.pair_force)
        velocity = graph.differences(velocities / self.velocity_scale)
        own = self.pair_functions(direction, force, velocity)
        functions = torch.cat(self.with_neighbours(own, graph, basis, direction))
        pooled = graph.pool(functions, self.sampled(graph, basis, direction, force, velocity))
        parts = pooled.split([group.kinds * group.components for group in self.groups], 2)
        return [
            part.unflatten(2, (group.kinds, group.components)).permute(0, 3, 1, 2, 4).flatten(2)
            for group, part in zip(self.groups, parts, strict=True)
        ]

    def forward(self, graph: Graph, velocities: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the invariants (N, size) and each group's mixed moments.

        :param velocities: h·p/m, (3, N) in Å.
        """
        moments = graph.moments(self, velocities)
        mixed = [mix(part, graph.species) for mix, part in zip(self.mixers, moments, strict=True)]
        invariants = [mixed[0][:, 0]]
        for part in mixed[1:]:
            left, right = part.chunk(2, -1)
            invariants.append((left * right).sum(1))
        return torch.cat(invariants, 1), mixed

    @torch.no_grad()
    def calibrate(self, graph: Graph, velocities: Tensor, closest: Tensor) -> None:
        """Fit the radial range and every normalisation to a sample of the training data."""
        self.basis.set_closest(closest)
        # The typical difference of two atoms' velocities: two atoms, three components each.
        self.velocity_scale.copy_((2 * velocities.square().sum() / graph.species.sum()).sqrt())
        basis, direction = self._geometry(graph)
        spread = graph.pool(direction, basis).square().sum(2)
        share = graph.species / graph.species.sum(0).clamp(min=1)
        self.pair_force_scale.copy_(
            0.5 * (torch.einsum("nc,nsb->csb", share, spread) + LEAST_SPREAD**2).rsqrt()
        )
        for k, moments in enumerate(graph.moments(self, velocities)):
            self.mixers[k].calibrate(moments, graph.species)  # type: ignore[operator]

    def _geometry(self, graph: Graph) -> tuple[Tensor, Tensor]:
        squared = graph.vectors.square().sum(0)
        basis = self.basis(squared, graph) * self.basis.envelope(squared)
        return basis, graph.vectors * squared.rsqrt()
