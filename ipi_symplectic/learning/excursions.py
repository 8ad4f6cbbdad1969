"""Explore for long: hot runs that find other basins, and the tops of the barriers between them.

A run is heated in bursts, and cooled to the user's highest temperature after each. A burst counts
only if it has left the atoms in a basin whose true energy is within reach of that temperature.
One that melted the crystal or broke the molecule is undone, and the next is less hot.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.environments import Environments, Strangest, most_varied
from ipi_symplectic.learning.hops import barrier_tops
from ipi_symplectic.learning.labelling import Label
from ipi_symplectic.learning.survey import HOT_MARGIN
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import StepRequest
from ipi_symplectic.units import KB

#: The factors on the user's highest temperature, in the order in which they are tried. At the
#: first, a barrier of 10 kT is crossed 28 times as often.
_HEATS = (1.5, 1.3, HOT_MARGIN, 1.0)
_RUNS = 2
_FEWEST_BURSTS = 3
_MOST_BURSTS = 8
#: The share of all calls for the true energies, of which each burst takes one.
_CALLS = 0.002
#: Atoms times evaluations of a network in one excursion, which take 10 to 20 seconds.
WORK = 2e6
#: Under a time limit, an excursion takes at most this share of the time that is left.
_TIME_SHARE = 0.08
_FEWEST_HOT_STEPS = 100
#: Four time constants of the thermostat.
_COOLING_STEPS = 48
#: Then the kinetic energy is averaged over some vibrations, at constant energy.
_RESTING_STEPS = 48
#: A basin is out of reach if it lies this many kT above the first, beyond the noise.
_HIGHEST_BASIN = 10.0
#: That noise in kT, over the root of the number of atoms. Melting costs about 1 kT for each atom.
_BASIN_NOISE = 2.0
#: The steps between the frames in which hops are looked for.
_STRIDE = 2
#: The frames between those whose novelty is measured.
_NOVELTY_STRIDE = 3
#: Of five such frames in a row, most must be above this. At 1.5 times the temperature of their
#: data, single frames of Al, BaTiO3 and water were above it for 1 to 8 % of the time.
_NOVEL = 4.0
#: One label is spent for this many novel frames, so that a short visit gets few.
_FRAMES_PER_LABEL = 3
_MOST_NOVEL_STATES = 150
#: The most of a round's labels that go to what excursions have found.
_SHARE = 0.65
#: The most for each part. Tops get few, since a liquid such as water has hops all the time.
_SHARES = {"novel": 0.45, "tops": 0.25}
#: Only this many tops are kept, those in the calmest surroundings.
_MOST_TOPS = 20
#: The frames around a top from which labels start, the most useful first.
_AROUND_TOP = (-1, 0, -2, 1)


@dataclass(frozen=True, eq=False)
class Excursion:
    """What the long runs from one structure have found. Frames are (count, 2, n, 3).

    :param novel: frames that are unlike the data, the most varied first.
    :param tops: frames at and around the tops of barriers.
    :param ends: the cooled frame after each burst that counted.
    :param bursts: the length in ps and the temperature in K of each of those, (count, 2).
    :param new_basin: whether a run stayed unlike the data even when it had cooled.
    """

    start: Start
    novel: np.ndarray
    tops: np.ndarray
    ends: np.ndarray
    bursts: np.ndarray
    new_basin: np.ndarray

    def basins(self) -> list[Start]:
        """Return the states in which the bursts ended."""
        return [self.start.at(positions) for positions, _ in self.ends]


def excursions(
    campaign: Campaign,
    name: str,
    model: ModelFile,
    data: Sequence[Trajectory],
    basins: list[list[Start]],
) -> list[Excursion]:
    """Explore each of the hottest structures, with a model that was fitted to ``data``.

    :param basins: the states of each that are known, from the last of which the runs go on.
    """
    starts = campaign.survey.hottest
    environments = functools.cache(lambda: Environments(data))

    def explore(k: int) -> dict[str, Any]:
        runs = [
            _HotRun(
                campaign,
                model,
                starts[k],
                basins[k][-1 - n % len(basins[k])],
                campaign.rng(name, k, n),
            )
            for n in range(_RUNS)
        ]
        return _findings(campaign, runs, environments(), share=1 / len(starts))

    return [
        Excursion(start, **campaign.journal.arrays(f"{name}-{k}", functools.partial(explore, k)))
        for k, start in enumerate(starts)
    ]


def labels_of(found: list[Excursion], count: int, schedule: Schedule) -> list[Label]:
    """Return the part of a round's ``count`` labels that goes to what the excursions found."""
    labels: list[Label] = []
    for part, share in _SHARES.items():
        ranked = [(k, e.start, frame) for e in found for k, frame in enumerate(getattr(e, part))]
        room = int(min(share * count, _SHARE * count - len(labels)))
        for _, start, (q, p) in sorted(ranked, key=lambda row: row[0])[:room]:
            kelvin = HOT_MARGIN * start.temperature
            own = np.mean(p**2 / start.atoms.get_masses()[:, None]) / KB
            labels.append(Label(start.at(q).atoms, kelvin, schedule, p * math.sqrt(kelvin / own)))
    return labels


