"""The model file, and whether it is fit in words."""

import dataclasses
import math
import shlex
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.data.protocol import VERLET_STEPS_PER_PERIOD, widths
from ipi_symplectic.learning import task
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.flaws import (
    biased,
    biases,
    factor,
    flaws,
    missed_rates,
    missed_waves,
    ring_drift_limit,
    rms,
    unmeasured,
    worst_error,
)
from ipi_symplectic.learning.kinds import KINDS, Kind
from ipi_symplectic.learning.labeller import OutOfBudget
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.policy import Stop
from ipi_symplectic.learning.state import Attempt, Barriers, Proof, RingTrial
from ipi_symplectic.models.builtin.storage import ModelFile, write_model
from ipi_symplectic.training.samples import samples
from ipi_symplectic.training.verdict import Verdict

#: ``<repeat>`` is advised below this many atoms times evaluations of a network, where i-PI and the
#: socket take more than 40 % beside the step.
_REPEAT_WORK = 1000
_REPEAT = 10

_Rows = list[tuple[str, str]]


def conclude(
    context: Context, kinds: list[str], ending: Stop | OutOfBudget, output: Path, next_run: str
) -> Verdict:
    """Write the model of the last proof, or else the last one that was fitted, and judge it."""
    options, attempts = context.options, context.folder.state.attempts
    fitted = [a for a in attempts if a.kind in kinds and a.rounds and a.rounds[0].model]
    if not fitted:
        advice = "The labels are kept: repeat the command with a higher limit to go on."
        return Verdict(False, f"There is NO model yet, since {ending}. {advice}")
    attempt = max(reversed(fitted), key=lambda each: bool(each.proofs))
    if proof := min(attempt.proofs[::-1], key=lambda p: bool(flaws(p, options)), default=None):
        model, objections = context.model(proof.model), flaws(proof, options) + unmeasured(proof)
    else:
        model = context.model([each.model for each in attempt.rounds if each.model][-1])
        objections = [f"it is not proven, since {ending}"]
    timestep = model.info.timestep
    write_judged(context, model, proof, objections, output)
    rows = [("time step", f"{timestep:g} fs"), *_history(context, attempt)]
    if model.info.charges:
        rows.insert(1, ("charges", f"{model.info.charges} e"))
    if proof:
        rows += _findings(proof, KINDS[attempt.kind], options) + _costs(context, proof, timestep)
        rows.append(("figure", str(context.folder.path / "proof.png")))
    lines = [f"\nWrote {output} after {context.folder.seconds / 60:.1f} minutes."]
    lines += [f"  {name:<16}{text}" for name, text in rows]
    if objections or proof is None:
        lines.append(f"The model is NOT fit to run: {'; '.join(objections)}.")
        lines.append(_remedy(context, attempt, proof, ending))
    else:
        command = f"i-pi-symplectic run input.xml --model {shlex.quote(str(output))} {next_run}"
        lines += _advice(context, KINDS[attempt.kind], proof, timestep, command.rstrip())
    return Verdict(not objections, "\n".join(lines))


def write_judged(
    context: Context, model: ModelFile, proof: Proof | None, objections: list[str], output: Path
) -> None:
    """Write a model, with the account of its learning."""
    origin = context.task.origin
    account = {
        "calculators": [origin["calculator"]],
        "temperatures": origin["temperatures"],
        "calls": int(context.labeller.budget.used),
        "objections": objections,
        "explored": {"picoseconds": sum(length for length, _ in _bursts(context))},
        "samples": samples(context.labels()),
    }
    write_model(output, ModelFile(model.networks, model.info, account | _measured(proof)))
    context.labeller.set_timestep(model.info.timestep)


def _bursts(context: Context) -> list[list[float]]:
    rounds = (each for attempt in context.folder.state.attempts for each in attempt.rounds)
    return [burst for each in rounds if each.excursion for burst in each.excursion.bursts]


