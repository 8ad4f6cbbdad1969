"""How the cell moves around a learned step, for each of i-PI's barostats.

The native barostats hold the state, the masses and the energies. Their propagators belong to
velocity Verlet (``qcstep`` also drifts the atoms, and ``pstep`` has force terms), so the two
sub-steps are written here: B_cell kicks the piston, and A_cell scales q, p and the cell.
Everything is in atomic units, with lattice vectors in the columns of ``h``.
"""

import math
from typing import Any

import numpy as np
from ipi.engine.barostats import BaroBZP, BaroRGB, BaroSCR
from ipi.utils.depend import dstrip
from ipi.utils.mathtools import matrix_exp

from ipi_symplectic import blas
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_units import FEMTOSECOND, KELVIN
from ipi_symplectic.monitor.reminders import Reminders
from ipi_symplectic.monitor.stability import Barostat, CellStability


def cell_motion(motion: Any, reminders: Reminders) -> "FixedCell":
    """Return the cell's part of the splitting for a bound motion."""
    if motion.enstype in ("nve", "nvt"):
        return FixedCell(motion)
    if isinstance(motion.barostat, BaroSCR):
        return StochasticRescaling(motion, reminders)
    if isinstance(motion.barostat, BaroBZP):
        return IsotropicPiston(motion, reminders)
    kind = StressPiston if isinstance(motion.barostat, BaroRGB) else FlexiblePiston
    return kind(motion, reminders)


