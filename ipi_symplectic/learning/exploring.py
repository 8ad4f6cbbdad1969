"""Explore: run the model, and choose among its states those that the potential will label."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ipi_symplectic.analysis.rollout import SETTLING_STEPS, Rollout
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.labelling import Label
from ipi_symplectic.learning.survey import HOT_MARGIN, Survey
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import StepRequest

_FEWEST_RUNS = 16
_MOST_RUNS = 48
#: The steps between the states that a run offers.
_STRIDE = 5
#: The runs offer this many states for each one that is labelled.
_OFFERED = 1.7
#: This share of the chosen states is the most novel; the others are drawn at random, so that the
#: data still shows what is usual.
_NOVEL_SHARE = 0.3
_MOST_RESTARTS = 5
#: The user's structures start at least this many runs for each from the states of a model or data.
_GIVEN_FOR_EACH_OTHER = 2


class _Visit(NamedTuple):
    """A state on a run, and how new it is to the model; infinite if the run failed soon after."""

    state: StepRequest
    novelty: float


def favouring_given(survey: Survey) -> Survey:
    """Repeat the starts of the user's structures, lest a model's many old states crowd them out."""

    def favoured(starts: list[Start]) -> list[Start]:
        given = [start for start in starts if start.given]
        lacking = _GIVEN_FOR_EACH_OTHER * (len(starts) - len(given)) - len(given)
        return starts + list(itertools.islice(itertools.cycle(given), max(lacking, 0)))

    usual, hottest = favoured(survey.starts), favoured(survey.hottest)
    return dataclasses.replace(survey, starts=usual, hottest=hottest)


def starts_of_round(
    survey: Survey, basins: list[list[Start]], reached: list[Start], rng: np.random.Generator
) -> list[Start]:
    """Return structures to explore from; a third of them are hotter than any run will be.

    :param basins: for each of the hottest structures, the states that may stand in for it.
    :param reached: states from the long runs of a failed proof. A material may change slowly, as
        when its ions begin to hop, and short runs from its first structure never see that.
    """
    hot = [dataclasses.replace(s, temperature=HOT_MARGIN * s.temperature) for s in survey.hottest]
    usual = [survey.starts[k] for k in rng.permutation(len(survey.starts))]
    starts = []
    for k in range(int(np.clip(3 * len(usual) // 2, _FEWEST_RUNS, _MOST_RUNS))):
        among, turn = (usual, k - k // 3) if k % 3 < 2 else (hot, k // 3)
        start = among[turn % len(among)]
        for hottest, own in zip(survey.hottest[: len(basins)], basins, strict=True):
            if start.atoms is hottest.atoms:
                start = dataclasses.replace(start, atoms=own[-1 - k % len(own)].atoms)
        starts.append(Start(survey.variant(start, turn // len(among), rng), start.temperature))
    for turn, k in enumerate(k for k in range(len(starts)) if reached and k % 4):
        start = reached[turn % len(reached)]
        starts[k] = Start(start.atoms, HOT_MARGIN * start.temperature)
    return starts


def explore(
    campaign: Campaign,
    name: str,
    model: ModelFile,
    starts: list[Start],
    count: int,
    schedule: Schedule,
) -> list[Label]:
    """Return ``count`` labels to run, from the states that the model visits from these starts."""
    starts = starts[: max(count, 3)]
    offered = math.ceil(_OFFERED * count / len(starts))

    def run(k: int) -> list[_Visit]:
        return _relative(_visits(campaign, model, starts[k], offered, campaign.rng(name, k)))

    def run_and_choose() -> dict[str, Any]:
        runs = campaign.in_threads(run, len(starts))
        visits = [(k, visit) for k, own in enumerate(runs) for visit in own]
        novelties = np.array([visit.novelty for _, visit in visits])
        chosen = [visits[k] for k in choose(novelties, count, campaign.rng(name))]
        frames = [np.stack([visit.state.positions, visit.state.momenta]) for _, visit in chosen]
        return {"walks": [k for k, _ in chosen], "frames": np.concatenate(frames, axis=1)}

    found = campaign.journal.arrays(name, run_and_choose)
    origins = [starts[k] for k in found["walks"]]
    frames = np.split(found["frames"], np.cumsum([len(s.atoms) for s in origins])[:-1], axis=1)
    return [
        Label(start.at(q).atoms, start.temperature, schedule, p)
        for start, (q, p) in zip(origins, frames, strict=True)
    ]


def choose(novelties: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return which states to label: the most novel, and others at random."""
    order, novel = np.argsort(-novelties, kind="stable"), round(_NOVEL_SHARE * count)
    return np.concatenate([order[:novel], rng.permutation(order[novel:])[: count - novel]])


def _visits(
    campaign: Campaign, model: ModelFile, start: Start, count: int, rng: np.random.Generator
) -> list[_Visit]:
    """Run until there are ``count`` states. A run that goes wrong starts again."""
    stepper, visits = campaign.stepper(model), []
    for _ in range(_MOST_RESTARTS):
        run = Rollout.thermal(stepper, start.atoms, start.temperature, rng)
        run.state = dataclasses.replace(run.state, settings=campaign.kind.exploring_settings)
        recent = [run.state]
        for k, (state, result) in enumerate(run.steps(SETTLING_STEPS + _STRIDE * count, rng)):
            campaign.labeller.budget.check()
            recent = [*recent[-2:], state]
            if k >= SETTLING_STEPS and k % _STRIDE == 0:
                visits.append(_Visit(state, result.gap))
            if len(visits) >= count:
                return visits
        visits.append(_Visit(recent[0], math.inf))
    return visits


def _relative(visits: list[_Visit]) -> list[_Visit]:
    """Each temperature and structure has its own usual gap, so novelty is measured against that."""
    gaps = [visit.novelty for visit in visits if visit.novelty < math.inf]
    usual = max(float(np.median(gaps)), 1e-12) if gaps else 1.0
    return [_Visit(visit.state, visit.novelty / usual) for visit in visits]
