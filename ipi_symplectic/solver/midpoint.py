"""The loop that solves the midpoint equation, and when it ends."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ipi_symplectic.solver.anderson import Anderson
from ipi_symplectic.solver.equation import MidpointEquation, Scaling
from ipi_symplectic.solver.preconditioned import Preconditioned
from ipi_symplectic.step import SolverSettings, Status

#: The default mixing and history of each solver.
_DEFAULTS = {
    # Nearly every solve ends before it has this many secants, so none is forgotten.
    "preconditioned": (1.0, 8),
    # Slight damping steadies the first, unmixed update. The paper found this history best.
    "anderson": (0.9, 5),
    # The iteration's eigenvalues are ±i·tan(ωh/2). With this damping it converges up to ωh = 2.3.
    "fixed_point": (0.3, 0),
}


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

    A solve that never meets the tolerance answers with its best iterate. Otherwise the update that
    follows the last evaluation costs nothing and is applied too, so a converged step is closer to
    the solution than its residual says.

    :param restart: a safer guess, from which the default solver starts again if it gets lost.
    """
    scaling = Scaling(equation, guess)
    answer = iterate = scaling.vector(equation.restrict(0.5 * guess))
    mixing, history = mixing_and_history(settings)
    rule: Anderson | Preconditioned = Anderson(mixing, history)
    # Only this solver can go back to an earlier iterate when a residual is not finite.
    if recovers := settings.solver == "preconditioned":
        safer = None if restart is None else scaling.vector(equation.restrict(0.5 * restart))
        rule = Preconditioned(equation, scaling, settings.mixing, history, safer)
    count = settings.iterations
    # These have one entry for each system, (b, 1).
    lowest = torch.full_like(iterate[:, :1], torch.inf)
    last, evaluations = torch.zeros_like(lowest), torch.zeros_like(lowest)
    active = torch.ones_like(lowest, dtype=torch.bool)
    for _ in range(settings.max_iterations if count is None else count):
        residual = scaling.vector(equation.residual(scaling.phase(iterate)))
        norm, proposal = scaling.size(residual), rule.propose(iterate, residual)
        evaluations = evaluations + active
        if count is None:
            met = norm <= settings.tolerance
            answer = proposal.where(met, iterate).where(active & (norm < lowest), answer)
            active = active & ~met
        else:
            answer, last = proposal.where(active, answer), norm.where(active, last)
        lowest = torch.fmin(lowest, norm)
        active = active & (lowest if recovers else norm).isfinite()
        if not active.any():  # the one value that an iteration sends to the host
            break
        iterate = proposal.where(active, iterate)

    size = lowest if count is None else last
    finite = answer.isfinite().all(1, keepdim=True) & size.isfinite()
    unsolved = (size > settings.tolerance) & (count is None)
    status = torch.where(unsolved, int(Status.NOT_CONVERGED), int(Status.SOLVED))
    return Solution(
        change=2 * scaling.phase(answer),
        status=status.where(finite, int(Status.NOT_FINITE))[:, 0],
        evaluations=evaluations[:, 0],
        residual=size.where(finite, torch.nan)[:, 0],
    )


def mixing_and_history(settings: SolverSettings) -> tuple[float, int]:
    """Return those two settings or their defaults, for a model that has a preconditioner."""
    mixing, history = _DEFAULTS[settings.solver]
    return settings.mixing or mixing, settings.history or history
