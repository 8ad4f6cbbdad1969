"""The service that takes learned steps."""

import logging
from dataclasses import replace

import numpy as np

from ipi_symplectic import wire
from ipi_symplectic.drivers.transport import Answer
from ipi_symplectic.models.devices import available_cores
from ipi_symplectic.models.interface import Model
from ipi_symplectic.monitor.reminders import is_logged
from ipi_symplectic.step import StepResult
from ipi_symplectic.stepper import Stepper

_LOG = logging.getLogger(__name__)


class Steps:
    """Takes all the requests of a message as one batch.

    :param threads: of a step; ``None`` chooses by the first message.
    :param sharing: the number of drivers that use this process's cores.
    :param verbose: whether to log a line for each message.
    """

    def __init__(self, model: Model, threads: int | None, sharing: int, verbose: bool) -> None:
        self._stepper = Stepper(model)
        self._threads, self._sharing, self._verbose = threads, sharing, verbose
        self._started = False
        self._failures = 0

    def __call__(self, cells: np.ndarray, positions: np.ndarray) -> list[Answer]:
        requests = [wire.decode_request(rows) for rows in positions]
        if not self._stepper.model.info.has_impulse:  # i-PI decides what follows from its lack.
            requests = [replace(each, impulse=False) if each.impulse else each for each in requests]
        origin = "" if self._started else self._stepper.model.info.origin
        if not self._started:
            self._choose_threads(sum(len(request.numbers) for request in requests))
            self._started = True
        results = self._stepper.step_batch(requests)
        for result in results:
            self._log(result)
        if self._verbose:
            evaluations = " ".join(str(result.evaluations) for result in results)
            residual = max(result.residual for result in results)
            _LOG.info(
                f"batch of {len(results)}: evaluations {evaluations}, residual {residual:.1e}"
            )
        return [
            Answer(*wire.encode_result(result, positions.shape[1], origin)) for result in results
        ]

    def _choose_threads(self, atoms: int) -> None:
        model = self._stepper.model
        # i-PI needs no core set aside: it waits while a driver works.
        share = available_cores() // self._sharing
        threads = self._threads or max(1, min(model.useful_threads(atoms), share))
        model.use_threads(threads)
        if self._verbose:
            _LOG.info("threads: %d", threads)

    def _log(self, result: StepResult) -> None:
        """These are only notes here, since i-PI decides what follows from them, and warns."""
        for text in result.warnings:
            _LOG.info(text)
        if result.failure is not None:
            self._failures += 1
            if is_logged(self._failures):
                _LOG.info("failure %d: %s", self._failures, result.failure)
