"""Plan: the small step, and from how the last models did, the next long step and drift weight.

Errors and drifts are shares of their limits here, so 1 is just acceptable. A long step is a number
of substeps, the small steps of the labels, of which 24 make the fastest period.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ipi_symplectic.data.protocol import STEPS_PER_PERIOD
from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.state import FIRST_DRIFT_WEIGHT, Plan

#: The drift loss needs this many frames in a long step.
FEWEST_FRAMES = 3
#: Small steps are one of these times a power of ten, so that long ones are round numbers too.
_ROUND_STEPS = np.array([1, 1.2, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10])
#: With no stiff motion, as in a gas or among far molecules, the period is taken as this in fs.
LONGEST_PERIOD = 1000.0
#: A fifth of the fastest period.
FIRST_SUBSTEPS = 5
#: No learned step reaches half a period, which is 12.
MOST_SUBSTEPS = 9
#: The drift weight is raised or lowered by this factor. In water and Li3PS4, higher ones than the
#: first gave larger errors but no less drift, so it is raised only once, as a last resort.
_WEIGHT_FACTOR = 3.0
#: Nearer to the limit than this, no run of a few minutes could tell a drift from the limit.
_PROVABLE_DRIFT = 0.6
#: A plan leaves room for the error of its forecast.
AIMED_DRIFT = 0.4
#: The drift grows about as this power of the time step.
DRIFT_POWER = 7.0
#: One more round of labels and fitting divides the drift by about this.
_DRIFT_GAIN_OF_A_ROUND = 1.3
#: So does a weight that is one factor higher.
_DRIFT_GAIN_OF_MORE_WEIGHT = 1.6
#: And so does having a weight at all.
_DRIFT_GAIN_OF_ANY_WEIGHT = 4.0
#: Fitting goes on until the error is below this.
_GOOD_ERROR = 0.7
#: Up to this error after a thorough fit, the proof decides. A round's figure is that of a few steps
#: of the worst start, and in GeTe it is a sixth higher than the proof's.
_PROVABLE_ERROR = 1.1
#: Between these errors a thorough fit is made, which takes about a quarter off. Below them it is
#: not worth its minutes, and above them only a larger network can reach the limit.
_THOROUGH_ERRORS = (0.5, 1.45)
#: A round has made progress if it multiplied the error by less than this.
_PROGRESS = 0.92
#: A rough model's error below this leaves accuracy to spare: water ended with 0.3 of that error.
_EASY_ROUGH_ERROR = 1.4
#: The network is replaced by a larger one at most this often.
LARGEST_SIZE = 2
#: A larger one takes a fifth more time, so it must multiply the error by less than this.
WORTH_GROWING = 0.8


@dataclass(frozen=True)
class Candidate:
    """The model of a round, as the plans see it.

    :param drift: estimated, or measured if there has been a proof.
    :param cost: of a step.
    :param most_substeps: that are worth trying after it.
    :param refuted: whether it has failed a proof.
    """

    number: int
    plan: Plan
    error: float
    drift: float
    cost: float
    most_substeps: int = MOST_SUBSTEPS
    refuted: bool = False

    @property
    def promising(self) -> bool:
        """Whether a proof is likely to succeed."""
        return not self.refuted and self.drift <= _PROVABLE_DRIFT and not self.lacks_only_accuracy

    @property
    def accurate(self) -> bool:
        """Whether more fitting would be wasted on its error."""
        return self.error <= _GOOD_ERROR

    @property
    def lacks_only_accuracy(self) -> bool:
        """Whether its error fails or would fail a proof, and its drift does not."""
        if self.refuted:
            return self.error > 1 >= self.drift
        provable = _PROVABLE_ERROR if self.plan.thorough else 1
        return self.error > provable and self.drift <= _PROVABLE_DRIFT

    @property
    def needs_thorough_fit(self) -> bool:
        """Whether that is the next remedy for its error."""
        return not self.plan.thorough and _THOROUGH_ERRORS[0] < self.error < _THOROUGH_ERRORS[1]

    @property
    def needs_no_weight(self) -> bool:
        """Whether its drift would leave room even with no weight on it."""
        return self.drift * _DRIFT_GAIN_OF_ANY_WEIGHT < AIMED_DRIFT

    @property
    def speed(self) -> float:
        """Simulated time per cost."""
        return self.plan.substeps / self.cost

    def substeps_for(self, drift: float, gain: float) -> int:
        """Forecast the longest step with this drift, if the next fit divides drifts by ``gain``."""
        room = drift * gain / max(self.drift, 1e-6)
        return math.floor(self.plan.substeps * room ** (1 / DRIFT_POWER))


def small_step(period: float, timestep: float | None) -> float:
    """Return the step of the labels, of which every long one is a multiple. All are in fs."""
    wanted = period / STEPS_PER_PERIOD
    if timestep is None:
        steps = _ROUND_STEPS * 10.0 ** math.floor(math.log10(wanted))
        return round(float(steps[np.abs(np.log(steps / wanted)).argmin()]), 9)
    if timestep >= period / 2:
        raise InputError(
            f"a step of {timestep:g} fs is past half the fastest period of {period:.3g} fs, which "
            "no model can take; give a shorter --timestep, or leave it out to have one chosen"
        )
    return timestep / max(FEWEST_FRAMES, math.ceil(timestep / wanted))


def step_for_drift(timestep: float, drift: float) -> float:
    """Forecast the step in fs that leaves room below the limit, from one with this drift."""
    return timestep * (AIMED_DRIFT / drift) ** (1 / DRIFT_POWER)


def with_weight(plan: Plan, more: bool) -> Plan:
    """Return the same plan with a higher weight on the drift, or else with a lower one."""
    return replace(plan, drift_weight=plan.drift_weight * _WEIGHT_FACTOR ** (1 if more else -1))


def first_plan(substeps: int, beads: int) -> Plan:
    """The rare, wild labels of beads would rule the drift loss, and double the other errors."""
    return Plan(substeps, FIRST_DRIFT_WEIGHT / (_WEIGHT_FACTOR**2 if beads > 1 else 1))


def after_rough_fit(plan: Plan, error: float) -> Plan:
    """Give an easy material a smooth fit."""
    return replace(plan, smooth=error < _EASY_ROUGH_ERROR)


def more_accurate(plan: Plan, fixed_step: bool) -> Plan:
    """Return a plan with a larger network, or else with a shorter step if that may be chosen."""
    if plan.size < LARGEST_SIZE:
        return replace(plan, size=plan.size + 1, smooth=False, thorough=True)
    return plan if fixed_step else replace(plan, substeps=max(plan.substeps - 1, FEWEST_FRAMES))


def next_plan(candidates: list[Candidate], fixed_step: bool) -> Plan | None:
    """Return what to fit next, or ``None`` if the best model so far should go to its proof."""
    last = candidates[-1]
    if last.promising:
        return _more_accurate_or_longer(candidates, fixed_step)
    if any(each.promising for each in candidates):
        chosen = best(candidates)  # The last round went too far.
        is_due = chosen.needs_thorough_fit and not last.plan.thorough
        return replace(chosen.plan, thorough=True) if is_due else None
    for each in reversed(candidates):
        if each.lacks_only_accuracy and (each is last or _may_grow_from(each, last)):
            weight = 0.0 if each.needs_no_weight else each.plan.drift_weight / _WEIGHT_FACTOR
            plan = replace(each.plan, drift_weight=weight, smooth=False)
            if each.needs_thorough_fit:
                return replace(plan, thorough=True)
            return None if _is_stuck(candidates) else more_accurate(plan, fixed_step)
    return _less_drift(candidates, fixed_step)


def _may_grow_from(earlier: Candidate, last: Candidate) -> bool:
    """A model that was proven in place of the last one is a better start than that."""
    return earlier.refuted and earlier.plan.size == last.plan.size < LARGEST_SIZE


def best(candidates: list[Candidate]) -> Candidate:
    """Return the fastest of the promising and accurate models, or else the nearest to that."""
    if promising := [r for r in candidates if r.promising]:
        good = max(_GOOD_ERROR, min(r.error for r in promising) / _PROGRESS)
        return max((r for r in promising if r.error <= good), key=lambda r: (r.speed, r.number))
    return min(candidates, key=lambda r: (r.refuted, max(r.drift, r.error), -r.number))


def _more_accurate_or_longer(candidates: list[Candidate], fixed_step: bool) -> Plan | None:
    """Spend what room the drift leaves: first on accuracy, and then on a longer step."""
    last, substeps = candidates[-1], candidates[-1].plan.substeps
    plan, gain = last.plan, _DRIFT_GAIN_OF_A_ROUND
    stalled = len(candidates) > 1 and last.error > _PROGRESS * candidates[-2].error
    wants_accuracy = not (last.accurate or stalled or plan.thorough)
    if wants_accuracy:
        weight = plan.drift_weight
        if weight and last.needs_no_weight:
            weight, gain = 0.0, gain / _DRIFT_GAIN_OF_ANY_WEIGHT
        elif last.drift * _DRIFT_GAIN_OF_MORE_WEIGHT < AIMED_DRIFT:
            weight, gain = weight / _WEIGHT_FACTOR, gain / _DRIFT_GAIN_OF_MORE_WEIGHT
        plan = replace(plan, drift_weight=weight, smooth=False)
    failed = [r.plan.substeps for r in candidates if r.plan.substeps > substeps and not r.promising]
    longest = min(
        last.substeps_for(AIMED_DRIFT, gain),
        last.most_substeps,
        substeps + max(1, substeps // 2),  # A forecast holds no further.
        *(too_long - 1 for too_long in failed),
    )
    if longest > substeps and not fixed_step:
        return replace(plan, substeps=longest)
    return replace(plan, thorough=True) if last.needs_thorough_fit else None


def _less_drift(candidates: list[Candidate], fixed_step: bool) -> Plan | None:
    """A higher weight and a smoother fit cost accuracy, and a shorter step costs speed."""
    last, substeps = candidates[-1], candidates[-1].plan.substeps
    plan, gain = last.plan, _DRIFT_GAIN_OF_A_ROUND
    if last.drift > _PROVABLE_DRIFT:
        if fixed_step or plan.drift_weight < FIRST_DRIFT_WEIGHT:
            weight = _WEIGHT_FACTOR * plan.drift_weight or FIRST_DRIFT_WEIGHT
            plan = replace(plan, drift_weight=min(weight, _WEIGHT_FACTOR * FIRST_DRIFT_WEIGHT))
            gain *= _DRIFT_GAIN_OF_MORE_WEIGHT
        plan = replace(plan, smooth=plan.smooth or last.error < 0.8 * _GOOD_ERROR)
    if fixed_step:
        return None if _is_stuck(candidates) else plan
    # A second failure at one step is not bad luck.
    failures = [r for r in candidates if r.plan.substeps == substeps and not r.promising]
    longest = substeps - 1 if len(failures) > 1 else substeps
    shorter = min(last.substeps_for(_PROVABLE_DRIFT, gain), longest)
    return replace(plan, substeps=max(shorter, substeps // 2, 1))


def _is_stuck(candidates: list[Candidate]) -> bool:
    """Say whether a third try at the last step has missed a limit, and come no nearer to it."""
    substeps = candidates[-1].plan.substeps
    *earlier, last = (max(r.drift, r.error) for r in candidates if r.plan.substeps == substeps)
    return len(earlier) >= 2 and last > max(1, _PROGRESS**2 * min(earlier))
