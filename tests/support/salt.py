"""Rock salt of rigid ions with Ewald sums, whose charges are known."""

import numpy as np
from ase.build import bulk

from ipi_symplectic.neighbours import find_pairs
from ipi_symplectic.potentials.array_calculator import ArrayCalculator
from ipi_symplectic.potentials.ewald import ewald
from ipi_symplectic.potentials.pair_sums import pair_forces

CHARGES = {11: 0.9, 17: -0.9}


def crystal(repeats=2):
    return bulk("NaCl", "rocksalt", a=5.64, cubic=True).repeat(repeats)


class Salt(ArrayCalculator):
    def evaluate(self, atoms):
        first, second, r, vectors = find_pairs(atoms.positions, atoms.cell.array, 6.0, "ijdD")
        repulsion = 1100 * np.exp(-r / 0.317)
        pushes, virial = pair_forces(len(atoms), first, second, vectors, -repulsion / 0.317 / r)
        charges = np.array([CHARGES[z] for z in atoms.numbers])
        energy, forces, of_charges = ewald(atoms.positions, charges, atoms)
        return energy + repulsion.sum(), forces + pushes, virial + of_charges


class FixedSalt(Salt):
    """Like a force field with a list of bonds."""

    def evaluate(self, atoms):
        if len(atoms) != 64:
            raise ValueError("the topology has 64 atoms")
        return super().evaluate(atoms)
