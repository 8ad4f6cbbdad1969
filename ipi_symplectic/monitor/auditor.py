"""When a run is audited, and what an audit concludes."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ipi_symplectic.mechanics import ring
from ipi_symplectic.monitor import audit
from ipi_symplectic.monitor.audit import Potential, ShortSteps
from ipi_symplectic.monitor.novelty import relative_error
from ipi_symplectic.monitor.reminders import FIRST_WAIT
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.step import Status, StepRequest, StepResult, first_step, next_step

#: Unasked audits come in the first step, and then in the powers of two from this one.
_SECOND_AUDIT = 8
#: A composite potential is audited in every power of two, and also at this stride.
_COMPOSITE_STRIDE = 100
#: A novelty that has grown by this factor since its last audit does not wait for the back-off.
_NOVELTY_GROWTH = 1.25
#: An error counts once this many further audits have found it too. One may be a rare collision.
_CONFIRMATIONS = 3
#: They lie this many of the model's steps apart, which outlasts a collision.
_STEPS_APART = 3


class Finding(NamedTuple):
    """What one audit has measured. Errors are shares of the mass-weighted Δp.

    :param error: of all atoms, and ``atoms_error`` that of the novel ones; 0 if there are none.
    :param level: the larger of the two, less what chance and a cold start may add to it.
    :param ignored: a part of the potential that the model's step lacks.
    """

    error: float
    atoms_error: float
    level: float
    ignored: str | None


class Auditor:
    """Takes the true steps of one system.

    :param stride: the steps between audits; 0 is off, and ``None`` is the default schedule.
    :param take: takes a learned step beside the run.
    :param harvest: stores the short steps; ``None`` to drop them.
    :ivar fixcom: whether the run holds its centre of mass.
    :ivar target: the thermostat's temperature in K, or 0.
    :ivar owed: whether an unasked audit is due as soon as there is a potential.
    """

    def __init__(
        self,
        stride: int | None,
        tally: Tally,
        potential: Potential,
        take: Callable[[StepRequest], StepResult],
        harvest: Callable[[ShortSteps], None] | None,
    ) -> None:
        self._stride, self._tally, self.potential = stride, tally, potential
        self._take, self._harvest = take, harvest
        self.fixcom, self.target = False, 0.0
        self.owed = True

    @property
    def is_optional(self) -> bool:
        """Whether the run goes on without its audits if the potential does not answer."""
        return self._stride is None and not self.potential.composite

    def is_due(self, step: int, novel: bool) -> bool:
        """Say whether to audit this step. An audit that finds no potential stays due."""
        if self._stride is not None:
            first = self.potential.composite and not self._tally.audits
            return self._stride > 0 and (first or step % self._stride == 0)
        doubled = step.bit_count() == 1
        if self.potential.composite:
            self.owed |= doubled or step % _COMPOSITE_STRIDE == 0
        self.owed |= doubled and step >= _SECOND_AUDIT
        self.owed |= novel and self._novelty_is_due(step)
        if not self.owed or (self.is_optional and not self.potential.is_present()):
            return False
        self.owed = False
        return True

    def classical(self, request: StepRequest, result: StepResult) -> tuple[StepRequest, StepResult]:
        """Return the step to audit. Of a ring polymer, that is one bead's, taken without springs.

        The flights between the kicks are exact, so the other beads would only multiply the cost.
        """
        if request.ring is None:
            return request, result
        state = ring.one_bead(request, self._tally.audits % request.beads)
        return state, self._take(state)

    def measure(
        self, request: StepRequest, result: StepResult, atoms: np.ndarray, limit: float
    ) -> Finding | None:
        """Audit a step; return ``None`` if an optional audit meets a potential with no forces.

        An audit that was asked for judges each of the model's steps in a ``repeat`` from the true
        state. Judged as a whole, even a perfect model would part from the true path, as fast as the
        material is chaotic. An unasked one judges the first alone.

        :param atoms: the indices of the novel ones.
        :param limit: the error below which no part of the potential counts as ignored.
        """
        judged = request if self._stride else first_step(request)
        findings = []
        for truth in self.true_steps(judged):
            if self.is_optional and not truth.kicks.any():
                return None
            learned = result if request.repeat == 1 else self._take(truth.request)
            if learned.status is not Status.NOT_FINITE:  # The first step is the run's own.
                findings.append(self._compare(learned, truth, atoms, limit))
                if findings[-1].ignored:
                    break  # A model cannot learn a wall or a field, which would spoil the data.
            self.store(truth)
        squares = np.mean(np.square([finding[:3] for finding in findings]), axis=0)
        error, atoms_error, level = np.sqrt(squares).tolist()
        return Finding(error, atoms_error, level, findings[-1].ignored)

    def confirm(self, request: StepRequest, atoms: np.ndarray, level: float, limit: float) -> float:
        """Return the lowest level of an audit and of further ones, which end below ``limit``.

        They follow the model at constant energy from the audited state, and leave the run alone.
        """
        state = dataclasses.replace(first_step(request), impulse=False, gaps=False)
        learned = self._take(state)
        for _ in range(_CONFIRMATIONS):
            if level <= limit:
                break
            for _ in range(_STEPS_APART):
                state = next_step(state, learned.dq, learned.dp)
                if (learned := self._take(state)).status is Status.NOT_FINITE:
                    return level
            (truth,) = self.true_steps(state)
            level = min(level, self._compare(learned, truth, atoms, math.inf).level)
        return level

    def true_steps(self, request: StepRequest) -> Iterator[ShortSteps]:
        """Follow the true potential over a request, and yield each span of the model's step."""
        state = dataclasses.replace(first_step(request), gaps=False)
        for _ in range(request.repeat):
            truth = audit.true_step(self.potential, state, self._tally.substeps, self.fixcom)
            self._tally.substeps = truth.fitting_substeps
            yield truth
            state = next_step(state, truth.dq, truth.dp)

    def true_change(self, request: StepRequest) -> tuple[np.ndarray, np.ndarray]:
        """Take a request with the true potential; return (Δq, Δp) and the impulse."""
        if request.ring:
            return self._true_ring_change(request)
        change, impulse = np.zeros((2, *np.shape(request.positions))), np.zeros((3, 3))
        for truth in self.true_steps(request):
            change += truth.dq, truth.dp
            impulse += truth.frames[truth.substeps].impulse
            self.store(truth)
        return change, impulse

    def _true_ring_change(self, request: StepRequest) -> tuple[np.ndarray, np.ndarray]:
        """One bead shows how short the steps must be."""
        state, steps = first_step(request), []
        (truth,) = self.true_steps(bead := ring.one_bead(state, 0))
        self.store(truth)

        def of_bead(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            forces, virial = audit.finite_forces(self.potential, bead, positions)
            return forces.sum(axis=0), virial

        forces = ring.bead_by_bead(request.beads, of_bead)
        for _ in range(request.repeat):
            steps.append(ring.short_steps(state, math.ceil(truth.fitting_substeps / 2), forces))
            state = next_step(state, *steps[-1].change)
        changes, impulses = zip(*steps, strict=True)
        return np.sum(changes, axis=0), np.sum(impulses, axis=0)

    def store(self, truth: ShortSteps) -> None:
        """Add a step to the harvest, if there is one."""
        if self._harvest is None:
            return
        if truth.request.free is not None:
            # A model learns steps in which every atom moves, so the fixed ones are let go.
            released = dataclasses.replace(
                truth.request, momenta=truth.frames[0].momenta, free=None
            )
            truth = audit.true_step(self.potential, released, truth.substeps, False)
        self._harvest(truth)

    def _novelty_is_due(self, step: int) -> bool:
        tally = self._tally
        novelty = max(tally.novelty, tally.atom_novelty)
        if step < tally.novel_audit and novelty < _NOVELTY_GROWTH * tally.audited_novelty:
            return False
        if step >= tally.novel_audit:
            tally.novel_wait = 2 * tally.novel_wait or FIRST_WAIT
            tally.novel_audit = step + tally.novel_wait
        tally.audited_novelty = max(tally.audited_novelty, novelty)
        return True

    def _compare(
        self, learned: StepResult, truth: ShortSteps, atoms: np.ndarray, limit: float
    ) -> Finding:
        masses, dp = np.asarray(truth.request.masses), truth.constrained(learned.dp)
        error, atoms_error = relative_error(dp, truth.dp, masses), 0.0
        level = error / audit.scatter(truth.request.coordinates)
        if len(atoms):
            misses, sizes = (np.square(p).sum(axis=1) / masses for p in (dp - truth.dp, truth.dp))
            # A few atoms may happen to have little Δp of their own.
            size = max(sizes[atoms].mean(), sizes.mean())
            atoms_error = math.sqrt(misses[atoms].mean() / size) if size else 0.0
            level = max(level, atoms_error / audit.scatter(3 * len(atoms)))
        widened = limit * audit.scatter(truth.request.coordinates)
        ignored = audit.ignored_part(self.potential, dp, widened, truth)
        return Finding(error, atoms_error, level * audit.warmth(truth, self.target), ignored)
