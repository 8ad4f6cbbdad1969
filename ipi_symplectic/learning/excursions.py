"""Excursion: long, hot runs that find other basins, and the tops of the barriers to them.

A run is heated in bursts, and cooled to the user's highest temperature after each. A burst counts
only if it has left the atoms in a basin whose true energy is within reach of that temperature.
One that melted the crystal or broke the molecule is undone, and the next is less hot.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from ipi_symplectic.analysis.rollout import frame_of
from ipi_symplectic.data.dataset import read_arrays
from ipi_symplectic.learning.context import FEWEST_ATOMS, Context
from ipi_symplectic.learning.environments import Environments, Outlier, most_varied
from ipi_symplectic.learning.hops import barrier_tops
from ipi_symplectic.learning.kinds import EXPLORING
from ipi_symplectic.learning.state import Excursion
from ipi_symplectic.learning.task import HOT_MARGIN, Start
from ipi_symplectic.mechanics.run import THERMOSTAT_STEPS
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import StepRequest
from ipi_symplectic.units import KB

#: The factors on the user's highest temperature, in the order in which they are tried. At the
#: first, a barrier of 10 kT is crossed 28 times as often.
_HEATS = (1.5, 1.3, HOT_MARGIN, 1.0)
RUNS = 2
_FEWEST_BURSTS = 3
_MOST_BURSTS = 8
#: The share of all calls for the true energies, of which each burst takes one.
_CALLS = 0.002
#: Atoms times evaluations of a network in one excursion, which take 10 to 20 seconds.
WORK = 2e6
#: Under a time limit, an excursion takes at most this share of the time that is left.
TIME_SHARE = 0.08
#: A burst is cooled for this long, and rests for as long again at constant energy, while its
#: kinetic energy is averaged. Its hot part takes at least as long as both.
_COOLING_STEPS = 4 * THERMOSTAT_STEPS
#: A basin is out of reach if it lies this many kT above the first, beyond the noise.
_HIGHEST_BASIN = 10.0
#: That noise in kT, over the root of the number of atoms. Melting costs about 1 kT for each atom.
_BASIN_NOISE = 2.0
#: The steps between the frames in which hops are looked for.
STRIDE = 2
#: Of this many such frames, one is compared with the labels. Of this many that are unlike them,
#: one is labelled, so that a short visit gets few.
_THINNING = 3
#: Of five frames in a row, most must be this far from the labels. At 1.5 times the temperature of
#: theirs, single frames of Al, BaTiO3 and water were so for 1 to 8 % of the time.
_FAR = 4.0
_MOST_UNUSUAL = 150
#: Only this many tops are kept, those in the calmest surroundings.
_MOST_TOPS = 20
#: The frames around a top from which labels start, the most useful first.
_AROUND_TOP = (-1, 0, -2, 1)


def make_excursion(context: Context) -> None:
    """Run the last round's model from each of the hottest structures, on from its last basins."""
    own, known = context.attempt.rounds[-1], basins(context)
    model, starts = context.model(own.model), context.hottest
    environments = Environments(context.labels(rough=len(context.attempt.rounds) == 1))

    def explore(k: int) -> dict[str, Any]:
        runs = [
            _HotRun(context, model, starts[k], known[k][-1 - n % len(known[k])], context.rng(k, n))
            for n in range(RUNS)
        ]
        return _findings(context, runs, environments, share=1 / len(starts))

    found = [context.kept(f"{k}", functools.partial(explore, k)) for k in range(len(starts))]
    arrays = {f"{part}{k}": each[part] for k, each in enumerate(found) for part in each}
    own.excursion = Excursion(
        frames=context.folder.write_arrays(f"states/{context.name}.npz", arrays),
        new_basin=any(each["new_basin"] for each in found),
        hops=any(len(each["tops"]) for each in found),
        bursts=[burst for each in found for burst in each["bursts"].tolist()],
    )


def found_states(context: Context, name: str, part: str) -> list[tuple[Start, np.ndarray]]:
    """Return each of the hottest structures with its frames from a file, (count, 2, n, 3)."""
    arrays = read_arrays(context.folder.path / name)
    return [(start, arrays[f"{part}{k}"]) for k, start in enumerate(context.hottest)]


def basins(context: Context) -> list[list[Start]]:
    """Return, for each of the hottest structures, the states that excursions last cooled in."""
    latest = [each.excursion for each in context.attempt.rounds if each.excursion][-2:]
    ends = [found_states(context, each.frames, "ends") for each in latest]
    return [
        [start.at(positions) for found in ends for positions, _ in found[k][1]] or [start]
        for k, start in enumerate(context.hottest)
    ]


