"""Whether the barostat and the bias are slow enough for the long step.

Both act by kicks around the learned step h, as forces do in velocity Verlet, and ω is the frequency
of a vibration of theirs. Nothing here calls the potential.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.monitor.novelty import LASTING_STEPS
from ipi_symplectic.monitor.reminders import Reminders
from ipi_symplectic.units import KB

#: The ω·h above which a vibration is inaccurate.
_INACCURATE_PHASE = 1.0
#: The ω·h above which it grows without bound.
_UNSTABLE_PHASE = 2.0
#: In eV: the bulk modulus times the volume per atom of an ordinary solid. EMT aluminium has 4.
_STIFFNESS = 5.0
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
#: The barostat is judged at this stride, on all the steps so far.
_JUDGED_STEPS = 100
#: The largest relative error of the volume's variance.
_VARIANCE_ERROR = 0.05
#: A piston's ω over the friction that the atoms give it. Checked on aluminium and liquid argon.
_QUALITY = 20.0
#: The largest ω·h of a piston, however strong its thermostat. Liquid argon was 7 % off at 1.3.
_FASTEST_PISTON = 1.2
#: The ω·h of a bias with a period of ten steps. It widens what it restrains by up to 5 %.
_STIFF_BIAS = 2 * math.pi / 10
#: The share of a bias's sums that is kept from one step to the next.
_KEPT_SHARE = 0.8
#: A half kick of the bias with more energy than this is no thermal one: 10 kT at 300 K.
_HARD_KICK = 3000 * KB


class Unstable(InputError):
    """The barostat or the bias is too fast for the long step."""


class Barostat(NamedTuple):
    """What sets the frequency of a barostat. Times are in fs, and the temperature in K.

    :param friction: that of the piston's own thermostat, in 1/fs.
    :param tested: whether a Metropolis test makes the fluctuations exact.
    """

    timestep: float
    tau: float
    temperature: float
    has_piston: bool
    friction: float
    tested: bool

    @property
    def safe_tau(self) -> float:
        """i-PI's piston has the mass 3N·kT·τ², so that ω² = 3·B·v / (kT·τ²)."""
        if not self.has_piston:
            return _RELAXATION_STEPS * self.timestep
        thermal = KB * max(self.temperature, 1.0)
        return self.timestep / _INACCURATE_PHASE * math.sqrt(3 * _STIFFNESS / thermal)

    def follows(self, phase: float) -> bool:
        """Say whether the volume's variance is right for a piston with this ω·h.

        It is exact where the piston's own thermostat sets its temperature, and off by up to
        (ω·h)²/6 where the atoms do. The two count by their frictions.
        """
        share = phase / (phase + _QUALITY * self.friction * self.timestep) if phase else 0.0
        return phase <= _FASTEST_PISTON and share * phase**2 / 6 <= _VARIANCE_ERROR

    def __str__(self) -> str:
        return f"the barostat's tau of {self.tau:g} fs"


