"""An accept/reject test on the true energy, after each block of learned steps.

A block holds no thermostat, so it is a map that keeps phase-space volume and that a flip of the
momenta reverses. Accepting it with probability min(1, exp(−ΔE/kT)), and otherwise going back with
the momenta flipped, leaves the Boltzmann distribution as it is. So does the thermostat, which acts
between blocks for a whole block's time. Thermostatting inside a block would need detailed balance
from the thermostat, which a generalised Langevin equation lacks, and its state undone as well.
"""

import math
from typing import Any

import numpy as np
from ipi.utils.depend import dstrip

from ipi_symplectic.errors import InputError
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.motion.cell import FixedCell
from ipi_symplectic.motion.record import PhasePoint, Record


class Metropolis:
    """Keeps the start of a block, and tests its end."""

    def __init__(self, motion: Any, cell: FixedCell) -> None:
        self._motion = motion
        self._cell = cell
        self._record: Record = motion.record
        self._rejected: PhasePoint | None = None
        self._left = self._fingerprint()
        start = self._record.block_start
        if start and (start.q.size, start.piston.size) != (motion.beads.q.size, cell.momenta.size):
            raise InputError(
                "the <block_start> in <symplectic> was saved for other atoms or another barostat; "
                "delete it"
            )

    def in_block(self) -> bool:
        """Say whether a block is under way. A script that sets a new state abandons it."""
        return self._record.block_start is not None and self._left == self._fingerprint()

    def begin(self) -> None:
        """Start a block at the present state."""
        self._record.block_start = self._here()

    def pause(self) -> None:
        """Note the state in which a step inside a block leaves the system."""
        self._left = self._fingerprint()

    def test(self) -> None:
        """End the block. Nothing is booked: a rejection restores the conserved quantity too."""
        record, start = self._record, self._record.block_start
        assert start is not None
        change = (self._energy(self._here()) - self._energy(start)) / self._motion.ensemble.temp
        if math.isnan(change):
            raise InputError("the potential returned NaN in a metropolis test")
        record.block_start = None
        record.tests += 1
        if self._motion.prng.u < math.exp(min(-change, 0.0)):
            record.accepted += 1
            return
        self._motion.beads.q = start.q[None]
        self._motion.beads.p = -start.p[None]
        self._motion.cell.h = start.h
        self._cell.set_momenta(-start.piston)
        self._rejected = start
        # i-PI's metadynamics fails unless PLUMED's last call was for the present positions. The
        # next step needs the bias here anyway.
        _ = self._motion.ensemble.bias.pot

    def _here(self) -> PhasePoint:
        motion, known = self._motion, self._rejected
        q, h = dstrip(motion.beads.q).flatten(), dstrip(motion.cell.h).copy()
        # After a rejection the potential is known, though i-PI would call for it again.
        if known and np.array_equal(known.q, q) and np.array_equal(known.h, h):
            potential = known.potential
        else:
            potential = float(motion.forces.pot)
        p = dstrip(motion.beads.p).flatten()
        return PhasePoint(q, p, h, self._cell.momenta, potential, float(motion.ensemble.bias.pot))

    def _energy(self, point: PhasePoint) -> float:
        """Return the energy at the present temperature and pressure, which a ramp changes."""
        kinetic = kinetic_energy(point.p.reshape(-1, 3), dstrip(self._motion.beads.m))
        return kinetic + point.potential + point.bias + self._cell.energy(point.h, point.piston)

    def _fingerprint(self) -> tuple[bytes, ...]:
        beads = self._motion.beads
        return tuple(dstrip(x).tobytes() for x in (beads.q, beads.p, self._motion.cell.h))
