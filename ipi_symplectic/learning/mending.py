"""``mend``: a short ``learn`` that adds the states in which a run has failed to its model."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms

from ipi_symplectic.data.cutting import cut_around
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.errors import ModelError
from ipi_symplectic.io.mends import NOVEL
from ipi_symplectic.learning import loop, planning
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.exploring import explore, explore_with_encounters
from ipi_symplectic.learning.flaws import flaws, missed_waves, ring_excesses, rms, unmeasured
from ipi_symplectic.learning.options import LearnOptions, ring_calls
from ipi_symplectic.learning.policy import Do, Prove, Stop
from ipi_symplectic.learning.state import Attempt, Plan, Proof, Round, State
from ipi_symplectic.learning.task import HOT_MARGIN, Start, read_task
from ipi_symplectic.learning.verdict import write_judged
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.monitor import audit
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT
from ipi_symplectic.potentials import attributes
from ipi_symplectic.potentials.pool import SOCKET
from ipi_symplectic.step import Status, StepRequest, next_step
from ipi_symplectic.training.stepping import Score, score, typical_gap
from ipi_symplectic.training.verdict import Verdict

#: The calls of a first try with its proof, and of each further one.
CALLS_OF_A_TRY = 990
#: The shares of those for the labels of the first rounds. The last is also that of each later one.
_LABELS = (0.12, 0.2, 0.25)
#: Of the fits and the excursions of ``learn``.
_EFFORT = 0.35
#: The first weight of the drift, by kind. Both were tuned on molten aluminium.
_DRIFT_WEIGHTS = {"explicit": 1.0, "implicit": 3.0}
#: So many of the states that a model knew are labelled, to tell whether it still does.
_OLD_TESTS = 6
#: Where its labels are lost, this many short runs of its own remind it of them.
_REMINDERS, _REMINDER_STEPS = 160, 3


def mend_options(**given: Any) -> LearnOptions:
    """Return the options of ``learn``, with the defaults of a mend."""
    defaults: dict[str, Any] = {"max_calls": 3 * _calls_of_a_try(given.get("beads") or 1)}
    return LearnOptions(**defaults | given)


def _calls_of_a_try(beads: int) -> int:
    return CALLS_OF_A_TRY + ring_calls(beads)


def mend(
    failed: Atoms, potential: str, output: Path, options: LearnOptions, calculator: Any = None
) -> Verdict:
    """Write a model that knows a state as well as those of ``options.start``.

    :param failed: the state, whose array ``novel`` may mark the atoms to blame.
    :param calculator: the potential itself, which ``potential`` then only names.
    :raises ModelError: if the model has learned another potential.
    """
    novel = np.flatnonzero(failed.arrays.get(NOVEL, ()))
    cell = Atoms(failed)
    for name in (NOVEL, "momenta", "id"):
        cell.arrays.pop(name, None)
    cell.info = {key: x for key, x in cell.info.items() if key not in ("failing_id", "step")}
    if not potential.startswith(SOCKET):
        cell = cut_around(cell, int(novel[0]) if len(novel) else 0)
    options = dataclasses.replace(options, beads=options.beads or 1)
    task = read_task([cell], potential, output, options)
    earlier = task.model
    assert earlier is not None
    task = dataclasses.replace(
        task,
        starts=[start for start in task.starts if start.given],
        hottest=[start for start in task.hottest if start.given],
        kept=[start for start in task.starts if not start.given],
    )
    error = max(options.max_error, audit.error_limits(earlier.info.held_out.dp)[0])
    options = dataclasses.replace(options, max_error=error)
    with _torch_as_it_was(), loop.opened(task, output, options, calculator) as context:
        context.effort = _EFFORT
        if context.folder.state.survey is None:
            context.say(f"Mending {options.start} in a cell of {cell.get_chemical_formula()}")
        old = _work(context, earlier)
        return _conclude(context, old, output)


@contextlib.contextmanager
def _torch_as_it_was() -> Iterator[None]:
    """A fit sets torch's threads and its seed, which a script's own calculator also uses."""
    threads = torch.get_num_threads()
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)


def next_action(state: State, options: LearnOptions, kind: str) -> loop.Action:
    """Return what a mend does next: three rounds and a proof, and then one more of each."""
    if not state.attempts:
        return Attempt(kind)
    rounds, proofs = state.attempts[-1].rounds, state.attempts[-1].proofs
    if rounds and not rounds[-1].labelled:
        return Do.LABEL
    if rounds and rounds[-1].model is None:
        return Do.FIT
    if len(rounds) == len(_LABELS) + len(proofs):
        return Prove(len(rounds) - 1)
    spent = len(proofs) >= max(1, options.max_calls // _calls_of_a_try(options.beads or 1))
    if proofs and (spent or not flaws(proofs[-1], options)):
        return Stop()
    if rounds and rounds[-1].excursion is None:
        return Do.EXCURSION
    assert state.survey is not None and options.timestep is not None
    plan = Plan(round(options.timestep / state.survey.small_step), _DRIFT_WEIGHTS[kind])
    if proofs:
        drifting = _drift_ratio(proofs[-1], options) > 1
        plan = planning.with_weight(plan, more=drifting)
    share = _LABELS[len(rounds)] if not proofs else sum(_LABELS)
    return Round(plan, math.ceil(share * min(CALLS_OF_A_TRY, options.max_calls)))


def _work(context: Context, earlier: ModelFile) -> list[Trajectory]:
    """Do all that is left, and return the labels of the old states."""
    state, budget = context.folder.state, context.labeller.budget
    options = dataclasses.replace(context.options, timestep=earlier.info.timestep)
    if state.survey is None:
        budget.max_calls = min(CALLS_OF_A_TRY, options.max_calls)
        loop.do(context, Do.SURVEY)
    context.name, budget.max_calls = "old", options.max_calls
    old = _old_labels(context, earlier)
    if not context.task.learned and context.task.kept:
        reminders = _reminders(context, earlier)
        context.task = dataclasses.replace(context.task, data=reminders, learned=reminders)
    kind = earlier.networks.architecture.kind
    while not isinstance(action := next_action(state, options, kind), Stop):
        tries = 1 + sum(len(attempt.proofs) for attempt in state.attempts)
        proving = tries if isinstance(action, Prove) else tries - 1
        calls = tries * CALLS_OF_A_TRY + proving * ring_calls(context.task.beads)
        budget.max_calls = min(calls, options.max_calls)
        loop.do(context, action)
    return old


def _old_starts(context: Context, count: int, heat: float) -> list[Start]:
    """Return states in which the earlier model was trained, the hottest first."""
    kept, rng = sorted(context.task.kept, key=lambda start: -start.temperature), context.rng(count)
    picks = np.linspace(0, len(kept) - 1, min(count, _REMINDERS // 8)).round().astype(int)
    return [Start(kept[k].variant(0, rng).atoms, heat * kept[k].temperature) for k in picks]


def _one_step(context: Context, model: ModelFile) -> Schedule:
    return context.long_step(round(model.info.timestep / context.survey.small_step))


def _old_labels(context: Context, earlier: ModelFile) -> list[Trajectory]:
    """Label old states, and refuse a potential that the model does not follow even there."""
    if not context.task.kept:
        return []
    starts, step = _old_starts(context, _OLD_TESTS, heat=1.0), _one_step(context, earlier)
    orders = explore(context, earlier, starts, _OLD_TESTS, step, _OLD_TESTS, classical=True)
    labels = [*filter(None, context.labeller.label("tests", "old", orders))]
    held_out, stepper = earlier.info.held_out, context.stepper(earlier)
    scores = [score(stepper, label) for label in labels]
    errors = [each.error for each in scores if each.gap < NOVELTY_LIMIT * held_out.guess]
    if errors and np.median(errors) > 2 * audit.error_limits(held_out.dp)[0]:
        raise ModelError(
            f"{context.options.start} has learned another potential: even in the states of its "
            f"training, it misses this one by {np.median(errors):.1%}, and not by "
            f"{held_out.dp:.1%}. Give the potential that it has learned, or learn a new model"
        )
    return labels


def _reminders(context: Context, earlier: ModelFile) -> list[Trajectory]:
    """Return the earlier model's own steps in its old states, to be fitted like labels."""
    starts, step = _old_starts(context, _REMINDERS, heat=HOT_MARGIN), _one_step(context, earlier)
    stepper, info, found = context.stepper(earlier), earlier.info, []
    for order in explore_with_encounters(context, earlier, starts, _REMINDERS, step):
        start = context.run(stepper, Start(order.atoms, order.temperature), context.rng()).state
        assert order.momenta is not None
        state = dataclasses.replace(start, momenta=order.momenta, impulse=info.has_impulse)
        frames = [(state.positions, state.momenta, np.zeros((3, 3)))]
        for _ in range(_REMINDER_STEPS):
            (result,) = stepper.step_batch([state])
            if result.status is not Status.SOLVED:
                break
            state = next_step(state, result.dq, result.dp)
            impulse = frames[-1][2] + (np.nan if result.impulse is None else result.impulse)
            frames.append((state.positions, state.momenta, impulse))
        if len(frames) > 1:
            found.append(_trajectory(state, frames, order.atoms))
    return found


