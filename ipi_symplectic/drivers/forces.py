"""The service that gives ordinary forces from an ASE calculator."""

import contextlib
import logging

import numpy as np
from ase import Atoms

from ipi_symplectic import wire
from ipi_symplectic.drivers.transport import Answer
from ipi_symplectic.errors import InputError, WireError
from ipi_symplectic.io.ipi_units import ANGSTROM, ELECTRONVOLT
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.footprint import Turns
from ipi_symplectic.potentials.guard import Guard

_LOG = logging.getLogger(__name__)


class Forces:
    """Evaluates a calculator on the atoms of a template, at i-PI's positions and cell.

    A template without a cell is periodic in i-PI's; one with a cell keeps its own ``pbc``.

    :param turns: with the other drivers of this folder, for a calculator that may use files.
    """

    def __init__(self, guard: Guard, template: Atoms, turns: Turns | None = None) -> None:
        self._evaluator, self._turns = Evaluator(template, guard), turns
        self._atoms = self._evaluator.atoms
        if not template.cell.rank:
            self._atoms.pbc = True
        self._evaluator.stress = bool(self._atoms.pbc.any())

    def __call__(self, cells: np.ndarray, positions: np.ndarray) -> list[Answer]:
        if wire.is_request(positions[0]):
            raise WireError(
                "the driver on the stepper's socket was started with --calculator, so it serves "
                "forces: connect it to the potential's socket, and one with --model to this one"
            )
        if positions.shape[1] != len(self._atoms):
            raise InputError(
                f"i-PI sent {positions.shape[1]} atoms, but the template has {len(self._atoms)}; "
                "give --template the structure that i-PI runs"
            )
        if not (np.isfinite(positions).all() and np.isfinite(cells).all()):
            raise InputError("there is NaN or infinity in the positions or the cell from i-PI")
        return [self._evaluate(*structure) for structure in zip(cells, positions, strict=True)]

    def _evaluate(self, cell: np.ndarray, positions: np.ndarray) -> Answer:
        evaluator = self._evaluator
        self._atoms.cell, positions = cell.T / ANGSTROM, positions / ANGSTROM
        # Without stress the virial is NaN: zero would let a barostat run on the kinetic pressure.
        with self._turns.call() if self._turns else contextlib.nullcontext():
            (forces, virial), energy = evaluator(positions), evaluator.energy(positions)
        if evaluator.stress and evaluator.guard.has_stress is False:
            evaluator.stress = False
            _LOG.warning("the calculator gives no stress: pressures are NaN, and NPT cannot run")
        if not self._atoms.pbc.any():
            virial = forces.T @ positions
        return Answer(
            forces * (ELECTRONVOLT / ANGSTROM),
            energy=energy * ELECTRONVOLT,
            virial=virial * ELECTRONVOLT,
        )
