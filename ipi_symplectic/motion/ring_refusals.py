"""What cannot be right with beads at a long step, each refused by name."""

import math
from collections.abc import Iterable
from typing import Any

from ipi.engine import barostats, thermostats

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_units import FEMTOSECOND, KELVIN
from ipi_symplectic.mechanics import ring
from ipi_symplectic.motion.options import MODE
from ipi_symplectic.step import Ring

_SHORT_STEPS = 'use <motion mode="dynamics"> with a short step'


def check_ring(system: Any, motion: Any, coloured: Iterable[Any]) -> None:
    """Check a system with more than one bead.

    :param coloured: those of its thermostats that have a ``<C>`` of their own.
    """
    modes, beads, options = system.nm, system.beads.nbeads, motion.options
    if not system.ensemble.temp > 0:
        raise InputError("the springs between beads need a <temperature> in <ensemble>")
    polymer = Ring(beads, system.ensemble.temp / KELVIN)
    if modes.mode != "rpmd":
        raise InputError(
            f'{MODE} does not support <frequencies style="{modes.mode}">, since a learned step '
            f"keeps the physical masses and springs of the modes; remove it, or {_SHORT_STEPS}"
        )
    if len(modes.open_paths):
        raise InputError(f"{MODE} does not support <open_paths>; {_SHORT_STEPS}")
    for force in system.fcomp:
        if 0 < force.nbeads < beads:
            raise InputError(
                f"{MODE} does not support ring-polymer contraction, since a model kicks every "
                f"bead; remove nbeads from the force {force.ffield!r}"
            )
    for bath in coloured if motion.enstype != "nve" else ():
        name = "PIGLET" if isinstance(bath, thermostats.ThermoNMGLE) else "PI+GLE"
        raise InputError(
            f"{MODE} does not support {name} or any thermostat with its own <C>, whose "
            f"temperatures a long step would shift; use pile_l with more beads, or {_SHORT_STEPS}"
        )
    if motion.enstype in ("npt", "nst") and type(motion.barostat) is not barostats.BaroBZP:
        raise InputError(f'with beads, {MODE} supports only <barostat mode="isotropic">')
    for name, is_used in (("<bias>", system.ensemble.bcomp), ("<metropolis>", options.metropolis)):
        if is_used:
            raise InputError(f"with beads, {MODE} does not support {name}; {_SHORT_STEPS}")
    if motion.enstype != "nve" and options.repeat > 1:
        _check_repeat(polymer, motion.dt / FEMTOSECOND / options.repeat, options.repeat)


def _check_repeat(polymer: Ring, timestep: float, repeat: int) -> None:
    """New momenta at every half turn would leave a mode's amplitude as it is for ever."""
    turn = (ring.frequencies(polymer) * timestep * ring.paces(polymer, timestep)).max()
    if repeat > (most := max(1, math.floor(ring.THERMALISED_TURN / turn))):
        raise InputError(
            f"with repeat = {repeat}, the thermostat would act too seldom for the fastest modes of "
            f"{polymer.beads} beads at {polymer.temperature:.0f} K; set repeat to at most {most}"
        )
