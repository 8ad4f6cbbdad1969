"""The files that a calculator writes in a call, and two ways to keep those of several apart.

Workers get folders of their own, and drivers take turns. Neither can be done blindly: a folder of
links would share an output that an earlier run has left, and no folder parts an absolute path.
"""

import contextlib
import fcntl
import functools
import hashlib
import logging
import os
import shutil
import sys
import tempfile
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

#: The start of the name of the folder that holds the workers' own.
WORKERS_PREFIX = ".ipi-symplectic-workers-"
#: The working folder may be a whole home, so only this many of the nearest entries are watched.
_MOST_ENTRIES = 5000
#: In bytes. A larger file that a calculator writes is an output, which it can make again.
_LARGEST_COPY = 50_000_000
_PROGRAM_EVENTS = {"subprocess.Popen", "os.system", "os.posix_spawn", "os.spawn", "os.exec"}
#: After this many calls in a row that wrote nothing, turns are no longer taken. One would not do,
#: since it may have been answered from the cache.
_CLEAN_CALLS = 3
_LOG = logging.getLogger(__name__)
_watching: list["Footprint"] = []


@dataclass(eq=False)
class Footprint:
    """What a call has touched, by real path. A file that is only added to is a log, and no harm."""

    written: set[Path] = field(default_factory=set)
    ran_program: bool = False
    appended: set[Path] = field(default_factory=set)
    read: set[Path] = field(default_factory=set)

    def __bool__(self) -> bool:
        return bool(self.written or self.ran_program)


@contextlib.contextmanager
def watched(folder: Path | None = None) -> Iterator[Footprint]:
    """Yield the footprint of a block, which is complete once that has ended.

    :param folder: is compared before and after, to see what compiled code and programs write.
    """
    _install_hook()
    footprint, before = Footprint(), _stamps(folder)
    _watching.append(footprint)
    try:
        yield footprint
    finally:
        _watching.remove(footprint)
        after = _stamps(folder)
        changed = {path for path in before | after if before.get(path) != after.get(path)}
        logs = footprint.appended - footprint.read - footprint.written
        footprint.written |= (changed | footprint.appended) - logs
        footprint.written = {path for path in footprint.written if not _is_output_stream(path)}


def mirror(folder: Path, copy: Path, written: set[Path]) -> None:
    """Make a folder that reads like ``folder``: of links, but with its own ``written`` files."""
    copy.mkdir()
    for path in folder.iterdir():
        if path.name.startswith(WORKERS_PREFIX):
            continue
        if path.is_dir() and any(other.is_relative_to(path) for other in written):
            mirror(path, copy / path.name, written)
        elif path not in written:
            (copy / path.name).symlink_to(path)
        elif path.is_file() and path.stat().st_size <= _LARGEST_COPY:
            shutil.copy(path, copy / path.name)


class Turns:
    """Keeps the calls of the processes on this machine that work in this folder apart."""

    def __init__(self) -> None:
        name = hashlib.sha256(bytes(Path.cwd())).hexdigest()[:16]
        self._path = Path(tempfile.gettempdir(), f"ipi-symplectic-turn-{os.getuid()}-{name}")
        self._clean_calls, self._busy_calls, self._told = 0, 0, False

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
                _LOG.warning(
                    "the calculator works through files, so the drivers in this folder take turns; "
                    "start each in a folder of its own to have them work at once"
                )
            fcntl.flock(handle, fcntl.LOCK_EX)
        except OSError:
            return  # Even the temporary folder has no locks.


@functools.cache
def _install_hook() -> None:
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching:
        return
    footprint = _watching[-1]
    if event in _PROGRAM_EVENTS:
        footprint.ran_program = True
    elif event == "os.rename":
        footprint.written |= _real(arguments[1])
    elif event == "open":
        name, _, flags = arguments
        if flags & os.O_APPEND:
            footprint.appended |= _real(name)
        elif flags & (os.O_WRONLY | os.O_RDWR):
            footprint.written |= _real(name)
        else:
            footprint.read |= _real(name)


def _real(name: Any) -> set[Path]:
    """Return the path of a file; none for a descriptor, a folder, or Python's own cache."""
    if isinstance(name, int) or "__pycache__" in os.fsdecode(name):
        return set()
    path = Path(os.path.realpath(os.fsdecode(name)))
    return set() if path.is_dir() else {path}


def _is_output_stream(path: Path) -> bool:
    """Say whether this is a device, or the file into which the command's output goes."""
    with contextlib.suppress(OSError):
        status = path.stat()
        return path.is_char_device() or any(os.path.samestat(status, os.fstat(k)) for k in (1, 2))
    return False


def _stamps(folder: Path | None) -> dict[Path, tuple[int, int]]:
    """Return the time and size of the files below a folder, and of that folder itself."""
    stamps: dict[Path, tuple[int, int]] = {}
    waiting = deque([] if folder is None else [folder])
    seen: set[Path] = set()
    while waiting and len(seen) < _MOST_ENTRIES:
        with contextlib.suppress(OSError):
            if (path := Path(os.path.realpath(waiting.popleft()))) in seen:
                continue
            seen.add(path)
            # A file that came and went within the call shows only in the time of its folder.
            if len(seen) == 1 or not path.is_dir():
                status = path.stat()
                stamps[path] = status.st_mtime_ns, status.st_size
            if path.is_dir():
                unwatched = (WORKERS_PREFIX, ".git", "__pycache__")
                waiting += [each for each in path.iterdir() if not each.name.startswith(unwatched)]
    return stamps
