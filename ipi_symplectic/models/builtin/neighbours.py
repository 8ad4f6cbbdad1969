"""Reusing neighbour searches from step to step, with a skin that is checked."""

from dataclasses import dataclass

import numpy as np
import torch

from ipi_symplectic.models.builtin.graph import Graph, build_graph, concatenate
from ipi_symplectic.models.cells import completed

#: A driver may serve this many replicas in turn and still find the search of each.
_MOST_SEARCHES = 16


@dataclass(frozen=True, eq=False)
class _Search:
    """All pairs within ``radius`` of one another at these positions."""

    kinds: np.ndarray
    cells: np.ndarray
    positions: np.ndarray
    radius: float
    graph: Graph

    def fits(self, kinds: np.ndarray, cells: np.ndarray) -> bool:
        return np.array_equal(self.kinds, kinds) and np.array_equal(
            self.cells.any(axis=2), cells.any(axis=2)
        )

    def change(
        self, cells: np.ndarray, positions: np.ndarray
    ) -> tuple[float, np.ndarray | None, np.ndarray]:
        """Return the radius that is still complete, the cells' deformation and the moves left."""
        deformation, radius, before = None, self.radius, self.positions
        if not np.array_equal(cells, self.cells):
            boxes = [np.array([completed(cell) for cell in c]) for c in (self.cells, cells)]
            deformation = np.linalg.solve(boxes[0], boxes[1])
            radius *= np.linalg.svd(deformation, compute_uv=False).min()
            before = before @ deformation
        moves = positions - before
        moves -= moves.mean(axis=1, keepdims=True)
        return (
            radius - 2 * np.sqrt(np.einsum("bnx,bnx->bn", moves, moves).max()),
            deformation,
            moves,
        )


class NeighbourCache:
    """Graphs for batches of systems. A search reaches to ``reach`` in Å and is then pruned."""

    def __init__(
        self, species_count: int, reach: float, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._species_count, self._reach = species_count, reach
        self._dtype, self._device = dtype, device
        self._searches: list[_Search] = []

    def graph(
        self, kinds: np.ndarray, cells: np.ndarray, positions: np.ndarray, radius: float
    ) -> Graph:
        """Return the pairs within ``radius`` for species (b, n), cells and positions (b, n, 3)."""
        for search in self._searches:
            if not search.fits(kinds, cells):
                continue
            complete, deformation, moves = search.change(cells, positions)
            if complete >= radius:
                return self._updated(search.graph, deformation, moves).within(radius)
            if complete > radius - 1.0:
                # It has only just run out, so it was this system's and not another replica's.
                self._searches.remove(search)
                break
        reach = max(self._reach, radius)
        graphs = [
            build_graph(own_kinds, self._species_count, cell, own_positions, reach, self._dtype)
            for own_kinds, cell, own_positions in zip(kinds, cells, positions, strict=True)
        ]
        graph = concatenate(graphs).to(self._device)
        search = _Search(kinds.copy(), cells.copy(), positions.copy(), reach, graph)
        self._searches = [search, *self._searches[: _MOST_SEARCHES - 1]]
        return graph.within(radius)

    def _updated(self, graph: Graph, deformation: np.ndarray | None, moves: np.ndarray) -> Graph:
        def tensor(array: np.ndarray) -> torch.Tensor:
            return torch.from_numpy(array).to(self._device, self._dtype)

        if deformation is not None:
            vectors = graph.vectors.view(3, len(moves), -1).transpose(0, 1)
            vectors = (tensor(deformation).mT @ vectors).transpose(0, 1)
            graph = graph._replace(vectors=vectors.reshape(graph.vectors.shape))
        return graph.moved(tensor(moves.reshape(-1, 3).T.copy()))
