"""Prove: fresh states of the whole range, and a trial at each structure's highest temperature."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.exploring import explore
from ipi_symplectic.learning.planning import Plan
from ipi_symplectic.learning.task import Start
from ipi_symplectic.learning.trial import FRESH_STATES, Runs, Trial
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.training.stepping import Score, rms_error, score, spread_scores, typical_gap

_MOST_FRESH_RUNS = 8
_TIMED_STEPS = 50
#: The labelled steps on which the model's usual gap is measured.
_LABELLED_STEPS = 100
#: This quantile of their gaps lies within the hardest of up to four structures.
_USUAL_GAP = 0.8


@dataclass(frozen=True, eq=False)
class Proof:
    """All that was measured of one model.

    :param scores: on fresh states at all temperatures.
    :param step_seconds: of one of its steps, and ``call_seconds`` of the potential on those atoms.
    :param verlet_step: in fs, that the potential would take on them.
    """

    scores: list[Score]
    trials: list[Trial]
    step_seconds: float
    call_seconds: float
    verlet_step: float

    @property
    def groups(self) -> list[list[Score]]:
        """The scores over the whole range, and those of each trial."""
        return [group for group in (self.scores, *(t.scores for t in self.trials)) if group]

    @property
    def error(self) -> float:
        """The Δp error of the worst group; NaN if there is none."""
        return max(map(rms_error, self.groups), default=math.nan)

    @property
    def met_novelty(self) -> bool:
        """Whether a run showed that the labels lack states which the material visits."""
        return any(trial.novelty.stayed or trial.novelty.jumped for trial in self.trials)


def prove(
    campaign: Campaign,
    name: str,
    model: ModelFile,
    plan: Plan,
    basins: list[list[Start]],
    data: Sequence[Trajectory],
) -> Proof:
    """Measure a model. ``name`` tells its results in the journal from those of others.

    :param basins: for each structure to prove, the states that are known of it.
    :param data: that the model has learned from.
    """
    step, timestep = campaign.long_step(plan.substeps), model.info.timestep
    seconds, call = campaign.journal.value(f"{name} seconds", lambda: _timing(campaign, model))
    scores, trials = _fresh_scores(campaign, name, model, step), []
    learned = [trajectory for trajectory in data if trajectory.serves(timestep)]
    gaps = [each.gap for each in spread_scores(campaign.stepper(model), learned, _LABELLED_STEPS)]
    usual_gap = max(float(np.quantile(gaps, _USUAL_GAP)), typical_gap(scores) if scores else 0)
    for k, own in enumerate(basins):
        runs = Runs(campaign, f"{name}-{k}", model, step, own, share=1 / (len(basins) - k))
        trials.append(runs.trial(seconds * len(own[0].atoms) / len(basins[0][0].atoms), usual_gap))
    return Proof(scores, trials, seconds, call, campaign.survey.verlet_step)


def _timing(campaign: Campaign, model: ModelFile) -> tuple[float, float]:
    """Time a step and a call of the potential on one structure, and under the same load."""
    start, stepper = campaign.survey.hottest[0], campaign.stepper(model)
    ((_, call),) = campaign.labeller.periods([start.atoms])
    run = Rollout.thermal(stepper, start.atoms, start.temperature, campaign.rng("timing"))
    times = [time.perf_counter() for _ in run.steps(_TIMED_STEPS)]
    return float(np.diff(times).mean()) if len(times) > 1 else call, call


def _fresh_scores(campaign: Campaign, name: str, model: ModelFile, step: Schedule) -> list[Score]:
    survey, labeller, rng = campaign.survey, campaign.labeller, campaign.rng(name)
    affordable = labeller.remaining(1 / 6) // (step.total + 1)
    count = campaign.journal.value(f"{name} count", lambda: max(2, min(affordable, FRESH_STATES)))
    order = rng.permutation(max(len(survey.starts), _MOST_FRESH_RUNS)) % len(survey.starts)
    chosen = [survey.starts[k] for k in order[:_MOST_FRESH_RUNS]]
    starts = [Start(survey.variant(s, k, rng), s.temperature) for k, s in enumerate(chosen)]
    labels = explore(campaign, name, model, starts, count, step)
    found, stepper = labeller.label("tests", name, labels, required=False), campaign.stepper(model)
    return [score(stepper, trajectory) for trajectory in found if trajectory]
