"""What a pair of an S³ model and another direct model is made for."""

import dataclasses
import math

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.interface import HeldOut, ModelInfo


def paired_info(action: ModelInfo, direct: ModelInfo) -> ModelInfo:
    """Return ``action``'s description, limited to the elements that both models know."""
    for info in (action, direct):
        if info.explicit:
            raise ModelError(
                f"{info.name} is explicit: it needs no guess, and makes none for another model; "
                "give it alone, with no direct model"
            )
    if not math.isclose(action.timestep, direct.timestep, rel_tol=1e-4):
        raise ModelError(
            f"{action.name} takes steps of {action.timestep:g} fs but the direct model "
            f"{direct.name} of {direct.timestep:g} fs; use a pair made for one time step"
        )
    if (action.charges is None) != (direct.charges is None):
        raise ModelError(
            f"only one of {action.name} and the direct model {direct.name} has charges, so their "
            "networks take different steps; give a pair with charges, or one without"
        )
    numbers = tuple(number for number in action.numbers if number in direct.numbers)
    # The error of the action's own guess says nothing about the other model's.
    held_out, masses = HeldOut(dp=action.held_out.dp), direct.masses | action.masses
    return dataclasses.replace(
        action, numbers=numbers, masses=masses, has_direct=True, held_out=held_out, origin=""
    )