def _advice(context: Context, kind: Kind, proof: Proof, timestep: float, command: str) -> list[str]:
    low, high = context.task.origin["temperatures"]
    span = f"at {high:.0f} K" if round(low) == round(high) else f"from {low:.0f} to {high:.0f} K"
    span += f" with up to {context.task.beads} beads" if context.task.beads > 1 else ""
    faster = _speed_up(context, proof, timestep) > 1
    slower = "" if faster else ", but it is NO FASTER than this potential"
    lines = [
        f"The model is fit to run {span}{slower}. Next, give your i-PI input a time step of "
        f"{timestep:g} fs and a <symplectic> block, and run:\n    {command}"
    ]
    atoms = _REPEAT_WORK / kind.step_cost(proof.trials[0].evaluations)
    if context.task.beads == 1 and len(context.task.hottest[0].atoms) < atoms:
        lines.append(
            f"With fewer than about {round(atoms, -2):.0f} atoms, i-PI takes much of the time. "
            f"There, put <repeat> {_REPEAT} </repeat> into that block, with a time step of "
            f"{_REPEAT * timestep:g} fs."
        )
    return lines


def _history(context: Context, attempt: Attempt) -> _Rows:
    instead = f" (not {attempt.instead_of})" if attempt.instead_of else ""
    rows, explored = [("kind", attempt.kind + instead)], "in short runs only"
    if bursts := _bursts(context):
        lengths, kelvins = np.transpose(bursts)
        at = [
            f"{lengths[kelvins == k].sum():.3g} ps at {k:.0f} K" for k in np.unique(kelvins)[::-1]
        ]
        explored = ", ".join(at)
    rows.append(("explored", f"{explored}; slower events stay unseen"))
    if attempt.starved_at:
        rows.append(("caution", "fits ran out of time; a higher --time-limit makes them again"))
    if failures := context.labeller.budget.used.failures:
        rows.append(("caution", str(failures)))
    return rows


def _measured(proof: Proof | None) -> dict[str, Any]:
    if proof is None:
        return {}
    drifts = [
        {"temperature": t.temperature, "value": t.drift.value, "error": t.drift.error}
        for t in proof.trials
        if math.isfinite(t.drift.value + t.drift.error)
    ]
    rates = [
        {"temperature": t.temperature, **dataclasses.asdict(t.barriers)}
        for t in proof.trials
        if t.barriers
    ]
    errors = {"dp": min(1.0, worst_error(proof)), "guess": proof.gap}
    rings = proof.rings and {name: dataclasses.asdict(x) for name, x in proof.rings.kinetic.items()}
    phases = [dataclasses.asdict(phase) for phase in proof.phases]
    return {"errors": errors, "drifts": drifts, "barriers": rates, "phases": phases, "rings": rings}


def _findings(proof: Proof, kind: Kind, options: LearnOptions) -> _Rows:
    rows = []
    if errors := proof.errors:
        states = f"{len(errors)} fresh states of the whole range"
        rows.append(("Δp error", f"{rms(errors):.1%} on {states}"))
    if proof.waves:
        sizes = [f"{error.scaled(100)} % {name}" for name, error in proof.waves.items()]
        rows.append(("long waves", f"frequency off by {', '.join(sizes)}"))
    rows += [("phases", f"{each.error} kT per atom for {each.name}") for each in proof.phases]
    for trial in proof.trials:
        rows.append(("proof", f"{trial.structure}, {trial.picoseconds:.3g} ps at constant energy"))
        limit = options.drift_limit(trial.temperature)
        rows.append(("  drift", f"{trial.drift} meV/atom/ps (limit {limit:.2g})"))
        if errors := trial.errors:
            rows.append(("  Δp error", f"{rms(errors):.1%} on {len(errors)} of its states"))
        if not trial.broken:
            rows.append(("  novel states", f"{trial.novelty.share:.1%} of the time"))
            sizes = [f"{name} {size} {unit}" for name, size, _, unit in biases(trial, options)]
            rows.append(("  bias", ", ".join(sizes) or "these runs are too short to tell it"))
            rows.append(("  barriers", _barriers_in_words(trial.barriers)))
        rows.append(("  work", kind.cost_in_words(trial.evaluations)))
        if found := [f"{name} {a:.1%} ({b:.1%})" for name, (a, b) in trial.differences.items()]:
            rows.append(("  differences", f"{', '.join(found)}; limits in brackets"))
    return rows + (_of_rings(proof.rings, options) if proof.rings else [])


