"""Survey: a first look at the material, and the first data."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.protocol import STEPS_PER_PERIOD, VERLET_STEPS_PER_PERIOD, deformed
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.collisions import with_collisions
from ipi_symplectic.learning.journal import Journal
from ipi_symplectic.learning.labelling import Label, Labeller
from ipi_symplectic.learning.task import HUGE_ATOMS, Start, Task
from ipi_symplectic.mechanics.thermal import thermal_momenta
from ipi_symplectic.units import KB

#: Data is this much hotter than the hottest run, for the rare collisions of a long one.
HOT_MARGIN = 1.15
STRAIN = 0.015
#: Small steps are one of these times a power of ten, so that long ones are round numbers too.
_ROUND_STEPS = np.array([1, 1.2, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10])
#: With no stiff motion, as in a gas or among far molecules, the period is taken as this in fs.
_LONGEST_PERIOD = 1000.0
#: The drift loss needs this many frames in a long step.
FEWEST_FRAMES = 3
#: Two elements can be alloyed only if their radii differ by less than this factor.
_LIKE_RADII = 1.25
#: They are if a shuffle costs less than this many kT for each atom that changes. A random alloy
#: pays only for lost relaxation, and a compound such as GaAs some tenths of an eV.
_SHUFFLE_COST = 2.0
#: Smaller atoms, in Å, form molecules, which a shuffle would turn into nonsense for the potential.
_SMALLEST_RADIUS = 1.0
_WARM_UP_STEPS = 70
_FIRST_WARM_UP_STEPS = 30
_FIRST_DATA_STEPS = 60
_FEWEST_FIRST_LABELS = 4
_MOST_FIRST_LABELS = 12
_COLLIDING_LABELS = 6
#: The share of the atoms in those labels that start in hard collisions.
_COLLIDING = 0.1


@dataclass(frozen=True, eq=False)
class Survey:
    """What the first calls have shown. Times are in fs.

    :param small_step: of the reference trajectories; every long step is a multiple of it.
    :param verlet_step: that the speed is set against. It suits the first structure as it was
        given, whose period is longer than a hot state's, and so flatters us less.
    :param alloyed: groups of elements whose atoms may take one another's places.
    :param starts: and ``hottest`` are those of the task, with thermal positions.
    """

    period: float
    small_step: float
    verlet_step: float
    alloyed: list[list[int]]
    starts: list[Start]
    hottest: list[Start]

    def summary(self) -> str:
        """Return what was found, in words."""
        text = f"The fastest period is {self.period:.3g} fs, so labels take steps of "
        text += f"{self.small_step:.3g} fs"
        for group in self.alloyed:
            names = ", ".join(chemical_symbols[z] for z in group)
            text += f"; {names} are alloyed, so other arrangements of them are learned too"
        return text

    def variant(self, start: Start, count: int, rng: np.random.Generator) -> Atoms:
        """Return a structure at the next of its volumes, strained, and shuffled if an alloy."""
        volume = start.volumes[count % len(start.volumes)]
        return self.shuffled(deformed(start.atoms, volume, STRAIN, rng), rng)

    def shuffled(self, atoms: Atoms, rng: np.random.Generator) -> Atoms:
        """Return a copy with a new arrangement of the alloyed elements."""
        return _shuffled(atoms, self.alloyed, rng)


def take_survey(task: Task, labeller: Labeller, journal: Journal) -> Survey:
    """Measure the material, as given and after a short warm-up at its hottest."""
    given = [start.atoms for start in task.hottest]
    periods = journal.value("periods", lambda: labeller.periods(given, required=True))
    period = _shortest(periods)
    if max(map(len, given)) > HUGE_ATOMS:
        seconds = max(seconds for _, seconds in periods)
        hours = seconds * labeller.budget.max_calls / 3600
        print(f"A call takes {seconds:.2g} s, so all take up to {hours:.2g} h in turn.", flush=True)
    steps = journal.value(
        "warm-up", lambda: min(_WARM_UP_STEPS, labeller.allowance(0.06) // len(given))
    )
    schedule = Schedule(period / STEPS_PER_PERIOD, max(steps, 5), 1, 1)
    labels = [Label(s.atoms, HOT_MARGIN * s.temperature, schedule) for s in task.hottest]
    warm = [
        start.atoms if found is None else start.at(found.positions[-1]).atoms
        for start, found in zip(
            task.hottest, labeller.label("tests", "warm", labels, required=False), strict=True
        )
    ]
    hot_periods = journal.value("hot periods", lambda: labeller.periods(warm))
    period = min(period, _shortest(hot_periods))
    alloyed = journal.value("alloyed", lambda: _alloyed(task.hottest, labeller))

    warmed = {id(old): new for old, new in zip(given, warm, strict=True)}

    def thermal(starts: list[Start]) -> list[Start]:
        return [dataclasses.replace(s, atoms=warmed.get(id(s.atoms), s.atoms)) for s in starts]

    labeller.pace = labeller.pace or hot_periods[0][1]
    small = _small_step(period, task.timestep)
    _check_brought_data(task, small, labeller, journal)
    verlet = _shortest(periods[:1]) / VERLET_STEPS_PER_PERIOD
    return Survey(period, small, verlet, alloyed, thermal(task.starts), thermal(task.hottest))


def first_data(
    survey: Survey, substeps: int, labeller: Labeller, journal: Journal
) -> list[Trajectory]:
    """Run a few short trajectories, on which a first, rough model can be fitted."""
    starts = [*survey.hottest, *sorted(survey.starts, key=lambda start: start.temperature)]
    # Every element must be in them.
    firsts = {z: k for k, s in reversed([*enumerate(starts)]) for z in s.atoms.numbers.tolist()}
    affordable = max(2, labeller.budget.max_calls // 10 // (2 * substeps + 3))
    count = min(
        int(np.clip(len(survey.starts), _FEWEST_FIRST_LABELS, _MOST_FIRST_LABELS)), affordable
    )
    chosen = [*sorted(set(firsts.values()) - set(range(count))), *range(count)]
    each = journal.value("seed calls", lambda: labeller.allowance(0.12) // len(chosen))
    length = max(2 * substeps, min(_FIRST_DATA_STEPS, 2 * each // 3))
    schedule = Schedule(survey.small_step, min(_FIRST_WARM_UP_STEPS, max(2, each // 3)), length, 1)
    labels = []
    for k in chosen:
        start = starts[k % len(starts)]
        kelvin = start.temperature * (HOT_MARGIN if k < len(survey.hottest) else 1)
        labels.append(Label(survey.variant(start, k, np.random.default_rng(k)), kelvin, schedule))
    # The radial functions and the scales of the networks are fixed on this data.
    short, rng = Schedule(survey.small_step, 0, 2 * substeps + 2, 1), np.random.default_rng(0)
    for start in (_COLLIDING_LABELS * survey.hottest)[: max(1, min(_COLLIDING_LABELS, each // 20))]:
        atoms, kelvin = survey.shuffled(start.atoms, rng), start.temperature
        momenta = thermal_momenta(atoms.get_masses(), kelvin, rng)
        momenta = with_collisions(atoms, momenta, kelvin, _COLLIDING, rng)
        labels.append(Label(atoms, kelvin, short, momenta))
    return [trajectory for trajectory in labeller.label("data", "seed", labels) if trajectory]


def _check_brought_data(task: Task, step: float, labeller: Labeller, journal: Journal) -> None:
    """The user may mean to mix two potentials, so another one gets only a warning."""
    labels = task.data
    if task.request["calculator"] == "socket":
        labels = [t for t in labels if np.array_equal(t.numbers, task.starts[0].atoms.numbers)]
    if not labels:
        return
    miss = journal.value("data miss", lambda: labeller.difference(labels, task.structures, step))
    if miss:
        how = "fails on one" if math.isnan(miss) else f"misses one by {miss:.0%}"
        print(
            f"warning: the labels of --data or --from seem to come from another potential: this "
            f"one {how}. The model will learn a mixture of both.",
            flush=True,
        )


def _shortest(periods: list[list[float]]) -> float:
    return min(_LONGEST_PERIOD, *(period for period, _ in periods))


def _small_step(period: float, timestep: float | None) -> float:
    wanted = period / STEPS_PER_PERIOD
    if timestep is None:
        steps = _ROUND_STEPS * 10.0 ** math.floor(math.log10(wanted))
        return round(float(steps[np.abs(np.log(steps / wanted)).argmin()]), 9)
    if timestep >= period / 2:
        raise InputError(
            f"a step of {timestep:g} fs is past half the fastest period of {period:.3g} fs, which "
            "no model can take; give a shorter --timestep, or leave it out to have one chosen"
        )
    return timestep / max(FEWEST_FRAMES, math.ceil(timestep / wanted))


def _alloyed(starts: list[Start], labeller: Labeller) -> list[list[int]]:
    start = max(starts, key=lambda start: len(set(start.atoms.numbers)))
    atoms, rng = start.atoms, np.random.default_rng(0)
    large = {z for z in atoms.numbers.tolist() if covalent_radii[z] > _SMALLEST_RADIUS}
    elements = sorted(large, key=lambda z: (covalent_radii[z], z))
    pairs = [
        [first, second]
        for (k, first), (m, second) in itertools.combinations(enumerate(elements), 2)
        if m - k <= 2 and covalent_radii[second] < _LIKE_RADII * covalent_radii[first]
    ]
    if not pairs or not atoms.pbc.any():
        return []
    trials = [_shuffled(atoms, [pair], rng) for pair in pairs]
    own, *energies = labeller.energies([atoms, *trials])
    groups = {z: {z} for z in elements}
    for (first, second), trial, energy in zip(pairs, trials, energies, strict=True):
        places = {tuple(x): z for x, z in zip(atoms.positions, atoms.numbers, strict=True)}
        changed = sum(
            places[tuple(x)] != z for x, z in zip(trial.positions, trial.numbers, strict=True)
        )
        if energy - own < _SHUFFLE_COST * KB * start.temperature * changed and changed:
            groups |= dict.fromkeys(joined := groups[first] | groups[second], joined)
    return [
        list(group) for group in sorted({tuple(sorted(g)) for g in groups.values() if len(g) > 1})
    ]


def _shuffled(atoms: Atoms, groups: list[list[int]], rng: np.random.Generator) -> Atoms:
    """The atoms keep their order and change places, since a socket client knows one list."""
    atoms = atoms.copy()
    for group in groups:
        members = np.flatnonzero(np.isin(atoms.numbers, group))
        atoms.positions[members] = atoms.positions[rng.permutation(members)]
    return atoms
