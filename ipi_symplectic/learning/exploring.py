"""Explore: run the model, and choose among its states those that the potential will label."""

import dataclasses
import itertools
import math
from typing import NamedTuple

import numpy as np

from ipi_symplectic.analysis.rollout import SETTLING_STEPS
from ipi_symplectic.data.labelling import Order
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.collisions import with_encounters
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.kinds import EXPLORING
from ipi_symplectic.learning.task import HOT_MARGIN, Start
from ipi_symplectic.mechanics.ring import one_bead
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import StepRequest, StepResult

#: Many starts get up to three times as many.
_RUNS = 16
#: The steps between the states that a run offers.
_STRIDE = 5
#: The runs offer this many states for each one that is labelled.
_OFFERED = 1.7
#: This share of the chosen states is the most novel; the others are drawn at random, so that the
#: data still shows what is usual.
_NOVEL_SHARE = 0.3
_MOST_RESTARTS = 5
#: In this many steps with the thermostat, beads spread out from one place.
_SPREADING_STEPS = 10
#: For a path integral, this share of the labels is of beads.
_BEAD_SHARE = 0.75
#: The user's structures start at least this many runs for each from the states of a model or data.
_GIVEN_FOR_EACH_OTHER = 2


class _Visit(NamedTuple):
    """A state on a run, and how new it is to the model; infinite if the run failed soon after."""

    start: Start
    state: StepRequest
    novelty: float


def _favouring_given(starts: list[Start]) -> list[Start]:
    """Repeat the starts of the user's structures, lest a model's many old states crowd them out."""
    given = [start for start in starts if start.given]
    lacking = _GIVEN_FOR_EACH_OTHER * (len(starts) - len(given)) - len(given)
    return starts + list(itertools.islice(itertools.cycle(given), max(lacking, 0)))


def starts_of_round(
    context: Context, basins: list[list[Start]], reached: list[Start], rng: np.random.Generator
) -> list[Start]:
    """Return structures to explore from; a third of them are hotter than any run will be.

    :param basins: for each of the hottest structures, the states that may stand in for it.
    :param reached: states from the long runs of a failed proof. A material may change slowly, as
        when its ions begin to hop, and short runs from its first structure never see that.
    """
    usual, hot = _favouring_given(context.starts), _favouring_given(context.hottest)
    usual = [usual[k] for k in rng.permutation(len(usual))]
    hot = [dataclasses.replace(start, temperature=HOT_MARGIN * start.temperature) for start in hot]
    starts = []
    for k in range(int(np.clip(3 * len(usual) // 2, _RUNS, 3 * _RUNS))):
        among, turn = (usual, k - k // 3) if k % 3 < 2 else (hot, k // 3)
        start = among[turn % len(among)]
        for hottest, own in zip(context.hottest, basins, strict=True):
            if start.atoms is hottest.atoms:
                start = dataclasses.replace(start, atoms=own[-1 - k % len(own)].atoms)
        starts.append(start.variant(turn // len(among), rng))
    for turn, k in enumerate(k for k in range(len(starts)) if reached and k % 4):
        start = reached[turn % len(reached)]
        starts[k] = Start(start.atoms, HOT_MARGIN * start.temperature)
    return starts


def explore(
    context: Context,
    model: ModelFile,
    starts: list[Start],
    count: int,
    schedule: Schedule,
    stream: int = 0,
    classical: bool = False,
) -> list[Order]:
    """Return ``count`` labels to make, from the states that the model visits from these starts.

    :param classical: whether those are of classical atoms even if the task has beads.
    """
    starts = starts[: max(count, 3)]
    offered = math.ceil(_OFFERED * count / len(starts))

    def run(k: int) -> list[_Visit]:
        return _visits(context, model, starts[k], offered, context.rng("explore", stream, k))

    visits = [visit for own in context.in_threads(run, len(starts)) for visit in own]
    novelties = np.array([visit.novelty for visit in visits])
    chosen = [visits[k] for k in choose(novelties, count, context.rng("choose", stream))]
    if context.task.beads > 1 and not classical:
        chosen = _beads_of(context, model, chosen, stream)
    return [
        Order(start.at(state.positions).atoms, start.temperature, schedule, state.momenta)
        for start, state, _ in chosen
    ]


def explore_with_encounters(
    context: Context, model: ModelFile, starts: list[Start], count: int, schedule: Schedule
) -> list[Order]:
    """Return labels to learn from. Those of beads get no hard encounters, and need none."""
    of_beads = round(_BEAD_SHARE * count) if context.task.beads > 1 else 0
    classical = explore(context, model, starts, count - of_beads, schedule, classical=True)
    found = with_encounters(classical, context.rng("collisions"))
    return found + (explore(context, model, starts, of_beads, schedule, 1) if of_beads else [])


def _beads_of(
    context: Context, model: ModelFile, visits: list[_Visit], stream: int
) -> list[_Visit]:
    """Let every other state spread into a ring polymer, and return two beads of each.

    One is the strangest to the model. A bead is labelled as a classical state, at that cost.
    """

    def spread(k: int) -> list[_Visit]:
        (start, state, novelty), rng = visits[2 * k], context.rng("beads", stream, k)
        run = context.run(context.stepper(model), start.at(state.positions), rng)
        run = dataclasses.replace(run, daring=True).with_beads(context.task.beads, rng)
        steps = list(run.steps(_SPREADING_STEPS, rng))
        strangest = steps[-1][1].bead_and_atom[0] if steps else 0
        beads = ((strangest + run.state.beads // 2) % run.state.beads, strangest)
        return [_Visit(start, one_bead(run.last_sound, bead), novelty) for bead in beads]

    pairs = context.in_threads(spread, math.ceil(len(visits) / 2))
    return [visit for pair in pairs for visit in pair][: len(visits)]


def choose(novelties: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return which states to label: the most novel, and others at random."""
    order, novel = np.argsort(-novelties, kind="stable"), round(_NOVEL_SHARE * count)
    return np.concatenate([order[:novel], rng.permutation(order[novel:])[: count - novel]])


def _visits(
    context: Context, model: ModelFile, start: Start, count: int, rng: np.random.Generator
) -> list[_Visit]:
    """Run until there are ``count`` states. A run that goes wrong starts again."""
    stepper, failed = context.stepper(model), list[_Visit]()
    met: list[tuple[StepRequest, StepResult]] = []
    while len(failed) < _MOST_RESTARTS and (left := count - len(met) - len(failed)) > 0:
        run = context.run(stepper, start, rng)
        run.state = dataclasses.replace(run.state, settings=EXPLORING)
        run.settle(SETTLING_STEPS, rng)
        met += itertools.islice(run.steps(_STRIDE * (left - 1) + 1, rng), 0, None, _STRIDE)
        if run.failure:
            failed.append(_Visit(start, run.last_sound, math.inf))
    # Each temperature and structure has its own usual gap.
    usual = max(float(np.median([result.gap for _, result in met] or [0])), 1e-12)
    return [_Visit(start, state, result.gap / usual) for state, result in met] + failed
