"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of each layer's gradients.

Radial functions and moments are strongly correlated inputs, which plain Adam fits slowly.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOMENTUM, _VARIANCE, _COVARIANCE = 0.95, 0.99, 0.99
_REFRESH = 25


class Soap:
    """Updates parameters in place. Each is taken as a stack of matrices."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self._matrices = [torch.atleast_2d(p.detach()) for p in parameters]
        self._matrices = [m.view(-1, *m.shape[-2:]) for m in self._matrices]
        self.steps = 0
        self.state = [self._initial_state(matrix) for matrix in self._matrices]

    @staticmethod
    def _initial_state(matrix: Tensor) -> dict[str, Tensor]:
        state = {"mean": torch.zeros_like(matrix), "variance": torch.zeros_like(matrix)}
        for side, size in zip(("left", "right"), matrix.shape[1:], strict=True):
            state[side] = torch.eye(size).to(matrix).repeat(len(matrix), 1, 1)
            state[f"{side}_covariance"] = torch.zeros_like(state[side])
        return state

    def step(self, gradients: Sequence[Tensor], rate: float, decay: float = 0.0) -> None:
        """Take one step down the gradients, and shrink the weights by ``rate`` × ``decay``."""
        self.steps, shrink = self.steps + 1, 1 - rate * decay
        rate *= (1 - _VARIANCE**self.steps) ** 0.5 / (1 - _MOMENTUM**self.steps)
        for matrix, gradient, state in zip(self._matrices, gradients, self.state, strict=True):
            gradient = gradient.reshape(matrix.shape)
            if self.steps % 2:
                state["left_covariance"].baddbmm_(gradient, gradient.mT, beta=_COVARIANCE)
                state["right_covariance"].baddbmm_(gradient.mT, gradient, beta=_COVARIANCE)
            if self.steps % _REFRESH == 1:
                self._refresh(state)
            rotated = state["left"].mT @ gradient @ state["right"]
            state["mean"].lerp_(rotated, 1 - _MOMENTUM)
            state["variance"].lerp_(rotated.square(), 1 - _VARIANCE)
            direction = state["mean"] / (state["variance"].sqrt() + 1e-12)
            matrix.baddbmm_(state["left"] @ direction, state["right"].mT, beta=shrink, alpha=-rate)

    @staticmethod
    def _refresh(state: dict[str, Tensor]) -> None:
        """Move to the current eigenbases, and carry the running averages over."""
        turns = []
        for side in ("left", "right"):
            vectors = torch.linalg.eigh(state[f"{side}_covariance"].double()).eigenvectors
            vectors = vectors.to(state[side].dtype).contiguous()
            turns.append(state[side].mT @ vectors)
            state[side] = vectors
        state["mean"] = turns[0].mT @ state["mean"] @ turns[1]
        state["variance"] = turns[0].mT.square() @ state["variance"] @ turns[1].square()