def _of_rings(rings: RingTrial, options: LearnOptions) -> _Rows:
    rows = [
        (
            "beads",
            f"{rings.beads}, for {rings.structure}; {rings.picoseconds:.3g} ps at constant energy",
        )
    ]
    if not rings.broken:
        limit = ring_drift_limit(rings, options)
        rows.append(("  drift", f"{rings.drift} meV/atom/ps (limit {limit:.2g})"))
    if errors := [f"{symbol} {error.scaled(100)} %" for symbol, error in rings.kinetic.items()]:
        rows.append(("  kinetic", f"off by {', '.join(errors)} at {rings.coldest:.0f} K"))
        rows.append(("  g(r)", "differs by {:.1%} (limit {:.1%})".format(*rings.pairs)))
    return rows


def _barriers_in_words(found: Barriers | None) -> str:
    if found is None:
        return "too few were crossed to say anything of rates"
    return (
        f"rates are {factor(found.rate)} and populations {factor(found.population)} times the "
        f"true ones, from {found.hops} hops"
    )


def _verlet_step(context: Context) -> float:
    return context.survey.given_period / VERLET_STEPS_PER_PERIOD


def _speed_up(context: Context, proof: Proof, timestep: float) -> float:
    return timestep / _verlet_step(context) * proof.call_seconds / proof.step_seconds


def _costs(context: Context, proof: Proof, timestep: float) -> _Rows:
    verlet, gain = _verlet_step(context), _speed_up(context, proof, timestep)
    calls = int(context.labeller.budget.used)
    speed = f"{gain:.3g} times that of this potential with Verlet steps of {verlet:.3g} fs"
    cost = f"{calls} calls of the potential, as in {calls * verlet / 1000:.3g} ps"
    paid = "never, since the model is no faster"
    if gain > 1:
        length = context.folder.seconds / (1000 / verlet * proof.call_seconds * (1 - 1 / gain))
        paid = f"after {length:.3g} ps of this cell, counting all the time spent here"
    return [("speed here", speed), ("cost", f"{cost} of Verlet"), ("paid back", paid)]


def _remedy(
    context: Context, attempt: Attempt, proof: Proof | None, ending: Stop | OutOfBudget
) -> str:
    options = context.options
    if proof is None or isinstance(ending, OutOfBudget):
        return "Repeat the command with that limit raised, and it goes on from here."
    if not flaws(proof, options):
        return "Make the potential converge, and repeat the command; it makes the proof again."
    again = ""
    if limit := ending.short_of or (attempt.starved_at and "--time-limit"):
        again = f" The budget is spent; repeat the command with a higher {limit}, and it goes on."
    if proof.met_novelty:
        return f"It needs more labels of those states. You may give them as structures.{again}"
    if missed_waves(proof, options) and not context.survey.charges:
        labels = shlex.quote(str(context.folder.path / "data"))
        return (
            "Its forces end at its cut-off, and the potential's may not. Give --long-range on with "
            f"another output, and --data {labels} to keep these labels."
        )
    bear = f"or a higher --max-error if you can bear it.{again}"
    if worst_error(proof) > options.max_error:
        narrow = min(widths(s.atoms).min() for s in context.hottest) < task.WIDTH
        cure = f"a cell that is {task.WIDTH:g} Å wide" if narrow else "a narrower range of states"
        return f"The error limits it. Give {cure}, {bear}"
    fixed_step = options.timestep or options.start or options.data
    step = "a shorter --timestep" if fixed_step else "a lower temperature"
    if missed_waves(proof, options):
        return f"Long waves limit it. Give {step} with another output, {bear}"
    if missed_rates(proof, options):
        return f"Its barriers or phases limit it. Give {step} with another output, {bear}"
    if any(biased(trial, options) for trial in proof.trials):
        return f"The bias limits it. Give {step} with another output, {bear}"
    return f"The hottest runs limit it. Give {step}, with another output.{again}"
