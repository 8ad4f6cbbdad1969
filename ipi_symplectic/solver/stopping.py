"""When a solve ends, and which iterate it answers with. Each system of a batch has its own."""

import abc

import torch
from torch import Tensor

from ipi_symplectic.step import Status


class StoppingRule(abc.ABC):
    """The progress of one solve. Vectors are (b, d), and norms and flags (b, 1).

    :param recovers: whether the update rule can go on after a residual that is not finite.
    """

    def __init__(self, start: Tensor, most_evaluations: int, recovers: bool) -> None:
        self.answer, self.most_evaluations, self._recovers = start, most_evaluations, recovers
        self._lowest = torch.full_like(start[:, :1], torch.inf)
        self._evaluations = torch.zeros_like(self._lowest)
        self._active = torch.ones_like(self._lowest, dtype=torch.bool)

    def record(self, iterate: Tensor, norm: Tensor, proposal: Tensor) -> Tensor:
        """Take note of an evaluation, and return which systems need another."""
        unfinished = self._choose_answer(iterate, norm, proposal)
        self._lowest = torch.fmin(self._lowest, norm)
        self._evaluations = torch.where(self._active, self._evaluations + 1, self._evaluations)
        self._active = unfinished & (self._lowest if self._recovers else norm).isfinite()
        return self._active

    def outcome(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return each system's status, evaluations and residual, (b,)."""
        residual, unsolved = self._judge()
        finite = self.answer.isfinite().all(1, keepdim=True) & residual.isfinite()
        status = torch.where(unsolved, int(Status.NOT_CONVERGED), int(Status.SOLVED))
        status = status.where(finite, int(Status.NOT_FINITE))
        return status[:, 0], self._evaluations[:, 0], residual.where(finite, torch.nan)[:, 0]

    @abc.abstractmethod
    def _choose_answer(self, iterate: Tensor, norm: Tensor, proposal: Tensor) -> Tensor:
        """Update the answer of the active systems, and return those that are not finished."""

    @abc.abstractmethod
    def _judge(self) -> tuple[Tensor, Tensor]:
        """Return the residual to report, and whether it falls short."""


class UntilConverged(StoppingRule):
    """Stops at a tolerance. A solve that never meets it answers with its best iterate.

    The update that follows the last evaluation costs nothing and is applied too, so a converged
    step is closer to the solution than its residual says.
    """

    def __init__(
        self, start: Tensor, most_evaluations: int, recovers: bool, tolerance: float
    ) -> None:
        super().__init__(start, most_evaluations, recovers)
        self._tolerance = tolerance

    def _choose_answer(self, iterate: Tensor, norm: Tensor, proposal: Tensor) -> Tensor:
        met, improved = norm <= self._tolerance, self._active & (norm < self._lowest)
        self.answer = proposal.where(met, iterate).where(improved, self.answer)
        return self._active & ~met

    def _judge(self) -> tuple[Tensor, Tensor]:
        return self._lowest, self._lowest > self._tolerance


class FixedCount(StoppingRule):
    """Makes a given number of evaluations, and answers with the update after the last."""

    def __init__(self, start: Tensor, most_evaluations: int, recovers: bool) -> None:
        super().__init__(start, most_evaluations, recovers)
        self._last = torch.zeros_like(self._lowest)

    def _choose_answer(self, iterate: Tensor, norm: Tensor, proposal: Tensor) -> Tensor:
        self.answer = proposal.where(self._active, self.answer)
        self._last = norm.where(self._active, self._last)
        return self._active

    def _judge(self) -> tuple[Tensor, Tensor]:
        return self._last, torch.zeros_like(self._active)
