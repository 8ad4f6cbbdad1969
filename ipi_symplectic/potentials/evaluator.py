"""A calculator as a function of the positions of one structure."""

from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from ipi_symplectic.potentials import attributes
from ipi_symplectic.potentials.guard import BadState, Guard

__all__ = ["BadState", "Evaluator"]


class Evaluator:
    """Forces in eV/Å and the virial in eV (NaN where there is none) for one structure.

    :param on_call: is called before each evaluation.
    :ivar atoms: a copy of the structure with all its ``info`` and arrays, but no constraints.
    :ivar stress: whether to ask for it.
    """

    def __init__(
        self,
        atoms: Atoms,
        calculator: BaseCalculator | Guard,
        on_call: Callable[[], None] = lambda: None,
    ) -> None:
        self.guard = calculator if isinstance(calculator, Guard) else Guard(calculator)
        self.atoms, self._on_call, self.stress = atoms.copy(), on_call, bool(atoms.pbc.all())
        self.atoms.set_constraint()
        self.attributes = attributes.encode(atoms)
        self.atoms.calc = self.guard.calculator

    def energy(self, positions: np.ndarray) -> float:
        """Return the energy in eV."""
        return self.guard.energy(self._placed(positions))

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.guard.forces(self._placed(positions), self.stress)

    def _placed(self, positions: np.ndarray) -> Atoms:
        self._on_call()
        self.guard.expect(self.attributes)
        self.atoms.positions = positions
        return self.atoms
