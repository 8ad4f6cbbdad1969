"""Runs with a model that is being learned, and the choice of states for the potential to label."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import numpy as np
from ase import Atoms

from ipi_symplectic.step import SolverSettings, StepRequest, StepResult
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.units import KB

#: The thermostat's time constant in steps. Positions lose their memory fastest near this.
_THERMOSTAT_STEPS = 12
#: States are taken this many steps apart, after this many in which the temperature settles.
_STRIDE, _SETTLING_STEPS = 5, 30
#: A run whose temperature is this many times the wanted one has gone wrong.
_RUNAWAY = 2.5
#: This share of the chosen states is the most novel; the others are drawn at random, so that the
#: data still shows what is usual.
_NOVEL_SHARE = 0.3
_MOST_RESTARTS = 5
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Visit(NamedTuple):
    """A state on a run, and how new it is to the model; infinite if the run failed soon after."""

    state: StepRequest
    novelty: float


def thermal_state(
    atoms: Atoms, temperature: float, timestep: float, rng: np.random.Generator
) -> StepRequest:
    """Return a structure with momenta that are drawn at a temperature in K."""
    masses, cell = atoms.get_masses(), atoms.cell.array * atoms.pbc[:, None]
    momenta = _thermal_momenta(masses, temperature, rng)
    return StepRequest(atoms.numbers, masses, cell, atoms.positions, momenta, timestep)


def placed(atoms: Atoms, positions: np.ndarray) -> Atoms:
    """Return a copy of a structure with other positions."""
    atoms = atoms.copy()
    atoms.positions = positions
    return atoms


def steps(
    stepper: Stepper, state: StepRequest, temperature: float, rng: np.random.Generator | None
) -> Iterator[tuple[StepRequest, StepResult]]:
    """Yield each state with the step from it, until a solve fails or the temperature runs away.

    :param rng: of a Langevin thermostat at ``temperature``; ``None`` for constant energy.
    """
    memory = math.exp(-1 / _THERMOSTAT_STEPS)
    hottest = _RUNAWAY * temperature * (1 + 4 / math.sqrt(len(state.masses)))
    while np.mean(state.momenta**2 / state.masses[:, None]) < KB * hottest:
        (result,) = stepper.step_batch([state])
        if result.failure:
            return
        yield state, result
        momenta = state.momenta + result.dp
        if rng is not None:
            noise = _thermal_momenta(state.masses, temperature, rng)
            momenta = memory * momenta + math.sqrt(1 - memory**2) * noise
        state = dataclasses.replace(state, positions=state.positions + result.dq, momenta=momenta)


def walk(
    stepper: Stepper,
    atoms: Atoms,
    temperature: float,
    count: int,
    rng: np.random.Generator,
    check: Callable[[], None],
) -> list[Visit]:
    """Explore until there are ``count`` states. A run that goes wrong starts again.

    :param check: is called at each step, and may raise to end the walk.
    """
    visits: list[Visit] = []
    # A state that is only to be labelled need not be reached exactly.
    loose = SolverSettings(tolerance=2e-3, max_iterations=20)
    for _ in range(_MOST_RESTARTS):
        start = thermal_state(atoms, temperature, stepper.model.info.timestep, rng)
        recent = [start]
        run = steps(stepper, dataclasses.replace(start, settings=loose), temperature, rng)
        for k, (state, result) in enumerate(run):
            check()
            recent = [*recent[-2:], state]
            if k >= _SETTLING_STEPS and k % _STRIDE == 0:
                visits.append(Visit(state, result.gap))
            if len(visits) >= count:
                return _relative(visits)
        visits.append(Visit(recent[0], math.inf))
    return _relative(visits)


def choose(novelties: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return which states to label: the most novel, and others at random."""
    order, novel = np.argsort(-novelties, kind="stable"), round(_NOVEL_SHARE * count)
    return np.concatenate([order[:novel], rng.permutation(order[novel:])[: count - novel]])


def in_threads(
    work: Callable[[_Item], _Result], items: Sequence[_Item], most: int
) -> list[_Result]:
    """Map a function over items. The native step lets other threads run while it works."""
    if most == 1:
        return [work(item) for item in items]
    threads = ThreadPoolExecutor(most)
    try:
        return list(threads.map(work, items))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _relative(visits: list[Visit]) -> list[Visit]:
    """Each temperature and structure has its own usual gap, so novelty is measured against that."""
    gaps = [visit.novelty for visit in visits if visit.novelty < math.inf]
    usual = max(float(np.median(gaps)), 1e-12) if gaps else 1.0
    return [Visit(visit.state, visit.novelty / usual) for visit in visits]


def _thermal_momenta(masses: np.ndarray, kelvin: float, rng: np.random.Generator) -> np.ndarray:
    momenta = rng.normal(size=(len(masses), 3)) * np.sqrt(KB * kelvin * masses)[:, None]
    return momenta - masses[:, None] * momenta.sum(axis=0) / masses.sum()
