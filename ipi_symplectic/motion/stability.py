"""Whether the barostat and the bias are slow enough for the long step.

Both act by kicks around the learned step h, as forces do in velocity Verlet, and ω is the frequency
of a vibration of theirs. Everything here is in atomic units, and nothing calls the potential.
"""

import math
from typing import Any

import numpy as np
from ipi.engine.barostats import BaroSCR
from ipi.utils.depend import dstrip

from ipi_symplectic import blas
from ipi_symplectic.errors import InputError
from ipi_symplectic.monitor.reminders import Reminders
from ipi_symplectic.motion.units import ELECTRONVOLT, FEMTOSECOND, KELVIN

#: The ω·h above which a vibration is inaccurate.
_INACCURATE_PHASE = 1.0
#: The ω·h above which it grows without bound.
_UNSTABLE_PHASE = 2.0
#: The bulk modulus times the volume per atom of an ordinary solid. EMT aluminium has 4 eV.
_STIFFNESS = 5.0 * ELECTRONVOLT
#: Stochastic rescaling is of first order, and should relax over at least this many steps.
_RELAXATION_STEPS = 5
#: A strain in half a step that makes the barostat a suspect when a step fails.
_SUSPECT_STRAIN = 0.005
#: One that only a gas of a few atoms may reach in equilibrium.
_LARGEST_DRIVEN_STRAIN = 0.1
#: One that is never sound.
_LARGEST_STRAIN = 0.4
#: A strain of this many thermal ones is driven by something other than the heat.
_DRIVEN_OVER_THERMAL = 5.0
#: A driven cell is blowing up when it turns round in this many steps in a row.
_REVERSALS = 3
#: Over this many steps, noise alone gives successive strains a correlation of ±0.1.
_CORRELATION_STEPS = 100
#: They correlate as 1 − (ω·h)²/2, which is this at ω·h = 1.7.
_LOWEST_CORRELATION = -0.4
#: The share of a bias's sums that is kept from one step to the next.
_KEPT_SHARE = 0.8
#: A half kick of the bias with more energy than this is no thermal one: 10 kT at 300 K.
_HARD_KICK = 3000 * KELVIN


class Unstable(InputError):
    """The barostat or the bias is too fast for the long step."""


class CellStability:
    """Follows the strains that a barostat makes."""

    def __init__(self, motion: Any, reminders: Reminders) -> None:
        self._motion, self._reminders = motion, reminders
        self._last = np.zeros((3, 3))
        self._size = self._overlaps = self._squares = 0.0
        self._reversals = self._steps = 0
        self._driven = False
        if motion.barostat.tau < self._safe_tau():
            reminders.say(
                f"{self._tau()} is probably too short for a step of {motion.dt / FEMTOSECOND:g} "
                f"fs, and the cell may blow up; an ordinary solid needs "
                f"{self._safe_tau() / FEMTOSECOND:.0f} fs or more at this temperature"
            )

    def observe(self, step: int, strain: np.ndarray, thermal: float) -> None:
        """Take the strain, (3, 3), of the half step to come, and its usual size in equilibrium.

        :raises Unstable: if the cell is blowing up.
        """
        overlap = float(np.vdot(strain, self._last))
        self._last, self._size = strain, float(np.abs(strain).max())
        self._driven = self._size > _DRIVEN_OVER_THERMAL * thermal
        self._reversals = self._reversals + 1 if self._driven and overlap < 0 else 0
        largest = _LARGEST_DRIVEN_STRAIN if self._driven else _LARGEST_STRAIN
        if self._size > largest or self._reversals >= _REVERSALS:
            raise Unstable(self._diagnosis())
        self._overlaps += overlap
        self._squares += float(np.vdot(strain, strain))
        self._steps += 1
        if self._steps % _CORRELATION_STEPS == 0:
            self._judge_window(step)

    def instability(self) -> str | None:
        """Say how the barostat has been too fast for the last step, if it has."""
        suspect = self._driven or self._motion.barostat.tau < self._safe_tau()
        return self._diagnosis() if suspect and self._size > _SUSPECT_STRAIN else None

    def _judge_window(self, step: int) -> None:
        if self._overlaps < _LOWEST_CORRELATION * self._squares:
            self._reminders.note(
                "the barostat",
                step,
                f"the cell turns round in most steps, so {self._tau()} is too short for the "
                "fluctuations of the volume to be right; double it",
            )
        self._overlaps = self._squares = 0.0

    def _diagnosis(self) -> str:
        motion = self._motion
        advised = 2 * max(self._safe_tau(), motion.barostat.tau) / FEMTOSECOND
        return (
            f"{self._tau()} is too short for a step of {motion.dt / FEMTOSECOND:g} fs with this "
            f"material and pressure: the cell was strained by {2 * self._size:.1%} in one step; "
            f"raise tau to {advised:.0f} fs or more"
        )

    def _tau(self) -> str:
        return f"the barostat's tau of {self._motion.barostat.tau / FEMTOSECOND:g} fs"

    def _safe_tau(self) -> float:
        """i-PI's piston has the mass 3N·kT·τ², so that ω² = 3·B·v / (kT·τ²)."""
        motion = self._motion
        if isinstance(motion.barostat, BaroSCR):
            return _RELAXATION_STEPS * motion.dt
        temperature = max(motion.ensemble.temp, KELVIN)
        return motion.dt / _INACCURATE_PHASE * math.sqrt(3 * _STIFFNESS / temperature)


