"""An explicit model whose pair forces are those of ``springs``, and whose network gives nothing."""

from dataclasses import replace

import numpy as np
from support import springs
from support.kernels import random_explicit

from ipi_symplectic.models.interface import HeldOut, StateRange
from ipi_symplectic.models.storage import write_stored
from ipi_symplectic.step import Ring

PROVEN = Ring(16, 20.0)


def spring_model(timestep=20.0, ring=PROVEN, most_kinetic=1e6):
    """It holds for bonds that are stretched by less than 0.5 Å."""
    stored = random_explicit(0, numbers=(13,), timestep=timestep)
    points, cutoff = stored.weights["pairs.control_points"], stored.weights["pairs.cutoff"]
    distances = cutoff * (np.arange(points.shape[-1]) - 1) / points.shape[-1]
    points[...] = springs.LATTICE / 2**0.5 - distances
    stored.weights["network.energy_scale"][...] = 0
    stored.weights["most_kinetic"][...] = most_kinetic
    states = StateRange((1.0, 1000.0), None, {"Al-Al": 2.0}, ring)
    info = replace(stored.info, states=states, held_out=HeldOut(guess=1e6))
    return replace(stored, info=info, training={"errors": {"guess": 1e6}})


def write_spring_model(path, **changes):
    write_stored(path, spring_model(**changes))
    return path