def _with_mapped_centroid(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Multiply the centroid of each atom's vectors, (beads, 3n), by a matrix from the right."""
    if len(vectors) == 1:
        return (vectors.reshape(-1, 3) @ matrix).reshape(1, -1)
    centroid = vectors.mean(axis=0, keepdims=True)
    return vectors - centroid + _with_mapped_centroid(centroid, matrix)


class FixedCell:
    """Constant volume, and the interface of the barostats."""

    def __init__(self, motion: Any) -> None:
        self.motion = motion
        self.barostat = motion.barostat

    def thermalise(self) -> None:
        """Apply the cell's own thermostat."""

    def before_step(self, action: bool) -> None:
        """Take the first half of the cell's step; ``action`` says whether S³ gives the virial."""

    def after_step(self, impulse: np.ndarray | None) -> None:
        """Take the other half; ``impulse`` is −∂S³/∂ε, (3, 3), with ``virial`` = ``action``."""

    @property
    def momenta(self) -> np.ndarray:
        """A copy of the piston's momenta, flat."""
        return np.zeros(0)

    def set_momenta(self, momenta: np.ndarray) -> None:
        """Replace the piston's momenta."""

    def energy(self, h: np.ndarray, momenta: np.ndarray) -> float:
        """Return the cell's terms in the energy whose Boltzmann factor the ensemble samples."""
        return 0.0

    def instability(self) -> str | None:
        """Say how the barostat has been too fast for the last step, if it has."""
        return None


class MovingCell(FixedCell):
    """What all barostats share."""

    def __init__(self, motion: Any, reminders: Reminders) -> None:
        super().__init__(motion)
        self._stability = CellStability(self._settings, reminders)

    def instability(self) -> str | None:
        return self._stability.instability()

    def _settings(self) -> Barostat:
        return Barostat(
            timestep=self.motion.dt / FEMTOSECOND,
            tau=self.barostat.tau / FEMTOSECOND,
            temperature=self.motion.ensemble.temp / KELVIN,
            has_piston=isinstance(self, Piston),
            friction=FEMTOSECOND / getattr(self.barostat.thermostat, "tau", math.inf),
            tested=self.motion.options.metropolis > 0,
        )

    def _deform(self, stretch: np.ndarray) -> None:
        """A_cell: q → F q, p → F⁻ᵀ p and h → F h, which leaves the scaled coordinates alone.

        Of a ring polymer, it moves the centroid.
        """
        beads, cell = self.motion.beads, self.motion.cell
        with blas.one_thread():
            beads.q = _with_mapped_centroid(dstrip(beads.q), stretch.T)
            beads.p = _with_mapped_centroid(dstrip(beads.p), np.linalg.inv(stretch))
        cell.h = stretch @ dstrip(cell.h)

    def _potential_virial(self) -> np.ndarray:
        """Return the upper triangle of W. i-PI keeps it until the atoms or the cell move."""
        virial = dstrip(self.motion.forces.vir)
        if not np.isfinite(virial).all():
            raise InputError("the potential in <forces> returned NaN or infinity for the virial")
        for term in self.motion.forces.mforces:
            # Zeros are the true virial only of atoms that feel no force.
            if term.weight != 0 and not dstrip(term.vir).any() and dstrip(term.f).any():
                raise InputError(
                    f"the force {term.ffield!r} returned no virial, which the barostat needs; use "
                    "a potential that computes stress, or a piston with <virial>action</virial>"
                )
        return virial


class Piston(MovingCell):
    """A barostat with momenta.

    With the potential's virial the step is B_cell(h/2) · A_cell(h/2) · [S³, O_cell(h)] ·
    A_cell(h/2) · B_cell(h/2). With the action's it is A_cell(h/2) · S³ · B_cell(h/2) · O_cell(h) ·
    B_cell(h/2) · A_cell(h/2). These are BAOAB and ABOBA, which give a harmonic piston its exact
    variance at the ends of a step, however long. A Metropolis block has O_cell outside instead.

    The external force joins S³'s kick, which it nearly cancels. Outside the two A_cell it would
    displace the cell that S³ sees from the one in the outputs, the more the higher the pressure.
    """

    #: The exponents of h's diagonal in the measure of the ensemble.
    exponents: np.ndarray
    #: The half of the last step's kick that came from S³.
    _inner = np.zeros((3, 3))

    def before_step(self, action: bool) -> None:
        half_step = 0.5 * self.motion.dt
        outer = half_step * self._outer_force(action)
        self._kick(outer)
        strain = self._strain(half_step)
        kick = 2 * half_step * self._swelling(outer + self._inner) / self.barostat.m[0]
        self._stability.observe(strain, self._thermal_strain(), kick)
        self._deform(self._stretch(strain))

    def after_step(self, impulse: np.ndarray | None) -> None:
        half_step = 0.5 * self.motion.dt
        if impulse is not None:
            self._inner = 0.5 * impulse + half_step * self._external_force()
            self._kick(self._inner)
        if not self.motion.options.metropolis:
            with blas.one_thread():
                self.thermalise()  # i-PI's thermostats take half steps.
                self.thermalise()
        if impulse is not None:
            self._kick(self._inner)
        strain = self._strain(half_step)
        self._stability.limit(strain, self._thermal_strain())
        self._deform(self._stretch(strain))
        self._kick(half_step * self._outer_force(action=impulse is not None))

    def thermalise(self) -> None:
        self.barostat.thermostat.step()

    @property
    def momenta(self) -> np.ndarray:
        return dstrip(self.barostat.p).flatten()

    def set_momenta(self, momenta: np.ndarray) -> None:
        self.barostat.p = momenta.reshape(self.barostat.p.shape)

    def energy(self, h: np.ndarray, momenta: np.ndarray) -> float:
        kinetic = 0.5 * momenta @ momenta / self.barostat.m[0]
        jacobian = -self.barostat.temp * self.exponents @ np.log(np.abs(h.diagonal()))
        return float(kinetic + self._external_work(h) + jacobian)

    def _thermal_strain(self) -> float:
        return 0.5 * self.motion.dt * math.sqrt(self.barostat.temp / self.barostat.m[0])

    def _outer_force(self, action: bool) -> np.ndarray:
        """Return the sum, (3, 3), of the forces on the piston that do not join S³'s kick."""
        # The sum in ``bias.vir`` would call the physical potential too, to weight it by zero.
        ensemble = self.motion.ensemble
        force = np.zeros((3, 3))
        for component in ensemble.bias.mforces[: len(ensemble.bcomp)]:
            if component.weight != 0:
                force += component.weight * dstrip(component.vir)
        if not action:
            force += self._kinetic_virial() + self._potential_virial() + self._external_force()
        return force

    def _kinetic_virial(self) -> np.ndarray:
        """Return Σ p⊗p/m, or for a ring polymer its centroid virial estimator, over all beads."""
        beads = self.motion.beads
        p = dstrip(beads.p).mean(axis=0).reshape(-1, 3)
        with blas.one_thread():
            kinetic = beads.nbeads * p.T @ (p / dstrip(beads.m)[:, None])
            if beads.nbeads == 1:
                return kinetic
            offsets = (dstrip(beads.q) - dstrip(beads.qc)).reshape(-1, 3)
            return kinetic - offsets.T @ dstrip(self.motion.forces.f).reshape(-1, 3)

    def _external_force(self) -> np.ndarray:
        """Return minus the strain derivative of the cell's potential terms, (3, 3)."""
        return self.barostat.temp * np.diag(self.exponents) - self._load()

    def _external_work(self, h: np.ndarray) -> float:
        return float(self.barostat.pext * h.diagonal().prod())

    def _load(self) -> np.ndarray:
        """Return the strain derivative of :meth:`_external_work`."""
        return self.motion.beads.nbeads * self.barostat.pext * self.motion.cell.V * np.eye(3)

    def _kick(self, impulse: np.ndarray) -> None:
        """Add the part of a (3, 3) impulse that the piston is free to follow."""
        raise NotImplementedError

    def _swelling(self, impulse: np.ndarray) -> float:
        """Return the piston's mass times the change that an impulse makes in d ln V/dt."""
        raise NotImplementedError

    def _strain(self, time: float) -> np.ndarray:
        """Return the logarithm of the deformation, (3, 3), that the piston makes in this time."""
        raise NotImplementedError

    def _stretch(self, strain: np.ndarray) -> np.ndarray:
        """Return that deformation F, (3, 3)."""
        return matrix_exp(strain, ntaylor=8, nsquare=3)


class IsotropicPiston(Piston):
    """The ``isotropic`` barostat of Bussi, Zykova-Timan and Parrinello."""

    exponents = np.ones(3)

    def _kick(self, impulse: np.ndarray) -> None:
        self.barostat.p = dstrip(self.barostat.p) + np.trace(impulse)

    def _swelling(self, impulse: np.ndarray) -> float:
        return 3 * float(impulse.trace())

    def _strain(self, time: float) -> np.ndarray:
        return time * self.barostat.p[0] / self.barostat.m[0] * np.eye(3)

    def _stretch(self, strain: np.ndarray) -> np.ndarray:
        return np.exp(strain[0, 0]) * np.eye(3)


class FlexiblePiston(Piston):
    """The ``flexible`` barostat of Martyna, Tuckerman, Tobias and Klein."""

    def __init__(self, motion: Any, reminders: Reminders) -> None:
        super().__init__(motion, reminders)
        self.exponents = np.diag(self.barostat.L)
        self._mask = np.triu(dstrip(self.barostat.hmask))

    def thermalise(self) -> None:
        """Also take out what the thermostat gave to fixed components, and count it as heat."""
        super().thermalise()
        kinetic = self.barostat.kin
        self.barostat.p = self._free_part(dstrip(self.barostat.p))
        self.motion.ensemble.eens += kinetic - self.barostat.kin

    def _kick(self, impulse: np.ndarray) -> None:
        self.barostat.p = dstrip(self.barostat.p) + self._free_part(impulse)

    def _swelling(self, impulse: np.ndarray) -> float:
        return float(self._free_part(impulse).trace())

    def _strain(self, time: float) -> np.ndarray:
        return time * dstrip(self.barostat.p) / self.barostat.m[0]

    def _free_part(self, tensor: np.ndarray) -> np.ndarray:
        free = tensor * self._mask
        return free - np.trace(free) / 3 * np.eye(3) if self.barostat.vol_constraint else free


class StressPiston(FlexiblePiston):
    """The ``anisotropic`` barostat of Raiteri, Gale and Bussi, with its reference cell h₀."""

    def _external_work(self, h: np.ndarray) -> float:
        stretch = h @ dstrip(self.barostat.h0.ih)
        strain = 0.5 * (stretch.T @ stretch - np.eye(3))
        return float(self.barostat.h0.V * np.trace(dstrip(self.barostat.stressext) @ strain))

    def _load(self) -> np.ndarray:
        stretch = dstrip(self.motion.cell.h) @ dstrip(self.barostat.h0.ih)
        stress = dstrip(self.barostat.stressext)
        return self.barostat.h0.V * stretch @ (0.5 * (stress + stress.T)) @ stretch.T


class StochasticRescaling(MovingCell):
    """The ``stochastic-rescaling`` barostat of Bernetti and Bussi, half on each side of S³."""

    def before_step(self, action: bool) -> None:
        self._potential_virial()
        try:
            scale = self.barostat.prepare()
        except ValueError as error:
            raise InputError(str(error).rstrip(".")) from error
        barostat, volume = self.barostat, self.motion.cell.V
        noise = 2 * barostat.temp * barostat.compressibility * self.motion.dt / barostat.tau
        # A half step changes a length by a sixth of the step's change of the volume.
        strain, thermal = 0.5 * math.log(scale), math.sqrt(noise / volume) / 6
        self._stability.observe(strain * np.eye(3), thermal)
        self._half = np.sqrt(scale) * np.eye(3)
        self._deform(self._half)

    def after_step(self, impulse: np.ndarray | None) -> None:
        self._deform(self._half)
        self._potential_virial()
        self.barostat.finalize()
