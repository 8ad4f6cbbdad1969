"""A preconditioner for a model that brings none: pair springs, fitted during the solve itself.

The first evaluation of S³ gives 3n forces. That is plenty to fit a pair force f(r) for each pair of
species, and its slope is the stiffness k(r). Nothing is kept for the next step, so a step still
depends on its own request alone.
"""

import torch
from torch import Tensor

#: The pieces of each fitted stiffness.
_KNOTS = 8
#: The steps of conjugate gradients in one update; the outer solve mends what they leave.
_INNER_ITERATIONS = 3


class FittedSprings:
    """The curvature ∂²S³/∂q̄² ≈ h·K of one system, where K pulls along each pair.

    :param vectors: of the pairs, (pairs, 3) in Å.
    :param kinds: the index of each atom's species, (n,), out of ``species``.
    :param masses: (n, 1) in u.
    :param step: h, in the units of Δq = h·p/m.
    :param kicks: the Δp that S³ gives with these pairs, (n, 3).
    """

    def __init__(
        self,
        pairs: tuple[Tensor, Tensor],
        vectors: Tensor,
        cutoff: float,
        kinds: Tensor,
        species: int,
        masses: Tensor,
        step: float,
        kicks: Tensor,
    ) -> None:
        (self._first, self._second), self._masses, self._step = pairs, masses, step
        distances = vectors.norm(dim=1, keepdim=True)
        self._directions = vectors / distances
        ends = torch.stack([kinds[self._first], kinds[self._second]])
        kind = ends.amax(0) * (ends.amax(0) + 1) // 2 + ends.amin(0)
        count = species * (species + 1) // 2
        # r·k(r) is piecewise linear in log r, from the kind's closest pair to zero at the cut-off.
        logs = (distances / cutoff).log().clamp(max=0)
        inner = logs.new_full((count, 1), -1e-3).scatter_reduce(0, kind[:, None], logs, "amin")
        spacing, knots = -inner[kind] / _KNOTS, torch.arange(_KNOTS, device=logs.device)
        offsets = (_KNOTS + logs / spacing - knots).clamp(-1, 1)
        tensions = spacing * (offsets - 0.5 * offsets * offsets.abs() - 0.5)
        columns = _KNOTS * kind[:, None] + knots
        heights = self._fit(tensions, columns, _KNOTS * count, kicks / step)[columns]
        stiffness = ((1 - offsets.abs()) * heights).sum(1, keepdim=True) / distances
        self._springs = stiffness * self._directions
        # A product with these is several times faster than a sum over three columns.
        self._ones = vectors.new_ones(3, 1)

    def _fit(self, tensions: Tensor, columns: Tensor, size: int, forces: Tensor) -> Tensor:
        """Return the mix of these pair functions, (pairs, knots), that gives the forces, (n, 3)."""
        pulls = (tensions[:, :, None] * self._directions[:, None]).flatten(0, 1)
        design = forces.new_zeros(len(forces) * size, 3)
        for atoms, signed in ((self._first, pulls), (self._second, -pulls)):
            design.index_add_(0, (atoms[:, None] * size + columns).flatten(), signed)
        design = design.view(len(forces), size, 3) / self._masses[:, None].sqrt()
        design = design.transpose(1, 2).flatten(0, 1)
        gram = design.T @ design
        gram.diagonal().mul_(1 + 1e-3).add_(1e-6 * gram.diagonal().mean() + 1e-12)
        wanted = design.T @ (forces / self._masses.sqrt()).flatten()
        return torch.linalg.solve_ex(gram, wanted).result.nan_to_num(0.0, 0.0, 0.0)

    def newton(self, residual: Tensor) -> Tensor:
        """Return Newton's update for a residual, (2, n, 3), by conjugate gradients on δq."""
        half, masses = self._step / 2, self._masses

        def drift(momenta: Tensor) -> Tensor:
            """Half of ∂²S³/∂p̄², with the h³ term of the exact S³."""
            velocities = momenta / masses
            return half * (velocities + half**2 / 3 * self._curvature(velocities) / masses)

        left = residual[0] + drift(residual[1])
        moves, direction, size = torch.zeros_like(left), left, (masses * left * left).sum()
        for _ in range(_INNER_ITERATIONS):
            image = direction + drift(half * self._curvature(direction))
            # Springs that are fitted badly may push; no mode is taken as softer than this.
            floor = 0.5 * (masses * direction * direction).sum() + 1e-300
            length = size / torch.maximum((masses * direction * image).sum(), floor)
            moves, left = moves + length * direction, left - length * image
            size, before = (masses * left * left).sum(), size
            direction = left + size / (before + 1e-300) * direction
        return torch.stack([moves, residual[1] - half * self._curvature(moves)])

    def _curvature(self, moves: Tensor) -> Tensor:
        relative = moves.index_select(0, self._second) - moves.index_select(0, self._first)
        pulls = ((relative * self._directions) @ self._ones) * self._springs
        result = torch.zeros_like(moves).index_add_(0, self._second, pulls)
        return result.index_add_(0, self._first, -pulls)
