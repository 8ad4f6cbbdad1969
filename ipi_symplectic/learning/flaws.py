"""What a proof holds against its model, under the limits of today's command."""

import math

import numpy as np

from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.state import Proof, Trial


def rms(errors: list[float]) -> float:
    """Return the root mean square."""
    return math.sqrt(np.mean(np.square(errors)))


def worst_error(proof: Proof) -> float:
    """Return the Δp error over the whole range or in a trial, whichever is higher; NaN for none."""
    groups = [proof.errors, *(trial.errors for trial in proof.trials)]
    return max(map(rms, filter(None, groups)), default=math.nan)


def flaws(proof: Proof, options: LearnOptions) -> list[str]:
    """Return the objections that are the model's own doing."""
    found, error = [], worst_error(proof)
    if math.isinf(error):
        found.append("a step failed on a fresh state")
    elif error > options.max_error:
        found.append(f"its Δp error is {error:.1%}, above {100 * options.max_error:g}%")
    return found + [text for trial in proof.trials for text in _of_trial(trial, options)]


def unmeasured(proof: Proof) -> list[str]:
    """Return those that are the potential's."""
    lost = [f"{', '.join(t.missing)} of {t.structure}" for t in proof.trials if t.missing]
    lost += [] if proof.errors else ["Δp error over the whole range"]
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
    return found + [
        f"the {name} of {trial.structure} and the potential's differ by {difference:.1%}, and "
        f"chance explains {chance:.1%}"
        for name, (difference, chance) in trial.differences.items()
        if not difference <= chance
    ]
