"""Verdict: the model file, whether it is fit in words, and the figure."""

import math
import shlex
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.analysis import limits
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.protocol import widths
from ipi_symplectic.learning import task
from ipi_symplectic.learning.bias import Bias
from ipi_symplectic.learning.figure import draw
from ipi_symplectic.learning.journal import folder_of
from ipi_symplectic.learning.kind import Kind
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.proof import Proof
from ipi_symplectic.learning.trial import Trial
from ipi_symplectic.models.builtin.storage import ModelFile, write_model
from ipi_symplectic.training import memory
from ipi_symplectic.training.stepping import rms_error, typical_gap

#: i-PI and the socket take about as long as this many atoms times evaluations of a network.
_IPI_WORK = 400
#: ``<repeat>`` is advised while i-PI would take more than this share beside the step.
_IPI_SHARE = 0.4
_REPEAT = 10


@dataclass(eq=False)
class Progress:
    """What ``learn`` has so far of one kind of model.

    :param model: the one of the last proof, or else the one that was last fitted.
    :param bursts: the length in ps and the temperature in K of each part of the long, hot runs.
    :param instead_of: the kind that was given up for this one, and why.
    :param given_up: why this one was, if it was.
    :param starved: whether a fit ran out of time.
    :param short_of: the option whose limit allowed no further round, if one did.
    :param stopped: why the work ended early, if it did.
    :param failures: of the potential, in words.
    """

    data: list[Trajectory]
    kind: Kind | None = None
    model: ModelFile | None = None
    proof: Proof | None = None
    bursts: list[list[float]] = field(default_factory=list)
    instead_of: str | None = None
    given_up: str | None = None
    starved: bool = False
    short_of: str | None = None
    stopped: str | None = None
    failures: str = ""
    seconds: float = 0.0
    calls: int = 0

    def objections(self, options: LearnOptions) -> list[str]:
        """Return the reasons why the model is not fit to run."""
        if self.proof is None:
            return [f"it is not proven, since {self.stopped or self.given_up}"]
        unmeasured = [
            f"{', '.join(t.missing)} of {t.start}" for t in self.proof.trials if t.missing
        ]
        unmeasured += [] if self.proof.scores else ["Δp error over the whole range"]
        lost = [f"the potential failed too often to measure the {what}" for what in unmeasured]
        return self.faults(options) + lost

    def faults(self, options: LearnOptions) -> list[str]:
        """Return those of the objections that are the model's own doing."""
        assert self.proof is not None
        found, error = [], self.proof.error
        if math.isinf(error):
            found.append("a step failed on a fresh state")
        elif error > options.max_error:
            found.append(f"its Δp error is {error:.1%}, above {100 * options.max_error:g}%")
        return found + [text for trial in self.proof.trials for text in _faults(trial)]


def furthest(tried: list[Progress]) -> Progress:
    """Return the last kind that has a proof, or else a model, with the reason why work ended."""
    best = max(reversed(tried), key=lambda each: (each.proof is not None, each.model is not None))
    best.stopped = tried[-1].stopped
    return best


def _faults(trial: Trial) -> list[str]:
    found, size = [], abs(trial.drift.value)
    drift = f"{trial.drift} meV/atom/ps for {trial.start}"
    if trial.broken:
        return [f"a run of {trial.start} ended in a failed step, or overheated"]
    if "drift" not in trial.missing and not size + trial.drift.error <= trial.limit:
        above = "which may be above" if size <= trial.limit else "above"
        found.append(f"its drift is {drift}, {above} {trial.limit:.2g}")
    if trial.novelty.stayed:
        found.append(
            f"runs of {trial.start} spent {trial.novelty.share:.0%} of their time in states that "
            "it has not learned"
        )
    if trial.novelty.jumped:
        found.append(
            f"the true energy of {trial.start} jumps by {trial.novelty.jump} kT on the way into "
            "states that it has not learned well"
        )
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
        "explored": {"picoseconds": sum(length for length, _ in progress.bursts)},
        "samples": memory.samples(progress.data),
    }
    write_model(output, ModelFile(model.networks, model.info, account | _measured(proof)))
    timestep = model.info.timestep
    rows = [("time step", f"{timestep:g} fs"), *_history(progress)]
    if proof:
        figure = folder_of(output) / "proof.png"
        draw(proof.trials, figure)
        rows += [*_findings(proof), *_costs(progress, proof, timestep), ("figure", str(figure))]
    print(f"\nWrote {output} after {progress.seconds / 60:.1f} minutes.")
    print("\n".join(f"  {name:<16}{text}" for name, text in rows))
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
    assert progress.kind is not None
    atoms = _IPI_WORK / _IPI_SHARE / progress.kind.step_cost(proof.scores[0].evaluations)
    if len(proof.trials[0].start.atoms) < atoms:
        print(
            f"With fewer than about {round(atoms, -2):.0f} atoms, i-PI takes much of the time. "
            f"There, put <repeat> {_REPEAT} </repeat> into that block, with a time step of "
            f"{_REPEAT * timestep:g} fs."
        )
    return True


