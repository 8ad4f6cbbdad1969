"""Anderson mixing. With no history, it is the damped fixed-point iteration of the paper."""

import torch
from torch import Tensor

#: Added to the unit diagonal of the normal equations, so that parallel secants can be solved for.
DAMPING = 1e-10
#: A secant of length zero is divided by this instead.
_SHORTEST_SECANT = 1e-150


class Anderson:
    """Finds the combination of the last iterates whose residual is smallest. Vectors are (b, d)."""

    def __init__(self, mixing: float, history: int) -> None:
        self._mixing, self._history = mixing, history
        self._last: Tensor | None = None
        # Differences of successive iterates and of their residuals, (2, b, at most history, d).
        self._secants: Tensor | None = None

    def propose(self, iterate: Tensor, residual: Tensor) -> Tensor:
        """Return the next iterate: the best combination, moved by a share of its residual."""
        start, residual = self.mix(iterate, residual)
        return start + self._mixing * residual

    def mix(self, iterate: Tensor, residual: Tensor, keep: Tensor | None = None) -> Tensor:
        """Return the best combination of the iterates and that of their residuals, (2, b, d).

        :param keep: (b, 1), false for a problem whose earlier iterates are to be forgotten.
        """
        pair, last = torch.stack([iterate, residual]), self._last
        self._last = pair
        if last is None or not self._history:
            return pair
        secants = (pair - last)[:, :, None]
        # Unit columns make the least-squares problem, and its damping, free of any scale.
        secants = secants / secants[1].norm(dim=-1, keepdim=True).clamp(min=_SHORTEST_SECANT)
        if self._secants is not None:
            secants = torch.cat([secants, self._secants[:, :, : self._history - 1]], 2)
        if keep is not None:
            secants = torch.where(keep[:, :, None], secants, 0.0)
        self._secants = secants
        gram = secants[1] @ secants[1].mT
        gram.diagonal(dim1=1, dim2=2).add_(DAMPING)
        # solve_ex leaves a failure as NaN on the device, where solve would wait for the host.
        weights = torch.linalg.solve_ex(gram, secants[1] @ residual[:, :, None]).result
        return pair - (weights * secants).sum(2)
