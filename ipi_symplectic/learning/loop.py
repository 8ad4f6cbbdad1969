"""``learn``: do what the policy says until it stops, and give the verdict."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from ase import Atoms

from ipi_symplectic.data.dataset import read_added
from ipi_symplectic.data.resuming import objection_to_resuming
from ipi_symplectic.io.atomic import refuse_to_replace
from ipi_symplectic.learning import excursions, fitting, labelling, measuring, proof, survey
from ipi_symplectic.learning.context import FEWEST_ATOMS, Context
from ipi_symplectic.learning.flaws import flaws, unmeasured
from ipi_symplectic.learning.folder import open_folder
from ipi_symplectic.learning.kinds import KINDS
from ipi_symplectic.learning.labeller import Budget, Labeller, OutOfBudget
from ipi_symplectic.learning.options import LearnOptions, folder_of, ring_calls
from ipi_symplectic.learning.policy import Do, Limits, Prove, Stop, next_action
from ipi_symplectic.learning.state import Attempt, Round
from ipi_symplectic.learning.task import Task, read_task
from ipi_symplectic.learning.verdict import conclude
from ipi_symplectic.models.backends import may_be_native
from ipi_symplectic.models.devices import (
    available_cores,
    choose_device,
    gpu_count,
    requested_threads,
)
from ipi_symplectic.potentials.pool import CallCounter, Pool
from ipi_symplectic.training.fit import require_free
from ipi_symplectic.training.hardware import use_fitting_threads
from ipi_symplectic.training.verdict import Verdict

_LOG = logging.getLogger(__name__)
Action = Do | Prove | Stop | Round | Attempt
_ACTIONS = {
    Do.SURVEY: survey.take_survey,
    Do.LABEL: labelling.label_round,
    Do.FIT: fitting.fit_round,
    Do.MEASURE: measuring.measure_round,
    Do.EXCURSION: excursions.make_excursion,
}


def learn(
    structures: list[Atoms], potential: str, output: Path, options: LearnOptions, next_run: str = ""
) -> Verdict:
    """Learn a model, and write it to ``output``.

    :param potential: a ``--calculator``, or ``socket://ADDRESS`` for i-PI clients.
    :param next_run: the options of ``run`` that name the same potential.
    """
    task = read_task(structures, potential, output, options)
    with opened(task, output, options) as context:
        state, asked = context.folder.state, _asked_kind(task, options)
        kinds = [
            name for name in KINDS if (state.kind if asked == "auto" else asked) in ("auto", name)
        ]
        ending: Action | OutOfBudget
        try:
            while not isinstance(ending := next_action(state, _limits(context, kinds)), Stop):
                do(context, ending)
        except OutOfBudget as error:
            ending = error
        context.folder.save()
        return conclude(context, kinds, ending, output, next_run)


@contextlib.contextmanager
def opened(
    task: Task, output: Path, options: LearnOptions, calculator: Any = None
) -> Iterator[Context]:
    """Start the potential, and open the folder of a model or go on with it.

    :param calculator: to call in this process, in the place of one that the task names.
    """
    path = folder_of(output)
    budget = Budget(options, CallCounter(path / "calls"))
    require_free(output, options.force)
    refuse_to_replace(output, options.force, is_own=lambda _: path.is_dir())
    may_be_native(options.backend, True, options.device, None)
    device, kind = _device_of_models(options.device), _asked_kind(task, options)
    use_fitting_threads(max(len(start.atoms) for start in task.starts))
    with _open_pool(task, options, budget.used, calculator) as pool:
        pool.prepare()
        labeller = Labeller(pool, budget, path, task.origin, options.seed)
        objection = functools.partial(_objection_to_folder, path, task, labeller)
        with open_folder(path, task.request, kind, options.force, objection) as folder:
            context = Context(task, options, folder, labeller, device)
            if folder.state.survey:
                _resume(context)
            yield context


def do(context: Context, action: Action) -> None:
    """Carry out an action, and store the state that it leaves."""
    state = context.folder.state
    match action:
        case Attempt():
            _announce(context, action)
            state.attempts.append(action)
        case Round():
            context.attempt.rounds.append(action)
        case Prove():
            context.name = f"{state.actions:03d}-proof{action.round}"
            proof.prove(context, action.round)
        case Do():
            context.name = f"{state.actions:03d}-{action.value}"
            _ACTIONS[action](context)
    context.folder.finish_action()


def _asked_kind(task: Task, options: LearnOptions) -> str:
    if task.model:
        return task.model.networks.architecture.kind
    return "explicit" if task.beads > 1 else options.kind


def _limits(context: Context, kinds: list[str]) -> Limits:
    budget, atoms = context.labeller.budget, context.task.hottest[0].atoms
    return Limits(
        context.options,
        kinds,
        context.task.timestep,
        calls=budget.allowed,
        calls_left=budget.calls - ring_calls(context.task.beads),
        beads=context.task.beads,
        seconds_left=budget.seconds,
        # Only a cell can grow until a step's overhead is lost.
        overhead=0 if atoms.pbc.any() else FEWEST_ATOMS / len(atoms),
    )


def _resume(context: Context) -> None:
    """A proof that only the potential's failures have spoilt is made again."""
    budget = context.labeller.budget
    _LOG.info(f"Resuming from {context.folder.path}, after {int(budget.used)} calls.")
    budget.pace = context.survey.call_seconds
    for attempt in context.folder.state.attempts:
        attempt.proofs = [
            each for each in attempt.proofs if flaws(each, context.options) or not unmeasured(each)
        ]


def _announce(context: Context, new: Attempt) -> None:
    if new.instead_of:
        kind, reason = new.instead_of.split(": ", 1)
        context.say(
            f"The {kind} kind is given up, since {reason}. The {new.kind} kind is fitted to the "
            "same labels"
        )
    elif new.again and new.again > context.attempt.again:
        context.say("The earlier fits ran out of time, and are made again on the same labels")


def _device_of_models(name: str) -> torch.device:
    """Resolve ``auto``. The cells and the batches are too small for a GPU to beat the cores."""
    if name != "auto":
        return choose_device(name)
    if gpu_count():
        _LOG.info("--device auto picked cpu for the model; the potential may use the GPU.")
    return torch.device("cpu")


def _open_pool(task: Task, options: LearnOptions, counter: CallCounter, calculator: Any) -> Pool:
    start = task.hottest[0]
    strained = start.variant(int(np.argmax(start.volumes)), np.random.default_rng(0)).atoms
    threads = requested_threads() or available_cores()
    return Pool(
        task.potential,
        options.device,
        options.jobs,
        counter,
        trial=strained,
        threads=threads,
        calculator=calculator,
    )


def _objection_to_folder(
    path: Path, task: Task, labeller: Labeller, earlier: dict[str, Any], request: dict[str, Any]
) -> str | None:
    labels = (label for part in ("tests", "data") for _, label in read_added(path / part))
    structures = task.structures or [start.atoms for start in task.starts]
    return objection_to_resuming(
        earlier, request, labels, structures, labeller.pool, watch=labeller.budget.check
    )
