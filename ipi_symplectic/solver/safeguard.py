"""What keeps the tuned solver from running away when a guess is poor."""

import torch
from torch import Tensor

#: Evaluations without a new lowest residual after which the mixing starts afresh.
_PATIENCE = 4
#: No coordinate moves further than this many times the largest update at the best iterate.
_TRUST = 10.0
_LEAST_MIXING = 0.05


class Safeguard:
    """Damps a solve whose residual grows, and sends one that stalls back to its best iterate."""

    def __init__(self, mixing: float, iterate: Tensor, update: Tensor) -> None:
        self.mixing = iterate.new_full((len(iterate), 1), mixing)
        self._best = (iterate, update)
        self._stalled = torch.zeros_like(self.mixing)

    def review(
        self, iterate: Tensor, update: Tensor, improved: Tensor, growth: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return the iterate and update to go on from, and whether earlier ones still count.

        :param improved: (b, 1), whether this residual is the lowest so far.
        :param growth: (b, 1), this residual over the lowest before it.
        """
        self._stalled = torch.where(improved, 0.0, self._stalled + 1)
        # A moderate overshoot is kept: its secant is what teaches the mixing a stiff mode.
        keep = (self._stalled < _PATIENCE) & (growth < 1e3)
        self._stalled = self._stalled * keep
        damped = (0.5 * self.mixing).clamp(min=_LEAST_MIXING)
        self.mixing = torch.where(keep & (growth < 2), self.mixing, damped)
        self._best = (
            torch.where(improved, iterate, self._best[0]),
            torch.where(improved, update, self._best[1]),
        )
        return (
            torch.where(keep, iterate, self._best[0]),
            torch.where(keep, update, self._best[1]),
            keep,
        )

    def bound(self, proposal: Tensor) -> Tensor:
        """Pull a proposed iterate back into the trusted region around the best one."""
        move = proposal - self._best[0]
        limit = _TRUST * self._best[1].abs().amax(1, keepdim=True)
        share = (limit / move.abs().amax(1, keepdim=True).clamp(min=1e-300)).clamp(max=1)
        return self._best[0] + share * move
