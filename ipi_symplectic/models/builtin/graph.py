"""Neighbours as dense, padded arrays: the layout on which every built-in network works."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.cells import MOST_NEIGHBOURS, completed, too_dense
from ipi_symplectic.models.in_torch import Systems
from ipi_symplectic.neighbours import find_pairs

#: A padding slot points at its own atom from this far away in Å, beyond every cut-off.
FAR = 100.0
#: Rows are a multiple of this long, which vector instructions favour.
ALIGNMENT = 8


class _Pooling(torch.autograd.Function):
    """Sums products of pair functions (r, c, K) and radial ones (r, B, K) over K, to (r, B, c).

    torch's own gradient of this product has K on the middle axis for one factor. That is several
    times slower to compute, and to read afterwards.
    """

    @staticmethod
    def forward(ctx: Any, functions: Tensor, basis: Tensor) -> Tensor:
        ctx.save_for_backward(functions, basis)
        return basis @ functions.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        functions, basis = ctx.saved_tensors
        return gradient.mT @ basis, gradient @ functions


class Graph(NamedTuple):
    """The neighbours of N atoms: for each of S species, a row of K slots.

    Sums over a row are batched matrix products, several times faster than edge lists.

    :param index: the neighbour in each slot, (N, S, K).
    :param vectors: from the atom to that neighbour, (3, N, S, K) in Å.
    :param species: of each atom, one-hot, (N, S).
    """

    index: Tensor  # type: ignore[assignment]
    vectors: Tensor
    species: Tensor

    def gather(self, values: Tensor) -> Tensor:
        """Return the neighbour's value in each slot: (c, N) to (c, N, S, K)."""
        return values.index_select(1, self.index.reshape(-1)).unflatten(1, self.index.shape)

    def differences(self, values: Tensor) -> Tensor:
        """Return the neighbour's value minus the atom's own: (c, N) to (c, N, S, K)."""
        return self.gather(values) - values[:, :, None, None]

    def moved(self, displacements: Tensor) -> "Graph":
        """Return the same pairs after the atoms have moved by (3, N) in Å."""
        return self._replace(vectors=self.vectors + self.differences(displacements))

    def by_pair(self, table: Tensor) -> Tensor:
        """Look up each slot's pair of species: (..., S, S) to (..., N, S, 1)."""
        return (self.species[:, :, None] * table[..., None, :, :]).sum(-2)[..., None]

    def pool(self, functions: Tensor, basis: Tensor) -> Tensor:
        """Sum products of (c, N, S, K) and (B, N, S, K) over each species, to (N, S, c, B)."""
        left, right = (x.flatten(1, 2).transpose(0, 1) for x in (functions, basis))
        # A traced module cannot hold a Python function.
        pooled = right @ left.mT if torch.jit.is_tracing() else _Pooling.apply(left, right)
        return pooled.mT.unflatten(0, (-1, basis.shape[2]))

    def moments(self, environment: Any, velocities: Tensor) -> list[Tensor]:
        """Return an environment's moments. The graphs of training have a faster way."""
        return environment.moments(self, velocities)

    def derivatives(
        self, network: Any, moves: Tensor, velocities: Tensor, strain: bool = False
    ) -> tuple[Tensor, ...]:
        """Return an energy network's derivatives once the atoms have moved by (3, N) in Å.

        They are by position and by velocity, (3, N) in eV/Å. The third is that by a strain of the
        vectors, (3, 3, N) in eV, if ``strain`` asks for it. Training has a faster way here too.
        """
        return network.backpropagate(self, moves, velocities, strain)

    def within(self, radius: float) -> "Graph":
        """Return the pairs closer than ``radius`` in Å, in rows no longer than they need."""
        x, y, z = self.vectors.unbind(0)
        ranks = ((x * x).addcmul_(y, y).addcmul_(z, z) < radius**2).cumsum(-1)
        width = _aligned(int(ranks[..., -1].max()))
        # Each slot looks up its pair. Scattering the pairs would have threads write to one place.
        slots = torch.arange(1, width + 1, device=ranks.device).repeat(*ranks.shape[:-1], 1)
        source = torch.searchsorted(ranks, slots).clamp(max=ranks.shape[-1] - 1)
        padding = slots > ranks[..., -1:]
        own = torch.arange(len(source), device=source.device)[:, None, None]
        return type(self)(
            torch.where(padding, own, self.index.gather(-1, source)),
            self.vectors.gather(-1, source.expand(3, -1, -1, -1)).masked_fill_(padding, FAR),
            self.species,
        )

    def closest(self) -> Tensor:
        """Return the shortest distance in Å between each two species, (S, S)."""
        nearest = self.vectors.square().sum(0).amin(-1).sqrt()
        return torch.where(self.species[:, :, None] > 0, nearest[:, None], FAR).amin(0)

    def to(self, device: torch.device) -> "Graph":
        """Return the graph on another device."""
        return type(self)(*(part.to(device) for part in self))


