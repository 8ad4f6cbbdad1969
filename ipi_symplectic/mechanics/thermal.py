"""Kinetic energy, temperature and the Langevin thermostat.

Momenta are (..., n, 3) in √(eV·u), and masses are (n,) in u.
"""

from typing import Any

import numpy as np

from ipi_symplectic.units import KB


def kinetic_energy(momenta: np.ndarray, masses: np.ndarray) -> Any:
    """Return the energy in eV: a number for one state, and an array for several."""
    return 0.5 * np.einsum("...nx,...nx,n->...", momenta, momenta, 1 / masses)


def kinetic_temperature(
    momenta: np.ndarray, masses: np.ndarray, coordinates: int | None = None
) -> Any:
    """Return the temperature in K: a number for one state, and an array for several.

    :param coordinates: the number that are free to move; by default, all.
    """
    return 2 * kinetic_energy(momenta, masses) / (KB * (coordinates or 3 * len(masses)))


def thermal_spread(masses: np.ndarray, kelvin: float) -> np.ndarray:
    """Return the standard deviation of each atom's momentum along one axis, (n, 1)."""
    return np.sqrt(KB * kelvin * masses)[:, None]


def thermal_momenta(masses: np.ndarray, kelvin: float, rng: np.random.Generator) -> np.ndarray:
    """Draw momenta that add up to zero."""
    momenta = rng.normal(size=(len(masses), 3)) * thermal_spread(masses, kelvin)
    return momenta - masses[:, None] * momenta.sum(axis=0) / masses.sum()


def langevin_step(
    momenta: np.ndarray, thermal: np.ndarray, damping: float | np.ndarray
) -> np.ndarray:
    """Return the momenta after the exact flow of friction and noise.

    :param thermal: momenta that were freshly drawn at the thermostat's temperature.
    :param damping: the friction times the time; one number, or (n, 1).
    """
    kept = np.exp(-damping)
    return kept * momenta + np.sqrt(1 - kept**2) * thermal
