"""The pair forces of the explicit step: a cubic B-spline in r for each pair of species."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.graph import Graph

#: The splines have this many intervals from r = 0 to their cut-off. Stored weights depend on it.
INTERVALS = 64
#: Turns four control points of a uniform cubic B-spline into the factors of 1, t, t² and t³.
_TO_POWERS = [[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]


class PairKicks(nn.Module):
    """Central forces f(r) in eV/Å, positive where they repel.

    :ivar control_points: (S, S, INTERVALS), symmetric in the species. Point k lies at k − 1
        intervals. Those that follow are zero, so f and two derivatives vanish at the cut-off.
    :ivar nearest: the distance in Å inside which the forces are a guess, (S, S).
    """

    control_points: Tensor
    cutoff: Tensor
    nearest: Tensor
    to_powers: Tensor

    def __init__(self, species: int, cutoff: float) -> None:
        super().__init__()
        self.register_buffer("control_points", torch.zeros(species, species, INTERVALS))
        self.register_buffer("cutoff", torch.tensor(cutoff))
        self.register_buffer("nearest", torch.zeros(species, species))
        self.register_buffer("to_powers", torch.tensor(_TO_POWERS, dtype=torch.float32))

    def cubics(self, control_points: Tensor) -> Tensor:
        """Return the cubic of each interval and of all r beyond, (S·S·(INTERVALS + 1), 4)."""
        windows = nn.functional.pad(control_points, (0, 4)).unfold(-1, 4, 1)
        return (windows[..., None] * self.to_powers).sum(-2).flatten(0, 2) / 6

    def strengths(self, cubics: Tensor, kinds: Tensor, distances: Tensor) -> Tensor:
        """Return f at distances in Å, for the :meth:`cubics` and the pairs' own·S + other."""
        rows, t = self._place(kinds, distances)
        a, b, c, d = _looked_up(cubics, rows)
        return a + t * (b + t * (c + t * d))

    def pushes(self, cubics: Tensor, kinds: Tensor, vectors: Tensor) -> Tensor:
        """Return the force on the neighbour at the end of each vector, (3, ...) in eV/Å."""
        distances = vectors.square().sum(0).sqrt()
        return self.strengths(cubics, kinds, distances) / distances * vectors

    def energies(self, cubics: Tensor, kinds: Tensor, distances: Tensor) -> Tensor:
        """Return the integral of :meth:`strengths` from each distance to the cut-off, in eV."""
        rows, t = self._place(kinds, distances)
        terms = cubics / _counting(cubics[0])
        beyond = terms.sum(1).view(-1, INTERVALS + 1).flip(1).cumsum(1).flip(1).flatten()
        table = torch.cat([beyond[:, None], terms], 1) * (self.cutoff / INTERVALS)
        whole, a, b, c, d = _looked_up(table, rows)
        return whole - t * (a + t * (b + t * (c + t * d)))

    def _place(self, kinds: Tensor, distances: Tensor) -> tuple[Tensor, Tensor]:
        """Return the row of each pair's cubic, and the share t of that interval."""
        place = (distances * (INTERVALS / self.cutoff)).clamp(max=INTERVALS)
        interval = place.detach().nan_to_num(0.0).long()
        return kinds * (INTERVALS + 1) + interval, place - interval


def _counting(like: Tensor) -> Tensor:
    """Return 1, 2, 3, ... like a vector. ``arange`` would freeze its device into an export."""
    return torch.ones_like(like).cumsum(0)


def _looked_up(table: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
    """Return each column of a table at these rows."""
    return table.T.index_select(1, rows.flatten()).unflatten(1, rows.shape).unbind()


def pair_kinds(graph: Graph) -> Tensor:
    """Return own·S + other for each row of slots, (N, S, 1)."""
    count = graph.species.shape[1]
    others = _counting(graph.index[0, :, 0]) - 1
    return (count * graph.species.argmax(1)[:, None] + others)[..., None]
