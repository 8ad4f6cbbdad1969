"""Anderson mixing for a batch of fixed-point problems."""

import torch
from torch import Tensor

#: Slight damping steadies the first, unmixed update.
MIXING = 0.9
#: The paper found this history best.
HISTORY = 5
#: Added to the unit diagonal of the normal equations, so that parallel secants can be solved for.
DAMPING = 1e-10
#: A secant of length zero is divided by this instead.
_SHORTEST_SECANT = 1e-150


class Anderson:
    """Moves from the best combination of the last iterates by a share of its residual."""

    recovers = False

    def __init__(self, mixing: float | None, history: int | None) -> None:
        self._mixing, self._mixer = mixing or MIXING, AndersonMixer(history or HISTORY)

    def propose(self, iterate: Tensor, residual: Tensor) -> Tensor:
        """Return the next iterate."""
        start, residual = self._mixer.mix(iterate, residual)
        return start + self._mixing * residual


class AndersonMixer:
    """Finds the combination of the last iterates whose residual is smallest. Vectors are (b, d)."""

    def __init__(self, history: int) -> None:
        self._history = history
        self._last: Tensor | None = None
        # Differences of successive iterates and of their residuals, (2, b, at most history, d).
        self._secants: Tensor | None = None

    def mix(self, iterate: Tensor, residual: Tensor, keep: Tensor | None = None) -> Tensor:
        """Return the best combination of the iterates and that of their residuals, (2, b, d).

        :param keep: (b, 1), false for a problem whose earlier iterates are to be forgotten.
        """
        pair, last = torch.stack([iterate, residual]), self._last
        self._last = pair
        if last is None:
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
