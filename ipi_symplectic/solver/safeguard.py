"""What keeps the preconditioned solver from running away when a guess is poor."""

import torch
from torch import Tensor

#: Evaluations without a new lowest residual after which the mixing starts afresh.
_PATIENCE = 4
#: No coordinate moves further than this many times the largest residual at the best iterate.
_TRUST = 10.0
#: A residual this many times the lowest halves the updates, down to ``_LEAST_SHARE`` of them.
_OVERSHOOT, _LEAST_SHARE = 2.0, 0.05
#: A residual this many times the lowest is dropped. A smaller overshoot is kept, since its secant
#: is what teaches the mixing a stiff mode.
_RUNAWAY = 1e3


class Safeguard:
    """Damps a solve whose residual grows, and sends one that stalls back to its best iterate."""

    def __init__(self, iterate: Tensor, residual: Tensor) -> None:
        self._iterate, self._residual = iterate, residual
        self._share = torch.ones_like(iterate[:, :1])
        self._stalled = torch.zeros_like(self._share)
        self._lowest = torch.full_like(self._share, torch.inf)

    def review(self, iterate: Tensor, residual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the iterate and residual to go on from, and whether earlier ones still count."""
        norm = residual.norm(dim=1, keepdim=True)
        improved, growth = norm < self._lowest, norm / self._lowest
        self._lowest = torch.fmin(self._lowest, norm)
        self._stalled = torch.where(improved, 0.0, self._stalled + 1)
        keep = (self._stalled < _PATIENCE) & (growth < _RUNAWAY)
        self._stalled = self._stalled * keep
        damped = (0.5 * self._share).clamp(min=_LEAST_SHARE)
        self._share = torch.where(keep & (growth < _OVERSHOOT), self._share, damped)
        self._iterate = iterate.where(improved, self._iterate)
        self._residual = residual.where(improved, self._residual)
        return iterate.where(keep, self._iterate), residual.where(keep, self._residual), keep

    def propose(self, start: Tensor, update: Tensor) -> Tensor:
        """Apply the damped update, but stay within the trusted region around the best iterate."""
        move = start + self._share * update - self._iterate
        limit = _TRUST * self._residual.abs().amax(1, keepdim=True)
        largest = move.abs().amax(1, keepdim=True).clamp(min=1e-300)
        return self._iterate + (limit / largest).clamp(max=1) * move
