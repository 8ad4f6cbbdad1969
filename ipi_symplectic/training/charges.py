"""What a model's charges leave for its networks to learn."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.coulomb.kicks import LEAD, kick
from ipi_symplectic.models.interface import Charges
from ipi_symplectic.step import StepRequest, next_step
from ipi_symplectic.units import COULOMB, FS

#: The cut-off in widths of the charges. They then leave 2 % of Coulomb's force at the cut-off.
_WIDTHS_IN_CUTOFF = 3.2


class InnerStep(NamedTuple):
    """The part of a reference step between the Coulomb kicks, which is all of it without charges.

    :param positions: and ``momenta`` are those at its start and its end, (2, n, 3).
    :param impulse: (3, 3) in eV·fs, if the trajectory knows it.
    :param action: of the two kicks in eV·fs, which it lacks.
    """

    positions: np.ndarray
    momenta: np.ndarray
    impulse: np.ndarray | None
    action: float


def inner_step(label: Trajectory, start: int, end: int, charges: Charges | None) -> InnerStep:
    """Return it for the step between two frames."""
    q, p = label.positions[[start, end]], label.momenta[[start, end]]
    impulse = None if label.impulse is None else label.impulse[end] - label.impulse[start]
    if charges is None:
        return InnerStep(q, p, impulse, 0.0)
    system, timestep = (label.numbers, label.masses, label.cell), (end - start) * label.interval
    # The last kick, undone, is the first kick of the reversed step.
    ends = [
        StepRequest(*system, q[k].astype(float), sign * p[k].astype(float), timestep, impulse=True)
        for k, sign in enumerate((1, -1))
    ]
    kicks = [kick(charges, state, first=True) for state in ends]
    first, last = (next_step(s, *k.change) for s, k in zip(ends, kicks, strict=True))
    return InnerStep(
        np.stack([first.positions, last.positions]),
        np.stack([first.momenta, -last.momenta]),
        None if impulse is None else impulse - kicks[0].impulse - kicks[1].impulse,
        kicks[0].action + kicks[1].action,
    )


def charges_for(
    values: dict[int, float], labels: Sequence[Trajectory], timestep: float, cutoff: float
) -> Charges:
    """Return charges whose kicks give a long optical wave its true frequency at this time step.

    The current in the labels shows the transverse frequency, and the density adds the plasma's.
    """
    charges, squares, plasma = Charges(values, cutoff / _WIDTHS_IN_CUTOFF), np.zeros(2), []
    for label in labels:
        own = charges.of(label.numbers)
        current = np.einsum("n,fnx->fx", own / label.masses, label.momenta)
        change = np.diff(current, axis=0) * timestep / label.interval
        squares += np.square(change).sum(), np.square(current[1:]).sum()
        if volume := abs(np.linalg.det(label.cell)):
            plasma.append(4 * np.pi * COULOMB * (own**2 / label.masses).sum() / volume)
    if not (squares.all() and plasma):
        return charges
    # All in radians per step.
    slow, stiffness = np.sqrt(squares[0] / squares[1]), np.mean(plasma) * (timestep * FS) ** 2
    inner = [[np.cos(slow), np.sin(slow) / slow], [-slow * np.sin(slow), np.cos(slow)]]
    ahead, back = np.array([[1, LEAD], [0, 1]]), np.array([[1, -LEAD], [0, 1]])

    def miss(strength: float) -> float:
        push = np.array([[1, 0], [-strength * stiffness / 2, 1]])
        step = ahead @ push @ back @ inner @ back @ push @ ahead
        return float(abs(step[0, 0] - np.cos(np.sqrt(slow**2 + stiffness))))

    return replace(charges, strength=float(minimize_scalar(miss, bounds=(0.5, 1)).x))
