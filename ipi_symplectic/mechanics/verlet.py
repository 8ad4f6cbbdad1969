"""Velocity Verlet, with the integral of the virial."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ipi_symplectic.units import FS


class VerletState(NamedTuple):
    """Positions in Å, momenta in √(eV·u) and forces in eV/Å, each (n, 3), and the virial W in eV.

    :param impulse: the integral of Σ p⊗p/m + W so far, (3, 3) in eV·fs; NaN if W is.
    """

    positions: np.ndarray
    momenta: np.ndarray
    forces: np.ndarray
    virial: np.ndarray
    impulse: np.ndarray


def verlet_step(
    state: VerletState,
    masses: np.ndarray,
    step: float,
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> VerletState:
    """Take ``step`` fs with masses (n, 1) in u. ``evaluate`` gives the forces and the virial."""
    halfway = state.momenta + 0.5 * step * FS * state.forces
    positions = state.positions + step * FS * halfway / masses
    forces, virial = evaluate(positions)
    # This quadrature is the exact strain derivative of velocity Verlet's own action.
    impulse = state.impulse + step * (halfway.T @ (halfway / masses) + (state.virial + virial) / 2)
    return VerletState(positions, halfway + 0.5 * step * FS * forces, forces, virial, impulse)
