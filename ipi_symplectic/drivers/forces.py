"""The service that gives ordinary forces from an ASE calculator."""

from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError
from ase.stress import voigt_6_to_full_3x3_stress
from ipi.utils.units import unit_to_internal

from ipi_symplectic import wire
from ipi_symplectic.drivers.transport import Answer
from ipi_symplectic.errors import InputError, ModelError, WireError

# i-PI's own constants, so that its outputs in eV and Å are the calculator's numbers again.
_ANGSTROM = unit_to_internal("length", "angstrom", 1.0)
_EV = unit_to_internal("energy", "electronvolt", 1.0)


class Forces:
    """Evaluates a calculator on the atoms of a template, at i-PI's positions and cell.

    A template without a cell is periodic in i-PI's; one with a cell keeps its own ``pbc``.
    """

    def __init__(
        self, calculator: BaseCalculator, template: Atoms, warn: Callable[[str], None]
    ) -> None:
        self._atoms = template.copy()
        self._atoms.set_constraint()
        if not template.cell.rank:
            self._atoms.pbc = True
        self._atoms.calc = calculator
        self._warn = warn
        self._has_stress = True

    def __call__(self, cells: np.ndarray, positions: np.ndarray) -> list[Answer]:
        if wire.is_request(positions[0]):
            raise WireError(
                "the driver on the stepper's socket was started with --calculator, so it serves "
                "forces: connect it to the potential's socket, and one with --model to this one"
            )
        if positions.shape[1] != len(self._atoms):
            raise InputError(
                f"i-PI sent {positions.shape[1]} atoms, but the template has {len(self._atoms)}; "
                "give --template the structure that i-PI runs"
            )
        if not (np.isfinite(positions).all() and np.isfinite(cells).all()):
            raise InputError("there is NaN or infinity in the positions or the cell from i-PI")
        return [self._evaluate(*structure) for structure in zip(cells, positions, strict=True)]

    def _evaluate(self, cell: np.ndarray, positions: np.ndarray) -> Answer:
        atoms = self._atoms
        atoms.cell, atoms.positions = cell.T / _ANGSTROM, positions / _ANGSTROM
        # The stress comes first: a calculator that finds it only on demand then runs just once.
        virial = self._virial()
        forces = np.asarray(atoms.get_forces(), dtype=np.float64)
        energy = float(atoms.get_potential_energy())
        if not np.isfinite(energy + forces.sum() + (0 if virial is None else virial.sum())):
            raise ModelError("the calculator returned NaN or infinity; look for overlapping atoms")
        # Zero would let a barostat run on the kinetic pressure alone.
        virial = np.full((3, 3), np.nan) if virial is None else virial
        return Answer(forces * (_EV / _ANGSTROM), energy=energy * _EV, virial=virial * _EV)

    def _virial(self) -> np.ndarray | None:
        """Return −∂E/∂ε, (3, 3) in eV, or ``None`` if the calculator cannot."""
        atoms = self._atoms
        if not atoms.pbc.any():
            return np.asarray(atoms.get_forces(), dtype=np.float64).T @ atoms.positions
        if self._has_stress:
            try:
                stress = np.asarray(atoms.get_stress(), dtype=np.float64)
                return -atoms.get_volume() * voigt_6_to_full_3x3_stress(stress)
            except PropertyNotImplementedError:
                self._has_stress = False
                self._warn("the calculator gives no stress: pressures are NaN, and NPT cannot run")
        return None
