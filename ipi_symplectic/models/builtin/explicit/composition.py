"""The explicit step: five evenly spaced pair kicks, of which the middle one adds the network's.

    (drift, pair kick, drift, pair kick, drift) · (pair kick + network kick) · (the mirror image)

Each kick is the gradient of a function of the positions, so the step is symplectic and
time-reversible for any weights. Arrays over the atoms are (3, N). Velocities are u = h·p/m in Å,
and the *mobility* h²/m in Å²/eV turns a force into a change of u; it is 0 for a fixed coordinate.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.explicit.network_kick import Familiarity, KickNetwork
from ipi_symplectic.models.builtin.explicit.pair_kicks import (
    PairKicks,
    pair_kinds,
)
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.splitting import DRIFTS, KICK

#: The step vouches for no atom that is kicked further from the middle of its free flight than this
#: share of the pair forces' cut-off. It might pass through another between two kicks.
LONGEST_MOVE = 0.25

#: Maps the displacements to the pair forces in eV/Å.
PairForces = Callable[[Tensor], Tensor]


class HalfStep(NamedTuple):
    """Where half a step ends.

    :param squares: the integral of u ⊗ u over it, with time in steps, (3, 3, N) in Å².
    """

    displacements: Tensor
    velocities: Tensor
    squares: Tensor


def half_step(
    forces: PairForces, displacements: Tensor, velocities: Tensor, mobility: Tensor, inward: bool
) -> HalfStep:
    """Drift and kick from the start of a step to its middle, or else from the middle to the end."""
    squares: list[Tensor] = []
    for drift in DRIFTS if inward else DRIFTS[::-1]:
        if squares:
            velocities = velocities + KICK * mobility * forces(displacements)
        displacements = displacements + drift * velocities
        squares.append(drift * velocities[:, None] * velocities)
    return HalfStep(displacements, velocities, squares[0] + squares[1] + squares[2])


class ExplicitNetworks(nn.Module):
    """All weights of an explicit model. Calling it takes one step.

    :ivar most_kinetic: the kinetic energy of an atom in eV beyond which it vouches for no step.
    """

    most_kinetic: Tensor

    def __init__(self, species: int, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = shape = architecture
        self.pairs = PairKicks(species, shape.spring_cutoff)
        self.network = KickNetwork(species, shape.radial, shape.cutoff, shape.width)
        self.familiarity = Familiarity(species, self.network.environment.size)
        self.register_buffer("most_kinetic", torch.tensor(1e6))

    def pair_energy(self, graph: Graph) -> Tensor:
        """Return the energy in eV whose gradient gives the pair forces."""
        cubics = self.pairs.cubics(self.pairs.control_points)
        distances = graph.vectors.square().sum(0).sqrt()
        return 0.5 * self.pairs.energies(cubics, pair_kinds(graph), distances).sum()

    def network_energy(self, graph: Graph) -> Tensor:
        """Return the same for the network's forces."""
        return self.network.energies(graph, torch.zeros_like(graph.vectors[..., 0, 0])).sum()

    def forward(
        self, graph: Graph, velocities: Tensor, mobility: Tensor, inertia: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Step from half a free flight before the positions of ``graph``.

        :param inertia: m/h², (N,) in eV/Å².
        :return: Δq and Δu, (2, 3, N); each atom's share of the step's mean of Σ p⊗p/m + W,
            (3, 3, N) in eV; and its three gauges, (3, N). Those are its distance from the data, its
            strangeness, and the radius in Å that the graph needs for its pairs.
        """
        kicks = Kicks(self.pairs, graph)
        start = -0.5 * velocities
        before = half_step(kicks.forces, start, velocities, mobility, inward=True)
        middle = before.displacements
        forces, virial, invariants = self.network(graph, middle)
        kicked = before.velocities + mobility * (forces + KICK * kicks.forces(middle))
        after = half_step(kicks.forces, middle, kicked, mobility, inward=False)

        change = torch.stack([after.displacements - start, after.velocities - velocities])
        virial = virial + KICK * sum(kicks.virials) + inertia * (before.squares + after.squares)
        squared_speed = torch.maximum(velocities.square().sum(0), after.velocities.square().sum(0))
        kinetic = 0.5 * inertia * squared_speed
        return change, virial, self.gauges(graph, kicks, middle, invariants, kinetic)

    def gauges(
        self,
        graph: Graph,
        kicks: "Kicks",
        middle: Tensor,
        invariants: Tensor,
        kinetic: Tensor,
        beads: int = 1,
    ) -> Tensor:
        """Return those of :meth:`forward`, given the larger kinetic energy of a step's two ends.

        Single beads stray much further than atoms, and their springs bring them back. So their
        distance from the data and their closeness count √beads times less.
        """
        distance = self.familiarity(invariants, graph.species)
        furthest = torch.stack(kicks.squared_moves).amax(0).sqrt()
        alarms = [
            kinetic / (beads * self.most_kinetic),
            distance / (graph.species * self.familiarity.limit).sum(1) / beads**0.5,
            furthest / (LONGEST_MOVE * self.pairs.cutoff),
            # The high power keeps ordinary neighbours far below 1.
            torch.stack(kicks.closeness).amax(0) ** 8 / beads**0.5,
        ]
        radius = torch.maximum(
            self.network.environment.basis.cutoff + 2 * middle.square().sum(0).sqrt(),
            self.pairs.cutoff + 2 * furthest,
        )
        return torch.stack([distance, torch.stack(alarms).amax(0), radius])


class Kicks:
    """The pair forces on a graph. For each kick it notes, by atom, what the step must report."""

    def __init__(self, pairs: PairKicks, graph: Graph) -> None:
        self._pairs, self._graph, self._kinds = pairs, graph, pair_kinds(graph)
        self._cubics, self._nearest = (
            pairs.cubics(pairs.control_points),
            graph.by_pair(pairs.nearest),
        )
        self.virials: list[Tensor] = []
        self.closeness: list[Tensor] = []
        self.squared_moves: list[Tensor] = []

    def forces(self, displacements: Tensor) -> Tensor:
        vectors = self._graph.moved(displacements).vectors
        pushes = self._pairs.pushes(self._cubics, self._kinds, vectors)
        self.virials.append(0.5 * (pushes[:, None] * vectors).sum((3, 4)))
        self.closeness.append((self._nearest * vectors.square().sum(0).rsqrt()).amax((1, 2)))
        self.squared_moves.append(displacements.square().sum(0))
        return -pushes.sum((2, 3))
