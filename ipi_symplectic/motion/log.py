"""Messages in i-PI's log, its outputs, and how a run ends when a step fails."""

import contextlib
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, TextIO

from ipi.utils.softexit import softexit

from ipi_symplectic.errors import SymplecticError
from ipi_symplectic.log import handled_by, with_level

_LOG = logging.getLogger(__name__)
_stopping = threading.Lock()


def in_ipi_log(level: int, text: str) -> None:
    """Write one line at any verbosity. An error also goes to standard error, if that is apart."""
    if level == logging.WARNING:
        line = f" !W! @symplectic: {text}"
    else:
        line = f" @symplectic: {' '.join(with_level(level, text).split())}"
    _write(sys.stdout, line)
    if level > logging.WARNING and not os.path.sameopenfile(1, 2):
        _write(sys.stderr, line)


def _write(stream: TextIO, line: str) -> None:
    """A batch job's locale may lack Å or ³, which must not cost the run its RESTART."""
    encoding = stream.encoding or "utf-8"
    stream.write(f"{line}\n".encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()


def flush_outputs(simulation: Any) -> None:
    """Hand the last step's lines to the system, so that a kill loses none, whatever ``flush`` is.

    i-PI's own flush also waits for the disk, which takes longer than a step.
    """
    for stream in open_streams(simulation):
        with contextlib.suppress(ValueError):  # A soft exit has just closed it.
            stream.flush()


def open_streams(simulation: Any) -> Iterator[TextIO]:
    """Yield the files of the properties and the trajectories."""
    for output in getattr(simulation, "outputs", ()):
        streams = getattr(output, "out", None)
        for stream in filter(None, streams if isinstance(streams, list) else [streams]):
            if not stream.closed:
                yield stream


@handled_by(in_ipi_log)
def stop_run(simulation: Any, error: SymplecticError, advise: Callable[[], str]) -> NoReturn:
    """Write RESTART as it was before this step; then end ``i-pi``, or raise in a script.

    i-PI's own ways fall short. An exception writes no RESTART and leaves the socket files, and its
    soft exit ends with status 0, which a job script takes for success.

    :param advise: leaves what a mend needs, and returns how to go on; or nothing.
    """
    # Several systems can fail at once, each in its own thread.
    with _stopping:
        saved = simulation.chk.status.step.fetch()
        if advice := advise():
            error = type(error)(f"{error}. {advice}")
        if not softexit.hard_exit:
            simulation.chk.write(store=False)
            raise error
        # Otherwise the first thread to see the soft exit would end the process with status 0.
        softexit.hard_exit = False
        _LOG.error("step %d failed: %s. RESTART holds step %d.", simulation.step + 1, error, saved)
        softexit.cleanup(status="bad", message=" @symplectic: a step failed.")
        with softexit.lock:  # Another thread may have begun the clean-up.
            sys.stdout.flush()
            os._exit(1)
