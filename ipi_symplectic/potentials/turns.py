"""Drivers that share a folder take turns, if their calculator works through files."""

import contextlib
import fcntl
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from ipi_symplectic.potentials.footprint import watched

#: After this many calls in a row that wrote nothing, turns are no longer taken. One would not do,
#: since it may have been answered from the cache.
_CLEAN_CALLS = 3


class Turns:
    """Keeps the calls of the processes on this machine that work in this folder apart."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        name = hashlib.sha256(bytes(Path.cwd())).hexdigest()[:16]
        self._path = Path(tempfile.gettempdir(), f"ipi-symplectic-turn-{os.getuid()}-{name}")
        self._warn, self._clean_calls, self._busy_calls, self._told = warn, 0, 0, False

    @contextlib.contextmanager
    def call(self) -> Iterator[None]:
        """Make a call, once no other process makes one that may use the same files."""
        needed = self._clean_calls < _CLEAN_CALLS
        with self._turn() if needed else contextlib.nullcontext(), watched() as footprint:
            yield
        if footprint:
            self._clean_calls, self._busy_calls = 0, self._busy_calls + 1
        else:
            self._clean_calls += 1

    @contextlib.contextmanager
    def _turn(self) -> Iterator[None]:
        while True:
            with self._path.open("ab") as file:
                self._lock(file.fileno())
                # The last holder has removed the file that we waited for.
                if not os.fstat(file.fileno()).st_nlink:
                    continue
                try:
                    yield
                    return
                finally:
                    self._path.unlink(missing_ok=True)

    def _lock(self, handle: int) -> None:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            # A first call may only have filled a cache.
            if self._busy_calls > 1 and not self._told:
                self._told = True
                self._warn(
                    "the calculator works through files, so the drivers in this folder take turns; "
                    "start each in a folder of its own to have them work at once"
                )
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError:
            return  # Even the temporary folder has no locks.
