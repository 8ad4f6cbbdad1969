"""From how the last models did, the time step and the weight on the drift of the next one."""

import math
from dataclasses import dataclass

#: Long steps are this many small ones: the first guess, which is a fifth of the fastest period,
#: and the bounds. S³ diverges at 12.
FIRST_LAG, _SHORTEST_LAG, LONGEST_LAG = 5, 1, 9
FIRST_DRIFT_WEIGHT = 2.0
#: The drift grows about as this power of the time step.
_DRIFT_POWER = 7.0
#: A proof is tried below the first share of the limit on the drift, and a plan aims at the second.
#: Nearer to the limit, no run of a few minutes could tell the two apart.
_WORTH_PROVING, AIM = 0.6, 0.4
#: Rough factors on the drift: of one more round, of a higher weight, and of having none at all.
_BY_ROUND, _BY_WEIGHT, _BY_NO_WEIGHT = 1.3, 1.6, 4.0
#: In water and Li3PS4, higher weights than the first gave larger errors but no less drift.
#: So the highest is only a last resort, for a step that may not be shortened.
_WEIGHT_FACTOR, _HIGHEST_WEIGHT = 3.0, 6.0
#: Fitting goes on until the error of Δp is below this share of its limit, while it still falls
#: by the second factor in a round.
_GOOD_ERROR, _PROGRESS = 0.48, 0.92
#: A material is easy if the rough model's error is below the first share of the limit, and hard if
#: it is above the second. The small network ended with 0.3 of that error in water, and 0.6 in an
#: alloy.
_EASY, _HARD = 0.7, 0.85
#: Beyond this many evaluations of S³ in a step, a longer step would need more still, and not pay.
_MOST_EVALUATIONS = 3.5


@dataclass(frozen=True)
class Plan:
    """The long step as a number of small ones, and the weight of the drift in the loss.

    :param smooth: whether the fit gives up some accuracy for a lower drift.
    """

    lag: int
    drift_weight: float
    smooth: bool = False


@dataclass
class Round:
    """A fitted model, measured on trajectories that it has not seen.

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


def first_fit(rough_error: float) -> tuple[bool, bool]:
    """Return whether the network should be the large one, and whether its fit can be a smooth one.

    :param rough_error: of the rough model, as a share of the limit.
    """
    return rough_error > _HARD, rough_error < _EASY


def next_plan(rounds: list[Round], fixed_step: bool) -> Plan | None:
    """Return what to fit next, or ``None`` if the best model so far should go to its proof."""
    if rounds[-1].promising:
        return _improved(rounds, fixed_step)
    return None if any(earlier.promising for earlier in rounds) else _mended(rounds, fixed_step)


def _improved(rounds: list[Round], fixed_step: bool) -> Plan | None:
    """Spend what room the drift leaves: first on accuracy, and then on a longer step."""
    last = rounds[-1]
    lag, weight, gain = last.plan.lag, last.plan.drift_weight, _BY_ROUND
    stalled = len(rounds) > 1 and last.error > _PROGRESS * rounds[-2].error
    inaccurate = last.error > _GOOD_ERROR and not stalled
    if inaccurate and weight and last.drift < AIM / _BY_NO_WEIGHT:
        weight, gain = 0.0, gain / _BY_NO_WEIGHT
    elif inaccurate and last.drift < AIM / _BY_WEIGHT:
        weight, gain = weight / _WEIGHT_FACTOR, gain / _BY_WEIGHT
    too_long = [r.plan.lag for r in rounds if r.plan.lag > lag and not r.promising]
    longest = min([LONGEST_LAG, lag + max(1, lag // 2), *(k - 1 for k in too_long)])
    if fixed_step or last.evaluations > _MOST_EVALUATIONS:
        longest = lag
    longer = max(lag, min(longest, _lag_for(last, gain)))
    smooth = last.plan.smooth and not inaccurate
    return Plan(longer, weight, smooth) if inaccurate or longer > lag else None


def _mended(rounds: list[Round], fixed_step: bool) -> Plan | None:
    """A smoother fit costs accuracy, and a shorter step costs speed."""
    last = rounds[-1]
    lag, weight, gain = last.plan.lag, last.plan.drift_weight, _BY_ROUND
    failures = [max(r.drift, r.error) for r in rounds if r.plan.lag == lag]
    hopeless = len(failures) > 2 and failures[-1] > max(1, _PROGRESS**2 * min(failures[:-1]))
    if last.drift <= _WORTH_PROVING and last.error > 1:
        return None if hopeless else Plan(lag, weight / _WEIGHT_FACTOR)
    if last.drift > _WORTH_PROVING and (fixed_step or weight < FIRST_DRIFT_WEIGHT):
        weight = min(_WEIGHT_FACTOR * weight or FIRST_DRIFT_WEIGHT, _HIGHEST_WEIGHT)
        gain *= _BY_WEIGHT
    smooth = last.plan.smooth or (last.drift > _WORTH_PROVING and last.error < 0.8 * _GOOD_ERROR)
    if fixed_step:
        return None if hopeless else Plan(lag, weight, smooth)
    shorter = min(_lag_for(last, gain * _WORTH_PROVING / AIM), lag)
    # A second failure at one step is not bad luck.
    if sum(r.plan.lag == lag and not r.promising for r in rounds) > 1:
        shorter = min(shorter, lag - 1)
    return Plan(max(shorter, _SHORTEST_LAG, lag // 2), weight, smooth)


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
