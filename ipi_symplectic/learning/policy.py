"""What ``learn`` does next. Nothing here runs, writes or changes anything."""

import enum
import math
from dataclasses import dataclass, replace

from ipi_symplectic.learning import planning
from ipi_symplectic.learning.flaws import (
    doubts_rates,
    flaws,
    missed_rates,
    ring_excesses,
    worst_error,
)
from ipi_symplectic.learning.kinds import KINDS
from ipi_symplectic.learning.options import DEFAULT_CALLS, LearnOptions
from ipi_symplectic.learning.planning import Candidate
from ipi_symplectic.learning.state import Attempt, Plan, Proof, Round, State

#: With the default number of calls; more calls allow more rounds in proportion.
MOST_ROUNDS = 6
#: The shares of all calls for the labels of the rough round, and of each after the first.
_ROUGH_LABELS = 0.12
_LATER_LABELS = 0.08
#: The share of all calls that another round must leave for each proof to come.
_PROOF_CALLS = 0.15
#: Another round starts only while this share of the time limit is left.
_TIME_RESERVE = 0.5
#: Fits that ran out of time are made again if the time limit has grown by this factor.
_MORE_TIME = 1.5


class Do(enum.Enum):
    """An action. All but the survey work on the last round."""

    SURVEY = "survey"
    LABEL = "label"
    FIT = "fit"
    MEASURE = "measure"
    EXCURSION = "excursion"


@dataclass(frozen=True)
class Prove:
    """Put the model of a round to the proof."""

    round: int


@dataclass(frozen=True)
class Stop:
    """Give the verdict. ``short_of`` is the option that allowed no further round, if one did."""

    short_of: str | None = None


@dataclass(frozen=True)
class Limits:
    """What today's command asks for, and what is left of its budget.

    :param kinds: to try, in order.
    :param timestep: in fs; ``None`` if it is to be chosen.
    :param calls: in all, that both the limit on calls and the one on time allow.
    :param overhead: of a step that no larger system can dilute, in evaluations of a network.
    :param beads: above 1, no step is lengthened, since no estimate tells how ring polymers take it.
    """

    options: LearnOptions
    kinds: list[str]
    timestep: float | None
    calls: float
    calls_left: int
    seconds_left: float
    overhead: float = 0.0
    beads: int = 1


def next_action(state: State, limits: Limits) -> Do | Prove | Stop | Round | Attempt:
    """Return an action, or a new round or attempt to add to the state."""
    if state.survey is None:
        return Do.SURVEY
    if begin := _new_beginning(state, limits):
        return begin
    attempt = state.attempts[-1]
    if not attempt.rounds:
        fixed = limits.timestep and round(limits.timestep / state.survey.small_step)
        first = planning.first_plan(fixed or planning.FIRST_SUBSTEPS, limits.beads)
        return Round(first, math.ceil(_ROUGH_LABELS * limits.calls))

    last = attempt.rounds[-1]
    if last.calls and not last.labelled:
        return Do.LABEL
    if last.model is None:
        return Do.FIT
    if len(attempt.rounds) == 1:
        return _new_round(attempt, last.plan, _first_calls(state, limits), limits.options)
    if last.measurement is None:
        return Do.MEASURE
    if sound := [proof for proof in attempt.proofs if not flaws(proof, limits.options)]:
        return _after_sound_proof(attempt, sound[-1], limits)

    candidates = _candidates(attempt, limits.options)
    if candidates[-1].promising and last.excursion is None and _may_find_more(attempt):
        return Do.EXCURSION
    plan = _next_plan(attempt, candidates, limits)
    short_of = _short_of(attempt, limits) if plan else None
    if reason := _reason_to_give_up(attempt, candidates, None if short_of else plan, limits):
        return Attempt(limits.kinds[-1], f"{attempt.kind}: {reason}", attempt.again)
    if plan and not short_of:
        calls = _LATER_LABELS * limits.calls if _lacks_labels(attempt, candidates[-1]) else 0
        return _new_round(attempt, plan, calls, limits.options)

    # Even against the odds, the newest model is proven, for a verdict that is measured.
    best = planning.best(candidates)
    if not best.refuted and (best.promising or best is candidates[-1] or not attempt.proofs):
        return Prove(best.number)
    return Stop(short_of)


