"""The end of ``learn``: the model file, the verdict in words, and its figure."""

import math
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.protocol import widths
from ipi_symplectic.learning import task
from ipi_symplectic.learning.figure import draw
from ipi_symplectic.learning.journal import folder_of
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.proof import Proof
from ipi_symplectic.learning.survey import Survey
from ipi_symplectic.models.builtin.storage import ModelFile, write_model
from ipi_symplectic.training import memory
from ipi_symplectic.training.stepping import Score
from ipi_symplectic.training.verdict import typical

#: The speed is compared with velocity Verlet at this many small steps, a twelfth of the fastest
#: period, which is about the longest step that it is ever run with.
_VERLET_STEPS = 2


@dataclass(eq=False)
class Outcome:
    """What ``learn`` has so far.

    :param model: the one that was last proven, or else the one that was last fitted.
    :param scores: of that model on fresh states at all temperatures.
    :param step_seconds: of one of its steps, and ``call_seconds`` of the potential on those atoms.
    :param stopped: why the work ended early, if it did.
    """

    data: list[Trajectory]
    survey: Survey | None = None
    model: ModelFile | None = None
    proofs: list[Proof] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    step_seconds: float = math.nan
    call_seconds: float = math.nan
    seconds: float = 0.0
    calls: int = 0
    stopped: str | None = None

    @property
    def error(self) -> float:
        """The Δp error on fresh states: over the whole range, or in a hot run if that is larger."""
        groups = [self.scores, *(proof.scores for proof in self.proofs)]
        return max(_error(scores) for scores in groups if scores)

    def objections(self, options: LearnOptions) -> list[str]:
        """Return the reasons why the model is not fit to run."""
        if not self.proofs:
            return [f"it is not proven, since {self.stopped}"]
        found = []
        if math.isinf(self.error):
            found.append("a solve failed on a fresh state")
        elif not self.error <= options.max_error:
            found.append(f"its Δp error is {self.error:.1%}, above {100 * options.max_error:g}%")
        for proof in self.proofs:
            where, size = _where(proof), abs(proof.drift.value)
            drift = f"{proof.drift} meV/atom/ps for {where}"
            if proof.broken:
                found.append(f"a run of {where} ended in a failed solve, or overheated")
            elif not size <= proof.limit:
                found.append(f"its drift is {drift}, above {proof.limit:.2g}")
            elif not size + proof.drift.error <= proof.limit:
                found.append(f"its drift is {drift}, which may be above {proof.limit:.2g}")
            found += [
                f"the {each.name} of {where} and the potential's differ by {each.difference:.1%}, "
                f"and chance explains {each.limit:.1%}"
                for each in proof.comparisons
                if not each.difference <= each.limit
            ]
        return found


def conclude(
    outcome: Outcome, origin: dict[str, Any], output: Path, options: LearnOptions, next_run: str
) -> bool:
    """Write the model and the figure, print the verdict, and return whether the model is fit."""
    model, objections = outcome.model, outcome.objections(options)
    if model is None:
        print(
            f"There is NO model yet, since {outcome.stopped}. The labels are kept: repeat the "
            "command with a higher limit to go on."
        )
        return False
    account = {
        "calculators": [origin["calculator"]],
        "temperatures": origin["temperatures"],
        "calls": outcome.calls,
        "objections": objections,
        "samples": memory.samples(outcome.data),
    }
    if outcome.proofs:
        groups = [
            scores for scores in (outcome.scores, *(p.scores for p in outcome.proofs)) if scores
        ]
        gap = max(typical([each.gap for each in scores]) for scores in groups)
        account["errors"] = {"dp": min(outcome.error, 1.0), "guess": gap}
        account["drifts"] = [
            {"temperature": p.start.temperature, "value": p.drift.value, "error": p.drift.error}
            for p in outcome.proofs
            if math.isfinite(p.drift.value + p.drift.error)
        ]
    write_model(output, ModelFile(model.networks, model.info, account))
    rows = [("time step", f"{model.info.timestep:g} fs")]
    if outcome.proofs:
        figure = folder_of(output) / "proof.png"
        draw(outcome.proofs, figure)
        rows += [*_findings(outcome), *_costs(outcome), ("figure", str(figure))]
    print(f"\nWrote {output} after {outcome.seconds / 60:.1f} minutes.")
    print("\n".join(f"  {name:<15}{text}" for name, text in rows))
    if objections:
        print(f"The model is NOT fit to run: {'; '.join(objections)}.\n{_remedy(outcome, options)}")
        return False
    low, high = origin["temperatures"]
    span = f"at {high:.0f} K" if round(low) == round(high) else f"from {low:.0f} to {high:.0f} K"
    slower = "" if _speed_up(outcome) > 1 else ", but it is NO FASTER than this potential"
    print(
        f"The model is fit to run {span}{slower}. Next, give your i-PI input a time step of "
        f"{model.info.timestep:g} fs and a <symplectic> block, and run:\n"
        f"    i-pi-symplectic run input.xml --model {shlex.quote(str(output))} {next_run}".rstrip()
    )
    return True


