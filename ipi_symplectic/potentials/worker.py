"""A process that holds one calculator, and does jobs with it."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from tqdm import tqdm

from ipi_symplectic.allocator import keep_freed_memory
from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.potentials.call_log import CallCounter
from ipi_symplectic.potentials.guard import Guard

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_POLL_SECONDS = 0.2
#: The seconds in which a calculator may end the programs that it has started.
_GRACE = 3.0
_Result = TypeVar("_Result")
#: Takes a calculator, and a function to call with each use of it. Other processes must be able
#: to unpickle it.
Job = Callable[[Guard, Callable[[], None]], _Result]
_starting = threading.Lock()


def say(text: str) -> None:
    """Print a line, clear of any progress bar."""
    with tqdm.external_write_mode(nolock=True):
        print(text, flush=True)


def warn(text: str) -> None:
    """Print a warning about the potential."""
    say(f"warning: {text}")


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
    guard = Guard(None, (lambda _: None) if quiet else warn, counter.note_failure)
    guard.settings["folder"] = str(folder)
    with contextlib.suppress(KeyboardInterrupt, EOFError, ConnectionError):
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