def _after_sound_proof(attempt: Attempt, proof: Proof, limits: Limits) -> Prove | Stop | Round:
    """While a rate is in doubt, a larger network is tried, and kept if it is much better."""
    own, last = (
        _candidate(attempt, number, limits.options, by_proofs=False)
        for number in (proof.round, len(attempt.rounds) - 1)
    )
    if last.plan.size > own.plan.size:
        is_better = last.promising and last.error < planning.WORTH_GROWING * own.error
        return Prove(last.number) if is_better and attempt.proofs[-1] is proof else Stop()
    may_grow = own.plan.size < planning.LARGEST_SIZE and not _short_of(attempt, limits)
    if may_grow and doubts_rates(proof, limits.options):
        return Round(planning.more_accurate(own.plan, fixed_step=True))
    return Stop()


def _new_beginning(state: State, limits: Limits) -> Attempt | None:
    """All that followed a fit which ran out of time rests on that fit, so more time redoes it."""
    again, options = state.attempts[-1].again if state.attempts else 0, limits.options
    if not state.attempts or state.attempts[-1].kind not in limits.kinds:
        return Attempt(limits.kinds[0], again=again)
    starved_at = max(each.starved_at for each in state.attempts if each.again == again)
    has_calls = limits.calls_left >= 2 * _PROOF_CALLS * options.max_calls
    if starved_at and has_calls and options.time_limit >= _MORE_TIME * starved_at:
        return Attempt(limits.kinds[0], again=again + 1)
    return None


def _first_calls(state: State, limits: Limits) -> float:
    """Labels that an earlier attempt has paid for count, and a mere few more are not worth it."""
    calls = KINDS[state.attempts[-1].kind].first_labels * limits.calls - state.label_calls
    return calls if calls > _LATER_LABELS / 2 * limits.calls else 0


def _new_round(attempt: Attempt, plan: Plan, calls: float, options: LearnOptions) -> Do | Round:
    """Labels go first to what the last model finds in an excursion."""
    if calls and attempt.rounds[-1].excursion is None:
        return Do.EXCURSION
    afresh = _found_news(attempt) or _lacks_states(attempt, options)
    return Round(plan, math.ceil(calls), afresh)


def _candidates(attempt: Attempt, options: LearnOptions) -> list[Candidate]:
    """Return the models that may be proven: none that is known to lack states."""
    first = max(k for k, each in enumerate(attempt.rounds) if k == 1 or each.afresh)
    numbers = range(first, len(attempt.rounds))
    if _lacks_states(attempt, options):
        numbers = range(attempt.proofs[-1].round, attempt.proofs[-1].round + 1)
    return [_candidate(attempt, number, options) for number in numbers]


def _candidate(
    attempt: Attempt, number: int, options: LearnOptions, by_proofs: bool = True
) -> Candidate:
    kind, own = KINDS[attempt.kind], attempt.rounds[number]
    assert own.measurement is not None
    error, drift = own.measurement.error, own.measurement.drift / options.max_drift
    drifts = [drift or planning.AIMED_DRIFT]
    proofs = [proof for proof in attempt.proofs if by_proofs and proof.round == number]
    for proof in proofs:
        error = max(error, min(worst_error(proof), 1))
        drifts += [
            (abs(trial.drift.value) + trial.drift.error) / options.drift_limit(trial.temperature)
            for trial in proof.trials
        ]
        drifts += ring_excesses(proof, options)
    return Candidate(
        number,
        own.plan,
        error=error / options.max_error,
        drift=max(filter(math.isfinite, drifts)),
        cost=kind.step_cost(own.measurement.evaluations),
        most_substeps=kind.longest_after(own.plan.substeps, own.measurement.evaluations),
        refuted=bool(proofs),
    )


