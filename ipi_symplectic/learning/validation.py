"""Validate: measure a round's model on reference trajectories that no fit sees."""

import math

import numpy as np

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning import heating, planning
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.exploring import explore
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.training.stepping import score, spread_scores

#: The share of all calls that these trajectories take.
_CALLS = 0.1
#: The steps that are scored in each of them.
_SCORED_STEPS = 12
#: The labels on which the rough model is scored.
_SCORED_LABELS = 40

HeldOut = list[tuple[Start, Trajectory]]


def usual_error(campaign: Campaign, model: ModelFile, labels: list[Trajectory]) -> float:
    """Return the median error of Δp on the first steps of some labels; 1 if there are none."""
    labels = [label for label in labels if label.serves(model.info.timestep)]
    stepper, stride = campaign.stepper(model), max(1, len(labels) // _SCORED_LABELS)
    errors = [min(score(stepper, label).error, 1) for label in labels[::stride]]
    return float(np.median(errors or [1]))


def held_out(campaign: Campaign, model: ModelFile, plan: planning.Plan) -> HeldOut:
    """Label the trajectories, which serve every round and kind; the hot ones can give the drift."""
    survey, labeller = campaign.survey, campaign.labeller
    longest = plan.substeps if campaign.task.timestep else planning.MOST_SUBSTEPS
    hot = (2 * survey.hottest)[: max(2, len(survey.hottest))]
    name = f"{campaign.attempt}test"
    each = campaign.journal.value(f"{name} calls", lambda: labeller.allowance(_CALLS) // len(hot))
    length = max(2 * longest, min((heating.WINDOW_STEPS + 2) * longest, each - 1))
    # A force's error is a larger share of a cold step, so the coldest state is tested too.
    starts, labels = [*hot, min(survey.starts, key=lambda start: start.temperature)], []
    for k, start in enumerate(starts):
        own = Start(survey.shuffled(start.atoms, campaign.rng("test", k)), start.temperature)
        steps = length if k < len(hot) else min(length, 4 * longest)
        schedule = Schedule(survey.small_step, 0, steps, 1)
        labels += explore(campaign, f"{name}{k}", model, [own], 1, schedule)
    found = zip(starts, labeller.label("tests", name, labels), strict=True)
    return [(start, trajectory) for start, trajectory in found if trajectory]


def validate(
    campaign: Campaign, number: int, plan: planning.Plan, model: ModelFile
) -> planning.Round:
    """Measure a round's model, and print how it did."""
    tests, kind = held_out(campaign, model, plan), campaign.kind
    error, drift, evaluations = campaign.journal.value(
        campaign.name(f"round{number}"), lambda: _measure(campaign, model, tests)
    )
    estimate = f"{drift:.2g} times its limit" if drift else "not known"
    campaign.say(
        f"Round {number}: step {model.info.timestep:g} fs, Δp error {error:.1%}, estimated drift "
        f"{estimate}, {kind.cost_in_words(evaluations)}"
    )
    return planning.Round(
        *(number, plan, error / campaign.options.max_error, drift or planning.AIMED_DRIFT),
        *(kind.step_cost(evaluations), kind.most_substeps(plan.substeps, evaluations)),
    )


def _measure(campaign: Campaign, model: ModelFile, tests: HeldOut) -> tuple[float, float, float]:
    """Return the worst start's error and drift over its limit, and the evaluations per step."""
    stepper, evaluations = campaign.stepper(model), []
    found: dict[Start, list[tuple[float, float]]] = {}
    for start, trajectory in tests:
        scores = spread_scores(stepper, [trajectory], _SCORED_STEPS)
        evaluations += [each.evaluations for each in scores]
        squared = float(np.mean([min(each.error, 1) ** 2 for each in scores]))
        limit = campaign.options.drift_limit(trajectory.temperatures().mean())
        drift = campaign.kind.estimated_drift(model, stepper, trajectory) / limit
        found.setdefault(start, []).append((squared, drift))
    squared, drift = np.max([np.mean(own, axis=0) for own in found.values()], axis=0)
    return math.sqrt(squared), drift, float(np.mean(evaluations))
