"""Fit: a model of all the labels so far, kept in the folder so that it is fitted once."""

import contextlib
import copy
import dataclasses
from collections.abc import Sequence

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.errors import ModelError
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.kind import FitJob, Purpose
from ipi_symplectic.learning.planning import Plan
from ipi_symplectic.models.builtin.storage import ModelFile, read_model, write_model
from ipi_symplectic.models.interface import StateRange
from ipi_symplectic.training.descent import Checkpoint
from ipi_symplectic.training.distributed import ProcessGroup

#: Under a time limit, the share of the time that is left which a fit may take.
_TIME_SHARES = {Purpose.ROUGH: 0.1, Purpose.MAIN: 0.4, Purpose.FURTHER: 0.4, Purpose.FINISH: 0.15}
#: A fit is starved if its time ended before this share of its steps.
_STARVED = 0.8
#: A model knows the virial if this share of its labels has one; the others spoil nothing.
_ENOUGH_VIRIALS = 0.25
#: Beside new structures, the weight of the labels that the model of ``--from`` has learned already.
_REMINDER = 0.25


def fit(
    campaign: Campaign,
    name: str,
    purpose: Purpose,
    plan: Plan,
    earlier: ModelFile | None,
    data: Sequence[Trajectory],
) -> ModelFile:
    """Return the model of this name: read it, go on with its fit, or begin that."""
    task, budget = campaign.task, campaign.labeller.budget
    name = campaign.name(name)
    path = campaign.journal.folder / "models" / f"{name}.safetensors"
    budget.check()
    with contextlib.suppress(ModelError):
        return read_model(path)
    timestep = task.timestep or round(plan.substeps * campaign.survey.small_step, 9)
    job = FitJob(
        *(purpose, plan, copy.deepcopy(earlier)),
        data=[trajectory for trajectory in data if trajectory.serves(timestep)],
        timestep=timestep,
        masses=task.masses,
        fine_tuning=task.model is not None,
        seconds=_TIME_SHARES[purpose] * budget.seconds,
        seed=int(campaign.rng(name, "fit").integers(2**31)),
        checkpoint=path.with_suffix(".checkpoint"),
        group=ProcessGroup(0, 1, campaign.device, quiet=True),
        weights=dict.fromkeys(task.learned, _REMINDER) if task.structures else {},
    )
    torch.manual_seed(campaign.options.seed)
    model = campaign.kind.fit(job)
    virials = np.mean([trajectory.impulse is not None for trajectory in job.data])
    states = _union(task.model.info.states if task.model else None, model.info.states)
    info = dataclasses.replace(
        model.info, has_impulse=bool(virials > _ENOUGH_VIRIALS), states=states
    )
    starved = purpose is not Purpose.FINISH and Checkpoint.share_done(job.checkpoint) < _STARVED
    if starved:
        campaign.journal.value(f"{campaign.attempt}starved", lambda: min(budget.time_limit, 1e9))
    write_model(path, ModelFile(model.networks, info, {"starved": starved}))
    job.checkpoint.unlink(missing_ok=True)
    return read_model(path)


def _union(old: StateRange | None, new: StateRange | None) -> StateRange | None:
    if not old or not new:
        return new

    def span(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
        return min(first[0], second[0]), max(first[1], second[1])

    names = sorted(old.closest | new.closest)
    closest = {n: min(s.closest[n] for s in (old, new) if n in s.closest) for n in names}
    volume = old.volume and new.volume and span(old.volume, new.volume)
    return StateRange(span(old.temperature, new.temperature), volume, closest)
