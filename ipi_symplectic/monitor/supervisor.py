"""What a run does with each learned step: accept it, warn, audit it, replace it, or stop."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple, NoReturn

import numpy as np

from ipi_symplectic.errors import InputError, ModelError, SolverError, SymplecticError
from ipi_symplectic.mechanics.ring import one_bead
from ipi_symplectic.mechanics.thermal import kinetic_temperature
from ipi_symplectic.monitor import audit
from ipi_symplectic.monitor.audit import Potential, ShortSteps
from ipi_symplectic.monitor.auditor import Auditor, Finding
from ipi_symplectic.monitor.novelty import Novelty
from ipi_symplectic.monitor.reminders import Reminders, is_logged
from ipi_symplectic.monitor.tally import OF_ONE_MODEL, Tally
from ipi_symplectic.step import SolverSettings, Status, StepRequest, StepResult

ON_FAILURE = ("stop", "warn", "verlet", "mend")
#: A run that needs more mends than this within so many of the model's steps is not converging.
_MOST_MENDS, _MEND_SPAN = 5, 2000
#: A temperature within this factor of the thermostat's is a fluctuation of that.
_SAME_TEMPERATURE = 1.2


@dataclasses.dataclass(frozen=True)
class Checks:
    """What the user has asked for.

    :param audit: steps between audits; 0 is off, and ``None`` is the default schedule.
    :param exact: whether a Metropolis test makes the run right in any state.
    """

    audit: int | None = None
    on_failure: str = "stop"
    exact: bool = False

    def __post_init__(self) -> None:
        if self.audit is not None and not (isinstance(self.audit, Integral) and self.audit >= 0):
            raise InputError(f"audit must be 0 or more steps, got {self.audit!r}")
        if self.on_failure not in ON_FAILURE:
            choices = ", ".join(ON_FAILURE)
            raise InputError(f"on_failure must be one of {choices}, got {self.on_failure!r}")

    @property
    def need_potential(self) -> bool:
        """Whether they cannot do without the true potential."""
        return bool(self.audit) or self.on_failure in ("verlet", "mend")


class Lapse(NamedTuple):
    """A state that has stopped a run because its model has not learned it.

    :param atoms: the indices of those to blame; none if it is the whole system.
    :param temperatures: in K, that the run has and that its thermostat will give it.
    :param has_barostat: whether its volume may change.
    :param beads: of its ring polymer, of which ``request`` is one; 1 for classical atoms.
    """

    step: int
    request: StepRequest
    atoms: np.ndarray
    cause: str
    temperatures: list[float]
    has_barostat: bool
    beads: int = 1

    @property
    def gist(self) -> str:
        """The cause without its advice."""
        return self.cause.partition("; ")[0]


class Supervisor:
    """Reviews the learned steps of one system.

    :param take: takes a learned step beside the run.
    :param harvest: stores the short steps of an audit or a fallback; ``None`` to drop them.
    :ivar lapse: what the last error of :meth:`review` was about, if learning can mend it.
    :ivar trusted_step: the last one whose state was familiar, or passed an audit as a whole.
    """

    def __init__(
        self,
        checks: Checks,
        tally: Tally,
        potential: Potential,
        take: Callable[[StepRequest], StepResult],
        harvest: Callable[[ShortSteps], None] | None,
    ) -> None:
        self._checks, self._tally, self._potential = checks, tally, potential
        stride = checks.audit or 0 if checks.exact else checks.audit
        self.auditor = Auditor(stride, tally, potential, take, harvest)
        self.novelty = Novelty(tally)
        self.reminders = Reminders()
        self.lapse: Lapse | None = None
        self.trusted_step = 0
        self._audits, self._harvests = stride != 0, harvest is not None
        # Whether the potential has answered its last audit, or is sure to answer the first.
        self._is_audited = self._audits and not self.auditor.is_optional
        self._was_poor = False
        self._passed_on: set[str] = set()

    def announce(self) -> None:
        """Before the first step, say what will not do what the user may expect of it."""
        potential = self._potential
        if self._harvests and not (self._audits or self._checks.need_potential):
            self.reminders.say("harvest has no effect without audits or on_failure = verlet")
        if not potential.composite:
            return
        terms = " + ".join(
            name if weight == 1 else f"{weight:g} × {name}" for name, weight in potential.terms
        )
        outlook = "; audits will show whether the model follows the whole" if self._audits else ""
        self.reminders.say(
            f"{potential.name} is {terms or 'zero'}, but the atoms move only as the model has "
            f"learned, so any other force or weight {potential.advice}{outlook}"
        )

    def review(self, step: int, request: StepRequest, result: StepResult) -> StepResult:
        """Return the change that the system is to make in this step, counted from 1.

        :raises SymplecticError: if the run must not go on.
        """
        self.lapse = None
        self.pass_on(step, result)
        self.novelty.follow(request, result)
        for subject, text in self.novelty.findings(result).items():
            self.reminders.note(subject, step, text)
        if result.status is not Status.SOLVED:
            if self._checks.on_failure == "verlet":
                return self._fall_back(step, request, result)
            if result.status is Status.NOT_FINITE:
                raise SolverError(result.failure)
            if self._checks.on_failure != "warn":
                bead, atom = result.bead_and_atom
                atoms = np.array([atom] if atom >= 0 else [], int)
                self._stop(SolverError(result.failure), step, request, atoms, bead)
            self._note_failure(step, "going on with the model's step", result)
        if self.auditor.is_due(step, self.novelty.is_high):
            self._audit(step, request, result)
        if self.novelty.has_lasted and self._checks.on_failure != "warn" and not self._checks.exact:
            self._judge_lasting_novelty(step, request, result)
        if not (self.novelty.is_high or self._was_poor):
            self.trusted_step = step
        return result

    def begin_anew(self) -> None:
        """Forget what was known of the model, which has been replaced."""
        for name in OF_ONE_MODEL:
            setattr(self._tally, name, getattr(Tally, name))
        self.novelty, self.auditor.owed, self._was_poor = Novelty(self._tally), True, False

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

    def _stop(
        self,
        error: SymplecticError,
        step: int,
        request: StepRequest,
        atoms: np.ndarray,
        bead: int = 0,
    ) -> NoReturn:
        """No labels make up for a solver that is cut short, or for a force beside the potential."""
        if request.settings == SolverSettings() and not self._potential.composite:
            masses, moving = np.asarray(request.masses), max(request.coordinates, 1)
            now = max(float(kinetic_temperature(request.momenta, masses, moving)), 1.0)
            target = self.auditor.target or now
            alike = 1 / _SAME_TEMPERATURE < now / target < _SAME_TEMPERATURE
            kelvins = [target] if alike else sorted([now, target])
            state, moving_cell = request, self._tally.volume > 0
            if request.ring:
                state, kelvins = one_bead(request, bead), [request.ring.temperature]
            self.lapse = Lapse(step, state, atoms, str(error), kelvins, moving_cell, request.beads)
        raise error

    def _judge_lasting_novelty(self, step: int, request: StepRequest, result: StepResult) -> None:
        """Audits sample a system that is novel as a whole, but miss the rare hops of a defect."""
        if self._is_audited and self.novelty.of_whole and not self.novelty.of_beads:
            return
        found = next(iter(self.novelty.findings(result).values()))
        reason = "the rates of a defect would be wrong even if its steps pass an audit"
        if self.novelty.of_whole:
            reason = "no potential checks them"
        if self.novelty.of_beads:
            reason = "no audit can tell whether its quantum effects are right"
        cause = f"{found.partition(', so ')[0]}, and {reason}"
        self._stop(ModelError(cause), step, request, self.novelty.atoms)

    def _note_failure(self, step: int, remedy: str, result: StepResult) -> None:
        self._tally.failures += 1
        if is_logged(count := self._tally.failures):
            self.reminders.say(f"failure {count}, {remedy}: {result.failure} (step {step})")

    def _fall_back(self, step: int, request: StepRequest, failed: StepResult) -> StepResult:
        (dq, dp), impulse = self.auditor.true_change(request)
        if request.impulse and not np.isfinite(impulse).all():
            raise InputError(
                f"a fallback with virial = action needs the virial, and {self._potential.name} "
                "gives none; use a potential that computes stress, or on_failure = stop"
            )
        self._note_failure(step, f"falling back on {self._potential.name}", failed)
        self._tally.fallbacks += 1
        return dataclasses.replace(
            failed, dq=dq, dp=dp, impulse=impulse if request.impulse else None
        )

    def _audit(self, step: int, request: StepRequest, result: StepResult) -> None:
        try:
            self._is_audited = self._judge(step, request, result)
        except InputError as error:
            if not self.auditor.is_optional:
                raise
            self._is_audited = False
            self.reminders.note("the potential", step, f"an audit was left out, since {error}")

    def _judge(self, step: int, request: StepRequest, result: StepResult) -> bool:
        """Make an audit, and say whether there was a potential for it."""
        potential, tally, atoms = self._potential, self._tally, self.novelty.atoms
        poor, unfit = audit.error_limits(result.baseline.error)
        if self._checks.on_failure == "mend":
            unfit = max(poor, audit.FIT_ERROR)
        state, learned = self.auditor.classical(request, result)
        finding = self.auditor.measure(state, learned, atoms, poor)
        if finding is None:
            return False
        tally.audits += 1
        tally.error, tally.error_limit = finding.error, poor * audit.scatter(state.coordinates)
        tally.worst_error = max(tally.worst_error, finding.error)
        found, level = _in_words(finding, result, len(atoms)), finding.level
        if finding.ignored is not None:
            tally.poor_audits += 1
            raise ModelError(
                f"the model does not follow {potential.name}: its step lacks {finding.ignored} "
                f"({found}); what the model has not learned {potential.advice}"
            )
        if self._checks.on_failure == "warn":
            unfit = np.inf
        # An audit that the user asked for warns by itself, and so does one after a poor one.
        if level > (doubted := unfit if self._checks.audit or self._was_poor else poor):
            level = self.auditor.confirm(state, atoms, level, doubted)
        self._was_poor = level > poor
        tally.poor_audits += self._was_poor
        if level > unfit:
            self._refuse(step, request, f"{found}, and further audits found over {unfit:.0%} too")
        if self._was_poor:
            self.reminders.note("the audits", step, f"{found}; learn such states")
        if self.novelty.of_whole:
            self.trusted_step = step
        return True

    def _refuse(self, step: int, request: StepRequest, found: str) -> NoReturn:
        potential = self._potential
        extra = f"; any extra force or weight {potential.advice}" if potential.composite else ""
        cause = (
            f"the model does not follow {potential.name}: {found}{extra}; it has either learned "
            "another potential, or not learned these states; audit = 0 turns this check off"
        )
        self._stop(ModelError(cause), step, request, self.novelty.atoms)


def require_rare_mends(earlier: list[int], step: int, repeat: int, failure: str) -> None:
    """Refuse a mend in this step, if there have been too many in those just before."""
    if sum(abs(step - each) * repeat < _MEND_SPAN for each in earlier) >= _MOST_MENDS:
        raise ModelError(
            f"{failure}, after {_MOST_MENDS} mends within {_MEND_SPAN} of the model's steps; the "
            "run changes faster than mends can follow, so give `i-pi-symplectic learn` the "
            "structures and temperatures that it reaches"
        )


def _in_words(finding: Finding, result: StepResult, atoms: int) -> str:
    found = f"the audit found a Δp error of {finding.error:.1%}"
    if finding.atoms_error > finding.error:
        found += f" ({finding.atoms_error:.1%} on {atoms} novel atoms)"
    if trained := result.baseline.error:
        found += f", against {trained:.1%} on the model's held-out data"
    return found
