"""Stops i-PI or a driver when its launcher has been killed outright, and so could not.

A parent-death signal will not do. Only Linux has it, once for each thread of the launcher, and i-PI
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


def start_watchdog(pid: int, pipe: int, exit_file: Path | None) -> subprocess.Popen[bytes]:
    """Start a process that watches two pipes, which close when the launcher and its child end.

    :param pipe: the reading end of a pipe whose other end only the child holds.
    :param exit_file: that stops the child; ``None`` for SIGTERM.
    """
    return subprocess.Popen(
        [sys.executable, "-I", "-S", __file__, str(pid), str(pipe), str(exit_file or "")],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[pipe],
        start_new_session=True,
    )


def _watch(pid: int, pipe: int, exit_file: str) -> None:
    if pipe in select.select([sys.stdin, pipe], [], [])[0]:
        return
    if not exit_file:
        os.killpg(pid, signal.SIGTERM)
        return
    try:
        Path(exit_file).touch()
    finally:
        if not select.select([pipe], [], [], EXIT_GRACE)[0]:
            os.killpg(pid, signal.SIGKILL)
        Path(exit_file).unlink(missing_ok=True)


if __name__ == "__main__":
    _watch(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