class _HotRun:
    """A chain of bursts, each of which starts where the last that counted ended.

    :param start: whose basin all others are compared with.
    :param onward: the state from which the first hot burst starts.
    """

    def __init__(
        self,
        context: Context,
        model: ModelFile,
        start: Start,
        onward: Start,
        rng: np.random.Generator,
    ) -> None:
        self.start, self._rng, self._budget = start, rng, context.labeller.budget
        self._run = context.run(context.stepper(model), start, rng)
        self._state = dataclasses.replace(self._run.state, settings=EXPLORING)
        self._onward, self._heats, self._first_basin = onward, list(_HEATS), math.nan
        #: The states of the last burst; none if it failed.
        self.states: list[StepRequest] = []
        #: The length in ps and the temperature in K of its hot part.
        self.burst = (0.0, 0.0)

    def heat_and_cool(self, steps: int, seconds: float) -> None:
        """Take a burst. The first has no hot part, and only measures the first basin."""
        kelvin, reserve = self.start.temperature, self._budget.seconds - seconds
        run = dataclasses.replace(
            self._run, state=self._state, temperature=self._heats[0] * kelvin, daring=True
        )
        self.states = []
        for state, _ in run.steps(0 if math.isnan(self._first_basin) else steps, self._rng):
            self.states.append(state)
            if self._budget.seconds < reserve:
                break
        self.burst = (len(self.states) * self._state.timestep / 1000, run.temperature)
        run.temperature = kelvin
        self.states += [state for state, _ in run.steps(_COOLING_STEPS, self._rng)]
        self.states += [state for state, _ in run.steps(_COOLING_STEPS)]
        if run.failure:
            self.states = []

    def counts(self, potential: float) -> bool:
        """Keep or undo the last burst, given the true potential energy of its end in eV or NaN."""
        basin, masses = math.nan, self._state.masses
        if self.states:
            kinetic = [kinetic_energy(s.momenta, masses) for s in self.states[-_COOLING_STEPS:]]
            kt, modes = KB * self.start.temperature, 1.5 * len(masses)
            # Vibrations hold as much potential as kinetic energy, and what is left is the basin's.
            # A poor model may have any kinetic energy, so no more is allowed than heat can explain.
            vibrations = (2 * np.mean(kinetic) - kinetic[-1]) / kt
            basin = potential / kt - min(vibrations, modes + 3 * math.sqrt(modes))
        if math.isnan(self._first_basin):
            if not math.isnan(basin):
                self._state = dataclasses.replace(
                    self._state, positions=self._onward.atoms.positions
                )
            self._first_basin = basin
            return False
        if basin - self._first_basin < _HIGHEST_BASIN + _BASIN_NOISE * math.sqrt(len(masses)):
            self._state = self.states[-1]
            return True
        self._heats = self._heats[1:] or self._heats
        return False


def _findings(
    context: Context, runs: list[_HotRun], environments: Environments, share: float
) -> dict[str, Any]:
    """Take the runs through their bursts, and return what they found.

    ``unusual`` has frames that are unlike the labels, the most varied first, and ``tops`` those at
    and around the tops of barriers. ``ends`` has the cooled frame after each burst that counted.
    """
    labeller, start = context.labeller, runs[0].start
    count = int(np.clip(context.allowance(_CALLS * share) / RUNS, _FEWEST_BURSTS, _MOST_BURSTS))
    work = max(len(start.atoms), FEWEST_ATOMS) * context.kind.step_cost()
    steps = int(context.effort * share * WORK / work / RUNS / count)
    seconds = TIME_SHARE * share * labeller.budget.seconds / RUNS / count
    steps = max(steps - 2 * _COOLING_STEPS, 2 * _COOLING_STEPS)
    unusual: list[tuple[StepRequest, Outlier]] = []
    tops, ends, bursts, new_basin = [], [], [], False
    for _ in range(count + 1):
        context.in_threads(lambda k: runs[k].heat_and_cool(steps, seconds), len(runs))
        whole = [run for run in runs if run.states]
        energies = labeller.energies([start.at(run.states[-1].positions).atoms for run in whole])
        by_run = dict(zip(whole, energies, strict=True))
        for run in runs:
            if not run.counts(by_run.get(run, math.nan)):
                continue
            states = run.states[::STRIDE]
            path = np.array([state.positions for state in states])
            for top in barrier_tops(start.atoms.numbers, path, states[0].cell):
                tops.append((top.disorder, [states[top.frame + k] for k in _AROUND_TOP]))
            states = states[::_THINNING]
            atoms = [environments.outlier(s.numbers, s.cell, s.positions) for s in states]
            lasting = median_filter([atom.distance for atom in atoms], 5) > _FAR
            unusual += [(states[k], atoms[k]) for k in np.flatnonzero(lasting)]
            new_basin |= lasting[-_COOLING_STEPS // (STRIDE * _THINNING) :].all()
            ends.append(run.states[-1])
            bursts.append(run.burst)
    wanted = min(len(unusual) // _THINNING, _MOST_UNUSUAL)
    chosen = [unusual[k][0] for k in most_varied([atom for _, atom in unusual], wanted)]
    calmest = [around for _, around in sorted(tops, key=lambda top: top[0])[:_MOST_TOPS]]
    frames = {"unusual": chosen, "tops": sum(zip(*calmest, strict=True), ()), "ends": ends}
    found = {part: [*map(frame_of, own)] for part, own in frames.items()}
    return found | {"bursts": np.reshape(bursts, (-1, 2)), "new_basin": new_basin}
