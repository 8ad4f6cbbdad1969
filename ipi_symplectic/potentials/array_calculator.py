"""The base of the calculators of this package."""

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_stress


class ArrayCalculator(Calculator):
    """An ASE calculator that computes energy, forces and virial in one go."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray | None]:
        """Return the energy in eV, the forces (n, 3) in eV/Å and the virial (3, 3) in eV."""
        raise NotImplementedError

    def check_state(self, atoms: Atoms, tol: float | None = None) -> list[str]:
        """Compare exactly: ASE's comparison within a tolerance costs as much as the forces."""
        names = ["positions", "numbers", "cell", "pbc"]
        if self.atoms is None:
            return names
        return [n for n in names if not np.array_equal(getattr(atoms, n), getattr(self.atoms, n))]

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: list[str] | None = None,
        system_changes: list[str] = all_changes,
    ) -> None:
        super().calculate(atoms, properties, system_changes)
        assert self.atoms is not None
        energy, forces, virial = self.evaluate(self.atoms)
        self.results = {"energy": energy, "free_energy": energy, "forces": forces}
        if self.atoms.pbc.all() and virial is not None:
            self.results["stress"] = full_3x3_to_voigt_6_stress(-virial / self.atoms.get_volume())
