"""The equation Δq = ∂S³/∂p̄, Δp = −∂S³/∂q̄ for the midpoint (q̄, p̄) = (q, p) + (Δq, Δp)/2.

A *phase* tensor is (b, 2, n, d): changes of position, then of momentum, of b systems of n particles
in d dimensions. Any consistent units will do.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

#: One particle may hold the squared residual that the tolerance allows this many together, and no
#: more. At the default tolerance that is 3 % of a thermal momentum, about a model's own error.
MOST_SHARES = 10_000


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


class Scaling:
    """Turns phase tensors into the solver's vectors, (b, 2·n·d), whose norm is the tolerance's."""

    def __init__(self, equation: MidpointEquation, phase: Tensor) -> None:
        self._weights, self._shape = equation.weights(phase), phase.shape
        self._free = equation.free

    def vector(self, phase: Tensor) -> Tensor:
        return (self._weights * phase).flatten(1)

    def phase(self, vector: Tensor) -> Tensor:
        return vector.view(self._shape) / self._weights

    def size(self, residual: Tensor) -> Tensor:
        """Return what the tolerance limits, (b, 1): the norm, unless that hides one particle."""
        norm, (*_, count, dimensions) = residual.norm(dim=1, keepdim=True), self._shape
        if count <= MOST_SHARES:
            return norm
        moving = count if self._free is None else self._free.sum((1, 2)) / dimensions
        worst = residual.view(self._shape).square().sum((1, 3)).amax(1)
        return torch.maximum(norm, (worst * moving / MOST_SHARES).sqrt()[:, None])
