"""A bent molecule of three atoms, whose two ends can lie at either of two distances."""

from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.potentials.array_calculator import ArrayCalculator
from ipi_symplectic.units import KB

BOND, NEAR, FAR = 2.2, 2.6, 3.8


def molecule():
    height = np.sqrt(BOND**2 - FAR**2 / 4)
    return Atoms("SiSSi", [[-FAR / 2, 0, 0], [0, height, 0], [FAR / 2, 0, 0]])


def span(positions):
    return np.linalg.norm(positions[2] - positions[0])


class TwoBasins(ArrayCalculator):
    """The barrier is in kT at 300 K. It fails while the file ``broken`` exists."""

    def __init__(self, barrier=5.0, broken=None):
        super().__init__()
        self._barrier, self._broken = 300 * KB * barrier, broken

    def evaluate(self, atoms):
        if self._broken and Path(self._broken).exists():
            raise RuntimeError("the field did not converge")
        energy, forces, half = 0.0, np.zeros((3, 3)), (FAR - NEAR) / 2
        for first, second in ((0, 1), (1, 2), (0, 2)):
            vector = atoms.positions[second] - atoms.positions[first]
            r = np.linalg.norm(vector)
            own, slope = 2 * (r - BOND) ** 2, 4 * (r - BOND)
            if second - first == 2:
                x = (r - NEAR - half) / half
                own = self._barrier * (x**2 - 1) ** 2
                slope = 4 * self._barrier * x * (x**2 - 1) / half
            energy += own
            forces[first] += slope * vector / r
            forces[second] -= slope * vector / r
        return energy, forces, np.zeros((3, 3))
