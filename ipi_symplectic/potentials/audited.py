"""An ASE calculator as the true potential of audits and fallbacks."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.singlepoint import SinglePointCalculator

from ipi_symplectic.monitor.audit import Potential, Term
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.step import StepRequest


class CalculatorPotential(Potential):
    """Evaluates whichever calculator the atoms have on a copy of them.

    :param stress: whether to ask for it, which may cost more than the forces.
    """

    name = "the calculator"
    advice = "needs a model that was trained on the sum, or i-PI's <bias>"

    def __init__(self, atoms: Atoms, stress: bool) -> None:
        self._atoms, self._stress = atoms, stress
        self._guards: dict[int, Guard] = {}

    @property
    def terms(self) -> list[Term]:
        return [Term(type(calculator).__name__, weight) for calculator, weight in self._parts()]

    def is_present(self) -> bool:
        # A structure from a file comes with the results that the file held.
        return not isinstance(self._atoms.calc, SinglePointCalculator | None)

    def evaluate(
        self, request: StepRequest, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        forces, virial = [], np.zeros((3, 3))
        parts, known = self._parts(), self._guards
        self._guards = {id(part): known.get(id(part)) or Guard(part) for part, _ in parts}
        for part, weight in parts:
            evaluator = Evaluator(self._atoms, self._guards[id(part)])
            self.attributes = evaluator.attributes
            evaluator.stress &= self._stress
            own_forces, own_virial = evaluator(positions)
            forces.append(weight * own_forces)
            virial += weight * own_virial
        return np.array(forces).reshape(-1, *positions.shape), virial

    def _parts(self) -> list[tuple[Any, float]]:
        """ASE's ``SumCalculator`` and its relatives keep their terms in a mixer."""
        calculator = self._atoms.calc
        if not hasattr(getattr(calculator, "mixer", None), "calcs"):
            return [(calculator, 1.0)]
        pairs = zip(calculator.mixer.calcs, calculator.mixer.weights, strict=True)
        return [(part, weight) for part, weight in pairs if weight != 0]
