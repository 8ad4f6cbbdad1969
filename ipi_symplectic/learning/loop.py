"""``learn``: a survey, the rounds of each kind of model until one is fit, and the verdict."""

import functools
import itertools
import time
from pathlib import Path

import torch
from ase import Atoms

from ipi_symplectic.data.dataset import MANIFEST, Trajectory, read_added
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.journal import Journal, folder_of, open_journal
from ipi_symplectic.learning.kinds import asked_kind, kinds_to_try
from ipi_symplectic.learning.labelling import Budget, Labeller, OutOfBudget, is_sound
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.potential import objection_to_folder, open_pool
from ipi_symplectic.learning.rounds import PROOF_CALLS, Rounds
from ipi_symplectic.learning.survey import HOT_MARGIN, take_survey
from ipi_symplectic.learning.task import read_task
from ipi_symplectic.learning.verdict import Progress, conclude, furthest
from ipi_symplectic.models.backends import may_be_native
from ipi_symplectic.models.devices import choose_device, gpu_count
from ipi_symplectic.potentials.pool import CallCounter
from ipi_symplectic.training.fit import require_free
from ipi_symplectic.training.hardware import use_fitting_threads

#: Fits that ran out of time are made again if the time limit has grown by this factor.
_MORE_TIME = 1.5


def learn(
    structures: list[Atoms], potential: str, output: Path, options: LearnOptions, next_run: str = ""
) -> bool:
    """Learn a model, write it to ``output``, print a verdict, and return whether it is fit.

    :param potential: a ``--calculator``, or ``socket://ADDRESS`` for i-PI clients.
    :param next_run: the options of ``run`` that name the same potential.
    """
    started = time.monotonic()
    require_free(output, options.force)
    may_be_native(options.backend, True, options.device, None)
    device = _device_of_models(options.device)
    task = read_task(structures, potential, output, options)
    asked = asked_kind(options, task.model)
    use_fitting_threads(max(len(start.atoms) for start in task.starts))
    folder = folder_of(output)
    budget = Budget(options, CallCounter(folder / "calls"), started)
    with open_pool(task, potential, options.device, options.jobs, budget.tally) as pool:
        pool.prepare()
        objection = functools.partial(objection_to_folder, folder, task, pool, budget)
        with open_journal(folder, task.request, options.force, objection) as journal:
            if journal.has("periods"):
                print(f"Resuming from {folder}, after {int(budget.tally)} calls.", flush=True)
            labeller = Labeller(pool, budget, folder, task.origin, options.seed)
            kinds, tried = kinds_to_try(asked, journal), [Progress([])]
            try:
                survey, attempt = take_survey(task, labeller, journal), _attempt(journal, budget)
                shared = (task, options, survey, labeller, journal, device)
                _try_kinds([Campaign(*shared, kind, attempt) for kind in kinds], tried)
            except OutOfBudget as error:
                tried[-1].stopped = str(error)
            progress = furthest(tried)
            if progress.model is not None:
                labeller.set_timestep(progress.model.info.timestep)
            progress.seconds, progress.calls = journal.seconds, int(budget.tally)
            progress.failures = str(labeller.failures or "")
            journal.save()
            return conclude(progress, task.origin, output, options, next_run)


def _device_of_models(name: str) -> torch.device:
    """Resolve ``auto``. The cells and the batches are too small for a GPU to beat the cores."""
    if name != "auto":
        return choose_device(name)
    if gpu_count():
        print("--device auto picked cpu for the model; the potential may use the GPU.", flush=True)
    return torch.device("cpu")


def _try_kinds(campaigns: list[Campaign], tried: list[Progress]) -> None:
    """Learn each kind in turn until one is fit, and add to ``tried`` how far each has come."""
    campaigns[0].say(campaigns[0].survey.summary())
    for campaign, following in itertools.pairwise([*campaigns, None]):
        assert campaign is not None
        progress = Progress(list(campaign.task.data), campaign.kind, bursts=list(tried[-1].bursts))
        if (before := tried[-1]).kind is not None:
            progress.instead_of = f"{before.kind.name}: {before.given_up}"
        tried.append(progress)
        rival = following.speed(following.kind.first_substeps) if following else None
        Rounds(campaign, progress, _inherited(campaign), rival).run()
        if following is None or not progress.given_up:
            return
        campaign.say(
            f"The {campaign.kind.name} kind is given up, since {progress.given_up}. The "
            f"{following.kind.name} kind is fitted to the same labels"
        )


def _attempt(journal: Journal, budget: Budget) -> str:
    """Return the prefix of this attempt's results.

    All that followed a fit which ran out of time rests on that fit. So with more time, the rounds
    begin again under new names, and inherit the labels.
    """
    prefix = ""
    for number in itertools.count(1):
        following = f"again{number}-"
        if not journal.has(f"{following}begun"):
            starved_at = journal.has(f"{prefix}starved") and journal.value(
                f"{prefix}starved", float
            )
            has_calls = budget.calls >= 2 * PROOF_CALLS * budget.max_calls
            if not (starved_at and has_calls and budget.time_limit >= _MORE_TIME * starved_at):
                break
            print("The earlier fits ran out of time, and are made again on the same labels.")
            journal.value(f"{following}begun", lambda: True)
        prefix = following
    return prefix


def _inherited(campaign: Campaign) -> list[Trajectory]:
    """Return the labels of rounds and proofs that were in the folder when this campaign began."""
    journal, folder = campaign.journal, campaign.journal.folder / "data"
    stored = dict(read_added(folder)) if (folder / MANIFEST).exists() else {}
    hottest = HOT_MARGIN * max(start.temperature for start in campaign.survey.starts)
    keys = [
        k for k, label in stored.items() if not k.startswith("seed") and is_sound(label, hottest)
    ]
    own = journal.has(campaign.name("round1 count"))  # An earlier release kept no list.
    keys = journal.value(campaign.name("inherited"), lambda: [] if own else sorted(keys))
    return [stored[key] for key in keys if key in stored]
