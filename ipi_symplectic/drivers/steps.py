"""The service that takes learned steps."""

import os
from collections.abc import Callable

import numpy as np
import torch

from ipi_symplectic import wire
from ipi_symplectic.drivers.transport import Answer
from ipi_symplectic.models.builtin import BuiltinModel
from ipi_symplectic.models.interface import Model
from ipi_symplectic.step import StepResult
from ipi_symplectic.stepper import Stepper

#: The built-in networks are so small that a thread needs this many atoms to be worth waking.
_ATOMS_PER_THREAD = 500
_MOST_THREADS = 8
#: This many failed solves are logged, and then each power of two.
_LOGGED_FAILURES = 8


class Steps:
    """Solves all the requests of a message as one batch.

    :param threads: for torch; ``None`` chooses by the first message.
    :param sharing: the number of drivers that use this process's cores.
    :param warn: takes failed solves, and states outside the model's range.
    :param trace: takes a line for each message.
    """

    def __init__(
        self,
        model: Model,
        threads: int | None,
        sharing: int,
        warn: Callable[[str], None],
        trace: Callable[[str], None] | None,
    ) -> None:
        self._stepper = Stepper(model)
        self._threads, self._sharing = threads, sharing
        self._warn, self._trace = warn, trace
        self._started = False
        self._failures = 0

    def __call__(self, cells: np.ndarray, positions: np.ndarray) -> list[Answer]:
        requests = [wire.decode_request(rows) for rows in positions]
        if not self._started:
            self._choose_threads(sum(len(request.numbers) for request in requests))
            self._started = True
        results = self._stepper.step_batch(requests)
        for result in results:
            self._log(result)
        if self._trace is not None:
            evaluations = " ".join(str(result.evaluations) for result in results)
            residual = max(result.residual for result in results)
            self._trace(
                f"batch of {len(results)}: evaluations {evaluations}, residual {residual:.1e}"
            )
        return [Answer(*wire.encode_result(result, positions.shape[1])) for result in results]

    def _choose_threads(self, atoms: int) -> None:
        model = self._stepper.model
        if model.device.type != "cpu":
            useful = 1
        elif isinstance(model, BuiltinModel):
            useful = atoms // _ATOMS_PER_THREAD
        else:
            useful = _MOST_THREADS
        # i-PI needs no core set aside: it waits while a driver works.
        share = _cores() // self._sharing
        torch.set_num_threads(self._threads or max(1, min(useful, share, _MOST_THREADS)))
        if self._trace is not None:
            self._trace(f"threads: {torch.get_num_threads()}")

    def _log(self, result: StepResult) -> None:
        for text in result.warnings:
            self._warn(text)
        if result.failure is not None:
            self._failures += 1
            if self._failures <= _LOGGED_FAILURES or self._failures.bit_count() == 1:
                self._warn(f"failure {self._failures}: {result.failure}")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
