"""The CUDA graphs of one batch, and the host's part in a request: to write, to wait and to read."""

import abc
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.coulomb.mesh import Mesh
from ipi_symplectic.models.gpu import ledger
from ipi_symplectic.models.gpu.batch import Batch
from ipi_symplectic.models.gpu.coulomb import CoulombKicks
from ipi_symplectic.models.gpu.grid import Grid
from ipi_symplectic.models.gpu.launches import Launch, Work, compile_all, recorded
from ipi_symplectic.models.gpu.ring import Flights
from ipi_symplectic.models.interface import ModelInfo, SolvedStep
from ipi_symplectic.solver.midpoint import mixing_and_history
from ipi_symplectic.step import SolverSettings, Status, StepRequest

#: The host looks at the ledger after this many attempts at the most, so that Ctrl-C can end a run.
_LONGEST_STRETCH = 256
#: An attempt has this many iterations fewer than the mean solve, rounded up. A solve that needs
#: more goes on in the next attempt, whose other launches then do nothing, as spare iterations do.
_SHORTFALL = 0.25
#: Where the virial's six numbers stand in its matrix.
_SYMMETRIC = np.array([[0, 3, 5], [3, 1, 4], [5, 4, 2]])


class Phases(NamedTuple):
    """The launches of one attempt at a step.

    :param iteration: what is repeated until the solve has ended; an explicit step has none.
    :param misses: as :func:`state.close_request` takes them.
    :param distances: an explicit step's gap of each slot.
    :param flights: of its ring polymers, if it has any.
    """

    beginning: list[Launch]
    iteration: list[Launch]
    end: list[Launch]
    misses: tuple[Tensor, ...] = ()
    distances: Tensor | None = None
    flights: Flights | None = None


class Kind(abc.ABC):
    """A model's weights on the device, laid out for one tuning.

    :ivar most_margin: the furthest that a search may reach beyond the ``cutoff``, in Å.
    :ivar caution: a request's first search reaches this many times the largest velocity beyond it.
    :ivar sheet: the most rows of a sheet that one of its networks needs.
    """

    cutoff: float
    most_margin: float
    caution: float
    sheet: int

    @abc.abstractmethod
    def phases(self, batch: Batch, history: int) -> Phases:
        """Return the launches for a batch, whose solver may keep this many secants."""


