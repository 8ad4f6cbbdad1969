"""What a proof holds against its model, under the limits of today's command."""

import math

import numpy as np

from ipi_symplectic.analysis import limits
from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.learning import task
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.state import Proof, Trial
from ipi_symplectic.monitor.audit import FIT_ERROR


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
    # Who bears a larger error of the step than the usual one bears a larger bias too.
    scale = max(1, options.max_error / FIT_ERROR)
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
        if abs(size.value) > max(limit, limits.SIGNIFICANT * size.error)
    ]


def missed_waves(proof: Proof, options: LearnOptions) -> list[str]:
    """Return an objection to each long wave whose error is above the limit and chance."""
    limit = max(1, options.max_error / FIT_ERROR) * limits.WAVE_ERROR
    return [
        f"the frequency of a long optical wave, with moves {name} it, is off by about "
        f"{error.value:+.0%}, above {limit:.0%}"
        for name, error in (proof.waves or {}).items()
        if abs(error.value) > max(limit, limits.SIGNIFICANT * error.error)
    ]


def flaws(proof: Proof, options: LearnOptions) -> list[str]:
    """Return the objections that are the model's own doing."""
    found, error = [], worst_error(proof)
    if math.isinf(error):
        found.append("a step failed on a fresh state")
    elif error > options.max_error:
        verb = "in a large cell may be" if is_narrow(proof) else "is"
        found.append(f"its Δp error {verb} {error:.1%}, above {100 * options.max_error:g}%")
    found += missed_waves(proof, options)
    return found + [text for trial in proof.trials for text in _of_trial(trial, options)]


def unmeasured(proof: Proof) -> list[str]:
    """Return those that are the potential's."""
    lost = [f"{', '.join(t.missing)} of {t.structure}" for t in proof.trials if t.missing]
    lost += [] if proof.errors else ["Δp error over the whole range"]
    lost += ["long waves"] if proof.waves is None else []
    return [f"the potential failed too often to measure the {what}" for what in lost]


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
