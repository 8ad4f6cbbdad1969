"""The energy of point charges in a periodic cell, by Ewald's sum."""

import math

import numpy as np
from ase import Atoms
from scipy.special import erfc

from ipi_symplectic.neighbours import find_pairs
from ipi_symplectic.potentials.pair_sums import pair_forces
from ipi_symplectic.units import COULOMB

#: Both sums are cut where their terms have fallen to about exp(−_DEPTH²).
_DEPTH = 3.2


def ewald(
    sites: np.ndarray, charges: np.ndarray, atoms: Atoms
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the energy in eV, forces (n, 3) and virial of neutral charges in the atoms' cell."""
    volume = atoms.get_volume()
    # The sum in reciprocal space is matrix products, so a short cut-off is the cheap one.
    cutoff = 0.85 * (volume**2 / len(sites)) ** (1 / 6)
    alpha = _DEPTH / cutoff

    first, second, distances, vectors = find_pairs(sites, atoms.cell.array, cutoff, "ijdD")
    products = charges[first] * charges[second]
    screened = products * erfc(alpha * distances) / distances
    slope = products * 2 * alpha / math.sqrt(math.pi) * np.exp(-((alpha * distances) ** 2))
    forces, virial = pair_forces(
        len(sites), first, second, vectors, -(screened + slope) / distances**2
    )

    smooth, smooth_forces, smooth_virial = _reciprocal(sites, charges, atoms.cell.array, alpha)
    energy = screened.sum() + smooth - alpha / math.sqrt(math.pi) * charges @ charges
    return COULOMB * energy, COULOMB * (forces + smooth_forces), COULOMB * (virial + smooth_virial)


def _reciprocal(
    sites: np.ndarray, charges: np.ndarray, cell: np.ndarray, alpha: float
) -> tuple[float, np.ndarray, np.ndarray]:
    basis = 2 * math.pi * np.linalg.inv(cell).T
    highest = (alpha * _DEPTH / math.pi * np.linalg.norm(cell, axis=1)).astype(int)
    # Half of the wave vectors do, as the other half are their complex conjugates.
    orders = [np.arange(highest[0] + 1), *(np.arange(-n, n + 1) for n in highest[1:])]
    waves = np.stack(np.meshgrid(*orders, indexing="ij"), axis=-1).reshape(-1, 3) @ basis
    squares = np.einsum("kx,kx->k", waves, waves)
    squares[squares == 0] = np.inf
    weights = 4 * math.pi / abs(np.linalg.det(cell)) * np.exp(-squares / (4 * alpha**2)) / squares
    weights[: len(orders[1]) * len(orders[2])] /= 2

    a, b, c = (np.exp(1j * np.outer(n, sites @ row)) for n, row in zip(orders, basis, strict=True))
    planes = (a[:, None] * b).reshape(-1, len(sites))
    structure = planes @ (charges * c).T
    energies = weights * np.abs(structure.ravel()) ** 2

    field = weights.reshape(structure.shape) * structure.conj()
    by_plane = (planes * (field @ c)).imag.reshape(len(a), len(b), -1)
    along_c = (planes * ((field * orders[2]) @ c)).imag.sum(0)
    slopes = np.stack([orders[0] @ by_plane.sum(1), orders[1] @ by_plane.sum(0), along_c], axis=1)
    stretch = 2 * energies * (1 / squares + 1 / (4 * alpha**2))
    virial = energies.sum() * np.eye(3) - (stretch * waves.T) @ waves
    return energies.sum(), 2 * charges[:, None] * slopes @ basis, virial