class _HotRun:
    """A chain of bursts, each of which starts where the last that counted ended.

    :param start: whose basin all others are compared with.
    :param onward: the state from which the first hot burst starts.
    """

    def __init__(
        self,
        campaign: Campaign,
        model: ModelFile,
        start: Start,
        onward: Start,
        rng: np.random.Generator,
    ) -> None:
        self.start, self._rng, self._budget = start, rng, campaign.labeller.budget
        self._stepper = campaign.stepper(model)
        state = Rollout.thermal(self._stepper, start.atoms, start.temperature, rng).state
        self._state = dataclasses.replace(state, settings=campaign.kind.exploring_settings)
        self._onward, self._heats, self._first_basin = onward, list(_HEATS), math.nan
        #: The states of the last burst; none if it failed.
        self.states: list[StepRequest] = []
        #: The length in ps and the temperature in K of its hot part.
        self.burst = (0.0, 0.0)

    def heat_and_cool(self, steps: int, seconds: float) -> None:
        """Take a burst. The first has no hot part, and only measures the first basin."""
        kelvin, reserve = self.start.temperature, self._budget.seconds - seconds
        run = Rollout(self._stepper, self._state, self._heats[0] * kelvin, daring=True)
        self.states = []
        for state, _ in run.steps(0 if math.isnan(self._first_basin) else steps, self._rng):
            self._budget.check()
            self.states.append(state)
            if self._budget.seconds < reserve:
                break
        self.burst = (len(self.states) * self._state.timestep / 1000, run.temperature)
        run.temperature = kelvin
        self.states += [state for state, _ in run.steps(_COOLING_STEPS, self._rng)]
        self.states += [state for state, _ in run.steps(_RESTING_STEPS)]
        if run.failure:
            self.states = []

    def counts(self, potential: float) -> bool:
        """Keep or undo the last burst, given the true potential energy of its end in eV or NaN."""
        basin, masses = math.nan, self._state.masses[:, None]
        if self.states:
            kinetic = [(s.momenta**2 / masses).sum() / 2 for s in self.states[-_RESTING_STEPS:]]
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
    campaign: Campaign, runs: list[_HotRun], environments: Environments, share: float
) -> dict[str, Any]:
    """Take the runs through their bursts, and return the fields of an :class:`Excursion`."""
    labeller, start = campaign.labeller, runs[0].start
    count = int(np.clip(labeller.allowance(_CALLS * share) / _RUNS, _FEWEST_BURSTS, _MOST_BURSTS))
    steps = int(share * WORK / campaign.step_work(len(start.atoms)) / _RUNS / count)
    seconds = _TIME_SHARE * share * labeller.budget.seconds / _RUNS / count
    steps = max(steps - _COOLING_STEPS - _RESTING_STEPS, _FEWEST_HOT_STEPS)
    novel: list[tuple[StepRequest, Strangest]] = []
    tops, ends, bursts, new_basin = [], [], [], False
    for _ in range(count + 1):
        campaign.in_threads(lambda k: runs[k].heat_and_cool(steps, seconds), len(runs))
        whole = [run for run in runs if run.states]
        energies = labeller.energies([start.at(run.states[-1].positions).atoms for run in whole])
        by_run = dict(zip(whole, energies, strict=True))
        for run in runs:
            if not run.counts(by_run.get(run, math.nan)):
                continue
            states = run.states[::_STRIDE]
            for top in barrier_tops(np.array([s.positions for s in states]), states[0].cell):
                tops.append((top.disorder, [states[top.frame + k] for k in _AROUND_TOP]))
            states = states[::_NOVELTY_STRIDE]
            atoms = [environments.strangest(s.numbers, s.cell, s.positions) for s in states]
            lasting = median_filter([atom.novelty for atom in atoms], 5) > _NOVEL
            novel += [(states[k], atoms[k]) for k in np.flatnonzero(lasting)]
            new_basin |= lasting[-_RESTING_STEPS // (_STRIDE * _NOVELTY_STRIDE) :].all()
            ends.append(run.states[-1])
            bursts.append(run.burst)
    wanted = min(len(novel) // _FRAMES_PER_LABEL, _MOST_NOVEL_STATES)
    chosen = [novel[k][0] for k in most_varied([atom for _, atom in novel], wanted)]
    calmest = [around for _, around in sorted(tops, key=lambda top: top[0])[:_MOST_TOPS]]
    frames = {"novel": chosen, "tops": sum(zip(*calmest, strict=True), ()), "ends": ends}
    found = {part: [(s.positions, s.momenta) for s in own] for part, own in frames.items()}
    return found | {"bursts": np.reshape(bursts, (-1, 2)), "new_basin": new_basin}