class CellStability:
    """Follows the strains that a barostat makes.

    :param barostat: gives its present settings, which a ramp changes.
    """

    def __init__(self, barostat: Callable[[], Barostat], reminders: Reminders) -> None:
        self._barostat = barostat
        self._last = np.zeros((3, 3))
        self._size = self._overlaps = self._squares = self._noise = 0.0
        self._kicks = self._squared_kicks = 0.0
        self._reversals = self._steps = 0
        self._driven = False
        if (first := barostat()).tau < first.safe_tau:
            reminders.say(
                f"{first} is probably too short for a step of {first.timestep:g} fs, and the cell "
                f"may blow up; an ordinary solid needs {first.safe_tau:.0f} fs or more at this "
                "temperature"
            )

    def observe(self, strain: np.ndarray, thermal: float, kick: float = 0.0) -> None:
        """Take the strain, (3, 3), of the half step to come, and its usual size in equilibrium.

        :param kick: the change that a step's forces on a piston make in the strain's trace.
        :raises Unstable: if the cell is blowing up, or its volume fluctuates wrongly.
        """
        overlap, swelling = float(np.vdot(strain, self._last)), float(strain.trace())
        self._overlaps += swelling * float(self._last.trace())
        self._last = strain
        self.limit(strain, thermal)
        self._reversals = self._reversals + 1 if self._driven and overlap < 0 else 0
        if self._reversals >= _REVERSALS:
            raise Unstable(self._diagnosis())
        self._squares += swelling**2
        self._noise += thermal**2
        self._kicks += kick
        self._squared_kicks += kick**2
        self._steps += 1
        if self._steps % _JUDGED_STEPS == 0 and (factor := self._slowing()):
            barostat = self._barostat()
            raise Unstable(
                f"{barostat} is too short for a step of {barostat.timestep:g} fs with this "
                f"material: the volume's variance may be off by over {_VARIANCE_ERROR:.0%}; raise "
                f"tau to {factor * barostat.tau:.0f} fs or more"
            )

    def limit(self, strain: np.ndarray, thermal: float) -> None:
        """Refuse the strain of either half step if it is never sound."""
        self._size = float(np.abs(strain).max())
        self._driven = self._size > _DRIVEN_OVER_THERMAL * thermal
        if self._size > (_LARGEST_DRIVEN_STRAIN if self._driven else _LARGEST_STRAIN):
            raise Unstable(self._diagnosis())

    def instability(self) -> str | None:
        """Say how the barostat has been too fast for the last step, if it has."""
        barostat = self._barostat()
        suspect = self._driven or barostat.tau < barostat.safe_tau
        return self._diagnosis() if suspect and self._size > _SUSPECT_STRAIN else None

    def _slowing(self) -> float | None:
        """Return the factor by which tau must grow, if it is too short beyond the noise."""
        barostat, doubt = self._barostat(), self._steps**-0.5
        squares = max(self._squares, self._noise)  # A cell may be at rest, or keep its volume.
        if not barostat.has_piston:
            # Successive strains have the correlation −e if the variance is too large by e.
            error = -self._overlaps / squares
            return 2 * error / _VARIANCE_ERROR if error > _VARIANCE_ERROR + 4 * doubt else None
        # A vibration's kicks are ω·h times its momenta. A steady push is no vibration.
        phase = math.sqrt(max(self._squared_kicks - self._kicks**2 / self._steps, 0) / squares)
        return None if barostat.tested or barostat.follows(phase * (1 - doubt)) else 2 * phase

    def _diagnosis(self) -> str:
        barostat = self._barostat()
        return (
            f"{barostat} is too short for a step of {barostat.timestep:g} fs with this material "
            f"and pressure: the cell was strained by {2 * self._size:.1%} in one step; raise tau "
            f"to {2 * max(barostat.safe_tau, barostat.tau):.0f} fs or more"
        )


class BiasStability:
    """Measures the frequency of a bias from the forces at the two ends of each step.

    ω² is Σ ΔF²/m over |ΔF·Δq|, which is exact for a harmonic restraint on one coordinate.

    :param timestep: in fs.
    :param tested: whether a Metropolis test rejects a wild step, so that the run need not stop.
    :param insists: whether it goes on with a bias that is only inaccurate.
    """

    def __init__(self, timestep: float, tested: bool, insists: bool, reminders: Reminders) -> None:
        self._timestep, self._tested, self._reminders = timestep, tested, reminders
        self._response = self._work = self._phase = 0.0
        self._insists, self._lasting = insists or tested, 0

    def observe(self, step: int, response: float, work: float, kick: float) -> None:
        """Take h²·Σ ΔF²/m, ΔF·Δq and the energy of the closing half kick, each in eV.

        :raises Unstable: if the bias is throwing the atoms about, or stays too stiff.
        """
        self._response = _KEPT_SHARE * self._response + response
        self._work = _KEPT_SHARE * self._work + abs(work)
        # A bias that is constant but for rounding has no frequency.
        moves = self._work > 0 and self._response > 1e-6 * KB
        self._phase = math.sqrt(self._response / self._work) if moves else 0.0
        # A wall that is seldom touched changes no average.
        acts = self._phase > _STIFF_BIAS and response > 0
        self._lasting = max(self._lasting + (1 if acts else -1), 0)
        if self._phase <= _STIFF_BIAS:
            return
        if self._lasting >= LASTING_STEPS and not self._insists:
            raise Unstable(self._diagnosis())
        if self._phase > _UNSTABLE_PHASE and kick > _HARD_KICK and not self._tested:
            raise Unstable(self._diagnosis())
        self._reminders.note("the bias", step, self._diagnosis())

    def instability(self) -> str | None:
        """Say how the bias has been too stiff for the last steps, if it has."""
        return self._diagnosis() if self._phase > _INACCURATE_PHASE else None

    def _diagnosis(self) -> str:
        step = self._timestep
        return (
            f"the <bias> is too stiff for a step of {step:g} fs: it vibrates with a period of "
            f"about {2 * math.pi * step / self._phase:.0f} fs, and needs ten steps or more; lower "
            f"its force constant by a factor of {1.2 * (self._phase / _STIFF_BIAS) ** 2:.2g}"
        )
