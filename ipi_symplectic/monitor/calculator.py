"""An ASE calculator as the true potential of audits and fallbacks."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import PropertyNotImplementedError
from ase.stress import voigt_6_to_full_3x3_stress

from ipi_symplectic.errors import InputError
from ipi_symplectic.monitor.verlet import Potential, Term
from ipi_symplectic.step import StepRequest


class CalculatorPotential(Potential):
    """Evaluates whichever calculator the atoms have on a copy of them.

    :param stress: whether to ask for it, which may cost more than the forces.
    """

    name = "the calculator"
    advice = "needs a model that was trained on the sum, or i-PI's <bias>"

    def __init__(self, atoms: Atoms, stress: bool) -> None:
        self._atoms, self._stress = atoms, stress

    @property
    def terms(self) -> list[Term]:
        return [Term(type(calculator).__name__, weight) for calculator, weight in self._parts()]

    def evaluate(
        self, request: StepRequest, positions: np.ndarray, wait: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        probe = self._atoms.copy()
        probe.set_constraint()
        probe.positions = positions
        # The stress comes first: a calculator that finds it only on demand then runs just once.
        virial = self._virial(probe)
        try:
            forces = [weight * part.get_property("forces", probe) for part, weight in self._parts()]
        except PropertyNotImplementedError as error:
            raise InputError(
                "audits and fallbacks need forces at new positions, which "
                f"{type(self._atoms.calc).__name__} does not give; attach the true potential"
            ) from error
        return np.array(forces, float).reshape(-1, *positions.shape), virial

    def _virial(self, probe: Atoms) -> np.ndarray:
        if self._stress and probe.pbc.all():
            try:
                stress = np.array(self._atoms.calc.get_property("stress", probe), float)
                tensor = voigt_6_to_full_3x3_stress(stress) if stress.ndim == 1 else stress
                return -probe.get_volume() * tensor
            except PropertyNotImplementedError:
                self._stress = False
        return np.full((3, 3), np.nan)

    def _parts(self) -> list[tuple[Any, float]]:
        """ASE's ``SumCalculator`` and its relatives keep their terms in a mixer."""
        calculator = self._atoms.calc
        if not hasattr(getattr(calculator, "mixer", None), "calcs"):
            return [(calculator, 1.0)]
        pairs = zip(calculator.mixer.calcs, calculator.mixer.weights, strict=True)
        return [(part, weight) for part, weight in pairs if weight != 0]
