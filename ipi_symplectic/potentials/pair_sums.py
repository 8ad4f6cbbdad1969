"""Pair potentials: their forces and virial, and Lennard-Jones argon with the paper's parameters."""

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.neighbours import find_pairs
from ipi_symplectic.potentials.array_calculator import ArrayCalculator

EPSILON = 0.0103
SIGMA = 3.4
CUTOFF = 10.0


class Argon(ArrayCalculator):
    """The values of ASE's ``LennardJones``, shifted to zero at the cut-off, many times faster."""

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
        if (atoms.numbers != 18).any():
            raise InputError(
                f"the lj calculator is argon, got {atoms.get_chemical_formula()}; for other "
                "parameters, give module:callable that returns ASE's LennardJones"
            )
        first, second, distances, vectors = find_pairs(
            atoms.positions, periodic_cell(atoms), CUTOFF, "ijdD"
        )
        energies, tension = lennard_jones(distances, EPSILON, SIGMA)
        shift, _ = lennard_jones(np.array(CUTOFF), EPSILON, SIGMA)
        forces, virial = pair_forces(len(atoms), first, second, vectors, tension)
        return float((energies - shift).sum()), forces, virial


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
    tension = 24 * epsilon * sixth * (1 - 2 * sixth) * inverse_square
    return 4 * epsilon * sixth * (sixth - 1), tension
