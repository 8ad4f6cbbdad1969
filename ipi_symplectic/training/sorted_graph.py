"""The graph of a training batch, whose cost hardly grows with the number of elements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.builtin.dense import SortedSpecies
from ipi_symplectic.models.builtin.energy import EnergyNetwork
from ipi_symplectic.models.builtin.graph import FAR, Graph, concatenate
from ipi_symplectic.training.derivatives import Derivatives
from ipi_symplectic.training.moments import moments

#: Copying a species' weights for one more run of atoms costs about as much as this many atoms.
_RUN_COST = 2


class SortedGraph(Graph):
    """Atoms in order of species, each with a single row for the neighbours of all species.

    Its arrays have 1 where those of a :class:`Graph` have S, except ``species``. Rows of no
    species and with no neighbours fill up the runs of :class:`SortedSpecies`.
    """

    def by_pair(self, table: Tensor) -> Tensor:
        count, kinds = self.species.shape[1], self.species.argmax(1)
        if count == 1:
            return table[..., None]
        both = (count * kinds)[:, None, None] + kinds[self.index]
        return table.flatten(-2).index_select(-1, both.view(-1)).unflatten(-1, both.shape)

    def pool(self, functions: Tensor, basis: Tensor) -> Tensor:
        apart = (self.gather(self.species.T)[:, None] * basis).flatten(0, 1)
        return super().pool(functions, apart)[:, 0].unflatten(2, (-1, len(basis))).transpose(1, 2)

    def moments(self, environment: Any, velocities: Tensor) -> list[Tensor]:
        return moments(environment, self, velocities)

    def derivatives(
        self, network: EnergyNetwork, moves: Tensor, velocities: Tensor, strain: bool = False
    ) -> tuple[Tensor, ...]:
        trained = torch.is_grad_enabled() and network.environment.pair_force.requires_grad
        weights = network.parameters() if trained else ()
        return Derivatives.apply(network, self, moves.detach(), velocities.detach(), *weights)

    def closest(self) -> Tensor:
        count, distances = self.species.shape[1], self.vectors.square().sum(0).sqrt()
        both = self.by_pair(torch.arange(count**2).view(count, count)).expand_as(distances)
        found = distances.new_full((count**2,), FAR)
        return found.scatter_reduce(0, both.flatten(), distances.flatten(), "amin").view(count, -1)


def sorted_graph(
    graphs: Sequence[Graph], kinds: np.ndarray, species_count: int, device: torch.device
) -> tuple[SortedGraph, np.ndarray]:
    """Join graphs that were built with one species; also return the row of each of their atoms.

    :param kinds: the true species of all their atoms, in turn.
    """
    counts = np.bincount(kinds, minlength=species_count)
    lengths = np.arange(1, counts.max() + 1)
    length = lengths[(-(-counts[:, None] // lengths).sum(0) * (lengths + _RUN_COST)).argmin()]
    runs = -(-counts // length)
    gaps = runs * length - counts
    rows = np.argsort(np.argsort(kinds, kind="stable")) + (gaps.cumsum() - gaps)[kinds]
    joined = concatenate(list(graphs))
    shape = (runs.sum() * length, *joined.index.shape[1:])
    index = np.repeat(np.arange(shape[0]), shape[2]).reshape(shape)
    vectors = np.full((3, *shape), FAR, joined.vectors.numpy().dtype)
    index[rows], vectors[:, rows] = rows[joined.index.numpy()], joined.vectors.numpy()
    one_hot = np.zeros((shape[0], species_count), vectors.dtype)
    one_hot[rows, kinds] = 1

    def tensor(array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(device)

    species = tensor(one_hot).as_subclass(SortedSpecies)
    species.runs = None if (runs == 1).all() else tensor(np.repeat(np.arange(len(runs)), runs))
    return SortedGraph(tensor(index), tensor(vectors), species), rows
