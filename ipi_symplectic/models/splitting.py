"""When an explicit step kicks and drifts, for every back end."""

import functools

import numpy as np

from ipi_symplectic.mechanics.ring import flights
from ipi_symplectic.step import Ring

#: The share of the step that a pair kick stands for.
KICK = 0.2
#: The shares of the step that the drifts take, from its start to its middle.
DRIFTS = (KICK / 2, KICK, KICK)
ALL_DRIFTS: tuple[float, ...] = (*DRIFTS, *DRIFTS[::-1])


@functools.lru_cache(maxsize=32)
def ring_flights(ring: Ring, timestep: float) -> np.ndarray:
    """Return the :func:`flights` of a step in fs, and after them that of its first half alone."""
    return np.concatenate([flights(ring, timestep, shares) for shares in (ALL_DRIFTS, (0.5,))])