def _history(progress: Progress) -> list[tuple[str, str]]:
    assert progress.kind is not None
    instead = f" (not {progress.instead_of})" if progress.instead_of else ""
    rows, explored = [("kind", progress.kind.name + instead)], "in short runs only"
    if progress.bursts:
        lengths, kelvins = np.transpose(progress.bursts)
        at = [
            f"{lengths[kelvins == k].sum():.3g} ps at {k:.0f} K" for k in np.unique(kelvins)[::-1]
        ]
        explored = ", ".join(at)
    rows.append(("explored", f"{explored}; slower events stay unseen"))
    if progress.starved:
        rows.append(("caution", "fits ran out of time; a higher --time-limit makes them again"))
    if progress.failures:
        rows.append(("caution", progress.failures))
    return rows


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
        if not trial.broken:
            rows.append(("  novel states", f"{trial.novelty.share:.1%} of the time"))
            rows += _bias_rows(trial.bias)
        rows.append(("  work", trial.cost))
        differences = [f"{c.name} {c.difference:.1%} ({c.limit:.1%})" for c in trial.comparisons]
        if differences:
            rows.append(("  differences", f"{', '.join(differences)}; limits in brackets"))
    return rows


def _bias_rows(bias: Bias) -> list[tuple[str, str]]:
    if bias.energy is None:
        return [("  bias", "these runs are too short to tell it")]
    found = [("energy", bias.energy, limits.ENERGY_BIAS, "meV/atom")]
    found += [("pressure", bias.pressure, limits.PRESSURE_BIAS, "GPa")] if bias.pressure else []
    rows = [("  bias", ", ".join(f"{name} {size} {unit}" for name, size, _, unit in found))]
    for name, size, limit, unit in found:
        if abs(size.value) > limit:
            verb = "is" if abs(size.value) - 2 * size.error > limit else "may be"
            side = "high" if size.value > 0 else "low"
            rows.append(
                ("  caution", f"the mean {name} {verb} more than {limit:g} {unit} too {side}")
            )
    return rows


def _speed_up(proof: Proof, timestep: float) -> float:
    return timestep / proof.verlet_step * proof.call_seconds / proof.step_seconds


def _costs(progress: Progress, proof: Proof, timestep: float) -> list[tuple[str, str]]:
    verlet, gain = proof.verlet_step, _speed_up(proof, timestep)
    speed = f"{gain:.3g} times that of this potential with Verlet steps of {verlet:.3g} fs"
    cost = f"{progress.calls} calls of the potential, as in {progress.calls * verlet / 1000:.3g} ps"
    paid = "never, since the model is no faster"
    if gain > 1:
        length = progress.seconds / (1000 / verlet * proof.call_seconds * (1 - 1 / gain))
        paid = f"after {length:.3g} ps of this cell, counting all the time spent here"
    return [("speed here", speed), ("cost", f"{cost} of Verlet"), ("paid back", paid)]


def _remedy(progress: Progress, options: LearnOptions) -> str:
    proof = progress.proof
    if proof is None or progress.stopped:
        return "Repeat the command with that limit raised, and it goes on from here."
    if not progress.faults(options):
        return "Make the potential converge, and repeat the command; it makes the missing labels."
    again = ""
    if limit := progress.short_of or (progress.starved and "--time-limit"):
        again = f" The budget is spent; repeat the command with a higher {limit}, and it goes on."
    if proof.met_novelty:
        return f"It needs more labels of those states. You may give them as structures.{again}"
    if proof.error > options.max_error:
        return (
            "The error limits it. Give a narrower range of states, or a higher --max-error if you "
            f"can bear it.{again}"
        )
    fixed_step = options.timestep or options.start or options.data
    step = "a shorter --timestep" if fixed_step else "a lower temperature"
    return f"The hottest runs limit it. Give {step}, with another output.{again}"
