"""Work that calls the potential, shared out among processes or among socket clients."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from ase import Atoms

from ipi_symplectic.log import handled_by, on_terminal
from ipi_symplectic.potentials import is_built_in
from ipi_symplectic.potentials.call_log import CallCounter
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.potentials.identity import rattled
from ipi_symplectic.potentials.workers import Job, Workers, load_only

__all__ = ["SOCKET", "CallCounter", "Job", "Pool"]

SOCKET = "socket://"
_MOST_CLIENTS = 512
_POLL_SECONDS = 0.2
_Result = TypeVar("_Result")


class Pool:
    """Runs jobs in worker processes or on the clients of a socket. Use it in a ``with`` block.

    Only a built-in calculator may run in this process.

    :param spec: a ``--calculator``, or ``socket://ADDRESS``.
    :param patience: the seconds to wait for a new client after the last has left.
    :param trial: a structure in a cell as deformed as any to come. Clients are tested on it, and a
        calculator shows on it whether several can work at once.
    :param threads: for all workers together; by default, one for each.
    :param share_gpu: keep all the workers even if the calculator runs on a GPU.
    :param calculator: one that this process holds already. It alone is called, here.
    """

    def __init__(
        self,
        spec: str,
        device: str,
        workers: int,
        counter: CallCounter,
        patience: float = math.inf,
        *,
        trial: Atoms | None = None,
        threads: int | None = None,
        share_gpu: bool = False,
        calculator: Any = None,
    ) -> None:
        self._spec, self._patience = spec, patience
        self.counter = CallCounter(counter.path.absolute())
        self._trial = None if trial is None else rattled(trial)
        self._on_socket = spec.startswith(SOCKET)
        self._calculator, workers = calculator, workers if calculator is None else 1
        self._built_in = calculator is not None or (not self._on_socket and is_built_in(spec))
        self._examined = self._on_socket or self._built_in
        device = "cpu" if self._examined else device
        self._workers = Workers(spec, device, self.counter, workers, threads or workers, share_gpu)
        self._opened = contextlib.ExitStack()

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *_: object) -> None:
        self._opened.close()

    def prepare(self) -> None:
        """Load the calculator or open the socket now, so that a fault in either shows early."""
        if self._on_socket:
            _ = self._submit
        else:
            self.run([load_only], lambda: None)

    def run(self, jobs: Sequence[Job[_Result]], watch: Callable[[], Any]) -> list[_Result]:
        """Return the jobs' results. ``watch`` is called now and then, and may raise to end it."""
        several = min(len(jobs), self._workers.count) > 1
        if self._built_in and not several:

            def on_call() -> None:
                self.counter()
                watch()

            return [job(self._guard, on_call) for job in jobs]
        submit = self._submit
        if several and not self._examined and self._trial is not None:
            self._examined = True
            self._workers.examine(self._trial)
        futures = [submit(job) for job in jobs]
        pending = set(futures)
        try:
            while pending:
                finished, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                watch()
        finally:
            for future in pending:
                future.cancel()
        return [future.result() for future in futures]

    @functools.cached_property
    def _guard(self) -> Guard:
        guard = Guard(self._calculator, on_failure=self.counter.note_failure)
        return guard.load(self._spec) if self._calculator is None else guard

    @functools.cached_property
    def _submit(self) -> Callable[[Job[Any]], Future]:
        threads = ThreadPoolExecutor(_MOST_CLIENTS if self._on_socket else self._workers.count)
        self._opened.callback(threads.shutdown, cancel_futures=True)
        if not self._on_socket:
            self._opened.callback(self._workers.close)
            return lambda job: threads.submit(self._workers.do, job)

        from ipi_symplectic.potentials.socket_server import serve

        address = self._spec.removeprefix(SOCKET)
        clients = self._opened.enter_context(
            serve(address, self._patience, self._trial, self.counter)
        )

        # Each job has a guard of its own, which would repeat the warnings of the last.
        @handled_by(functools.cache(on_terminal))
        def work(job: Job[Any]) -> Any:
            with clients.calculator() as calculator:
                return job(Guard(calculator, on_failure=self.counter.note_failure), self.counter)

        return lambda job: threads.submit(work, job)
