"""Messages in i-PI's log, and how a run ends when a step fails."""

import os
import sys
import threading
from typing import Any, NoReturn

from ipi.utils.softexit import softexit

from ipi_symplectic.errors import SymplecticError

_stopping = threading.Lock()


def warn(text: str) -> None:
    """Write a warning at any verbosity, and at once even if the log is a file."""
    print(f" !W! @symplectic: {text}\n", end="", flush=True)


def report_error(text: str) -> None:
    """Write an error as one line of the log, and to standard error if that leads elsewhere."""
    line = f" @symplectic: error: {' '.join(text.split())}\n"
    print(line, end="", flush=True)
    if not os.path.sameopenfile(1, 2):
        print(line, end="", file=sys.stderr, flush=True)


def stop_run(simulation: Any, error: SymplecticError) -> NoReturn:
    """Write RESTART as it was before this step; then end ``i-pi``, or raise in a script.

    i-PI's own ways fall short. An exception writes no RESTART and leaves the socket files, and its
    soft exit ends with status 0, which a job script takes for success.
    """
    # Several systems can fail at once, each in its own thread.
    with _stopping:
        saved = simulation.chk.status.step.fetch()
        if not softexit.hard_exit:
            simulation.chk.write(store=False)
            raise error
        # Otherwise the first thread to see the soft exit would end the process with status 0.
        softexit.hard_exit = False
        report_error(f"step {simulation.step + 1} failed: {error}. RESTART holds step {saved}.")
        softexit.cleanup(status="bad", message=" @symplectic: a step failed.")
        with softexit.lock:  # Another thread may have begun the clean-up.
            sys.stdout.flush()
            os._exit(1)
