"""Solving Δq = ∂S³/∂p̄, Δp = −∂S³/∂q̄ for the midpoint (q̄, p̄) = (q, p) + (Δq, Δp)/2.

A *phase* tensor is (b, 2, n, d): changes of position, then of momentum, of b systems of n particles
in d dimensions. Any consistent units will do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ipi_symplectic.solver.anderson import Anderson
from ipi_symplectic.solver.safeguard import Safeguard
from ipi_symplectic.step import SolverSettings, Status

_HISTORY = {"preconditioned": 8, "anderson": 5, "fixed_point": 0}
#: Free flight leaves a spectrum from 1 to about 2, so its update is best damped a little.
_MIXING = {"preconditioned": 0.75, "anderson": 0.9, "fixed_point": 0.3}


@dataclass(frozen=True, eq=False)
class MidpointEquation:
    """One step of a batch of systems.

    :param increments: (∂S³/∂p̄, −∂S³/∂q̄) at (q, p) + shift, as phase tensors.
    :param masses: (b, n, 1).
    :param timestep: h, in the units of Δq = h·p/m.
    :param energy: a residual of 1 is a momentum of √(m·energy) in every degree of freedom.
    :param precondition: maps a residual to an estimate of Newton's update, if it can.
    :param free: (b, n, d), 0 for a coordinate that is held still and 1 otherwise.
    """

    increments: Callable[[Tensor], Tensor]
    masses: Tensor
    timestep: float
    energy: float = 1.0
    precondition: Callable[[Tensor], Tensor | None] = lambda residual: None
    free: Tensor | None = None

    def restrict(self, phase: Tensor) -> Tensor:
        """Return a phase tensor without its fixed coordinates."""
        return phase if self.free is None else phase * self.free[:, None]

    def residual(self, shift: Tensor) -> Tensor:
        """Return the change that one plain fixed-point iteration would make to the midpoint."""
        return self.restrict(0.5 * self.increments(shift) - shift)

    def free_flight(self, residual: Tensor) -> Tensor:
        """Return Newton's update for free particles: r_q + h·r_p/2m, and r_p.

        The plain iteration has eigenvalues ±i·tan(ωh/2); with this update they are real.
        """
        position, momentum = residual.unbind(1)
        return torch.stack([position + 0.5 * self.timestep * momentum / self.masses, momentum], 1)

    def weights(self, phase: Tensor) -> Tensor:
        """Return factors that make a phase tensor dimensionless and its norm a root mean square."""
        root = (self.masses / self.energy).sqrt()
        weights = torch.stack([2 / self.timestep * root, root / self.masses], 1)
        if self.free is None:
            return weights / phase[0].numel() ** 0.5
        return weights / (2 * self.free.sum((1, 2)).clamp(min=1)).sqrt()[:, None, None, None]


@dataclass(frozen=True, eq=False)
class Solution:
    """(Δq, Δp) as a phase tensor, and each system's status, evaluations and residual, (b,)."""

    change: Tensor
    status: Tensor
    evaluations: Tensor
    residual: Tensor


def solve(equation: MidpointEquation, guess: Tensor, settings: SolverSettings) -> Solution:
    """Improve a guess of (Δq, Δp). Each system stops by itself, whatever else is in the batch.

    The update that follows the last evaluation costs nothing and is applied too, so a converged
    step is closer to the solution than its residual says.
    """
    fixed, tuned = settings.iterations is not None, settings.solver == "preconditioned"
    weights, shift = equation.weights(guess), equation.restrict(0.5 * guess)
    iterate = answer = (weights * shift).flatten(1)
    lowest = torch.full_like(iterate[:, :1], torch.inf)
    reported, evaluations = torch.zeros_like(lowest), torch.zeros_like(lowest)
    active = torch.ones_like(lowest, dtype=torch.bool)
    anderson, guard = Anderson(settings.history or _HISTORY[settings.solver]), None

    for _ in range(settings.max_iterations if settings.iterations is None else settings.iterations):
        residual = (weights * equation.residual(iterate.view_as(shift) / weights)).flatten(1)
        norm = residual.norm(dim=1, keepdim=True)
        improved = norm < lowest
        if tuned:
            guard = guard or Safeguard(iterate, residual)
            start, residual = anderson.mix(
                *guard.review(iterate, residual, improved, norm / lowest)
            )
        else:
            start, residual = anderson.mix(iterate, residual)
        # Mixing comes first, so the preconditioner may improve from one iteration to the next.
        update = (weights * _update(equation, residual.view_as(shift) / weights, settings)).flatten(
            1
        )
        proposal = start + update if guard is None else guard.propose(start, update)

        met = norm <= (-1.0 if fixed else settings.tolerance)
        # A solve that fails answers with its best iterate; a fixed count with its last.
        record = active if fixed else active & improved
        answer = torch.where(record, proposal if fixed else proposal.where(met, iterate), answer)
        reported = torch.where(record, norm, reported)
        lowest, evaluations = torch.fmin(lowest, norm), evaluations + active
        active = active & ~met & (lowest if tuned else norm).isfinite()
        iterate = torch.where(active, proposal, iterate)
        if not active.any():  # the one value that an iteration sends to the host
            break

    finite = answer.isfinite().all(1, keepdim=True)
    if settings.iterations != 0:
        finite &= (reported if fixed else lowest).isfinite()
    unsolved = torch.zeros_like(active) if fixed else lowest > settings.tolerance
    status = torch.where(finite, unsolved * int(Status.NOT_CONVERGED), int(Status.NOT_FINITE))
    change = 2 * answer.view_as(shift) / weights
    return Solution(
        change, status[:, 0], evaluations[:, 0], reported.where(finite, torch.nan)[:, 0]
    )


def _update(equation: MidpointEquation, residual: Tensor, settings: SolverSettings) -> Tensor:
    """Return the change of the midpoint that a residual calls for."""
    mixing = settings.mixing or _MIXING[settings.solver]
    if settings.solver != "preconditioned":
        return mixing * residual
    update = equation.precondition(residual)
    if update is None:
        return mixing * equation.free_flight(residual)
    return (settings.mixing or 1.0) * equation.restrict(update)
