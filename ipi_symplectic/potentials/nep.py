"""Neuroevolution potentials, such as NEP89, through calorine."""

import copy
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.geometry import complete_cell
from ase.stress import voigt_6_to_full_3x3_stress

from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.potentials.array_calculator import ArrayCalculator

#: The vacuum in Å that stands for an open direction; more than any such potential's cut-off.
_VACUUM = 25.0


class Nep(ArrayCalculator):
    """calorine's ``CPUNEP``, with open directions, and without reading the weights again.

    ``CPUNEP`` takes every cell as periodic, and reads its file whenever it is attached to atoms
    or their number changes, which costs as much as a hundred force calls.
    """

    def __init__(self, path: Path) -> None:
        super().__init__()
        if not path.is_file():
            raise InputError(f"there is no file {path}; give nep: the path of a nep.txt")
        try:
            from calorine.calculators import CPUNEP
        except ImportError as error:
            raise InputError("a nep calculator needs a package: pip install calorine") from error
        try:
            self._unused = CPUNEP(str(path))
        except Exception as error:
            raise ModelError(f"{path} is not a NEP model ({error}); give a nep.txt") from error
        self._by_size: dict[int, CPUNEP] = {}

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
        if len(atoms) not in self._by_size:
            self._by_size[len(atoms)] = copy.copy(self._unused)
        calculator = self._by_size[len(atoms)]
        cell = complete_cell(periodic_cell(atoms))
        cell[~atoms.pbc] *= np.ptp(atoms.positions @ cell[~atoms.pbc].T, axis=0)[:, None] + _VACUUM
        boxed = Atoms(atoms.numbers, atoms.positions, cell=cell, pbc=True)
        boxed.wrap()
        calculator.calculate(boxed, ["energy", "forces", "stress"])
        results = calculator.results
        virial = -voigt_6_to_full_3x3_stress(results["stress"]) * boxed.get_volume()
        return results["energy"], results["forces"], virial
