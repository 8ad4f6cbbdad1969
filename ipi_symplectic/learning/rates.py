"""What sets rates and populations: a model's error of the energy on barriers and between phases.

At constant energy a model conserves an energy of its own. So where the true one is lower by x·kT,
its own is too high by that much, and it gets there e⁻ˣ times as often as it should.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ipi_symplectic.analysis.rollout import SETTLING_STEPS, frame_of
from ipi_symplectic.analysis.statistics import Estimate, standard_error
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning import excursions
from ipi_symplectic.learning.context import FEWEST_ATOMS, Context
from ipi_symplectic.learning.hops import barrier_tops
from ipi_symplectic.learning.state import Barriers, Phase
from ipi_symplectic.learning.task import HOT_MARGIN, Start
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.training.levels import energy_misses
from ipi_symplectic.units import KB

#: The share of all calls for the true energies, of which each hop takes three.
_CALLS = 0.05
#: The runs may do the work of this many excursions, and give up after one that saw no hop.
_EXCURSIONS = 4
#: The steps at constant energy between two uses of the thermostat.
_STRETCH = 600
#: The scatter of fewer hops or labels gives no error.
_FEWEST_SAMPLES = 8


class _Hop(NamedTuple):
    """The frames before, on top of and after a barrier, (3, 2, n, 3), and its ``Top.opening``."""

    frames: np.ndarray
    opening: float


def measure_barriers(
    context: Context, model: ModelFile, basins: list[Start], number: int, share: float
) -> Barriers | None:
    """Return the errors on the barriers that the model crosses; ``None`` if it crosses too few.

    :param basins: states of the structure of this ``number``, from which the runs start in turn.
    :param share: of the calls and of the work that it may take.
    """
    if not any(each.excursion and each.excursion.hops for each in context.attempt.rounds):
        return None
    start, labeller = basins[0], context.labeller

    def measure() -> dict[str, Any]:
        calls = min(context.allowance(_CALLS), labeller.budget.remaining / 2)
        hops = _hops(context, model, basins, number, share, wanted=int(share * calls / 3))
        frames = np.reshape([hop.frames for hop in hops], (-1, 2, len(start.atoms), 3))
        potential = labeller.energies([start.at(positions).atoms for positions, _ in frames])
        energies = potential + kinetic_energy(frames[:, 1], start.atoms.get_masses())
        return {"energies": energies.reshape(-1, 3), "openings": [hop.opening for hop in hops]}

    found = context.kept(f"barriers-{number}", measure)
    return judge_barriers(found["energies"] / (KB * start.temperature), found["openings"])


def judge_barriers(energies: np.ndarray, openings: np.ndarray) -> Barriers | None:
    """Take the true energies in kT before, on top of and after each hop, (hops, 3), or NaN."""
    known = np.isfinite(energies).all(axis=1)
    if known.sum() < _FEWEST_SAMPLES:
        return None
    (before, top, after), openings = energies[known].T, openings[known]
    tops = top - (before + after) / 2
    # A hop between like basins opens nothing, and says nothing of their populations.
    weights = np.abs(openings) / np.abs(openings).sum()
    changes = np.sign(openings) * (after - before)
    mean = float(weights @ changes)
    return Barriers(
        hops=len(tops),
        rate=Estimate(float(tops.mean()), float(standard_error(tops))),
        population=Estimate(mean, float(np.linalg.norm(weights) * changes.std(ddof=1))),
    )


def _hops(
    context: Context, model: ModelFile, basins: list[Start], number: int, share: float, wanted: int
) -> list[_Hop]:
    """Run as hot as the labels are, until there are enough hops or the work is done."""
    budget, atoms = context.labeller.budget, max(len(basins[0].atoms), FEWEST_ATOMS)
    work = context.effort * share * excursions.WORK / (atoms * context.kind.step_cost())
    reserve = (1 - excursions.TIME_SHARE * share) * budget.seconds

    def stretches(copy: int, turn: int) -> list[_Hop]:
        rng, basin = context.rng("hops", number, copy, turn), basins[-1 - copy % len(basins)]
        hot = dataclasses.replace(basin.shuffled(rng), temperature=HOT_MARGIN * basin.temperature)
        run, found = context.run(context.stepper(model), hot, rng), list[_Hop]()
        for _ in range(math.ceil(work / excursions.RUNS / _STRETCH)):
            run.settle(2 * SETTLING_STEPS, rng)
            states = [state for state, _ in run.steps(_STRETCH)][:: excursions.STRIDE]
            if run.failure or len(found) * excursions.RUNS >= wanted or budget.seconds < reserve:
                break
            path = np.array([state.positions for state in states])
            for top in barrier_tops(hot.atoms.numbers, path, states[0].cell):
                frames = [frame_of(states[k]) for k in (top.before, top.frame, top.after)]
                found.append(_Hop(np.array(frames), top.opening))
        return found

    hops: list[_Hop] = []
    for turn in range(_EXCURSIONS):
        found = context.in_threads(lambda copy, turn=turn: stretches(copy, turn), excursions.RUNS)  # type: ignore[misc]
        hops += [hop for own in found for hop in own]
        if not hops or len(hops) >= wanted:
            break
    return hops[:wanted]


def measure_phases(
    model: ModelFile, starts: Sequence[Start], labels: Sequence[Sequence[Trajectory]]
) -> list[Phase]:
    """Compare each structure with the first that has its elements in the same proportions.

    :param labels: fresh ones of each structure.
    """
    phases: list[Phase] = []
    firsts: dict[str, tuple[int, Estimate]] = {}
    for k, (start, own) in enumerate(zip(starts, labels, strict=True), start=1):
        known = [label for label in own if label.energy is not None]
        if len(known) < _FEWEST_SAMPLES:
            continue
        misses = energy_misses(model, known) / len(start.atoms)
        miss = Estimate(float(misses.mean()), float(standard_error(misses)))
        first, other = firsts.setdefault(
            start.atoms.get_chemical_formula(empirical=True), (k, miss)
        )
        if first != k:
            apart = Estimate(miss.value - other.value, math.hypot(miss.error, other.error))
            name = f"structure {k} against structure {first}"
            phases.append(Phase(name, len(start.atoms), apart.scaled(1 / (KB * start.temperature))))
    return phases
