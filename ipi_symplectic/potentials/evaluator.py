"""Calls of someone else's calculator, with its faults turned into messages."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError

from ipi_symplectic.errors import InputError, SymplecticError


class BadState(InputError):
    """The potential failed on one state, or its dynamics blew up; other states may be sound."""


class Evaluator:
    """Forces in eV/Å and the virial in eV (NaN where there is none) for one structure.

    :param on_call: is called before each evaluation.
    :ivar atoms: a copy of the structure, with no constraints.
    :ivar stress: whether to ask for it. It turns off by itself if the calculator gives none.
    """

    def __init__(
        self, atoms: Atoms, calculator: BaseCalculator, on_call: Callable[[], None] = lambda: None
    ) -> None:
        self.atoms, self._on_call, self.stress = atoms.copy(), on_call, bool(atoms.pbc.all())
        self.atoms.set_constraint()
        self.atoms.calc = calculator

    def energy(self, positions: np.ndarray) -> float:
        """Return the energy in eV."""
        with self._calling(positions) as atoms:
            energy = float(atoms.get_potential_energy())
        if not np.isfinite(energy):
            raise BadState("the calculator returned an energy of NaN; look for overlapping atoms")
        return energy

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self._calling(positions) as atoms:
            # The stress comes first: a calculator that finds it only on demand then runs just once.
            virial = self._virial()
            forces = atoms.get_forces().astype(np.float64)
        if not np.isfinite(forces).all():
            raise BadState(
                "the calculator returned NaN forces; look for overlapping atoms, lower the highest "
                "temperature or raise --substeps"
            )
        return forces, virial

    def _virial(self) -> np.ndarray:
        try:
            if self.stress:
                return -self.atoms.get_volume() * self.atoms.get_stress(voigt=False).astype(float)
        except PropertyNotImplementedError:
            self.stress = False
        return np.full((3, 3), np.nan)

    @contextlib.contextmanager
    def _calling(self, positions: np.ndarray) -> Iterator[Atoms]:
        self._on_call()
        self.atoms.positions = positions
        try:
            yield self.atoms
        except (SymplecticError, InterruptedError):
            raise
        except PropertyNotImplementedError as error:
            name = type(self.atoms.calc).__name__
            raise InputError(f"{name} computes no forces; attach the true potential") from error
        except Exception as error:
            raise BadState(
                f"the calculator failed on {self.atoms.get_chemical_formula()}: "
                f"{type(error).__name__}: {error}"
            ) from error
