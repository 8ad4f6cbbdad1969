"""Measure: a round's model is tested on labels that no fit sees."""

import math
from dataclasses import replace

import numpy as np

from ipi_symplectic.analysis.limits import drift_limit
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning import heating, planning
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.exploring import explore
from ipi_symplectic.learning.state import Measurement
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile

#: The share of all calls that these labels take.
_CALLS = 0.1


def measure_round(context: Context) -> None:
    """Find the error and the drift of the last round's model, each at the worst start."""
    own, kind = context.attempt.rounds[-1], context.kind
    model = context.model(own.model)
    stepper, evaluations, errors, drifts = context.stepper(model), [], [], []
    for labels in _held_out(context, model, own.plan.substeps).values():
        scores = context.scores(model, labels)
        evaluations += [each.evaluations for each in scores]
        errors.append(math.sqrt(np.mean([min(each.error, 1) ** 2 for each in scores])))
        at_300_kelvin = [
            heating.estimated_drift(model, stepper, label)
            / drift_limit(label.temperatures().mean(), 1)
            for label in labels
        ]
        drifts.append(float(np.mean(at_300_kelvin)))
    own.measurement = found = Measurement(max(errors), max(drifts), float(np.mean(evaluations)))
    share = found.drift / context.options.max_drift
    context.say(
        f"Round {len(context.attempt.rounds) - 1}: step {model.info.timestep:g} fs, Δp error "
        f"{found.error:.1%}, estimated drift "
        f"{f'{share:.2g} times its limit' if share else 'not known'}, "
        f"{kind.cost_in_words(found.evaluations)}"
    )


def _held_out(context: Context, model: ModelFile, substeps: int) -> dict[Start, list[Trajectory]]:
    """Return the labels, which are made once for all rounds and kinds. Hot ones give the drift."""
    again = context.attempt.again
    longest = substeps if context.task.timestep else planning.MOST_SUBSTEPS
    hot = (2 * context.hottest)[: max(2, len(context.hottest))]
    each = context.allowance(_CALLS) // len(hot)
    length = max(2 * longest, min((heating.WINDOW_STEPS + 2) * longest, each - 1))
    # A force's error is a larger share of a cold step, so the coldest state is tested too.
    coldest = min(context.starts, key=lambda start: start.temperature)
    # Labels are grouped by their start's identity, so a copy keeps a bead's from the classical.
    starts, orders = [*hot, replace(coldest) if context.task.beads > 1 else coldest], []
    for k, start in enumerate(starts):
        steps = length if k < len(hot) else min(length, 4 * longest)
        schedule = Schedule(context.survey.small_step, 0, steps, 1)
        # Let go of its springs, a bead would show a drift that no ring polymer has.
        own = [start.shuffled(context.rng(k))]
        orders += explore(context, model, own, 1, schedule, stream=k, classical=k < len(hot))
    labels = context.labeller.label("tests", f"again{again}-test" if again else "test", orders)
    found: dict[Start, list[Trajectory]] = {}
    for start, label in zip(starts, labels, strict=True):
        if label:
            found.setdefault(start, []).append(label)
    return found
