"""What a proof holds against its model, under the limits of today's command."""

import math
from typing import NamedTuple

import numpy as np

from ipi_symplectic.analysis import limits
from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.learning import task
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.planning import DRIFT_POWER
from ipi_symplectic.learning.state import Proof, RingTrial, Trial
from ipi_symplectic.monitor.audit import BEARABLE_ERROR


def rms(errors: list[float]) -> float:
    """Return the root mean square."""
    return math.sqrt(np.mean(np.square(errors)))


def worst_error(proof: Proof) -> float:
    """Return the Δp error over the whole range or in a trial, whichever is higher; NaN for none."""
    groups = [proof.errors, *(trial.errors for trial in proof.trials)]
    error = max(map(rms, filter(None, groups)), default=math.nan)
    return 2 * error if is_narrow(proof) else error


def is_narrow(proof: Proof) -> bool:
    """Say whether a cell could not be widened, so that a large one may have twice its error."""
    return any(trial.width < task.WIDTH for trial in proof.trials)


def biases(trial: Trial, options: LearnOptions) -> list[tuple[str, Estimate, float, str]]:
    """Return the name, size, limit and unit of each that was measured."""
    scale = _lenience(options)
    both = [
        ("energy", trial.bias.energy, scale * limits.ENERGY_BIAS, "meV/atom"),
        ("pressure", trial.bias.pressure, scale * limits.PRESSURE_BIAS, "GPa"),
    ]
    return [(name, size, limit, unit) for name, size, limit, unit in both if size]


def biased(trial: Trial, options: LearnOptions) -> list[str]:
    """Return an objection to each bias that is above its limit, and more than chance."""
    return [
        f"its mean {name} is off by {size} {unit} for {trial.structure}, above {limit:.2g}"
        for name, size, limit, unit in biases(trial, options)
        if _exceeds(size, limit)
    ]


def missed_waves(proof: Proof, options: LearnOptions) -> list[str]:
    """Return an objection to each long wave whose error is above the limit and chance."""
    limit = _lenience(options) * limits.WAVE_ERROR
    return [
        f"the frequency of a long optical wave, with moves {name} it, is off by about "
        f"{error.value:+.0%}, above {limit:.0%}"
        for name, error in (proof.waves or {}).items()
        if _exceeds(error, limit)
    ]


class Misplaced(NamedTuple):
    """An error of the energy that sets a rate or a population, with its limit and in words."""

    size: Estimate
    limit: float
    text: str


def misplaced(proof: Proof, options: LearnOptions) -> list[Misplaced]:
    """Return those of the barriers and of the phases."""
    found, scale = [], _lenience(options)
    for trial in proof.trials:
        if trial.barriers:
            for name, size, limit in (
                ("rates", trial.barriers.rate, scale * limits.RATE_ERROR),
                ("populations", trial.barriers.population, scale * limits.POPULATION_ERROR),
            ):
                text = f"the {name} of {trial.structure} are off by a factor of {factor(size)}"
                found.append(Misplaced(size, limit, f"{text}, which is over {limit:.0%}"))
    for phase in proof.phases:
        limit = scale * max(limits.PHASE_ERROR, limits.POPULATION_ERROR / phase.atoms)
        text = f"the energy of {phase.name} is off by {phase.error} kT per atom, above {limit:.2g}"
        found.append(Misplaced(phase.error, limit, text))
    return found


def factor(logarithm: Estimate) -> Estimate:
    """Return the factor that has this logarithm."""
    return Estimate(1.0, logarithm.error).scaled(math.exp(logarithm.value))


def missed_rates(proof: Proof, options: LearnOptions) -> list[str]:
    """Return an objection to each of them that is above its limit and chance."""
    return [text for size, limit, text in misplaced(proof, options) if _exceeds(size, limit)]


def doubts_rates(proof: Proof, options: LearnOptions) -> bool:
    """Say whether one of them may be above its limit."""
    return any(abs(s.value) + s.error > limit for s, limit, _ in misplaced(proof, options))


def _exceeds(size: Estimate, limit: float) -> bool:
    return abs(size.value) > max(limit, limits.SIGNIFICANT * size.error)


