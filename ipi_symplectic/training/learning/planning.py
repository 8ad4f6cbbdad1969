"""From how the last models did, the time step and the weight on the drift of the next one."""

import math
from dataclasses import dataclass

#: Long steps are this many small ones: the first guess, which is a fifth of the fastest period,
#: and the bounds. S³ diverges at 12.
FIRST_LAG, _SHORTEST_LAG, LONGEST_LAG = 5, 1, 9
FIRST_DRIFT_WEIGHT = 3.0
#: The drift grows about as this power of the time step.
_DRIFT_POWER = 7.0
#: A proof is tried below the first share of the limit on the drift, and a plan aims at the second.
#: Nearer to the limit, no run of a few minutes could tell the two apart.
_WORTH_PROVING, AIM = 0.6, 0.4
#: Each round of fitting lowers the drift by about this factor, and a higher weight by the second.
_BY_ROUND, _BY_WEIGHT = 1.3, 1.6
_WEIGHT_FACTOR, _HIGHEST_WEIGHT = 3.0, 30.0
#: Fitting goes on until the error of Δp is below this share of its limit, while it still falls
#: by the second factor in a round.
_GOOD_ERROR, _PROGRESS = 0.48, 0.92
#: Beyond this many evaluations of S³ in a step, a longer step would need more still, and not pay.
_MOST_EVALUATIONS = 3.5


@dataclass(frozen=True)
class Plan:
    """The long step as a number of small ones, and the weight of the drift in the loss."""

    lag: int
    drift_weight: float


@dataclass
class Round:
    """A fitted model, measured on hot trajectories that it has not seen.

    :param error: of Δp, as a share of its limit.
    :param drift: as a share of its limit; estimated, or measured if there has been a proof.
    :param evaluations: of S³ in a step.
    :param refuted: whether it has failed a proof.
    """

    number: int
    plan: Plan
    error: float
    drift: float
    evaluations: float
    refuted: bool = False

    @property
    def promising(self) -> bool:
        """Whether a proof is likely to succeed."""
        return not self.refuted and self.drift <= _WORTH_PROVING and self.error <= 1

    @property
    def speed(self) -> float:
        """Simulated time per cost; the guess and the neighbours cost about two evaluations."""
        return self.plan.lag / (self.evaluations + 2)


def next_plan(rounds: list[Round], fixed_step: bool) -> Plan | None:
    """Return what to fit next, or ``None`` if the best model so far should go to its proof."""
    last = rounds[-1]
    lag, weight = last.plan.lag, last.plan.drift_weight
    stalled = len(rounds) > 1 and last.error > _PROGRESS * rounds[-2].error
    if last.promising:
        if last.error > _GOOD_ERROR and not stalled:
            return Plan(lag, weight / _WEIGHT_FACTOR if last.drift < AIM / _BY_WEIGHT else weight)
        too_long = [r.plan.lag for r in rounds if r.plan.lag > lag and not r.promising]
        longest = min([LONGEST_LAG, lag + max(1, lag // 2), *(k - 1 for k in too_long)])
        longer = min(longest, _lag_for(last, _BY_ROUND))
        worth = longer > lag and not fixed_step and last.evaluations <= _MOST_EVALUATIONS
        return Plan(longer, weight) if worth else None
    if any(earlier.promising for earlier in rounds):
        return None
    if last.drift <= _WORTH_PROVING and last.error > 1:
        return Plan(lag, weight / _WEIGHT_FACTOR)
    # A higher weight costs accuracy, and a shorter step costs speed.
    gain = _BY_ROUND
    if last.drift > _WORTH_PROVING and (fixed_step or last.error < 0.8 * _GOOD_ERROR):
        weight, gain = min(_WEIGHT_FACTOR * weight, _HIGHEST_WEIGHT), gain * _BY_WEIGHT
    if fixed_step:
        return Plan(lag, weight)
    shorter = min(_lag_for(last, gain * _WORTH_PROVING / AIM), lag)
    # A second failure at one step is not bad luck.
    if sum(r.plan.lag == lag and not r.promising for r in rounds) > 1:
        shorter = min(shorter, lag - 1)
    return Plan(max(shorter, _SHORTEST_LAG, lag // 2), weight)


def best(rounds: list[Round]) -> Round:
    """Return the fastest of the promising and accurate models, or else the nearest to that."""
    promising = [r for r in rounds if r.promising]
    if promising:
        good = max(_GOOD_ERROR, min(r.error for r in promising) / _PROGRESS)
        return max((r for r in promising if r.error <= good), key=lambda r: (r.speed, r.number))
    return min(rounds, key=lambda r: (r.refuted, max(r.drift, r.error), -r.number))


def _lag_for(last: Round, gain: float) -> int:
    """Return the longest lag at which the drift, lowered by ``gain``, would meet the aim."""
    return math.floor(last.plan.lag * (AIM * gain / max(last.drift, 1e-6)) ** (1 / _DRIFT_POWER))
