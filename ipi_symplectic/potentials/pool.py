"""Work that calls the potential, shared out among processes or among socket clients."""

import contextlib
import functools
import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_EXCEPTION,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from ase.calculators.calculator import BaseCalculator

from ipi_symplectic.allocator import keep_freed_memory
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import writing
from ipi_symplectic.potentials import load_calculator

SOCKET = "socket://"
_MOST_CLIENTS = 512
_POLL_SECONDS = 0.5
_Result = TypeVar("_Result")
#: Takes a calculator, and a function to call with each use of it. Other processes must be able
#: to unpickle it.
Job = Callable[[BaseCalculator, Callable[[], None]], _Result]


@dataclass(frozen=True)
class CallCounter:
    """A count that any process may raise and that outlasts a kill: the size of a file."""

    path: Path

    def __call__(self) -> None:
        with writing(self.path), self.path.open("ab") as file:
            file.write(b".")

    def __int__(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0


class Pool:
    """Runs jobs in this process, in worker processes, or on the clients of a socket.

    Nothing is started before the first job. Use it in a ``with`` block.

    :param spec: a ``--calculator``, or ``socket://ADDRESS``.
    :param patience: the seconds to wait for a new client after the last has left.
    """

    def __init__(
        self, spec: str, device: str, workers: int, counter: CallCounter, patience: float = math.inf
    ) -> None:
        self._spec, self._device, self._workers = spec, device, workers
        self.counter, self._patience = counter, patience
        self._opened = contextlib.ExitStack()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def prepare(self) -> None:
        """Load the calculator or open the socket now, so that a fault in either shows early."""
        _ = self._submit_to_clients if self._spec.startswith(SOCKET) else self._calculator

    def run(self, jobs: Sequence[Job[_Result]], watch: Callable[[], Any]) -> list[_Result]:
        """Return the jobs' results. ``watch`` is called now and then, and may raise to end it."""
        if not jobs:
            return []
        if self._spec.startswith(SOCKET):
            futures = [self._submit_to_clients(job) for job in jobs]
        elif self._workers > 1 and len(jobs) > 1:
            futures = [self._submit_to_workers(job) for job in jobs]
        else:

            def on_call() -> None:
                self.counter()
                watch()

            return [job(self._calculator, on_call) for job in jobs]
        pending = set(futures)
        try:
            while pending:
                finished, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                watch()
        except BrokenProcessPool as error:
            raise InputError(
                "a worker died, perhaps for lack of memory; run again with fewer --jobs to resume"
            ) from error
        finally:
            for future in pending:
                future.cancel()
        return [future.result() for future in futures]

    @functools.cached_property
    def _calculator(self) -> BaseCalculator:
        return load_calculator(self._spec, self._device)

    @functools.cached_property
    def _submit_to_clients(self) -> Callable[[Job[Any]], Future]:
        from ipi_symplectic.potentials.socket_server import serve

        threads = ThreadPoolExecutor(_MOST_CLIENTS)
        self._opened.callback(threads.shutdown, cancel_futures=True)
        address = self._spec.removeprefix(SOCKET)
        clients = self._opened.enter_context(serve(address, self._patience))

        def work(job: Job[Any]) -> Any:
            with clients.calculator() as calculator:
                return job(calculator, self.counter)

        return lambda job: threads.submit(work, job)

    @functools.cached_property
    def _submit_to_workers(self) -> Callable[[Job[Any]], Future]:
        context = multiprocessing.get_context("spawn")
        stop = context.Event()
        # Workers read this as they start; threads within one would only fight the others for cores.
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        processes = ProcessPoolExecutor(self._workers, context, _start_worker, (stop,))
        self._opened.callback(processes.shutdown, cancel_futures=True)
        self._opened.callback(stop.set)
        return lambda job: processes.submit(_work, self._spec, self._device, self.counter, job)


_worker: dict[str, Any] = {}
_cached_calculator = functools.cache(load_calculator)


def _start_worker(stop: Any) -> None:
    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    keep_freed_memory()
    _worker.update(stop=stop)


def _work(potential: str, device: str, counter: CallCounter, job: Job[_Result]) -> _Result:
    def on_call() -> None:
        counter()
        if _worker["stop"].is_set():
            raise InterruptedError

    return job(_cached_calculator(potential, device), on_call)
