"""The graphs of one step, in rows whose width is known before the device has counted the pairs.

To ask a GPU for a count makes the host wait, and a width that follows the count changes the shape
of every tensor. So the rows keep the width of earlier steps, and the counts go to the host with the
step's result. In the rare case that a pair was lost, the step is taken again.
"""

from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.neighbours import (
    MOST_SEARCHES,
    NeighbourCache,
    columns,
    steady_width,
)
from ipi_symplectic.models.in_torch import Systems
from ipi_symplectic.models.transfer import to_host

#: A search must allow for this many times the last step's departure from free flight. The largest
#: departure among 100 atoms varies by a quarter from step to step.
_STRAY_HEADROOM = 1.6


@dataclass
class _Sizes:
    """What the last steps of a batch needed.

    :param widths: of the rows, by their radius in Å.
    :param stray: how far in Å two atoms closed in beyond what free flight would have them.
    """

    widths: dict[float, int] = field(default_factory=dict)
    stray: float = 0.0


class RowSizes:
    """Remembers the sizes of the last few batches, each known by its atoms' species."""

    def __init__(self) -> None:
        self._sizes: dict[tuple[int, bytes], _Sizes] = {}

    def of(self, kinds: np.ndarray) -> _Sizes:
        """Return those of a batch, which are empty for a new one."""
        key = (len(kinds), kinds.tobytes())
        self._sizes[key] = self._sizes.pop(key, _Sizes())
        if len(self._sizes) > MOST_SEARCHES:
            del self._sizes[next(iter(self._sizes))]
        return self._sizes[key]


class StepRows:
    """Prunes one search to the two graphs of a step of length ``step``, as in Δq = h·p/m.

    :ivar careful: whether it waits for the device's counts and positions, and so loses no pair.
    """

    def __init__(
        self,
        cache: NeighbourCache,
        sizes: RowSizes,
        kinds: np.ndarray,
        systems: Systems,
        step: float,
    ) -> None:
        self._cache, self._sizes = cache, sizes.of(kinds)
        self._kinds, self._systems, self._step = kinds, systems, step
        self.careful = not self._sizes.widths

    def near(self, flight: Tensor, radius: float, outer_radius: float) -> Graph:
        """Begin a step: return the pairs at the midpoint of free flight, (b, n, 3) from the start.

        :param outer_radius: what :meth:`around` will ask for.
        """
        systems, self._flight = self._systems, flight
        positions = systems.host_positions + 0.5 * self._step * systems.host_velocities
        skin = self._cache.search_radius - outer_radius
        allowance = min(_STRAY_HEADROOM * self._sizes.stray, 0.5 * skin)
        self._wide, complete = self._search(positions, flight, outer_radius + allowance)
        self._spare = complete - outer_radius
        self._counts: list[tuple[float, int, Tensor]] = []
        return self._pruned(self._wide, radius)

    def around(self, centre: Tensor, radius: float) -> Graph:
        """Return the pairs once the atoms have moved by ``centre`` from the start."""
        departure = centre - self._flight
        self._stray = 2 * departure.norm(dim=-1).amax()
        if self.careful:
            positions = self._systems.host_positions + to_host([centre])[0]
            wide, _ = self._search(positions, centre, radius)
        else:
            wide = self._wide.moved(columns(departure, self._wide.vectors.dtype))
        return self._pruned(wide, radius)

    def gauges(self) -> list[Tensor]:
        """Return the numbers that :meth:`were_complete` needs."""
        return [self._stray, *(count for _, _, count in self._counts)]

    def were_complete(self, gauges: list[np.ndarray]) -> bool:
        """Say whether the graphs had every pair, and adapt the sizes for the next step."""
        self._sizes.stray = float(gauges[0])
        complete = self._sizes.stray <= self._spare
        for (radius, width, _), count in zip(self._counts, gauges[1:], strict=True):
            complete = complete and int(count) <= width
            self._sizes.widths[radius] = steady_width(int(count), width)
        return complete or self.careful

    def _search(self, positions: np.ndarray, shift: Tensor, radius: float) -> tuple[Graph, float]:
        systems = self._systems
        search, complete = self._cache.search(self._kinds, systems.cells, positions, radius)
        return search.at(systems.cells, systems.boxes, systems.positions + shift), complete

    def _pruned(self, graph: Graph, radius: float) -> Graph:
        ranks = graph.ranks(radius)
        count, width = ranks[..., -1].amax(), self._sizes.widths.get(radius, 0)
        if self.careful or not width:
            width = self._sizes.widths[radius] = steady_width(int(count), width)
        self._counts.append((radius, width, count))
        return graph.packed(ranks, width)
