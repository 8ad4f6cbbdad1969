"""An explicit model at work in torch: its steps, fed with neighbours.

The host never waits for the device inside a stretch of steps. The rows of the graph keep the radius
and the width that earlier steps needed, and what each step did need goes to the host with the
result. The steps from the first one that lacked a pair are then taken again.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.builtin.compiled import Kernel
from ipi_symplectic.models.builtin.explicit.composition import LONGEST_MOVE, ExplicitNetworks
from ipi_symplectic.models.builtin.graph import Graph
from ipi_symplectic.models.builtin.neighbours import NeighbourCache, columns, steady_width
from ipi_symplectic.models.builtin.rows import RowSizes
from ipi_symplectic.models.in_torch import TorchModel, gather_systems, without_net_force
from ipi_symplectic.models.interface import ModelInfo, SolvedStep
from ipi_symplectic.models.transfer import to_host
from ipi_symplectic.step import Status, StepRequest, next_step
from ipi_symplectic.units import FS

#: The rows reach beyond the cut-off by this many times what the last steps needed. Among 100 atoms,
#: that varies by a quarter from step to step.
_HEADROOM = 1.6
#: A neighbour search reaches this far beyond the cut-off in Å, so that later steps can reuse it.
_SKIN = 2.0
#: A stretch has at most this many steps, which is about as long as a search lasts in a liquid.
_LONGEST_STRETCH = 16
#: Atoms times steps after which compiling is worth its cost.
_WORTH_COMPILING = 2e6


class ExplicitModel(TorchModel):
    """The networks of an explicit model file on a device."""

    def __init__(
        self,
        networks: ExplicitNetworks,
        info: ModelInfo,
        device: torch.device,
        dtype: torch.dtype | None,
        compile: str,
    ) -> None:
        self.info, self.device = info, device
        self.dtype = dtype or networks.network.energy_scale.dtype
        self.networks = networks.to(device, self.dtype).requires_grad_(False)
        self.composition = Kernel(self.networks, (".N", ".N", "N"), compile, _WORTH_COMPILING)
        search_radius = networks.architecture.cutoff + _SKIN
        self.neighbours = NeighbourCache(len(info.numbers), search_radius, self.dtype, device)
        self.row_sizes = RowSizes()

    def needs_autograd(self, atoms: int) -> bool:
        return not self.composition.compiled_for(atoms)

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        return self._take(requests, 1, closest)

    def advance_repeatedly(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep]:
        return self._take(requests, requests[0].repeat, closest)

    def _take(self, requests: Sequence[StepRequest], count: int, closest: bool) -> list[SolvedStep]:
        totals: dict[int, SolvedStep] = {}
        going = dict(enumerate(requests))
        while count and going:
            with self.stepping(list(going.values())):
                stretch = _Stretch(self, list(going.values()))
                taken, steps = stretch.take(min(count, _LONGEST_STRETCH), closest and not totals)
            count -= taken
            for k, step in zip(list(going), steps, strict=False):
                total = totals[k].followed_by(step) if k in totals else step
                totals[k] = dataclasses.replace(total, gap=step.gap)
                going[k] = next_step(going[k], *step.change)
                if step.status is Status.NOT_FINITE:
                    del going[k]
        return [totals[k] for k in range(len(requests))]


class _Reached(NamedTuple):
    """What is on the device after a step of b systems with n atoms each.

    :param change: Δq and Δu since the start of the stretch, (2, 3, b·n) in float64.
    :param virial: summed over the steps so far, (3, 3, b) in eV.
    :param gauges: by system, the mean distance from the data, the largest strangeness and its atom.
    :param needs: the radius and the width that the rows needed, and how far pairs had closed in
        since the start.
    """

    change: Tensor
    virial: Tensor
    gauges: Tensor
    needs: Tensor


class _Stretch:
    """Steps of a batch on one neighbour search, with one copy to the device and one from it."""

    def __init__(self, model: ExplicitModel, requests: Sequence[StepRequest]) -> None:
        self._model, self._requests = model, requests
        self._systems = systems = gather_systems(requests, model.device)
        kinds = np.searchsorted(model.info.numbers, systems.numbers)
        self._shape, self._sizes = kinds.shape, model.row_sizes.of(kinds)
        self._step = step = model.info.timestep * FS
        shape = model.networks.architecture
        self._cutoff, self._most_stray = shape.cutoff, 2 * LONGEST_MOVE * shape.spring_cutoff
        self._radius = self._cutoff + min(_HEADROOM * self._sizes.stray, self._most_stray)

        self._step_over_mass = step / systems.masses
        flight = self._step_over_mass * systems.momenta
        self._first = columns(flight, torch.float64)
        mobility = (step * self._step_over_mass).expand_as(flight)
        self._inertia = mobility[..., 0].reciprocal().flatten().to(model.dtype)
        mobility = mobility if systems.free is None else mobility * systems.free
        self._mobility = columns(mobility, model.dtype)
        middle = systems.host_positions + 0.5 * step * systems.host_velocities
        search, complete = model.neighbours.search(kinds, systems.cells, middle, self._radius)
        self._wide = search.at(systems.cells, systems.boxes, systems.positions + 0.5 * flight)
        self._spare = complete - self._radius
        self._width = self._sizes.widths.get(self._cutoff) or self._wide.index.shape[-1]

    def take(self, count: int, closest: bool) -> tuple[int, list[SolvedStep]]:
        """Return how many of the steps had all their pairs, and the result of those together."""
        reached = [self._advance(None)]
        while len(reached) < count:
            reached.append(self._advance(reached[-1]))
        gauges = [torch.stack([getattr(r, name) for r in reached]) for name in ("gauges", "needs")]
        wanted = [self._wide.closest()] if closest else []
        change, virial, found, needs, *distances = to_host(
            [*self._totals(reached), *gauges, *wanted]
        )
        taken = self._review(needs)
        if not taken:
            return 0, []
        if taken < count:
            change, virial = to_host(self._totals(reached[:taken]))
        steps = [
            self._solved(k, change[k], virial[k], found[:taken, :, k]) for k in range(len(change))
        ]
        if not closest and any(step.status is not Status.SOLVED for step in steps):
            distances = to_host([self._wide.closest()])
        if distances:
            steps = [dataclasses.replace(step, closest=distances[0]) for step in steps]
        return taken, steps

    def _advance(self, last: _Reached | None) -> _Reached:
        velocities, wide, travel = self._first, self._wide, self._first.new_zeros(())
        if last is not None:
            velocities = self._first + last.change[1]
            moves = (last.change[0] + 0.5 * last.change[1]).unflatten(1, self._shape)
            moves = (moves - moves.mean(2, keepdim=True)).flatten(1).to(self._model.dtype)
            wide, travel = wide.moved(moves), 2 * moves.norm(dim=0).nan_to_num(0.0).amax()
        graph, width = self._pruned(wide)
        change, virial, gauges = self._model.composition(
            graph, velocities.to(self._model.dtype), self._mobility, self._inertia
        )
        change, virial = (
            change.double(),
            virial.unflatten(2, self._shape).sum(3, dtype=torch.double),
        )
        if last is not None:
            change, virial = last.change + change, last.virial + virial
        distance, strangeness, radius = gauges.unflatten(1, self._shape).double()
        gauges = torch.stack([distance.mean(1), *strangeness.max(1)])
        # A system that has given NaN needs no pairs, and must not hide what the others need.
        needs = torch.stack([radius.nan_to_num(0.0).amax(), width, travel])
        return _Reached(change, virial, gauges, needs)

    def _pruned(self, wide: Graph) -> tuple[Graph, Tensor]:
        ranks = wide.ranks(self._radius)
        return wide.packed(ranks, self._width), ranks[..., -1].amax()

    def _totals(self, reached: list[_Reached]) -> list[Tensor]:
        """Return (Δq, Δp), (b, 2, n, 3), and the impulses in eV·fs, (b, 3, 3)."""
        moves, kicks = reached[-1].change.unflatten(2, self._shape).permute(0, 2, 3, 1)
        change = torch.stack([moves, kicks / self._step_over_mass], 1)
        virial = reached[-1].virial.permute(2, 0, 1)
        return [
            without_net_force(change, self._systems, len(reached) * self._step),
            0.5 * self._model.info.timestep * (virial + virial.mT),
        ]

    def _review(self, needs: np.ndarray) -> int:
        """Count the first steps that had all their pairs, and adapt the rows for later ones."""
        radii, widths, travels = needs.T
        # A step that needs more is not vouched for anyway.
        strays = np.clip(radii - self._cutoff, 0, self._most_stray)
        complete = (self._cutoff + strays <= self._radius) & (widths <= self._width)
        complete &= (travels <= self._spare) | (travels == 0)
        taken = int(np.argmin([*complete, False]))
        self._sizes.stray = max(strays[: taken + 1].max(), 0 if taken else self._sizes.stray)
        widest = int(widths[: taken + 1].max())
        self._sizes.widths[self._cutoff] = steady_width(widest, self._width)
        return taken

    def _solved(
        self, k: int, change: np.ndarray, impulse: np.ndarray, gauges: np.ndarray
    ) -> SolvedStep:
        """``gauges`` is (steps, 3). The atom is the first failure's, or else the strangest."""
        own = impulse if self._requests[k].impulse else None
        if not np.isfinite(change).all():
            return SolvedStep(change, change, Status.NOT_FINITE, len(gauges), 0.0, own)
        gaps, strangeness, atoms = np.nan_to_num(gauges.T, nan=math.inf, posinf=math.inf)
        untrusted = strangeness > 1
        worst = untrusted.argmax() if untrusted.any() else strangeness.argmax()
        status = Status.UNTRUSTED if untrusted.any() else Status.SOLVED
        novelty = (float(gaps[-1]), int(atoms[worst]), float(strangeness[worst]))
        return SolvedStep(change, change, status, len(gauges), 0.0, own, None, *novelty)
