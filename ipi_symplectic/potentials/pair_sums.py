"""What the built-in pair potentials share."""

import numpy as np
import vesin
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.stress import full_3x3_to_voigt_6_stress


class ArrayCalculator(Calculator):
    """An ASE calculator that computes energy, forces and virial in one go."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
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
        if self.atoms.pbc.all():
            self.results["stress"] = full_3x3_to_voigt_6_stress(-virial / self.atoms.get_volume())


def find_pairs(
    positions: np.ndarray, atoms: Atoms, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair within the cut-off once: both sites, their distance and their vector."""
    search = vesin.NeighborList(cutoff=cutoff, full_list=False)
    cell = atoms.cell.complete().array
    first, second, distances, vectors = search.compute(positions, cell, atoms.pbc, "ijdD")
    return first.astype(np.int64), second.astype(np.int64), distances, vectors


def pair_forces(
    count: int, first: np.ndarray, second: np.ndarray, vectors: np.ndarray, tension: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the forces on ``count`` sites and the virial, given V′(r)/r for each pair."""
    pulls = tension * vectors.T
    forces = [np.bincount(first, pull, count) - np.bincount(second, pull, count) for pull in pulls]
    return np.stack(forces, axis=1).astype(np.float64), -pulls @ vectors


def lennard_jones(
    distances: np.ndarray, epsilon: float, sigma: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return V(r) = 4ε[(σ/r)¹² − (σ/r)⁶] and V′(r)/r."""
    inverse_square = 1 / (distances * distances)
    sixth = sigma**6 * inverse_square * inverse_square * inverse_square
    return 4 * epsilon * sixth * (sixth - 1), 24 * epsilon * sixth * (
        1 - 2 * sixth
    ) * inverse_square
