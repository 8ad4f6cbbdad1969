"""The loop that solves the midpoint equation, with an update rule and a stopping rule."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ipi_symplectic.solver import anderson, fixed_point, preconditioned
from ipi_symplectic.solver.anderson import Anderson
from ipi_symplectic.solver.equation import MidpointEquation, Scaling
from ipi_symplectic.solver.fixed_point import FixedPoint
from ipi_symplectic.solver.preconditioned import Preconditioned
from ipi_symplectic.solver.stopping import FixedCount, StoppingRule, UntilConverged
from ipi_symplectic.step import SolverSettings


class UpdateRule(Protocol):
    """An algorithm, with its memory of one solve. Vectors are those of :class:`Scaling`."""

    #: Whether it can go back to an earlier iterate when a residual is not finite.
    recovers: bool

    def propose(self, iterate: Tensor, residual: Tensor) -> Tensor:
        """Return the next iterate."""


@dataclass(frozen=True, eq=False)
class Solution:
    """(Δq, Δp) as a phase tensor, and each system's status, evaluations and residual, (b,)."""

    change: Tensor
    status: Tensor
    evaluations: Tensor
    residual: Tensor


def solve(
    equation: MidpointEquation,
    guess: Tensor,
    settings: SolverSettings,
    restart: Tensor | None = None,
) -> Solution:
    """Improve a guess of (Δq, Δp). Each system stops by itself, whatever else is in the batch.

    :param restart: a safer guess, from which the default solver starts again if it gets lost.
    """
    scaling = Scaling(equation, guess)
    iterate = scaling.vector(equation.restrict(0.5 * guess))
    safer = None if restart is None else scaling.vector(equation.restrict(0.5 * restart))
    rule = _update_rule(equation, scaling, settings, safer)
    stop: StoppingRule
    if settings.iterations is None:
        stop = UntilConverged(iterate, settings.max_iterations, rule.recovers, settings.tolerance)
    else:
        stop = FixedCount(iterate, settings.iterations, rule.recovers)
    for _ in range(stop.most_evaluations):
        residual = scaling.vector(equation.residual(scaling.phase(iterate)))
        proposal = rule.propose(iterate, residual)
        active = stop.record(iterate, scaling.size(residual), proposal)
        if not active.any():  # the one value that an iteration sends to the host
            break
        iterate = proposal.where(active, iterate)
    return Solution(2 * scaling.phase(stop.answer), *stop.outcome())


def mixing_and_history(settings: SolverSettings) -> tuple[float, int]:
    """Return those two settings or their defaults, for a model that has a preconditioner."""
    mixing, history = {
        "preconditioned": (1.0, preconditioned.HISTORY),
        "anderson": (anderson.MIXING, anderson.HISTORY),
        "fixed_point": (fixed_point.MIXING, 0),
    }[settings.solver]
    return settings.mixing or mixing, settings.history or history


def _update_rule(
    equation: MidpointEquation, scaling: Scaling, settings: SolverSettings, restart: Tensor | None
) -> UpdateRule:
    if settings.solver == "fixed_point":
        return FixedPoint(settings.mixing)
    if settings.solver == "anderson":
        return Anderson(settings.mixing, settings.history)
    return Preconditioned(equation, scaling, settings.mixing, settings.history, restart)