def _error(scores: list[Score]) -> float:
    return float(np.sqrt(np.mean([each.error**2 for each in scores])))


def _where(proof: Proof) -> str:
    return f"{proof.start.atoms.get_chemical_formula()} at {proof.start.temperature:.0f} K"


def _findings(outcome: Outcome) -> list[tuple[str, str]]:
    rows = []
    if outcome.scores:
        count = len(outcome.scores)
        rows.append(
            ("Δp error", f"{_error(outcome.scores):.1%} on {count} fresh states of the whole range")
        )
    for proof in outcome.proofs:
        rows.append(("proof", f"{_where(proof)}, {proof.picoseconds:.3g} ps at constant energy"))
        if (width := widths(proof.start.atoms).min()) < task.WIDTH:
            rows.append(
                (
                    "  caution",
                    f"this cell is {width:.1f} Å wide; a large one may have twice the error",
                )
            )
        rows.append(("  drift", f"{proof.drift} meV/atom/ps (limit {proof.limit:.2g})"))
        if proof.scores:
            rows.append(
                ("  Δp error", f"{_error(proof.scores):.1%} on {len(proof.scores)} of its states")
            )
        rows.append(("  solver", f"{proof.evaluations:.1f} S³ evaluations per step"))
        differences = [f"{c.name} {c.difference:.1%} ({c.limit:.1%})" for c in proof.comparisons]
        if differences:
            rows.append(("  differences", f"{', '.join(differences)}; limits in brackets"))
    return rows


def _speed_up(outcome: Outcome) -> float:
    assert outcome.survey and outcome.model
    calls = outcome.model.info.timestep / (_VERLET_STEPS * outcome.survey.small_step)
    return calls * outcome.call_seconds / outcome.step_seconds


def _costs(outcome: Outcome) -> list[tuple[str, str]]:
    assert outcome.survey
    verlet, gain = _VERLET_STEPS * outcome.survey.small_step, _speed_up(outcome)
    speed = f"{gain:.3g} times that of this potential with Verlet steps of {verlet:.3g} fs"
    cost = f"{outcome.calls} calls of the potential, as in {outcome.calls * verlet / 1000:.3g} ps"
    paid = "never, since the model is no faster"
    if gain > 1:
        saved = 1000 / verlet * outcome.call_seconds * (1 - 1 / gain)
        paid = (
            f"after {outcome.seconds / saved:.3g} ps of this cell, counting all the time spent here"
        )
    return [("speed here", speed), ("cost", f"{cost} of Verlet"), ("paid back", paid)]


def _remedy(outcome: Outcome, options: LearnOptions) -> str:
    again = (
        "Repeat the command with a higher --time-limit or --max-calls, and it goes on from here."
    )
    if not outcome.proofs or outcome.stopped:
        return again
    if outcome.error > options.max_error:
        return (
            "The error limits it. Give a narrower range of states, or train a larger network on "
            f"the data, with `train --layers 2 --width 128`. {again}"
        )
    step = (
        "a shorter --timestep"
        if options.timestep or options.start or options.data
        else "a lower temperature"
    )
    return f"The hottest runs limit it. Give {step}. {again}"