def _trajectory(state: StepRequest, frames: list[Any], atoms: Atoms) -> Trajectory:
    system = state.numbers, state.masses, state.cell
    return Trajectory.from_frames(*system, state.timestep, frames, attributes.encode(atoms))


def _drift_ratio(proof: Proof, options: LearnOptions) -> float:
    """Return the largest drift that the trials allow, as a share of its limit."""
    ratios = [
        (abs(trial.drift.value) + trial.drift.error) / options.drift_limit(trial.temperature)
        for trial in proof.trials
    ]
    return max(filter(math.isfinite, ratios + ring_excesses(proof, options)), default=0.0)


def _conclude(context: Context, old: list[Trajectory], output: Path) -> Verdict:
    options, proof, earlier = context.options, context.attempt.proofs[-1], context.task.model
    assert earlier is not None
    model, objections = context.model(proof.model), flaws(proof, options) + unmeasured(proof)
    (trial,) = proof.trials
    found = f"Δp error {rms(proof.errors + trial.errors):.1%}, drift {trial.drift} meV/atom/ps"
    if old:
        before, after = (
            [score(stepper, label) for label in old]
            for stepper in map(context.stepper, (earlier, model))
        )
        errors = [rms([each.error for each in own]) for own in (before, after)]
        found += f"; on the old states {errors[1]:.2%}, and {errors[0]:.2%} before"
        if errors[1] > audit.error_limits(errors[0])[0]:
            objections.append(f"its error on the old states has grown to {errors[1]:.1%}")
        proof = _covering(proof, after, context.scores(model, context.task.learned))
    write_judged(context, model, proof, objections, output)
    calls, seconds = int(context.labeller.budget.used), context.folder.seconds
    text = f"Wrote {output} after {calls} calls and {seconds:.0f} s: {found}."
    if not objections:
        return Verdict(True, f"{text}\nThe model is fit to run, with the same time step.")
    remedy = "Repeat the command with a higher --max-calls, and it goes on"
    if (ratio := _drift_ratio(proof, options)) > 1 or trial.broken:
        step = planning.step_for_drift(model.info.timestep, max(ratio, 1))
        remedy = (
            f"These states need a shorter step, and {step:.3g} fs should do: give `i-pi-symplectic "
            f"learn` this structure, with --from {options.start} --timestep {step:.3g}fs"
        )
    elif missed_waves(proof, options):
        remedy = (
            "A mend adds no charges: give `i-pi-symplectic learn` this structure, with --from "
            f"{options.start}"
        )
    return Verdict(
        False, f"{text}\nThe model is NOT fit to run: {'; '.join(objections)}. {remedy}."
    )


def _covering(proof: Proof, tests: list[Score], known: list[Score]) -> Proof:
    """Return the proof with an error and a gap that hold for the old states too."""
    errors = max(proof.errors, [each.error for each in tests], key=lambda own: rms(own or [0]))
    return dataclasses.replace(proof, errors=errors, gap=max(proof.gap, typical_gap(known)))
