"""The damped fixed-point iteration of the paper."""

from torch import Tensor

#: The iteration's eigenvalues are ±i·tan(ωh/2). With this damping it converges up to ωh = 2.3.
MIXING = 0.3


class FixedPoint:
    """Moves by a share of the residual."""

    recovers = False

    def __init__(self, mixing: float | None) -> None:
        self._mixing = mixing or MIXING

    def propose(self, iterate: Tensor, residual: Tensor) -> Tensor:
        """Return the next iterate."""
        return iterate + self._mixing * residual
