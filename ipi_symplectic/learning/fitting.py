"""Fit: a model of all the labels so far."""

from dataclasses import replace

import numpy as np
import torch

from ipi_symplectic.learning import planning
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.folder import UNFINISHED
from ipi_symplectic.learning.kinds import Purpose
from ipi_symplectic.learning.state import Plan
from ipi_symplectic.models.builtin.storage import ModelFile, as_networks, write_model
from ipi_symplectic.models.interface import StateRange
from ipi_symplectic.training.calibration import default_cutoff
from ipi_symplectic.training.charges import charges_for
from ipi_symplectic.training.hardware import ProcessGroup
from ipi_symplectic.training.levels import level_basins
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import Fit
from ipi_symplectic.training.stepping import score

#: Under a time limit, the share of the time that is left which a fit may take.
_TIME_SHARES = {Purpose.ROUGH: 0.1, Purpose.MAIN: 0.4, Purpose.FURTHER: 0.4, Purpose.FINISH: 0.15}
#: A fit is starved if its time ended before this share of its steps.
_STARVED = 0.8
#: A model knows the virial if this share of its labels has one; the others spoil nothing.
_ENOUGH_VIRIALS = 0.25
#: Beside new structures, the weight of the labels that the model of ``--from`` has learned already.
_REMINDER = 0.25
_SPACING = 0.11
_LARGE_WIDTH = 96
_LARGE_CUTOFF_FACTOR = 1.13


def fit_round(context: Context) -> None:
    """Fit the model of the last round, going on from the one before."""
    *before, own = context.attempt.rounds
    earlier = context.model(before[-1].model) if before else _inherited(context)
    if len(before) == 1 and earlier and _inherited(context) is None:
        # The rough network's ranges and scales come from too few states to be kept.
        own.plan, earlier = _sized(context, own.plan, earlier), None
    purpose = (Purpose.ROUGH, Purpose.MAIN, Purpose.FURTHER)[min(len(before), 2)]
    if purpose is Purpose.MAIN and context.effort < 1:
        purpose = Purpose.FURTHER
    own.model = fit(context, purpose, own.plan, earlier)


def _inherited(context: Context) -> ModelFile | None:
    """Return the model of ``--from``, unless charges come or go, which changes its task."""
    model = context.task.model
    return model if model and bool(model.info.charges) == bool(context.survey.charges) else None


def _sized(context: Context, plan: Plan, rough: ModelFile) -> Plan:
    unseen, stepper = context.labels()[len(context.labels(rough=True)) :], context.stepper(rough)
    errors = [score(stepper, label).error for label in unseen if label.serves(rough.info.timestep)]
    error = min(float(np.median(errors or [1])), 1)
    plan = planning.after_rough_fit(plan, error / context.options.max_error)
    size = "large" if plan.large else "small"
    context.say(f"The rough model's Δp error is {error:.1%}, so the {size} network is fitted")
    return plan


def fit(context: Context, purpose: Purpose, plan: Plan, earlier: ModelFile | None) -> str:
    """Write a model, and return the name of its file."""
    task, budget = context.task, context.labeller.budget
    budget.check()
    settings = context.kind.settings(purpose, plan, new=earlier is None)
    # The weights of --from learn no faster than in a later round, and so keep what they know.
    fastest = context.kind.fits[Purpose.FURTHER].rate if _inherited(context) else settings.rate
    settings = replace(
        settings,
        steps=tuple(context.effort * steps for steps in settings.steps),  # type: ignore[arg-type]
        rate=min(settings.rate, fastest),
        seconds=_TIME_SHARES[purpose] * budget.seconds,
        seed=int(context.rng("fit").integers(2**31)),
    )
    timestep = task.timestep or round(plan.substeps * context.survey.small_step, 9)
    data = [t for t in context.labels(rough=purpose is Purpose.ROUGH) if t.serves(timestep)]
    if earlier is None:
        cutoff = round((_LARGE_CUTOFF_FACTOR if plan.large else 1) * default_cutoff(data), 1)
    else:
        cutoff = earlier.networks.architecture.cutoff
    # However few the new labels are, they make two thirds of the draws.
    reminder = min(_REMINDER, 0.5 * (len(data) / max(len(task.learned), 1) - 1))
    weights = dict.fromkeys(task.learned, reminder) if task.structures and reminder > 0 else {}
    charges = earlier.info.charges if earlier and earlier.info.timestep == timestep else None
    if not charges and (values := context.survey.charges):
        charges = charges_for(dict(zip(task.masses, values, strict=True)), data, timestep, cutoff)
    pairs = Pairs(data, timestep, tuple(task.masses), cutoff, weights=weights, charges=charges)
    shape = TrainingOptions(
        kind=context.attempt.kind,
        cutoff=cutoff,
        spacing=_SPACING,
        width=_LARGE_WIDTH if plan.large else None,
        corrector=None if context.kind.explicit else "gradient",
    )
    torch.manual_seed(context.options.seed)
    running = Fit(pairs, task.masses, shape, earlier and as_networks(earlier.stored()))
    group = ProcessGroup(rank=0, size=1, device=context.device, quiet=True)
    path = context.folder.path / UNFINISHED / f"{context.name}-{cutoff:g}.checkpoint"
    running.run(settings, group, checkpoint := running.checkpoint(path, {}, group))
    if purpose in (Purpose.MAIN, Purpose.FURTHER):
        level_basins(running.model.networks, pairs)
    if purpose is not Purpose.FINISH and checkpoint.share_done < _STARVED:
        context.attempt.starved_at = context.options.time_limit

    info, name = running.model.info, f"models/{context.name}.safetensors"
    virials = np.mean([trajectory.impulse is not None for trajectory in data])
    states = _union(task.kept_range, info.states)
    info = replace(info, has_impulse=bool(virials > _ENOUGH_VIRIALS), states=states)
    write_model(context.folder.path / name, replace(running.model, info=info))
    return name


def _union(old: StateRange | None, new: StateRange | None) -> StateRange | None:
    if not old or not new:
        return new

    def span(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
        return min(first[0], second[0]), max(first[1], second[1])

    names = sorted(old.closest | new.closest)
    closest = {n: min(s.closest[n] for s in (old, new) if n in s.closest) for n in names}
    volume = old.volume and new.volume and span(old.volume, new.volume)
    return StateRange(span(old.temperature, new.temperature), volume, closest)
