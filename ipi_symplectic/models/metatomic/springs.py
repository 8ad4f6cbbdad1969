"""A preconditioner for a model that brings none: pair springs, fitted during the solve itself.

Two evaluations of S³ give its curvature along one direction, which is 3n numbers. That is plenty
to fix a stiffness k(r) for each pair of species. Nothing is kept for the next step, so a step
still depends on its own request alone.
"""

import torch
from torch import Tensor

_KNOTS = 8
_INNER_ITERATIONS = 4


class FittedSprings:
    """The curvature ∂²S³/∂q̄² ≈ h·K of one system, where K pulls along each pair.

    :param vectors: of the pairs, (pairs, 3) in Å.
    :param kinds: the index of each atom's species, (n,), out of ``species``.
    :param masses: (n, 1) in u.
    :param step: h, in the units of Δq = h·p/m.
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
    ) -> None:
        (self._first, self._second), self._masses, self._step = pairs, masses, step
        distances = vectors.norm(dim=1, keepdim=True)
        self._directions = vectors / distances
        ends = torch.stack([kinds[self._first], kinds[self._second]])
        kind = ends.amax(0) * (ends.amax(0) + 1) // 2 + ends.amin(0)
        count = species * (species + 1) // 2
        # k(r) is piecewise linear in log r, from the kind's closest pair to zero at the cut-off.
        logs = (distances / cutoff).log().clamp(max=0)
        inner = logs.new_full((count, 1), -1e-3).scatter_reduce(0, kind[:, None], logs, "amin")
        place = _KNOTS * (1 - logs / inner[kind])
        knots = torch.arange(_KNOTS, device=logs.device)
        self._hats = (1 - (place - knots).abs()).clamp(min=0)
        self._columns, self._size = _KNOTS * kind[:, None] + knots, _KNOTS * count
        self._stiffness = torch.zeros_like(distances)

    def fit(self, moves: Tensor, kicks: Tensor) -> None:
        """Choose k(r) so that moving the midpoint by ``moves`` changes Δp by ``kicks``, (n, 3)."""
        pulls = (self._hats[:, :, None] * self._stretches(moves)[:, None]).flatten(0, 1)
        design = moves.new_zeros(len(moves) * self._size, 3)
        for atoms, sign in ((self._first, 1), (self._second, -1)):
            rows = (atoms[:, None] * self._size + self._columns).flatten()
            design.index_add_(0, rows, pulls, alpha=sign)
        design = design.view(len(moves), self._size, 3) / self._masses[:, None].sqrt()
        design = design.transpose(1, 2).flatten(0, 1)
        gram = design.T @ design
        gram.diagonal().add_(1e-3 * gram.diagonal().mean() + 1e-300)
        wanted = (kicks / self._step / self._masses.sqrt()).flatten()
        knots = torch.linalg.solve_ex(gram, design.T @ wanted).result.nan_to_num(0.0, 0.0, 0.0)
        self._stiffness = (self._hats * knots[self._columns]).sum(1, keepdim=True)

    def newton(self, residual: Tensor) -> Tensor:
        """Return Newton's update for a residual, (2, n, 3), by conjugate gradients on δq."""
        half, masses = self._step / 2, self._masses

        def flight(momenta: Tensor) -> Tensor:
            """Half of ∂²S³/∂p̄², with the h³ term of the exact S³."""
            velocities = momenta / masses
            return half * (velocities + half**2 / 3 * self._curvature(velocities) / masses)

        left = residual[0] + flight(residual[1])
        moves, direction, size = torch.zeros_like(left), left, (masses * left * left).sum()
        for _ in range(_INNER_ITERATIONS):
            image = direction + flight(half * self._curvature(direction))
            # Springs that are fitted badly may push; no mode is taken as softer than this.
            floor = 0.5 * (masses * direction * direction).sum() + 1e-300
            length = size / torch.maximum((masses * direction * image).sum(), floor)
            moves, left = moves + length * direction, left - length * image
            size, before = (masses * left * left).sum(), size
            direction = left + size / (before + 1e-300) * direction
        return torch.stack([moves, residual[1] - half * self._curvature(moves)])

    def _stretches(self, moves: Tensor) -> Tensor:
        relative = moves.index_select(0, self._second) - moves.index_select(0, self._first)
        return (relative * self._directions).sum(1, keepdim=True) * self._directions

    def _curvature(self, moves: Tensor) -> Tensor:
        pulls = self._stiffness * self._stretches(moves)
        result = torch.zeros_like(moves).index_add_(0, self._second, pulls)
        return result.index_add_(0, self._first, pulls, alpha=-1)