def build_graph(
    kinds: np.ndarray,
    species_count: int,
    cell: np.ndarray,
    positions: np.ndarray,
    radius: float,
    dtype: torch.dtype,
) -> Graph:
    """Find the neighbours in one system.

    :param kinds: the index of each atom's species, (n,).
    :param cell: lattice vectors in rows, (3, 3) in Å; a row of zeros is an open direction.
    :param positions: (n, 3) in Å.
    """
    periodic, box = cell.any(axis=1), completed(cell)
    if periodic.all() and len(kinds) * 4.19 * radius**3 > MOST_NEIGHBOURS * abs(np.linalg.det(box)):
        raise too_dense(len(kinds), cell)
    wrapped = positions - np.floor(positions @ np.linalg.inv(box)) @ cell
    for normal in box[~periodic]:
        _close_gaps(wrapped, normal, 2 * radius)
    first, second, vectors = find_pairs(
        wrapped, cell, radius, "ijD", both_ways=True, threads=torch.get_num_threads()
    )

    rows, row_count = first * species_count + kinds[second], len(kinds) * species_count
    # numpy sorts 16-bit keys by radix, in linear time.
    order = np.argsort(rows.astype(np.min_scalar_type(row_count)), kind="stable")
    counts = np.bincount(rows, minlength=row_count)
    width = _aligned(int(counts.max()))
    slots = np.empty_like(rows)
    slots[order] = np.arange(len(rows)) + np.repeat(
        np.arange(row_count) * width - counts.cumsum() + counts, counts
    )
    index = np.repeat(np.arange(len(kinds)), species_count * width)
    index[slots] = second
    dense = torch.full((3, row_count * width), FAR, dtype=dtype)
    for axis, component in enumerate(dense.numpy()):
        component[slots] = vectors[:, axis]
    shape = (len(kinds), species_count, width)
    species = torch.from_numpy(np.eye(species_count)[kinds]).to(dtype)
    return Graph(torch.from_numpy(index).view(shape), dense.view(3, *shape), species)


def _close_gaps(positions: np.ndarray, normal: np.ndarray, widest: float) -> None:
    """Narrow the empty layers across an open direction to ``widest`` in Å, in place.

    No pair spans one. vesin divides by zero if an atom has flown 10⁵ cut-offs away.
    """
    heights = positions @ normal
    order = heights.argsort()
    excess = np.maximum(np.diff(heights[order]) - widest, 0)
    positions[order[1:]] -= excess.cumsum()[:, None] * normal


def concatenate(graphs: list[Graph]) -> Graph:
    """Join the graphs of several systems into one."""
    if len(graphs) == 1:
        return graphs[0]
    species = torch.cat([graph.species for graph in graphs])
    shape = (*species.shape, max(graph.index.shape[-1] for graph in graphs))
    index = torch.arange(len(species), device=species.device)[:, None, None].expand(shape).clone()
    vectors, start = species.new_full((3, *shape), FAR), 0
    for graph in graphs:
        count, _, width = graph.index.shape
        index[start : start + count, :, :width] = graph.index + start
        vectors[:, start : start + count, :, :width] = graph.vectors
        start += count
    return Graph(index, vectors, species)


def _aligned(count: int) -> int:
    """Return the width of rows that hold this many pairs."""
    return max(1, -(-count // ALIGNMENT)) * ALIGNMENT


def graph_at(
    systems: Systems, shift: Tensor, radius: float, numbers: Sequence[int], dtype: torch.dtype
) -> Graph:
    """Search on the CPU for the pairs within ``radius`` in Å, and return them on the device.

    :param shift: of the atoms from their positions, (b, n, 3) in Å.
    :param numbers: the atomic numbers of the model's species.
    """
    kinds, positions = np.searchsorted(numbers, systems.numbers), (systems.positions + shift).cpu()
    graphs = [
        build_graph(own_kinds, len(numbers), cell, own_positions, radius, dtype)
        for own_kinds, cell, own_positions in zip(
            kinds, systems.cells, positions.numpy(), strict=True
        )
    ]
    return concatenate(graphs).to(shift.device)


def columns(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Turn (b, n, 3) in float64 into the networks' (3, b·n)."""
    return rows.reshape(-1, 3).T.to(dtype, memory_format=torch.contiguous_format)
