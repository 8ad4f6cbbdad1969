"""Fit: a model of all the labels so far."""

from dataclasses import replace

import numpy as np
import torch

from ipi_symplectic.learning import planning
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.folder import UNFINISHED
from ipi_symplectic.learning.kinds import Purpose
from ipi_symplectic.learning.state import Plan
from ipi_symplectic.learning.task import HOT_MARGIN, Task
from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.storage import ModelFile, as_networks, write_model
from ipi_symplectic.models.interface import StateRange
from ipi_symplectic.step import Ring
from ipi_symplectic.training.calibration import default_cutoff
from ipi_symplectic.training.charges import charges_for
from ipi_symplectic.training.hardware import ProcessGroup
from ipi_symplectic.training.levels import level_basins
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import Fit
from ipi_symplectic.training.stepping import score

#: Under a time limit, the share of the time that is left which a fit may take.
_TIME_SHARES = dict.fromkeys(Purpose, 0.4) | {Purpose.ROUGH: 0.1, Purpose.FINISH: 0.15}
#: A fit is starved if its time ended before this share of its steps.
_STARVED = 0.8
#: A model knows the virial if this share of its labels has one; the others spoil nothing.
_ENOUGH_VIRIALS = 0.25
#: Beside new structures, the weight of the labels that the model of ``--from`` has learned already.
_REMINDER = 0.25
_SPACING = 0.11
#: Each larger network has this factor on the cut-off, and the second is this much wider too.
_CUTOFF_GROWTH, _WIDTH_GROWTH = 1.13, 32
#: After a thorough fit, the weights learn at this share of the usual rate, and keep its gain.
_GENTLE = 0.5


def fit_round(context: Context) -> None:
    """Fit the model of the last round, going on from the one before."""
    *before, own = context.attempt.rounds
    earlier = context.model(before[-1].model) if before else _inherited(context)
    if len(before) == 1 and earlier and _inherited(context) is None:
        # The rough network's ranges and scales come from too few states to be kept.
        own.plan, earlier = _after_rough_fit(context, own.plan, earlier), None
    purpose = (Purpose.ROUGH, Purpose.MAIN, Purpose.FURTHER)[min(len(before), 2)]
    if purpose is Purpose.MAIN and context.effort < 1:
        purpose = Purpose.FURTHER
    if own.plan.thorough and not before[-1].plan.thorough:
        purpose = Purpose.THOROUGH
    if before and own.plan.size != before[-1].plan.size:
        alike = [each.model for each in before if each.plan.size == own.plan.size]
        if not alike:
            assert earlier is not None
            own.model = _fit_larger(context, own.plan, earlier.networks.architecture)
            return
        earlier = context.model(alike[-1])
    own.model = fit(context, purpose, own.plan, earlier)


def _fit_larger(context: Context, plan: Plan, smaller: Architecture) -> str:
    """The cut-off grows first. It took aluminium's error from 1.7 to 0.45 %, and width did not."""
    cutoff = round(_CUTOFF_GROWTH * smaller.cutoff, 1)
    width = smaller.width + (_WIDTH_GROWTH if plan.size > 1 else 0)
    context.say(
        f"A larger network is fitted, with a cut-off of {cutoff:g} Å and a width of {width}"
    )
    return fit(context, Purpose.THOROUGH, plan, None, cutoff, width)


def _inherited(context: Context) -> ModelFile | None:
    """Return the model of ``--from``, unless charges come or go, which changes its task."""
    model = context.task.model
    return model if model and bool(model.info.charges) == bool(context.survey.charges) else None


def _after_rough_fit(context: Context, plan: Plan, rough: ModelFile) -> Plan:
    unseen, stepper = context.labels()[len(context.labels(rough=True)) :], context.stepper(rough)
    errors = [score(stepper, label).error for label in unseen if label.serves(rough.info.timestep)]
    error = min(float(np.median(errors or [1])), 1)
    context.say(f"The rough model's Δp error is {error:.1%}")
    return planning.after_rough_fit(plan, error / context.options.max_error)


def fit(
    context: Context,
    purpose: Purpose,
    plan: Plan,
    earlier: ModelFile | None,
    cutoff: float | None = None,
    width: int | None = None,
) -> str:
    """Write a model, and return the name of its file. A new one may be given its shape."""
    task, budget = context.task, context.labeller.budget
    budget.check()
    settings = context.kind.settings(purpose, plan, new=earlier is None)
    # The weights of --from learn no faster than in a later round, and so keep what they know.
    is_inherited = earlier is not None and _inherited(context) is not None
    fastest = context.kind.fits[Purpose.FURTHER].rate if is_inherited else settings.rate
    gentle = _GENTLE if plan.thorough and purpose is Purpose.FURTHER else 1.0
    settings = replace(
        settings,
        steps=tuple(context.effort * steps for steps in settings.steps),  # type: ignore[arg-type]
        rate=min(gentle * settings.rate, fastest),
        seconds=_TIME_SHARES[purpose] * budget.seconds,
        seed=int(context.rng("fit").integers(2**31)),
    )
    timestep = task.timestep or round(plan.substeps * context.survey.small_step, 9)
    data = [t for t in context.labels(rough=purpose is Purpose.ROUGH) if t.serves(timestep)]
    cutoff = earlier.networks.architecture.cutoff if earlier else cutoff or default_cutoff(data)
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
        width=width,
        corrector=None if context.kind.explicit else "gradient",
    )
    torch.manual_seed(context.options.seed)
    running = Fit(pairs, task.masses, shape, earlier and as_networks(earlier.stored()))
    group = ProcessGroup(rank=0, size=1, device=context.device, quiet=True)
    path = context.folder.path / UNFINISHED / f"{context.name}-{cutoff:g}.checkpoint"
    running.run(settings, group, checkpoint := running.checkpoint(path, {}, group))
    if purpose not in (Purpose.ROUGH, Purpose.FINISH):
        level_basins(running.model.networks, pairs)
    if purpose is not Purpose.FINISH and checkpoint.share_done < _STARVED:
        context.attempt.starved_at = context.options.time_limit

    info, name = running.model.info, f"models/{context.name}.safetensors"
    virials = np.mean([trajectory.impulse is not None for trajectory in data])
    states = _union(task.kept_range, _with_beads(info.states, task))
    info = replace(info, has_impulse=bool(virials > _ENOUGH_VIRIALS), states=states)
    write_model(context.folder.path / name, replace(running.model, info=info))
    return name


def _with_beads(states: StateRange | None, task: Task) -> StateRange | None:
    """The labels of beads are hotter than any run, so they do not tell its temperatures."""
    if states is None or task.beads == 1:
        return states
    kelvins = [start.temperature for start in task.starts]
    ring, earlier = Ring(task.beads, min(kelvins)), task.kept_range and task.kept_range.ring
    if earlier and earlier.beads >= ring.beads and earlier.temperature < ring.temperature:
        ring = Ring(ring.beads, earlier.temperature)
    return replace(states, temperature=(min(kelvins), HOT_MARGIN * max(kelvins)), ring=ring)


def _union(old: StateRange | None, new: StateRange | None) -> StateRange | None:
    if not old or not new:
        return new

    def span(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
        return min(first[0], second[0]), max(first[1], second[1])

    names = sorted(old.closest | new.closest)
    closest = {n: min(s.closest[n] for s in (old, new) if n in s.closest) for n in names}
    volume = old.volume and new.volume and span(old.volume, new.volume)
    return StateRange(span(old.temperature, new.temperature), volume, closest, new.ring)
