"""What a run does with each learned step: accept it, warn, audit it, replace it, or stop."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from numbers import Integral

import numpy as np

from ipi_symplectic.errors import InputError, ModelError, SolverError
from ipi_symplectic.monitor import audit
from ipi_symplectic.monitor.audit import Potential, ShortSteps
from ipi_symplectic.monitor.novelty import follow_novelty, relative_error
from ipi_symplectic.monitor.reminders import Reminders, is_logged
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.step import Status, StepRequest, StepResult, first_step, next_step

ON_FAILURE = ("stop", "warn", "verlet")
#: A composite potential is audited unasked at this stride, and before that in steps 1, 2, 4, ...
_DEFAULT_STRIDE = 100
_MEND = "harvest the audits, and mend the model with `i-pi-symplectic learn --from`"


@dataclasses.dataclass(frozen=True)
class Checks:
    """What the user has asked for.

    :param audit: steps between audits; 0 is off, and ``None`` leaves it to the potential.
    """

    audit: int | None = None
    on_failure: str = "stop"

    def __post_init__(self) -> None:
        if self.audit is not None and not (isinstance(self.audit, Integral) and self.audit >= 0):
            raise InputError(f"audit must be 0 or more steps, got {self.audit!r}")
        if self.on_failure not in ON_FAILURE:
            choices = ", ".join(ON_FAILURE)
            raise InputError(f"on_failure must be one of {choices}, got {self.on_failure!r}")

    @property
    def need_potential(self) -> bool:
        """Whether they cannot do without the true potential."""
        return bool(self.audit) or self.on_failure == "verlet"


class Supervisor:
    """Reviews the learned steps of one system.

    :param take: takes a learned step, for the audit of a request with a ``repeat``.
    :param harvest: stores the short steps of an audit or a fallback; ``None`` to drop them.
    :ivar fixcom: whether the run holds its centre of mass.
    """

    def __init__(
        self,
        checks: Checks,
        tally: Tally,
        potential: Potential,
        take: Callable[[StepRequest], StepResult],
        harvest: Callable[[ShortSteps], None] | None,
    ) -> None:
        self._checks, self._tally = checks, tally
        self._potential, self._take, self._harvest = potential, take, harvest
        self.reminders = Reminders()
        self.fixcom = False
        self._passed_on: set[str] = set()

    def announce(self) -> None:
        """Before the first step, say what will not do what the user may expect of it."""
        potential, checks = self._potential, self._checks
        audited = checks.audit or (checks.audit is None and potential.composite)
        if self._harvest and not (audited or checks.need_potential):
            self.reminders.say("harvest has no effect without audit or on_failure = verlet")
        if not potential.composite:
            return
        terms = " + ".join(
            name if weight == 1 else f"{weight:g} × {name}" for name, weight in potential.terms
        )
        outlook = "; audits will show whether the model follows the whole" if audited else ""
        self.reminders.say(
            f"{potential.name} is {terms or 'zero'}, but the atoms move only as the model has "
            f"learned, so any other force or weight {potential.advice}{outlook}"
        )

    def review(self, step: int, request: StepRequest, result: StepResult) -> StepResult:
        """Return the change that the system is to make in this step, counted from 1.

        :raises SymplecticError: if the run must not go on.
        """
        self.pass_on(step, result)
        if follow_novelty(self._tally, result.gap, result.baseline.gap):
            self._note_novelty(step, result)
        if result.status is not Status.SOLVED:
            if self._checks.on_failure == "verlet":
                return self._fall_back(step, request, result)
            if self._checks.on_failure == "stop" or result.status is Status.NOT_FINITE:
                raise SolverError(result.failure)
            self._note_failure(step, "going on with the model's step", result)
        if self._audit_is_due(step):
            self._audit(step, request, result)
        return result

    def pass_on(self, step: int, result: StepResult) -> None:
        """Log the warnings that came with a result."""
        for kind, text in result.outside.items():
            self.reminders.note(f"the {kind}", step, text)
        for text in result.warnings:  # Each driver sends these once.
            if text not in result.outside.values() and text not in self._passed_on:
                self._passed_on.add(text)
                self.reminders.say(text)

    def summary(self) -> str:
        """Return what the checks have found, in one line."""
        tally, parts = self._tally, []
        if tally.audits:
            parts.append(
                f"{tally.poor_audits} of {tally.audits} audits found an error above "
                f"{tally.error_limit:.1%} (the last {tally.error:.1%}, the worst "
                f"{tally.worst_error:.1%})"
            )
        else:
            parts.append("no step was audited")
        if tally.gaps:
            parts.append(f"the novelty was high in {tally.novel_steps} of {tally.gaps} steps")
        if tally.failures:
            parts.append(
                f"{tally.failures} steps failed, and {tally.fallbacks} of those were taken with "
                "the true potential"
            )
        if spans := self.reminders.spans():
            parts.append("there were warnings about " + ", ".join(spans))
        return "; ".join(parts)

    def _note_novelty(self, step: int, result: StepResult) -> None:
        usual = "in training" if result.baseline.gap else "at the start of the run"
        advice = "watch the audits" if self._checks.audit else "set audit to check them"
        self.reminders.note(
            "the novelty",
            step,
            f"the novelty has stayed high: it is {self._tally.novelty:.1f} times what it was "
            f"{usual}, so these states are new to the model and its steps may be wrong; "
            f"{advice}, or train on such states",
        )

    def _note_failure(self, step: int, remedy: str, result: StepResult) -> None:
        self._tally.failures += 1
        if is_logged(count := self._tally.failures):
            self.reminders.say(f"failure {count}, {remedy}: {result.failure} (step {step})")

    def _fall_back(self, step: int, request: StepRequest, failed: StepResult) -> StepResult:
        dq, dp, impulse = np.zeros_like(failed.dq), np.zeros_like(failed.dp), np.zeros((3, 3))
        for truth in self._true_steps(request):
            dq, dp = dq + truth.dq, dp + truth.dp
            impulse += truth.frames[truth.substeps].impulse
            if request.impulse and not np.isfinite(impulse).all():
                raise InputError(
                    f"a fallback with virial = action needs the virial, and {self._potential.name} "
                    "gives none; use a potential that computes stress, or on_failure = stop"
                )
            self._store(truth)
        self._note_failure(step, f"falling back on {self._potential.name}", failed)
        self._tally.fallbacks += 1
        return dataclasses.replace(
            failed, dq=dq, dp=dp, impulse=impulse if request.impulse else None
        )

    def _audit_is_due(self, step: int) -> bool:
        stride = self._checks.audit
        if stride and step % stride == 0:
            return True
        if stride == 0 or not self._potential.composite:
            return False
        early = step < _DEFAULT_STRIDE and step.bit_count() == 1
        unasked = stride is None and (early or step % _DEFAULT_STRIDE == 0)
        return unasked or not self._tally.audits

    def _audit(self, step: int, request: StepRequest, result: StepResult) -> None:
        potential, tally = self._potential, self._tally
        limit = audit.error_limit(result.baseline.error, max(request.coordinates, 1))
        error, ignored, truth = self._compare(request, result, limit)
        tally.audits += 1
        if error > limit:
            tally.poor_audits += 1
        tally.error, tally.error_limit = error, limit
        tally.worst_error = max(tally.worst_error, error)
        trained = result.baseline.error
        found = f"the audit found a Δp error of {error:.1%}"
        found += f", against {trained:.1%} on the model's held-out data" if trained else ""
        if ignored is not None:
            raise ModelError(
                f"the model does not follow {potential.name}: its step lacks {ignored} ({found}); "
                f"what the model has not learned {potential.advice}"
            )
        if audit.is_gross(error, limit, truth):
            extra = f"any extra force or weight {potential.advice}; " if potential.composite else ""
            raise ModelError(
                f"the model does not follow {potential.name}: {found}; {extra}check that it was "
                f"trained on this potential, or else {_MEND}"
            )
        if error > limit:
            self.reminders.note("the audits", step, f"{found}; {_MEND}")

    def _compare(
        self, request: StepRequest, result: StepResult, limit: float
    ) -> tuple[float, str | None, ShortSteps]:
        """Return the error, a part of the potential that the model ignores, and the last true step.

        With a ``repeat``, each of the model's steps is judged from the true state, and the error is
        their root mean square. Judged as a whole, even a perfect model would part from the true
        path, as fast as the material is chaotic, and no limit would tell it from a wrong one.
        """
        squares, ignored = [], None
        for truth in self._true_steps(request):
            learned = result if request.repeat == 1 else self._take(truth.request)
            if learned.status is not Status.NOT_FINITE:  # The first step is the run's own.
                dp = truth.constrained(learned.dp)
                squares.append(relative_error(dp, truth.dp, np.asarray(request.masses)) ** 2)
                if ignored := audit.ignored_part(self._potential, dp, limit, truth):
                    break  # A model cannot learn a wall or a field, which would spoil the data.
            self._store(truth)
        return math.sqrt(np.mean(squares)), ignored, truth

    def _true_steps(self, request: StepRequest) -> Iterator[ShortSteps]:
        """Follow the true potential over a request, and yield each span of the model's step."""
        state = first_step(request)
        for _ in range(request.repeat):
            truth = audit.true_step(self._potential, state, self._tally.substeps, self.fixcom)
            self._tally.substeps = truth.fitting_substeps
            yield truth
            state = next_step(state, truth.dq, truth.dp)

    def _store(self, truth: ShortSteps) -> None:
        if self._harvest is None:
            return
        if truth.request.free is not None:
            # A model learns steps in which every atom moves, so the fixed ones are let go.
            released = dataclasses.replace(
                truth.request, momenta=truth.frames[0].momenta, free=None
            )
            truth = audit.true_step(self._potential, released, truth.substeps, False)
        self._harvest(truth)
