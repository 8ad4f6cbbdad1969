"""Reusing neighbour searches from step to step, with a skin that is checked."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.builtin.graph import ALIGNMENT, Graph, aligned, build_graph, concatenate
from ipi_symplectic.models.cells import completed
from ipi_symplectic.models.transfer import to_device

#: A driver may serve this many replicas in turn and still find the search of each.
MOST_SEARCHES = 16
#: New rows are this much longer than the fullest needs, so that their width seldom changes.
_HEADROOM = 1.06
#: A search that falls short by less than this in Å was this system's, and not another replica's.
_JUST_RUN_OUT = 1.0


def steady_width(count: int, width: int) -> int:
    """Return a width of rows for ``count`` pairs: ``width``, unless it is small or wasteful."""
    roomy = aligned(math.ceil(_HEADROOM * count))
    return width if max(count, 1) <= width <= 1.5 * roomy + ALIGNMENT else roomy


@dataclass(frozen=True, eq=False)
class Search:
    """All pairs within ``radius`` of one another at these positions.

    The arrays are on the host, which decides whether a search will do. The device has the graph,
    the positions as ``origin``, and the inverses of the completed cells.
    """

    kinds: np.ndarray
    cells: np.ndarray
    positions: np.ndarray
    radius: float
    graph: Graph
    origin: Tensor
    inverses: Tensor

    def fits(self, kinds: np.ndarray, cells: np.ndarray) -> bool:
        """Say whether these systems have the same atoms and the same open directions."""
        return np.array_equal(self.kinds, kinds) and np.array_equal(
            self.cells.any(axis=2), cells.any(axis=2)
        )

    def complete_radius(self, cells: np.ndarray, positions: np.ndarray) -> float:
        """Return the distance in Å within which it still has every pair."""
        radius, before = self.radius, self.positions
        if not np.array_equal(cells, self.cells):
            deformation = np.linalg.solve(completed(self.cells), completed(cells))
            radius *= np.linalg.svd(deformation, compute_uv=False).min()
            before = before @ deformation
        moves = positions - before
        moves -= moves.mean(axis=1, keepdims=True)
        return radius - 2 * np.sqrt(np.einsum("bnx,bnx->bn", moves, moves).max())

    def at(self, cells: np.ndarray, boxes: Tensor, positions: Tensor) -> Graph:
        """Return its pairs in other cells and at other positions; ``boxes`` completes the cells."""
        graph, before = self.graph, self.origin
        if not np.array_equal(cells, self.cells):
            deformation = self.inverses @ boxes
            before = before @ deformation
            vectors = graph.vectors.view(3, len(boxes), -1).transpose(0, 1)
            vectors = (deformation.to(vectors.dtype).mT @ vectors).transpose(0, 1)
            graph = graph._replace(vectors=vectors.reshape(graph.vectors.shape))
        moves = positions - before
        return graph.moved(columns(moves - moves.mean(1, keepdim=True), graph.vectors.dtype))


class NeighbourCache:
    """Searches for batches of systems. Each covers at least ``search_radius`` in Å."""

    def __init__(
        self, species_count: int, search_radius: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._species_count, self.search_radius = species_count, search_radius
        self._dtype, self._device = dtype, device
        self._searches: list[Search] = []

    def search(
        self, kinds: np.ndarray, cells: np.ndarray, positions: np.ndarray, radius: float
    ) -> tuple[Search, float]:
        """Return a search that has every pair within ``radius``, and how far it is complete."""
        fitting = [search for search in self._searches if search.fits(kinds, cells)]
        for search in fitting:
            complete = search.complete_radius(cells, positions)
            if complete >= radius:
                return search, complete
            if complete > radius - _JUST_RUN_OUT:
                self._searches.remove(search)
                break
        radius = max(self.search_radius, radius)
        graphs = [
            build_graph(own_kinds, self._species_count, cell, own_positions, radius, self._dtype)
            for own_kinds, cell, own_positions in zip(kinds, cells, positions, strict=True)
        ]
        needed = max(graph.index.shape[-1] for graph in graphs)
        last_width = fitting[0].graph.index.shape[-1] if fitting else 0
        graph = concatenate(graphs, steady_width(needed, last_width))
        arrays = [*(part.numpy() for part in graph), positions, np.linalg.inv(completed(cells))]
        *parts, origin, inverses = to_device(arrays, self._device)
        search = Search(
            kinds.copy(), cells.copy(), positions.copy(), radius, Graph(*parts), origin, inverses
        )
        self._searches = [search, *self._searches[: MOST_SEARCHES - 1]]
        return search, radius


def columns(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Turn (b, n, 3) in float64 into the networks' (3, b·n)."""
    return rows.reshape(-1, 3).T.to(dtype, memory_format=torch.contiguous_format)
