"""A second layer for S³: each atom gets a message on each neighbour's own surroundings."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.dense import MomentMixer, Perceptron
from ipi_symplectic.models.builtin.environment import Group, tensor_harmonics
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.implicit.path import PathEnvironment

#: The components of a moment with l = 0, 1 and 2.
COMPONENTS = (1, 3, 6)
#: An atom mixes its moments into this many of each.
MIXED = 8
#: It sends this many of those scalars, vectors and tensors.
SENT = (3, 2, 2)
_SUMMARY_WIDTH = 32
#: Brings a message to about the size of the other pair functions. Stored weights depend on it.
MESSAGE_SCALE = 0.5
#: Makes up for the perceptron's small initial output. Stored weights depend on it.
SUMMARY_SCALE = 3.0


class MessageEnvironment(PathEnvironment):
    """Adds pair functions that depend on the neighbour's bonds, and on their angles to the pair.

    They hold no velocities, so S³ stays even in p.
    """

    def __init__(self, species: int, radial: int, cutoff: float, width: int) -> None:
        super().__init__(species, radial, cutoff, width)
        self.message_mixers = nn.ModuleList(
            MomentMixer(species, species * radial, MIXED, count == 1) for count in COMPONENTS
        )
        self.summary = Perceptron(species, 2 * MIXED, _SUMMARY_WIDTH, SENT[0], gain=1.0)

    def layout(self, width: int) -> list[Group]:
        scalars, vectors, *others = super().layout(width)
        scalars = scalars._replace(kinds=scalars.kinds + sum(SENT))
        return [scalars, vectors._replace(kinds=vectors.kinds + 2), *others]

    def with_neighbours(
        self, functions: list[Tensor], graph: Graph, basis: Tensor, direction: Tensor
    ) -> list[Tensor]:
        harmonics = tensor_harmonics(direction)[0]
        moments = self._own_moments(graph, basis, direction, harmonics)
        sent = MESSAGE_SCALE * self._message(moments, graph.species).T
        plain, vectors, tensors = graph.gather(sent).split(
            [size * count for size, count in zip(COMPONENTS, SENT, strict=True)]
        )
        along = (vectors.unflatten(0, (3, -1)) * direction[:, None]).sum(0)
        aligned = (tensors.unflatten(0, (6, -1)) * harmonics[:, None]).sum(0)
        # The new kinds go between the scalars and the vectors, and so join both groups.
        split = self.groups[0].kinds - sum(SENT)
        directed = ((plain[0] + aligned[0]) * direction, along[1] * direction)
        return [*functions[:split], plain, along, aligned, *directed, *functions[split:]]

    @torch.no_grad()
    def calibrate(self, graph: Graph, velocities: Tensor, closest: Tensor) -> None:
        self.basis.set_closest(closest)
        basis, direction = self._geometry(graph)
        moments = self._own_moments(graph, basis, direction, tensor_harmonics(direction)[0])
        for k, part in enumerate(moments):
            self.message_mixers[k].calibrate(part, graph.species)  # type: ignore[operator]
        super().calibrate(graph, velocities, closest)

    def _own_moments(
        self, graph: Graph, basis: Tensor, direction: Tensor, harmonics: Tensor
    ) -> list[Tensor]:
        """Return the moments of the positions alone, each (N, components, S · B)."""
        pooled = graph.pool(
            torch.cat([torch.ones_like(direction[:1]), direction, harmonics]), basis
        )
        return list(pooled.transpose(1, 2).flatten(2).split(COMPONENTS, 1))

    def _message(self, moments: list[Tensor], species: Tensor) -> Tensor:
        """Return what each atom sends, (N, components of all its scalars, vectors and tensors)."""
        mixed = [mix(part, species) for mix, part in zip(self.message_mixers, moments, strict=True)]
        products = [torch.mul(*part.chunk(2, -1)).sum(1) for part in mixed[1:]]
        summary = SUMMARY_SCALE * self.summary(torch.cat([mixed[0][:, 0], *products], 1), species)
        parts = [part[..., :count].flatten(1) for part, count in zip(mixed, SENT, strict=True)]
        return torch.cat([parts[0] + summary, *parts[1:]], 1)
