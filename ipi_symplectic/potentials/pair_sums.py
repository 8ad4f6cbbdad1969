"""What the built-in pair potentials share."""

import numpy as np
import vesin
from ase import Atoms


def find_pairs(
    positions: np.ndarray, atoms: Atoms, cutoff: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair within the cut-off once: both sites, their distance and their vector."""
    search = vesin.NeighborList(cutoff=cutoff, full_list=False, n_threads=1)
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
    tension = 24 * epsilon * sixth * (1 - 2 * sixth) * inverse_square
    return 4 * epsilon * sixth * (sixth - 1), tension
