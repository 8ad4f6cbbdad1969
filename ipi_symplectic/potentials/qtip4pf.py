"""q-TIP4P/f water (Habershon, Markland and Manolopoulos), as in i-PI's Fortran driver."""

import math

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from ipi_symplectic.errors import InputError
from ipi_symplectic.potentials.array_calculator import ArrayCalculator
from ipi_symplectic.potentials.ewald import ewald
from ipi_symplectic.potentials.pair_sums import lennard_jones, pair_forces
from ipi_symplectic.units import COULOMB

_CHARGE = -1.1128
_GAMMA = 0.73612
_SIGMA = 5.96946 * Bohr
_EPSILON = 2.95147e-4 * Hartree
_CUTOFF = 9.0
_DEPTH = 0.185 * Hartree
_ALPHA = 1.21 / Bohr
_BOND = 1.78 * Bohr
_BEND = 0.07 * Hartree
_ANGLE = math.radians(107.4)

Terms = tuple[float, np.ndarray, np.ndarray]


class QTip4pF(ArrayCalculator):
    """Periodic water with its atoms in the order O, H, H."""

    def evaluate(self, atoms: Atoms) -> Terms:
        if not np.array_equal(atoms.numbers, [8, 1, 1] * (len(atoms) // 3)) or not atoms.pbc.all():
            raise InputError(
                "the qtip4pf calculator needs a periodic cell of water in the order O, H, H, got "
                f"{' '.join(atoms.get_chemical_symbols()[:6])} ... with pbc={atoms.pbc.tolist()}"
            )
        molecules = atoms.positions.reshape(-1, 3, 3)
        bonds = _nearest_image(molecules[:, 1:] - molecules[:, :1], atoms)
        terms = [
            _intramolecular(bonds),
            _dispersion(molecules[:, 0], atoms),
            _electrostatics(molecules[:, 0], bonds, atoms),
        ]
        energy, forces, virial = (sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
        return float(energy), forces.reshape(-1, 3), virial


def _nearest_image(vectors: np.ndarray, atoms: Atoms) -> np.ndarray:
    return vectors - np.rint(vectors @ np.linalg.inv(atoms.cell.array)) @ atoms.cell.array


def _intramolecular(bonds: np.ndarray) -> Terms:
    """A Morse stretch to fourth order and a harmonic bend. Forces are (molecules, 3, 3)."""
    lengths = np.linalg.norm(bonds, axis=2, keepdims=True)
    directions, x = bonds / lengths, _ALPHA * (lengths - _BOND)
    cosine = (directions[:, :1] * directions[:, 1:]).sum(2, keepdims=True)
    bend = np.arccos(cosine) - _ANGLE
    energy = _DEPTH * (x**2 - x**3 + 7 / 12 * x**4).sum() + _BEND * (bend**2).sum()
    on_hydrogen = -_DEPTH * _ALPHA * (2 * x - 3 * x**2 + 7 / 3 * x**3) * directions
    turn = (directions[:, ::-1] - cosine * directions) / (lengths * np.sqrt(1 - cosine**2))
    on_hydrogen += 2 * _BEND * bend * turn
    forces = np.concatenate([-on_hydrogen.sum(1, keepdims=True), on_hydrogen], axis=1)
    return energy, forces, np.einsum("mha,mhb->ab", on_hydrogen, bonds)


def _dispersion(oxygens: np.ndarray, atoms: Atoms) -> Terms:
    """Lennard-Jones between oxygens: nearest images only, cut off with no shift and no tail."""
    first, second = np.triu_indices(len(oxygens), 1)
    vectors = _nearest_image(oxygens[second] - oxygens[first], atoms)
    distances = np.sqrt(np.einsum("px,px->p", vectors, vectors))
    energies, tension = np.where(distances < _CUTOFF, lennard_jones(distances, _EPSILON, _SIGMA), 0)
    forces = np.zeros((len(oxygens), 3, 3))
    forces[:, 0], virial = pair_forces(len(oxygens), first, second, vectors, tension)
    return energies.sum(), forces, virial


def _electrostatics(oxygens: np.ndarray, bonds: np.ndarray, atoms: Atoms) -> Terms:
    """Charges on the hydrogens and on the M site, with none acting within its own molecule."""
    offsets = np.concatenate([0.5 * (1 - _GAMMA) * bonds.sum(1, keepdims=True), bonds], axis=1)
    sites = (oxygens[:, None] + offsets).reshape(-1, 3)
    charges = np.tile([_CHARGE, -_CHARGE / 2, -_CHARGE / 2], len(oxygens))
    energy, forces, virial = ewald(sites, charges, atoms)

    first = np.arange(len(sites))
    second = np.roll(first.reshape(-1, 3), 1, axis=1).ravel()
    vectors = sites[second] - sites[first]
    squares = np.einsum("px,px->p", vectors, vectors)
    own = COULOMB * charges[first] * charges[second] / np.sqrt(squares)
    own_forces, own_virial = pair_forces(len(sites), first, second, vectors, -own / squares)

    forces = (forces - own_forces).reshape(-1, 3, 3)
    forces[:, 1:] += 0.5 * (1 - _GAMMA) * forces[:, :1]
    forces[:, 0] *= _GAMMA
    return energy - own.sum(), forces, virial - own_virial