def _lenience(options: LearnOptions) -> float:
    """Who bears a larger error of the step than a run does bears a larger bias too."""
    return max(1, options.max_error / BEARABLE_ERROR)


def flaws(proof: Proof, options: LearnOptions) -> list[str]:
    """Return the objections that are the model's own doing."""
    found, error = [], worst_error(proof)
    if math.isinf(error):
        found.append("a step failed on a fresh state")
    elif error > options.max_error:
        verb = "in a large cell may be" if is_narrow(proof) else "is"
        found.append(f"its Δp error {verb} {error:.1%}, above {100 * options.max_error:g}%")
    found += missed_waves(proof, options) + missed_rates(proof, options)
    found += _of_rings(proof.rings, options) if proof.rings else []
    return found + [text for trial in proof.trials for text in _of_trial(trial, options)]


def unmeasured(proof: Proof) -> list[str]:
    """Return those that are the potential's."""
    lost = [f"{', '.join(t.missing)} of {t.structure}" for t in proof.trials if t.missing]
    lost += [] if proof.errors else ["Δp error over the whole range"]
    if (rings := proof.rings) and rings.missing:
        lost += ["ring polymers"]
    lost += ["long waves"] if proof.waves is None else []
    return [f"the potential failed too often to measure the {what}" for what in lost]


def ring_drift_limit(rings: RingTrial, options: LearnOptions) -> float:
    """Return it in meV/atom/ps. A limit is in proportion to the temperature, here the beads'."""
    return options.drift_limit(rings.beads * rings.hottest)


def ring_excesses(proof: Proof, options: LearnOptions) -> list[float]:
    """Return the ring polymers' errors that are too large, each as a drift over its limit."""
    if (rings := proof.rings) is None or not _of_rings(rings, options):
        return []
    drift = (abs(rings.drift.value) + rings.drift.error) / ring_drift_limit(rings, options)
    kinetic = max((abs(error.value) for error in rings.kinetic.values()), default=0.0)
    # That error goes as the square of the step.
    return [drift, (kinetic / limits.KINETIC_ERROR) ** (DRIFT_POWER / 2)]


def _of_rings(rings: RingTrial, options: LearnOptions) -> list[str]:
    subject = f"with {rings.beads} beads"
    if rings.broken:
        return [f"a run {subject} ended in a failed step, or overheated"]
    found, limit = [], ring_drift_limit(rings, options)
    if abs(rings.drift.value) + rings.drift.error > limit:
        found.append(f"its drift {subject} is {rings.drift} meV/atom/ps, not below {limit:.2g}")
    limit = _lenience(options) * limits.KINETIC_ERROR
    found += [
        f"the kinetic energy of {symbol} {subject} is off by {error.scaled(100)} %, "
        f"above {limit:.0%}"
        for symbol, error in rings.kinetic.items()
        if _exceeds(error, limit)
    ]
    if rings.pairs[0] > rings.pairs[1]:
        found.append(f"its g(r) {subject} differs from the potential's by {rings.pairs[0]:.1%}")
    return found


def _of_trial(trial: Trial, options: LearnOptions) -> list[str]:
    if trial.broken:
        return [f"a run of {trial.structure} ended in a failed step, or overheated"]
    found, size, limit = [], abs(trial.drift.value), options.drift_limit(trial.temperature)
    if "drift" not in trial.missing and not size + trial.drift.error <= limit:
        above = "which may be above" if size <= limit else "above"
        found.append(
            f"its drift is {trial.drift} meV/atom/ps for {trial.structure}, {above} {limit:.2g}"
        )
    if trial.novelty.stayed:
        found.append(
            f"runs of {trial.structure} spent {trial.novelty.share:.0%} of their time in states "
            "that it has not learned"
        )
    if trial.novelty.jumped:
        found.append(
            f"the true energy of {trial.structure} jumps by {trial.novelty.jump} kT on the way "
            "into states that it has not learned well"
        )
    found += biased(trial, options)
    return found + [
        f"the {name} of {trial.structure} and the potential's differ by {difference:.1%}, and "
        f"chance explains {chance:.1%}"
        for name, (difference, chance) in trial.differences.items()
        if not difference <= chance
    ]
