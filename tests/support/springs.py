"""A crystal of springs: a potential that costs next to nothing, for i-PI's ``<ffdirect>``.

Each atom of an fcc lattice is bound to its twelve neighbours for good, and may be tethered to the
origin. With no springs it is an ideal gas. It imports no torch, so that i-PI processes can use it.
"""

import numpy as np
from ase.build import bulk
from ase.neighborlist import neighbor_list
from ipi.pes.dummy import Dummy_driver
from ipi.utils.units import unit_to_internal

__DRIVER_NAME__ = "springs"
__DRIVER_CLASS__ = "SpringsDriver"

ANGSTROM = unit_to_internal("length", "angstrom", 1.0)
EV = unit_to_internal("energy", "electronvolt", 1.0)
LATTICE = 4.05


def crystal(atoms=4):
    """Aluminium in the primitive cell of 1 atom, the cubic cell of 4, or a row of those."""
    return bulk("Al", a=LATTICE, cubic=atoms > 1).repeat((max(atoms // 4, 1), 1, 1))


class Springs:
    """``stiffness`` and ``tether`` are in eV/Å², and ``length`` is relative to the lattice's.

    The springs between cells are ``outer`` times as stiff, so a small value makes molecules.
    """

    def __init__(self, atoms=4, stiffness=1.0, length=1.0, tether=0.0, outer=1.0):
        self.first, self.second, self.shifts = neighbor_list("ijS", crystal(atoms), 0.8 * LATTICE)
        self.stiffness = stiffness * np.where(self.shifts.any(axis=1), outer, 1.0)
        self.length, self.tether = length * LATTICE / 2**0.5, tether

    def __call__(self, cell, positions):
        """Return the energy, forces and virial in eV and Å, for lattice vectors in rows."""
        bonds = positions[self.second] - positions[self.first] + self.shifts @ cell
        lengths = np.linalg.norm(bonds, axis=1)
        pulls = (self.stiffness * (1 - self.length / lengths))[:, None] * bonds
        forces = -self.tether * positions
        virial = forces.T @ positions - 0.5 * pulls.T @ bonds
        np.add.at(forces, self.first, pulls)
        energy = 0.25 * self.stiffness @ np.square(lengths - self.length)
        return energy + 0.5 * self.tether * np.square(positions).sum(), forces, virial


class SpringsDriver(Dummy_driver):
    """Counts its calls; from call ``nan_from`` on it returns NaN."""

    def __init__(self, verbosity=False, nan_from=np.inf, **springs):
        super().__init__()
        self.springs, self.nan_from, self.calls = Springs(**springs), nan_from, 0

    def compute_structure(self, cell, pos):
        self.calls += 1
        energy, forces, virial = self.springs(cell.T / ANGSTROM, pos / ANGSTROM)
        unit = np.nan if self.calls >= self.nan_from else EV
        return energy * unit, forces * unit / ANGSTROM, virial * unit, ""
