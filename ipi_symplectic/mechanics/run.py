"""The plain run loop: long steps one after another, with or without a thermostat."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ipi_symplectic.mechanics.ring import pile_step
from ipi_symplectic.mechanics.thermal import langevin_step, thermal_momenta
from ipi_symplectic.step import StepRequest, StepResult, next_step

#: The thermostat's time constant in steps. Positions lose their memory fastest near this.
THERMOSTAT_STEPS = 12


def plain_run(
    step: Callable[[StepRequest], StepResult],
    state: StepRequest,
    kelvin: float = 0.0,
    rng: np.random.Generator | None = None,
) -> Iterator[tuple[StepResult, StepRequest]]:
    """Yield each step and the state that it leads to, for ever. The caller judges them.

    :param rng: of a Langevin thermostat at ``kelvin``; ``None`` for constant energy.
    """
    while True:
        result = step(state)
        state = next_step(state, result.dq, result.dp)
        if rng is not None:
            state = thermalised(state, kelvin, rng)
        yield result, state


def thermalised(state: StepRequest, kelvin: float, rng: np.random.Generator) -> StepRequest:
    """Return a state after the thermostat of one step."""
    thermal = thermal_momenta(state.masses, state.beads * kelvin, rng)
    damping = 1 / THERMOSTAT_STEPS
    if state.ring:
        return replace(state, momenta=pile_step(state, thermal, damping))
    return replace(state, momenta=langevin_step(state.momenta, thermal, damping))