class BiasStability:
    """Measures the frequency of a bias from the forces at the two ends of each step.

    ω² is Σ ΔF²/m over |ΔF·Δq|, which is exact for a harmonic restraint on one coordinate.
    """

    def __init__(self, motion: Any, reminders: Reminders) -> None:
        self._motion, self._reminders = motion, reminders
        self._response = self._work = self._phase = 0.0

    def begin(self, forces: np.ndarray) -> None:
        """Take the bias's forces, (1, 3n), at the start of a step."""
        self._forces, self._positions = forces.copy(), dstrip(self._motion.beads.q).copy()

    def end(self, step: int, forces: np.ndarray) -> None:
        """Take those at its end.

        :raises Unstable: if the bias is throwing the atoms about.
        """
        motion, change = self._motion, forces - self._forces
        masses, moved = dstrip(motion.beads.m3), dstrip(motion.beads.q) - self._positions
        self._response = _KEPT_SHARE * self._response + blas.dot(change, change / masses)
        self._work = _KEPT_SHARE * self._work + abs(blas.dot(change, moved))
        # A bias that is constant but for rounding has no frequency.
        if not (self._work > 0 and motion.dt**2 * self._response > 1e-6 * KELVIN):
            self._phase = 0.0
            return
        self._phase = motion.dt * math.sqrt(self._response / self._work)
        if self._phase <= _INACCURATE_PHASE:
            return
        hard = motion.dt**2 / 8 * blas.dot(forces, forces / masses) > _HARD_KICK
        # A Metropolis test rejects such a step.
        if self._phase > _UNSTABLE_PHASE and hard and not motion.options.metropolis:
            raise Unstable(self._diagnosis())
        self._reminders.note("the bias", step, self._diagnosis())

    def instability(self) -> str | None:
        """Say how the bias has been too stiff for the last steps, if it has."""
        return self._diagnosis() if self._phase > _INACCURATE_PHASE else None

    def _diagnosis(self) -> str:
        step = self._motion.dt / FEMTOSECOND
        return (
            f"the <bias> is too stiff for a step of {step:g} fs: it vibrates with a period of "
            f"about {2 * math.pi * step / self._phase:.0f} fs, and needs ten steps or more; lower "
            f"its force constant by a factor of {(10 * self._phase / (2 * math.pi)) ** 2:.2g}"
        )
