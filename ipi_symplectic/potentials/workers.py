"""Processes that each hold a calculator: as many as its files, its threads and its GPU can bear."""

import contextlib
import functools
import logging
import multiprocessing
import os
import queue
import re
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from ase import Atoms

from ipi_symplectic.allocator import keep_freed_memory
from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.log import handled_by, nowhere, on_terminal
from ipi_symplectic.potentials.call_log import CallCounter
from ipi_symplectic.potentials.evaluator import BadState, Evaluator
from ipi_symplectic.potentials.footprint import WORKERS_PREFIX, Footprint, mirror, watched
from ipi_symplectic.potentials.guard import Guard

#: A worker in a folder of its own must give the first one's forces to this share, or else it has
#: missed a file. No self-consistent code is as noisy.
_SAME_FORCES = 0.05
_GPU = re.compile(r"(cuda|gpu|mps|xpu)\b")
_GPU_KEYWORD = re.compile(rf"device\w*\s*=\s*['\"]?{_GPU.pattern}")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_POLL_SECONDS = 0.2
#: The seconds in which a calculator may end the programs that it has started.
_GRACE = 3.0
_Result = TypeVar("_Result")
#: Takes a calculator, and a function to call with each use of it. Other processes must be able
#: to unpickle it.
Job = Callable[[Guard, Callable[[], None]], _Result]
_starting = threading.Lock()
_LOG = logging.getLogger(__name__)


def load_only(guard: Guard, on_call: Callable[[], None]) -> None:
    """Do nothing, so that the calculator is loaded."""


class Worker:
    """Starts at once. Whatever the calculator does to its process, it does not do to ours.

    :param folder: in which the calculator works; our own code stays in the user's.
    :param quiet: leave warnings about the calculator to another worker.
    """

    def __init__(
        self, spec: str, device: str, counter: CallCounter, threads: int, folder: Path, quiet: bool
    ) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, theirs = context.Pipe()
        arguments = (theirs, spec, device, counter, threads, folder, quiet)
        self._process = context.Process(target=_serve, args=arguments)
        self._busy = self._closed = False
        with theirs, _thread_limit(threads):
            self._process.start()

    def do(self, job: Job[_Result]) -> _Result:
        """Return the result of a job, or raise its error."""
        self._busy = True
        try:
            self._connection.send(job)
            # A program that the calculator has started may hold the pipe open after its death.
            while not self._connection.poll(_POLL_SECONDS):
                if not self._process.is_alive():
                    raise EOFError
            result, error = self._connection.recv()
        except (EOFError, OSError):
            raise self._death() from None
        self._busy = False
        if error is not None:
            raise error
        return result

    def stop(self) -> None:
        """Have the process end. A job in progress is cut short, which all stored files allow."""
        self._closed = True
        if self._busy:
            self._process.terminate()
        else:
            with contextlib.suppress(OSError):
                self._connection.send(None)

    def wait(self) -> None:
        """Return when the process has ended, after :meth:`stop`."""
        self._process.join(_GRACE)
        self._process.kill()
        self._process.join()

    def _death(self) -> Exception:
        if self._closed:
            return InterruptedError()
        self._process.join(_GRACE)
        status = self._process.exitcode or 0
        cause = f"made its process exit with status {status}; look at its own output"
        if status == -signal.SIGKILL:
            cause = "was killed, perhaps for lack of memory; try fewer --jobs"
        elif status < 0:
            cause = f"crashed ({signal.strsignal(-status)}); look at its own output"
        return InputError(f"the calculator {cause}. The same command resumes the work")


class _Habits(NamedTuple):
    """What one call has shown."""

    forces: np.ndarray
    footprint: Footprint
    on_gpu: bool


