"""Stops i-PI when its launcher has been killed outright, and so could not.

A parent-death signal will not do for i-PI. It comes once for each thread of the launcher, and i-PI
may then miss them all, or take the second for an order to skip RESTART. This file runs as a script
and imports only the standard library, so that it costs next to nothing.
"""

import os
import select
import signal
import subprocess
import sys
from pathlib import Path

#: Seconds that i-PI gets to write RESTART once its drivers are gone.
EXIT_GRACE = 30.0


def start_watchdog(pid: int, ipi_pipe: int, exit_file: Path) -> subprocess.Popen[bytes]:
    """Start a process that watches two pipes, which close when the launcher and i-PI end.

    :param ipi_pipe: the reading end of a pipe whose other end only i-PI holds.
    """
    return subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, str(pid), str(ipi_pipe), str(exit_file)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[ipi_pipe],
        start_new_session=True,
    )


def _watch(pid: int, ipi_pipe: int, exit_file: Path) -> None:
    if ipi_pipe in select.select([sys.stdin, ipi_pipe], [], [])[0]:
        return
    try:
        exit_file.touch()
    finally:
        if not select.select([ipi_pipe], [], [], EXIT_GRACE)[0]:
            os.killpg(pid, signal.SIGKILL)
        exit_file.unlink(missing_ok=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3]))