def _lacks_states(attempt: Attempt, options: LearnOptions) -> bool:
    """Say whether the last proof failed in states that no round has labelled since."""
    if not attempt.proofs:
        return False
    proof = attempt.proofs[-1]
    labelled = any(each.afresh for each in attempt.rounds[proof.round + 1 :])
    return not labelled and bool(proof.met_novelty or missed_rates(proof, options))


def _may_find_more(attempt: Attempt) -> bool:
    """A model need not look if a well fitted one before it has found no new basin."""
    before = attempt.rounds[-2].excursion
    return len(attempt.rounds) == 2 or bool(before and before.new_basin)


def _found_news(attempt: Attempt) -> bool:
    """Say whether the last model has found a new basin, or the first hops."""
    *earlier, found = (each.excursion for each in attempt.rounds)
    knows_hops = any(each and each.hops for each in earlier)
    return found is not None and (found.new_basin or (found.hops and not knows_hops))


def _next_plan(attempt: Attempt, candidates: list[Candidate], limits: Limits) -> Plan | None:
    last, fixed_step = candidates[-1], limits.timestep is not None
    if _lacks_states(attempt, limits.options):
        # New states need labels, and say nothing against the step. More labels mend no rate.
        is_new = attempt.proofs[-1].met_novelty
        return last.plan if is_new else planning.more_accurate(last.plan, fixed_step)
    if limits.beads > 1 or any(missed_rates(proof, limits.options) for proof in attempt.proofs):
        candidates = [replace(each, most_substeps=each.plan.substeps) for each in candidates]
    plan = planning.next_plan(candidates, fixed_step)
    return last.plan if plan is None and last.promising and _found_news(attempt) else plan


def _lacks_labels(attempt: Attempt, last: Candidate) -> bool:
    """The second round labels what a well fitted model finds. A later one may need nothing new."""
    went_well = last.promising and last.accurate and not attempt.proofs
    return len(attempt.rounds) == 2 or not went_well or _found_news(attempt)


def _short_of(attempt: Attempt, limits: Limits) -> str | None:
    """Return the option whose limit allows no further round, if one does."""
    options, proofs = limits.options, len(limits.kinds) - limits.kinds.index(attempt.kind)
    too_many = len(attempt.rounds) > MOST_ROUNDS * max(1, options.max_calls / DEFAULT_CALLS)
    if too_many or limits.calls_left < (_LATER_LABELS + proofs * _PROOF_CALLS) * options.max_calls:
        return "--max-calls"
    return "--time-limit" if limits.seconds_left < _TIME_RESERVE * options.time_limit else None


def _reason_to_give_up(
    attempt: Attempt, candidates: list[Candidate], plan: Plan | None, limits: Limits
) -> str | None:
    """A kind that has another to fall back on gets half of the rounds to become promising."""
    last, rival, options = candidates[-1], limits.kinds[-1], limits.options
    if attempt.kind == rival or any(each.promising for each in candidates):
        return None
    if plan and _lacks_states(attempt, options):
        return None
    improves = plan and (plan.size, plan.thorough) > (last.plan.size, last.plan.thorough)
    if improves and planning.WORTH_GROWING * last.error < 1:
        return None  # So near the limit, a better network costs far less speed than the other kind.
    if plan and len(attempt.rounds) <= MOST_ROUNDS / 2:
        own, other = (KINDS[kind].step_cost() + limits.overhead for kind in (attempt.kind, rival))
        if limits.timestep or plan.substeps / own >= planning.FIRST_SUBSTEPS / other:
            return None
        return "its drift asks for a step so short that it would be slower"
    if last.refuted:
        return "; ".join(flaws(attempt.proofs[-1], options))
    if last.error > 1:
        error = last.error * options.max_error
        return f"its Δp error is {error:.1%}, above {100 * options.max_error:g}%"
    return f"its estimated drift is {last.drift:.2g} times the limit, too much for a proof"
