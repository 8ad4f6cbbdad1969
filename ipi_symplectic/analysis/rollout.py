"""The loop that runs a learned model by itself, with no i-PI and no potential."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.monitor.verlet import thermal_momenta
from ipi_symplectic.step import Status, StepRequest, StepResult
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.units import KB

#: The thermostat's time constant in steps. Positions lose their memory fastest near this.
_THERMOSTAT_STEPS = 12
#: In this many steps with that thermostat, even a perfect crystal reaches its temperature.
SETTLING_STEPS = 30
#: A run whose temperature is this many times the wanted one has gone wrong.
_RUNAWAY = 2.5


@dataclasses.dataclass(eq=False)
class Rollout:
    """A run of a model.

    :param state: from which the next step starts.
    :param temperature: in K, of the thermostat. A run that gets far hotter has failed.
    :param daring: whether to go on through steps that the model only cannot vouch for.
    :param failure: why the run cannot go on, if it cannot.
    """

    stepper: Stepper
    state: StepRequest
    temperature: float = math.inf
    daring: bool = False
    failure: str | None = None

    @classmethod
    def thermal(
        cls, stepper: Stepper, atoms: Atoms, kelvin: float, rng: np.random.Generator
    ) -> "Rollout":
        """Start from a structure, with momenta that are drawn at a temperature."""
        masses, cell = atoms.get_masses(), periodic_cell(atoms)
        momenta, timestep = thermal_momenta(masses, kelvin, rng), stepper.model.info.timestep
        state = StepRequest(atoms.numbers, masses, cell, atoms.positions, momenta, timestep)
        return cls(stepper, state, kelvin)

    def steps(
        self, count: int, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[StepRequest, StepResult]]:
        """Yield each state with the step from it, until ``count`` are taken or the run fails.

        :param rng: of a Langevin thermostat; ``None`` for constant energy.
        """
        memory, masses = math.exp(-1 / _THERMOSTAT_STEPS), self.state.masses
        hottest = _RUNAWAY * self.temperature * (1 + 4 / math.sqrt(len(masses)))
        for _ in range(count):
            state = self.state
            (result,) = self.stepper.step_batch([state])
            positions, momenta = state.positions + result.dq, state.momenta + result.dp
            if not (self.daring and result.status is Status.UNTRUSTED):
                self.failure = self.failure or result.failure
            if not self.failure and np.mean(momenta**2 / masses[:, None]) > KB * hottest:
                self.failure = "the temperature ran away"
            if self.failure:
                return
            if rng is not None:
                noise = thermal_momenta(masses, self.temperature, rng)
                momenta = memory * momenta + math.sqrt(1 - memory**2) * noise
            self.state = dataclasses.replace(state, positions=positions, momenta=momenta)
            yield state, result
