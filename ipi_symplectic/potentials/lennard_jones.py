"""Lennard-Jones argon, with the paper's parameters."""

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.potentials.array_calculator import ArrayCalculator
from ipi_symplectic.potentials.pair_sums import find_pairs, lennard_jones, pair_forces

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
        first, second, distances, vectors = find_pairs(atoms.positions, atoms, CUTOFF)
        energies, tension = lennard_jones(distances, EPSILON, SIGMA)
        shift, _ = lennard_jones(np.array(CUTOFF), EPSILON, SIGMA)
        forces, virial = pair_forces(len(atoms), first, second, vectors, tension)
        return float((energies - shift).sum()), forces, virial
