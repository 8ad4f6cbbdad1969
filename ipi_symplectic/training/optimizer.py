"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each layer's gradients.

Radial functions and moments are strongly correlated inputs, which plain Adam fits slowly.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

#: The decay in a step of the mean, the covariances and the variance of the gradients. They were
#: tuned on BaTiO3: a fit of a few thousand steps changes faster than a long one.
_MOMENTUM, _COVARIANCE, _VARIANCE = 0.9, 0.97, 0.99
#: The steps between two eigenbases.
_REFRESH = 20
#: A direction's step is no longer enlarged once its variance is below this share of the mean.
_FLATTEST = 1e-3


class Soap:
    """Updates parameters in place. Each is taken as a stack of matrices.

    Those of a parameter with four axes share one eigenbasis; they are one layer's, by species.

    :param variance_power: Adam's steps are equally long in all directions: too long for the steep
        ones and too short for the flat ones. They are divided by this power of the variance.
    :param gains: each parameter learns as if it were this many times the one that is trained.
    """

    def __init__(
        self,
        parameters: Sequence[Tensor],
        variance_power: float = 0.0,
        gains: Sequence[float] | None = None,
    ) -> None:
        self._variance_power = variance_power
        self._gains = gains or [1.0] * len(parameters)
        matrices = [torch.atleast_2d(p.detach()) for p in parameters]
        self._matrices = [m.view(-1, *m.shape[-2:]) for m in matrices]
        # Each of these holds all parameters, since many small operations cost more than the sums.
        self._rotated, self._mean, self._variance = matrices[0].new_zeros(
            3, sum(matrix.numel() for matrix in matrices)
        )
        self._views = self._split(self._rotated)
        self.steps = 0
        self.state = [
            {"mean": mean, "variance": variance}
            for mean, variance in zip(*map(self._split, (self._mean, self._variance)), strict=True)
        ]
        for state, matrix, given in zip(self.state, self._matrices, matrices, strict=True):
            for side, size in zip(("left", "right"), matrix.shape[1:], strict=True):
                count = 1 if given.dim() == 4 else len(matrix)
                state[side] = torch.eye(size).to(matrix).repeat(count, 1, 1)
                state[f"{side}_covariance"] = torch.zeros_like(state[side])

    def restore(self, steps: int, state: Sequence[dict[str, Tensor]]) -> None:
        """Go on from the :attr:`steps` and :attr:`state` of an earlier run."""
        self.steps = steps
        for own, saved in zip(self.state, state, strict=True):
            for name, value in own.items():
                value.copy_(saved[name])

    def step(self, gradient: Tensor, rate: float, decay: float = 0.0) -> None:
        """Take one step down a gradient, and shrink the weights by ``rate`` × ``decay``.

        :param gradient: that of all parameters, as one vector.
        """
        self.steps, shrink = self.steps + 1, 1 - rate * decay
        rate *= (1 - _VARIANCE**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        pieces = self._split(gradient)
        for own, gain, state, rotated in zip(
            pieces, self._gains, self.state, self._views, strict=True
        ):
            own = own if gain == 1 else gain * own
            if self.steps % 2:
                for name, side in (("left", own.mT), ("right", own)):
                    covariance = state[f"{name}_covariance"]
                    rows = side.reshape(len(covariance), -1, side.shape[2])
                    covariance.baddbmm_(rows.mT, rows, beta=_COVARIANCE)
            if self.steps % _REFRESH == 1:
                self._refresh(state)
            left, right = (state[side].expand(len(own), -1, -1) for side in ("left", "right"))
            torch.bmm(torch.bmm(left.mT, own), right, out=rotated)
        self._mean.lerp_(self._rotated, 1 - _MOMENTUM)
        self._variance.lerp_(self._rotated.square(), 1 - _VARIANCE)
        torch.div(self._mean, self._variance.sqrt().add_(1e-12), out=self._rotated)
        if self._variance_power:
            shares = self._variance / self._variance.mean().clamp(min=1e-30)
            self._rotated.mul_(shares.add_(_FLATTEST).log_().mul_(-self._variance_power).exp_())
        for matrix, gain, state, direction in zip(
            self._matrices, self._gains, self.state, self._views, strict=True
        ):
            left, right = (state[side].expand(len(matrix), -1, -1) for side in ("left", "right"))
            matrix.baddbmm_(torch.bmm(left, direction), right.mT, beta=shrink, alpha=-gain * rate)

    def _split(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([matrix.numel() for matrix in self._matrices])
        return [part.view_as(matrix) for part, matrix in zip(parts, self._matrices, strict=True)]

    @staticmethod
    def _refresh(state: dict[str, Tensor]) -> None:
        """Move to the current eigenbases, and carry the running averages over."""
        turns = []
        for side in ("left", "right"):
            vectors = torch.linalg.eigh(state[f"{side}_covariance"].double()).eigenvectors
            vectors = vectors.to(state[side].dtype).contiguous()
            turns.append(state[side].mT @ vectors)
            state[side] = vectors
        state["mean"].copy_(turns[0].mT @ state["mean"] @ turns[1])
        state["variance"].copy_(turns[0].mT.square() @ state["variance"] @ turns[1].square())
