"""ASE dynamics that take long steps with a learned model."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixCom
from ase.md.md import MolecularDynamics

from ipi_symplectic.errors import InputError
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.loading import load_model
from ipi_symplectic.step import SolverSettings, StepRequest, StepResult
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.units import FS, KB

__all__ = ["SymplecticBussi", "SymplecticLangevin", "SymplecticNVE"]


class SymplecticNVE(MolecularDynamics):
    """Constant-energy dynamics. A calculator is needed only for output, and called only for it.

    :param timestep: in ASE's units, as in ``30 * ase.units.fs``; it must be the model's.
    :param model: a name or path for :func:`ipi_symplectic.load_model`, or what that returns.
    :param options: those of ASE's ``MolecularDynamics``, such as ``trajectory`` and ``logfile``.

    :ivar result: the last step's :class:`~ipi_symplectic.StepResult`.
    :ivar heat: the energy in eV that a thermostat has taken out. Added to the total energy, it
        gives the conserved quantity.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        model: str | Path | Model,
        *,
        settings: SolverSettings | None = None,
        **options: Any,
    ) -> None:
        self.stepper = Stepper(model if isinstance(model, Model) else load_model(model))
        self.settings = settings or SolverSettings()
        self.result: StepResult | None = None
        self.heat = 0.0
        _free_coordinates(atoms)
        super().__init__(atoms, timestep, **options)

    def step(self) -> None:
        """Take the step O · S³ · O. If it fails, the atoms stay as they were."""
        atoms, free = self.atoms, _free_coordinates(self.atoms)
        before = _constrained(atoms, atoms.get_momenta())
        start = self._thermostat(before)
        cell = atoms.cell.array * atoms.pbc[:, None]
        request = StepRequest(
            *(atoms.numbers, atoms.get_masses(), cell, atoms.positions, start),
            *(self.dt / FS, self.settings, free),
        )
        self.result = self.stepper.step(request)
        for warning in self.result.warnings:
            warnings.warn(warning, stacklevel=2)
        end = start + self.result.dp
        after = self._thermostat(end)
        kinetic = [self._kinetic_energy(p) for p in (before, start, end, after)]
        self.heat += kinetic[0] - kinetic[1] + kinetic[2] - kinetic[3]
        atoms.set_positions(atoms.positions + self.result.dq)
        atoms.set_momenta(after)

    def irun(self, steps: int = 50) -> Iterator[bool]:
        """Yield after each step, as ASE's own does, but without its force call for each."""
        self.max_steps = self.nsteps + steps
        if self.nsteps == 0:
            self._observe()
        yield self.nsteps == self.max_steps
        while self.nsteps < self.max_steps:
            self.step()
            self.nsteps += 1
            self._observe()
            yield self.nsteps == self.max_steps

    def _observe(self) -> None:
        # A trajectory stores energies and forces only if they have been computed already.
        intervals = [interval for _, interval, *_ in self.observers]
        due = any(self.nsteps % n == 0 if n > 0 else self.nsteps == -n for n in intervals)
        if due and self.atoms.calc is not None:
            self.atoms.get_forces()
        self.call_observers()

    def _thermostat(self, momenta: np.ndarray) -> np.ndarray:
        """Return the momenta after half a step of the thermostat."""
        return momenta

    def _kinetic_energy(self, momenta: np.ndarray) -> float:
        return float(0.5 * (momenta**2 / self.masses).sum())


class _Thermostatted(SymplecticNVE):
    def _couple(self, temperature: float, rate: float, rng: np.random.Generator | None) -> None:
        if not (0 <= temperature < math.inf and 0 <= rate < math.inf):
            raise InputError("the temperature and the thermostat's coupling must not be negative")
        self.temperature_K, self._rate = temperature, rate
        self.rng = np.random.default_rng() if rng is None else rng


class SymplecticLangevin(_Thermostatted):
    """Langevin dynamics.

    :param friction: in inverse ASE time units, as in ``0.01 / ase.units.fs``.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        model: str | Path | Model,
        *,
        temperature_K: float,
        friction: float,
        rng: np.random.Generator | None = None,
        **options: Any,
    ) -> None:
        self._couple(temperature_K, friction, rng)
        super().__init__(atoms, timestep, model, **options)

    def _thermostat(self, momenta: np.ndarray) -> np.ndarray:
        memory = math.exp(-0.5 * self.dt * self._rate)
        spread = np.sqrt((1 - memory**2) * KB * self.temperature_K * self.masses)
        noise = spread * self.rng.standard_normal(momenta.shape)
        return _constrained(self.atoms, memory * momenta + noise)


class SymplecticBussi(_Thermostatted):
    """Canonical sampling through stochastic velocity rescaling (Bussi, Donadio and Parrinello).

    :param taut: the thermostat's time constant, in ASE's units.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        model: str | Path | Model,
        *,
        temperature_K: float,
        taut: float,
        rng: np.random.Generator | None = None,
        **options: Any,
    ) -> None:
        self._couple(temperature_K, 1 / taut if taut else -1.0, rng)
        super().__init__(atoms, timestep, model, **options)

    def _thermostat(self, momenta: np.ndarray) -> np.ndarray:
        kinetic = self._kinetic_energy(momenta)
        if kinetic == 0:
            raise InputError("this thermostat scales the momenta, which are all zero; set some")
        memory = math.exp(-0.5 * self.dt * self._rate)
        share = (1 - memory) * 0.5 * KB * self.temperature_K / kinetic
        # The component of the noise along the momenta, and the square of all the others.
        along = math.sqrt(memory) + math.sqrt(share) * self.rng.standard_normal()
        others = 2 * self.rng.standard_gamma(
            (self.atoms.get_number_of_degrees_of_freedom() - 1) / 2
        )
        return math.copysign(math.sqrt(along**2 + share * others), along) * momenta


def _constrained(atoms: Atoms, momenta: np.ndarray) -> np.ndarray:
    for constraint in atoms.constraints:
        constraint.adjust_momenta(atoms, momenta)
    return momenta


def _free_coordinates(atoms: Atoms) -> np.ndarray | None:
    free = np.ones((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            free[constraint.index] = False
        elif isinstance(constraint, FixCartesian):
            free[constraint.index] &= ~np.asarray(constraint.mask)
        elif type(constraint) is not FixCom or len(atoms.constraints) > 1:
            raise InputError(
                f"a learned step cannot keep the constraint {type(constraint).__name__}; use "
                "FixAtoms and FixCartesian, or FixCom alone"
            )
    return None if free.all() else free
