"""The default solver: Anderson mixing, then an estimate of Newton's update, with a safeguard."""

import torch
from torch import Tensor

from ipi_symplectic.solver.anderson import Anderson
from ipi_symplectic.solver.equation import MidpointEquation, Scaling

#: Free flight leaves a spectrum from 1 to about 2, so its update is best damped a little.
_FREE_FLIGHT_MIXING = 0.75
#: Evaluations without a new lowest residual after which the mixing starts afresh.
PATIENCE = 4
#: No coordinate moves further than this many times the largest residual at the best iterate.
TRUST = 10.0
#: A residual this many times the lowest halves the updates.
OVERSHOOT = 2.0
#: They keep at least this share of their length, or the solve would stand still.
LEAST_SHARE = 0.05
#: A residual this many times the lowest is dropped. A smaller overshoot is kept, since its secant
#: is what teaches the mixing a stiff mode.
RUNAWAY = 1e3
#: A solve that stalls with a residual above this share of the distance between its two guesses is
#: lost. One that has come closer has passed the point where the other guess could help.
LOST = 0.1


class Preconditioned:
    """Uses the model's preconditioner, or that of free particles if it has none."""

    def __init__(
        self,
        equation: MidpointEquation,
        scaling: Scaling,
        mixing: float | None,
        history: int,
        restart: Tensor | None,
    ) -> None:
        self._equation, self._scaling, self._mixing = equation, scaling, mixing
        self._mixer = Anderson(1.0, history)
        self._restart = restart
        self._safeguard: Safeguard | None = None

    def propose(self, iterate: Tensor, residual: Tensor) -> Tensor:
        """Return the next iterate."""
        self._safeguard = self._safeguard or Safeguard(iterate, residual, self._restart)
        # Mixing comes first, so the preconditioner may improve from one iteration to the next.
        start, residual = self._mixer.mix(*self._safeguard.review(iterate, residual))
        update = self._scaling.vector(self._newton(self._scaling.phase(residual)))
        return self._safeguard.propose(start, update)

    def _newton(self, residual: Tensor) -> Tensor:
        update = self._equation.precondition(residual)
        if update is None:
            return (self._mixing or _FREE_FLIGHT_MIXING) * self._equation.free_flight(residual)
        return (self._mixing or 1.0) * self._equation.restrict(update)


class Safeguard:
    """Damps a solve whose residual grows, and sends one that stalls back to its best iterate.

    :param restart: a safer first iterate, from which a solve that is lost starts again, once.
    """

    def __init__(self, iterate: Tensor, residual: Tensor, restart: Tensor | None) -> None:
        self._iterate, self._residual = iterate, residual
        self._share = torch.ones_like(iterate[:, :1])
        self._stalled = torch.zeros_like(self._share)
        self._lowest = torch.full_like(self._share, torch.inf)
        self._restart, self._restarting = iterate, torch.zeros_like(self._share, dtype=torch.bool)
        self._lost = self._lowest
        if restart is not None:
            self._restart = restart
            self._lost = LOST * (iterate - restart).norm(dim=1, keepdim=True)

    def review(self, iterate: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the iterate and residual to go on from, and whether earlier ones still count."""
        norm = residual.norm(dim=1, keepdim=True)
        improved, growth = norm < self._lowest, norm / self._lowest
        self._lowest = torch.fmin(self._lowest, norm)
        self._stalled = torch.where(improved, 0.0, self._stalled + 1)
        keep = (self._stalled < PATIENCE) & (growth < RUNAWAY)
        self._stalled = self._stalled.where(keep, 0.0)
        damped = (0.5 * self._share).clamp(min=LEAST_SHARE)
        self._share = torch.where(keep & (growth < OVERSHOOT), self._share, damped)
        self._iterate = iterate.where(improved, self._iterate)
        self._residual = residual.where(improved, self._residual)
        restarted, self._restarting = self._restarting, ~keep & (self._lowest > self._lost)
        self._lowest = self._lowest.masked_fill(self._restarting, torch.inf)
        self._lost = self._lost.masked_fill(self._restarting, torch.inf)
        self._share = self._share.masked_fill(self._restarting, 1.0)
        remember = keep & ~restarted
        return iterate.where(keep, self._iterate), residual.where(keep, self._residual), remember

    def propose(self, start: Tensor, update: Tensor) -> Tensor:
        """Apply the damped update, but stay within the trusted region around the best iterate."""
        move = start + self._share * update - self._iterate
        limit = TRUST * self._residual.abs().amax(1, keepdim=True)
        largest = move.abs().amax(1, keepdim=True).clamp(min=1e-300)
        trusted = self._iterate + (limit / largest).clamp(max=1) * move
        return self._restart.where(self._restarting, trusted)
