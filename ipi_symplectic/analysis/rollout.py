"""A model that runs by itself, with no i-PI and no potential, and the drift of such runs."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms

from ipi_symplectic.analysis.statistics import Estimate, drift, standard_error
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.mechanics.ring import as_ring
from ipi_symplectic.mechanics.run import plain_run
from ipi_symplectic.mechanics.thermal import kinetic_temperature, thermal_momenta
from ipi_symplectic.monitor.runaway import too_hot
from ipi_symplectic.step import Ring, Status, StepRequest, StepResult
from ipi_symplectic.stepper import Stepper

#: In this many steps with the thermostat, even a perfect crystal reaches its temperature.
SETTLING_STEPS = 30
#: An error from eight runs is itself uncertain; this is Student's factor at two errors.
_STUDENT = 1.2


class Samples(NamedTuple):
    """What a run at constant energy has left.

    :param frames: positions and momenta, (count, 2, n, 3), before the steps that were asked for.
    :param evaluations: and ``gaps`` are those of every step that was taken.
    """

    frames: np.ndarray
    evaluations: np.ndarray
    gaps: np.ndarray


@dataclasses.dataclass(eq=False)
class Rollout:
    """A run of a model.

    :param state: from which the next step starts.
    :param temperature: in K, of the thermostat. A run that gets far hotter has failed.
    :param daring: whether to go on through steps that the model only cannot vouch for.
    :param failure: why the run cannot go on, if it cannot.
    :param watch: is called after each step, and may raise to end the run.
    """

    stepper: Stepper
    state: StepRequest
    temperature: float = math.inf
    daring: bool = False
    failure: str | None = None
    watch: Callable[[], object] = lambda: None

    def __post_init__(self) -> None:
        self._recent = [self.state]

    @classmethod
    def thermal(
        cls, stepper: Stepper, atoms: Atoms, kelvin: float, rng: np.random.Generator
    ) -> "Rollout":
        """Start from a structure, with momenta that are drawn at a temperature."""
        masses, cell = atoms.get_masses(), periodic_cell(atoms)
        momenta, timestep = thermal_momenta(masses, kelvin, rng), stepper.model.info.timestep
        state = StepRequest(atoms.numbers, masses, cell, atoms.positions, momenta, timestep)
        return cls(stepper, state, kelvin)

    def with_beads(self, beads: int, rng: np.random.Generator) -> "Rollout":
        """Return a run of ring polymers that have yet to spread out from this run's atoms."""
        polymers = as_ring(self.last_sound, Ring(beads, self.temperature), rng)
        return dataclasses.replace(self, state=polymers)

    @property
    def last_sound(self) -> StepRequest:
        """The state now, or after a failure the one three steps before, which leads into it."""
        return self._recent[0] if self.failure else self.state

    def steps(
        self, count: int, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[StepRequest, StepResult]]:
        """Yield each state with the step from it, until ``count`` are taken or the run fails.

        :param rng: of a Langevin thermostat; ``None`` for constant energy.
        """
        trained = states.temperature[1] if (states := self.stepper.model.info.states) else 0.0
        hottest = too_hot(self.temperature, self.state.momenta.size, trained)
        run = plain_run(
            lambda state: self.stepper.step_batch([state])[0], self.state, self.temperature, rng
        )
        for result, following in itertools.islice(run, 0 if self.failure else count):
            if not (self.daring and result.status is Status.UNTRUSTED):
                self.failure = result.failure
            kelvin = kinetic_temperature(following.momenta, following.masses) / following.beads
            if not self.failure and kelvin > hottest:
                self.failure = "the temperature ran away"
            if self.failure:
                return
            self.watch()
            state, self.state = self.state, following
            self._recent = [*self._recent[-2:], state]
            yield state, result

    def settle(self, count: int, rng: np.random.Generator) -> None:
        """Take steps with the thermostat, and keep nothing of them."""
        for _ in self.steps(count, rng):
            pass

    def sample(self, count: int, at: Collection[int]) -> Samples:
        """Take steps at constant energy, and keep the frames before those of some numbers."""
        frames, evaluations, gaps = [], [], []
        for number, (state, result) in enumerate(self.steps(count)):
            evaluations.append(result.evaluations)
            gaps.append(result.gap)
            if number in at:
                frames.append(frame_of(state))
        shape = (-1, 2, *self.state.positions.shape)
        return Samples(np.reshape(frames, shape), np.array(evaluations), np.array(gaps))


def frame_of(state: StepRequest) -> np.ndarray:
    """Return the positions and the momenta, (2, n, 3)."""
    return np.stack([state.positions, state.momenta])


def drift_of_runs(times: np.ndarray, energies: Sequence[np.ndarray] | np.ndarray) -> Estimate:
    """Return the mean slope of the energy in some runs; NaN among their samples is left out.

    With more than two runs, the error comes from their scatter.
    """
    known = [(times[np.isfinite(own)], own[np.isfinite(own)]) for own in energies]
    found = [dataclasses.astuple(drift(*curve)) for curve in known if len(curve[0]) > 1]
    if not found:
        return Estimate(math.nan, math.nan)
    slopes, errors = np.transpose(found)
    few = len(found) <= 2
    error = math.hypot(*errors) / len(found) if few else _STUDENT * standard_error(slopes)
    return Estimate(float(slopes.mean()), float(error))