class Workers:
    """The first works in the user's folder. Others start when there is work for them.

    :param count: the most workers.
    :param threads: for all of them together.
    :param share_gpu: keep ``count`` for a calculator on a GPU, because the user has asked for it.
    """

    def __init__(
        self,
        spec: str,
        device: str,
        counter: CallCounter,
        count: int,
        threads: int,
        share_gpu: bool,
    ) -> None:
        self._start = functools.partial(Worker, spec, device, counter)
        self._threads, self._share_gpu, self.count = threads, share_gpu, count
        self._home = Path.cwd()
        self._all: list[Worker] = []
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        self._written: set[Path] | None = None
        self._lock, self._closed = threading.Lock(), False
        self._folders = contextlib.ExitStack()
        if count > 1 and not share_gpu and (_GPU.match(device) or _GPU_KEYWORD.search(spec)):
            self._keep_one("runs on a GPU")

    def do(self, job: Job[_Result]) -> _Result:
        """Return the result of a job, once a worker is free for it. Threads may call this."""
        with self._lock:
            if self._closed:
                raise InterruptedError
            if not self._all:
                self._idle.put(self._add())
            elif self._idle.empty() and len(self._all) < self.count:
                threading.Thread(target=self._admit, args=(self._add(),), daemon=True).start()
        worker = self._idle.get()
        try:
            return worker.do(job)
        finally:
            self._idle.put(worker)

    def examine(self, trial: Atoms) -> None:
        """Find out how many workers can work at once, by a call in one and perhaps in a second."""
        job = functools.partial(_habits, trial)
        try:
            first = self.do(job)
        except BadState:
            self._keep_one("failed on the structure that shows whether it works through files")
            return
        if first.on_gpu and not self._share_gpu:
            self._keep_one("runs on a GPU")
        elif first.footprint:
            self._written = first.footprint.written
            if obstacle := self._obstacle(first, job):
                self._keep_one(obstacle)
            else:
                _LOG.info("The calculator works through files, so each worker gets its own folder.")

    def close(self) -> None:
        """End the processes, and remove their folders."""
        with self._lock:
            self._closed = True
        self._end_all()

    def _admit(self, worker: Worker) -> None:
        """Loading may take long, so no job waits for it, and the others can do without it."""
        try:
            worker.do(load_only)
        except SymplecticError as error:
            _LOG.warning("a further worker could not start, and the others go on: %s", error)
        except InterruptedError:
            return
        else:
            self._idle.put(worker)

    def _obstacle(self, first: _Habits, job: Job[_Habits]) -> str | None:
        """Say why a second worker cannot work in a folder of its own, if it cannot."""
        try:
            worker = self._add()
            self._idle.put(worker)
            second = worker.do(job)
        except (SymplecticError, OSError) as error:
            return f"works through files, and only in this folder ({error})"
        if shared := first.footprint.written & second.footprint.written:
            return f"writes {min(shared)} wherever it works"
        miss = np.linalg.norm(second.forces - first.forces)
        if miss > _SAME_FORCES * np.linalg.norm(first.forces):
            return "works through files, and gives other forces in another folder"
        return None

    def _keep_one(self, reason: str) -> None:
        _LOG.info("The calculator %s, so --jobs is 1 and not %d.", reason, self.count)
        # The one that is left starts anew, with all the threads.
        self._end_all()
        self._all, self._idle, self._written, self.count = [], queue.LifoQueue(), None, 1

    def _add(self) -> Worker:
        folder = self._home
        if self._written is not None:
            # Beside the user's files, where the programs of a calculator see it from other nodes.
            parent = tempfile.TemporaryDirectory("", WORKERS_PREFIX, folder, True)
            folder = Path(self._folders.enter_context(parent), "work")
            mirror(self._home, folder, self._written)
        self._all.append(self._start(max(1, self._threads // self.count), folder, bool(self._all)))
        return self._all[-1]

    def _end_all(self) -> None:
        for worker in self._all:
            worker.stop()
        for worker in self._all:
            worker.wait()
        self._folders.close()


def _habits(trial: Atoms, guard: Guard, on_call: Callable[[], None]) -> _Habits:
    on_call()
    with watched(Path(guard.settings.get("folder", Path.cwd()))) as footprint:
        forces, _ = Evaluator(trial, guard)(trial.positions)
    return _Habits(forces, footprint, _uses_gpu(guard.calculator))


def _uses_gpu(calculator: Any) -> bool:
    torch, jax = sys.modules.get("torch"), sys.modules.get("jax")
    return bool(
        _GPU.match(str(getattr(calculator, "device", "")))
        or (torch is not None and torch.cuda.is_initialized())
        or (jax is not None and jax.default_backend() != "cpu")
    )


@contextlib.contextmanager
def _thread_limit(threads: int) -> Iterator[None]:
    """Libraries read these as a process starts, before any of our code runs in it."""
    with _starting:
        ours = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
        for name in _THREAD_VARIABLES:
            given = ours.get(name, "")
            os.environ[name] = str(min(threads, int(given)) if given.isdecimal() else threads)
        try:
            yield
        finally:
            for name in _THREAD_VARIABLES:
                del os.environ[name]
            os.environ.update(ours)


def _serve(
    connection: Connection,
    spec: str,
    device: str,
    counter: CallCounter,
    threads: int,
    folder: Path,
    quiet: bool,
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # As an exception, it makes `subprocess.run` end the program that it waits for.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_follow_parent, daemon=True).start()
    keep_freed_memory()
    guard = Guard(on_failure=counter.note_failure)
    guard.settings["folder"] = str(folder)
    messages = handled_by(nowhere if quiet else on_terminal)
    with messages, contextlib.suppress(KeyboardInterrupt, EOFError, ConnectionError):
        while (job := connection.recv()) is not None:
            answer: tuple[Any, Exception | None]
            try:
                if guard.calculator is None:
                    guard.load(spec, device)
                    _limit_torch(threads)
                answer = job(guard, counter), None
            except Exception as error:
                if not isinstance(error, SymplecticError):
                    error.add_note(traceback.format_exc())
                answer = None, error
            connection.send(answer)


def _limit_torch(threads: int) -> None:
    """A calculator may have taken all cores as it loaded."""
    if (torch := sys.modules.get("torch")) is not None and torch.get_num_threads() > threads:
        torch.set_num_threads(threads)


def _follow_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