class Program:
    """Takes the steps of requests that fit a batch.

    :param history: the most secants that the solver can keep.
    :param coulomb: the kicks around each step; ``None`` for the networks' step alone.
    :ivar launches: all that it holds.
    """

    def __init__(
        self, kind: Kind, batch: Batch, info: ModelInfo, history: int, coulomb: CoulombKicks | None
    ) -> None:
        self.batch, self._info, self._coulomb = batch, info, coulomb
        phases = kind.phases(batch, history)
        first, last = (coulomb.kicking(True), coulomb.kicking(False)) if coulomb else ([], [])
        parts: list[Sequence[Work]] = [
            batch.opening(kind.caution),
            [*first, *phases.beginning],
            phases.iteration,
            [*phases.end, *last],
            batch.closing(phases.misses),
        ]
        # A graph knows its arrays by their addresses alone, so the launches keep them alive.
        self.launches = [work for part in parts for work in part if isinstance(work, Launch)]
        compile_all(self.launches, batch.device)
        self._open, self._begin, self._iterate, self._end, self._close = (
            recorded(part, batch.device) for part in parts
        )
        self._distances, self._flights = phases.distances, phases.flights
        self._evaluations = 0.0 if info.explicit else 2.0

    def take(
        self,
        requests: Sequence[StepRequest],
        grids: Sequence[Grid],
        meshes: Sequence[Mesh],
        count: int,
        closest: bool,
    ) -> list[SolvedStep] | int:
        """Return the sums of ``count`` steps, or the length that a row needs if one overflows."""
        book = self.batch.host.ledger
        self._wait()  # After Ctrl-C, a copy into the host's packet may still be on its way.
        self._write(requests, grids, count, closest)
        if self._flights and (ring := requests[0].ring):
            self._flights.use(ring)
        if self._coulomb:
            self._coulomb.use(meshes, requests[0].ring)
        self._open()
        left, closed = count, False
        while left:
            self._attempt(min(left, _LONGEST_STRETCH))
            # A single step nearly always succeeds, and its result then saves a second wait.
            closed = count == 1
            self._close() if closed else self.batch.fetch_ledger()
            self._wait()
            if overflow := book[:, ledger.OVERFLOW.value].max():
                return int(overflow)
            left = int(book[:, ledger.LEFT.value].max())
            self._note_evaluations(book)
        if not closed:
            self._close()
            self._wait()
        return [self._read(k, request, closest) for k, request in enumerate(requests)]

    def _attempt(self, attempts: int) -> None:
        iterations = max(1, math.ceil(self._evaluations - _SHORTFALL))
        for _ in range(attempts):
            self._begin()
            for _ in range(iterations):
                self._iterate()
            self._end()

    def _note_evaluations(self, book: np.ndarray) -> None:
        """Follow the slowest system. The result does not depend on this, but only the time."""
        if not self._info.explicit and book[:, ledger.TAKEN.value].all():
            means = book[:, ledger.EVALUATIONS.value] / book[:, ledger.TAKEN.value]
            self._evaluations = 0.5 * (self._evaluations + float(means.max()))

    def _wait(self) -> None:
        if self.batch.device.type == "cuda":
            torch.cuda.current_stream(self.batch.device).synchronize()

    def _write(
        self, requests: Sequence[StepRequest], grids: Sequence[Grid], count: int, closest: bool
    ) -> None:
        host, atoms, settings = self.batch.host, len(requests[0].numbers), requests[0].settings
        host.ledger[...] = _first_ledger(atoms, self.batch.size, settings, count, closest)
        host.free[...] = 1
        for k, (request, grid) in enumerate(zip(requests, grids, strict=True)):
            host.positions[k, :atoms], host.momenta[k, :atoms] = request.positions, request.momenta
            host.masses[k, :atoms], host.numbers[k, :atoms] = request.masses, request.numbers
            host.shifts[k, : len(grid.shifts)] = grid.shifts
            ledger.view(host.ledger[k], ledger.CELL, len(grid.columns))[...] = grid.columns
            if request.free is not None:
                host.free[k, :atoms] = np.asarray(request.free, bool)
                host.momenta[k, :atoms] *= host.free[k, :atoms]
                host.ledger[k, ledger.FREEDOMS.value] = np.count_nonzero(request.free)

    def _read(self, k: int, request: StepRequest, closest: bool) -> SolvedStep:
        host = self.batch.host
        numbers = ledger.view(host.ledger[k], ledger.STATUS, 6).tolist()
        code, evaluations, residual, gap, atom, strangeness = numbers
        status, changes = Status(int(code)), host.changes[k, :, : len(request.numbers)].copy()
        impulse = None
        if request.impulse:
            impulse = (
                self._info.timestep * ledger.view(host.ledger[k], ledger.VIRIAL, 6)[_SYMMETRIC]
            )
            impulse += self._coulomb.impulse(k) if self._coulomb else 0
        lost, gaps = status is Status.NOT_FINITE, None
        if request.gaps and self._distances is not None:
            gaps = self.batch.fetch_by_atom(self._distances, k)
        return SolvedStep(
            change=changes[:2],
            guess=changes[-2:],
            status=status,
            evaluations=int(evaluations),
            residual=math.nan if lost and not self._info.explicit else residual,
            impulse=impulse,
            closest=host.closest[k].copy() if closest or status is not Status.SOLVED else None,
            gap=gap,
            atom=-1 if lost else int(atom),
            strangeness=0.0 if lost else strangeness,
            gaps=gaps,
        )


@functools.lru_cache(maxsize=64)
def _first_ledger(
    atoms: int, slots: int, settings: SolverSettings, count: int, closest: bool
) -> np.ndarray:
    """Return a system's ledger at the start of a request, without its grid."""
    counted, (mixing, history) = settings.iterations is not None, mixing_and_history(settings)
    row = np.zeros(ledger.COLUMNS.value)
    for column, value in (
        (ledger.STARTING, 1),
        (ledger.BEGINNING, 1),
        (ledger.ATOMS, atoms),
        (ledger.FREEDOMS, 3 * atoms),
        (ledger.BITS, (slots - 1).bit_length()),
        (ledger.WANTS_CLOSEST, closest),
        (ledger.LEFT, count),
        (ledger.SAFEGUARDED, settings.solver == "preconditioned"),
        (ledger.TOLERANCE, 0 if counted else settings.tolerance),
        (ledger.ITERATIONS, settings.iterations if counted else settings.max_iterations),
        (ledger.MIXING, mixing),
        (ledger.HISTORY, history),
    ):
        row[column.value] = value
    return row
