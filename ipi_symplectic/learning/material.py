"""The material as ``learn`` sees it: its small step, and the states that runs start from."""

import math
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from ipi_symplectic.data.protocol import STEPS_PER_PERIOD, deformed
from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.state import Survey
from ipi_symplectic.learning.task import Start

#: Data is this much hotter than the hottest run, for the rare collisions of a long one.
HOT_MARGIN = 1.15
STRAIN = 0.015
#: The drift loss needs this many frames in a long step.
FEWEST_FRAMES = 3
#: Small steps are one of these times a power of ten, so that long ones are round numbers too.
_ROUND_STEPS = np.array([1, 1.2, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8, 10])
#: With no stiff motion, as in a gas or among far molecules, the period is taken as this in fs.
_LONGEST_PERIOD = 1000.0

#: Of each of some structures, the fastest period in fs and the seconds that a call takes.
Periods = list[tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Material:
    """The ``starts`` and the ``hottest`` of the task, with thermal positions."""

    survey: Survey
    starts: list[Start]
    hottest: list[Start]

    def variant(self, start: Start, count: int, rng: np.random.Generator) -> Start:
        """Return a start at the next of its volumes, strained, and shuffled if an alloy."""
        atoms = deformed(start.atoms, start.volumes[count % len(start.volumes)], STRAIN, rng)
        return Start(shuffled(atoms, self.survey.alloyed, rng), start.temperature)


def shuffled(atoms: Atoms, groups: list[list[int]], rng: np.random.Generator) -> Atoms:
    """Return a copy with a new arrangement within each group of elements.

    The atoms keep their order and change places, since a socket client knows one list.
    """
    atoms = atoms.copy()
    for group in groups:
        members = np.flatnonzero(np.isin(atoms.numbers, group))
        atoms.positions[members] = atoms.positions[rng.permutation(members)]
    return atoms


def shortest(periods: Periods) -> float:
    """Return the fastest of all periods."""
    return min(_LONGEST_PERIOD, *(period for period, _ in periods))


def surveyed(
    given: Periods, hot: Periods, alloyed: list[list[int]], timestep: float | None
) -> Survey:
    """Choose the small step, of which every long one is a multiple."""
    period = shortest(given + hot)
    wanted = period / STEPS_PER_PERIOD
    if timestep is None:
        steps = _ROUND_STEPS * 10.0 ** math.floor(math.log10(wanted))
        small = round(float(steps[np.abs(np.log(steps / wanted)).argmin()]), 9)
    elif timestep < period / 2:
        small = timestep / max(FEWEST_FRAMES, math.ceil(timestep / wanted))
    else:
        raise InputError(
            f"a step of {timestep:g} fs is past half the fastest period of {period:.3g} fs, which "
            "no model can take; give a shorter --timestep, or leave it out to have one chosen"
        )
    return Survey(period, shortest(given[:1]), small, alloyed, call_seconds=hot[0][1])
