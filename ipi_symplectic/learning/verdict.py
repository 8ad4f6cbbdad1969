"""Verdict: the model file, whether it is fit in words, and the figure."""

import math
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.protocol import widths
from ipi_symplectic.learning import task
from ipi_symplectic.learning.figure import draw
from ipi_symplectic.learning.journal import folder_of
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.proof import Proof, Trial
from ipi_symplectic.models.builtin.storage import ModelFile, write_model
from ipi_symplectic.training import memory
from ipi_symplectic.training.stepping import rms_error, typical_gap

#: The speed is compared with velocity Verlet at this many small steps, a twelfth of the fastest
#: period, which is about the longest step that it is ever run with.
_VERLET_STEPS = 2


@dataclass(eq=False)
class Progress:
    """What ``learn`` has so far.

    :param model: the one of the last proof, or else the one that was last fitted.
    :param stopped: why the work ended early, if it did.
    """

    data: list[Trajectory]
    model: ModelFile | None = None
    proof: Proof | None = None
    seconds: float = 0.0
    calls: int = 0
    stopped: str | None = None

    def objections(self, options: LearnOptions) -> list[str]:
        """Return the reasons why the model is not fit to run."""
        if self.proof is None:
            return [f"it is not proven, since {self.stopped}"]
        found, error = [], self.proof.error
        if math.isinf(error):
            found.append("a step failed on a fresh state")
        elif not error <= options.max_error:
            found.append(f"its Δp error is {error:.1%}, above {100 * options.max_error:g}%")
        return found + [text for trial in self.proof.trials for text in _objections(trial)]


def _objections(trial: Trial) -> list[str]:
    found, size = [], abs(trial.drift.value)
    drift = f"{trial.drift} meV/atom/ps for {trial.start}"
    if trial.broken:
        found.append(f"a run of {trial.start} ended in a failed step, or overheated")
    elif not size <= trial.limit:
        found.append(f"its drift is {drift}, above {trial.limit:.2g}")
    elif not size + trial.drift.error <= trial.limit:
        found.append(f"its drift is {drift}, which may be above {trial.limit:.2g}")
    return found + [
        f"the {each.name} of {trial.start} and the potential's differ by {each.difference:.1%}, "
        f"and chance explains {each.limit:.1%}"
        for each in trial.comparisons
        if not each.difference <= each.limit
    ]


def conclude(
    progress: Progress, origin: dict[str, Any], output: Path, options: LearnOptions, next_run: str
) -> bool:
    """Write the model and the figure, print the verdict, and return whether the model is fit."""
    model, proof, objections = progress.model, progress.proof, progress.objections(options)
    if model is None:
        print(
            f"There is NO model yet, since {progress.stopped}. The labels are kept: repeat the "
            "command with a higher limit to go on."
        )
        return False
    account = {
        "calculators": [origin["calculator"]],
        "temperatures": origin["temperatures"],
        "calls": progress.calls,
        "objections": objections,
        "samples": memory.samples(progress.data),
    }
    write_model(output, ModelFile(model.networks, model.info, account | _measured(proof)))
    timestep = model.info.timestep
    rows = [("time step", f"{timestep:g} fs")]
    if proof:
        figure = folder_of(output) / "proof.png"
        draw(proof.trials, figure)
        rows += [*_findings(proof), *_costs(progress, proof, timestep), ("figure", str(figure))]
    print(f"\nWrote {output} after {progress.seconds / 60:.1f} minutes.")
    print("\n".join(f"  {name:<15}{text}" for name, text in rows))
    if objections or proof is None:
        print(f"The model is NOT fit to run: {'; '.join(objections)}.")
        print(_remedy(progress, options))
        return False
    low, high = origin["temperatures"]
    span = f"at {high:.0f} K" if round(low) == round(high) else f"from {low:.0f} to {high:.0f} K"
    slower = "" if _speed_up(proof, timestep) > 1 else ", but it is NO FASTER than this potential"
    print(
        f"The model is fit to run {span}{slower}. Next, give your i-PI input a time step of "
        f"{timestep:g} fs and a <symplectic> block, and run:\n"
        f"    i-pi-symplectic run input.xml --model {shlex.quote(str(output))} {next_run}".rstrip()
    )
    return True


def _measured(proof: Proof | None) -> dict[str, Any]:
    if proof is None:
        return {}
    errors = {"dp": min(proof.error, 1.0), "guess": max(map(typical_gap, proof.groups))}
    drifts = [
        {"temperature": t.start.temperature, "value": t.drift.value, "error": t.drift.error}
        for t in proof.trials
        if math.isfinite(t.drift.value + t.drift.error)
    ]
    return {"errors": errors, "drifts": drifts}


def _findings(proof: Proof) -> list[tuple[str, str]]:
    rows = []
    if scores := proof.scores:
        states = f"{len(scores)} fresh states of the whole range"
        rows.append(("Δp error", f"{rms_error(scores):.1%} on {states}"))
    for trial in proof.trials:
        length = sum(np.ptp(times) for times, _ in trial.energies)
        rows.append(("proof", f"{trial.start}, {length:.3g} ps at constant energy"))
        if (width := widths(trial.start.atoms).min()) < task.WIDTH:
            caution = f"this cell is {width:.1f} Å wide; a large one may have twice the error"
            rows.append(("  caution", caution))
        rows.append(("  drift", f"{trial.drift} meV/atom/ps (limit {trial.limit:.2g})"))
        if scores := trial.scores:
            rows.append(("  Δp error", f"{rms_error(scores):.1%} on {len(scores)} of its states"))
        rows.append(("  work", trial.cost))
        differences = [f"{c.name} {c.difference:.1%} ({c.limit:.1%})" for c in trial.comparisons]
        if differences:
            rows.append(("  differences", f"{', '.join(differences)}; limits in brackets"))
    return rows


def _speed_up(proof: Proof, timestep: float) -> float:
    return timestep / (_VERLET_STEPS * proof.small_step) * proof.call_seconds / proof.step_seconds


def _costs(progress: Progress, proof: Proof, timestep: float) -> list[tuple[str, str]]:
    verlet, gain = _VERLET_STEPS * proof.small_step, _speed_up(proof, timestep)
    speed = f"{gain:.3g} times that of this potential with Verlet steps of {verlet:.3g} fs"
    cost = f"{progress.calls} calls of the potential, as in {progress.calls * verlet / 1000:.3g} ps"
    paid = "never, since the model is no faster"
    if gain > 1:
        length = progress.seconds / (1000 / verlet * proof.call_seconds * (1 - 1 / gain))
        paid = f"after {length:.3g} ps of this cell, counting all the time spent here"
    return [("speed here", speed), ("cost", f"{cost} of Verlet"), ("paid back", paid)]


def _remedy(progress: Progress, options: LearnOptions) -> str:
    again = "Repeat the command with a higher --time-limit or --max-calls, and it goes on from here"
    if progress.proof is None or progress.stopped:
        return f"{again}."
    if progress.proof.error > options.max_error:
        return (
            "The error limits it. Give a narrower range of states, or train a larger network on "
            f"the data, with `train --layers 2 --width 128`. {again}."
        )
    fixed_step = options.timestep or options.start or options.data
    step = "a shorter --timestep" if fixed_step else "a lower temperature"
    return f"The hottest runs limit it. Give {step}. {again}."
