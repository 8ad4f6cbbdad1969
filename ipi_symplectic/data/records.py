"""A file of records that only grows, so that a kill can cost at most the record being written."""

import contextlib
import fcntl
import logging
import mmap
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import writing

_MARK = b"\x89IPISYM\n"
#: The mark, the lengths of the key and of the content, and the CRC-32 of those two together.
_HEADER = struct.Struct("<8sIQI")
_LOG = logging.getLogger(__name__)


class NoLocks(Exception):
    """The file system has no locks, so a second writer could overwrite or cut off a record."""


class Entry(NamedTuple):
    """A key, its content, and where in the file the record starts and ends."""

    key: str
    content: bytes
    start: int
    end: int


def read_records(path: Path) -> Iterator[Entry]:
    """Yield the whole records of a file, and warn of damaged ones between them."""
    try:
        with path.open("rb") as file:
            end = 0
            for record in _scan(file, 0):
                if record.start > end:
                    _LOG.warning("warning: a damaged record in %s is left out", path)
                end = record.end
                yield record
    except FileNotFoundError:
        return
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


class RecordFile:
    """Adds records to a file. Several processes may do so at once."""

    def __init__(self, path: Path) -> None:
        self._path, self._end = path, 0
        self._keys: set[str] = set()

    def keys(self) -> set[str]:
        """Return the keys of the whole records."""
        if self._path.exists():
            with writing(self._path), self._path.open("rb") as file:
                with contextlib.suppress(OSError):
                    fcntl.flock(file, fcntl.LOCK_SH)
                self._catch_up(file)
        return set(self._keys)

    def append(self, key: str, content: bytes) -> bool:
        """Add a record, unless its key is there already; return whether it was added.

        :raises NoLocks: if it is new, and cannot be added safely.
        """
        body = key.encode() + content
        header = _HEADER.pack(_MARK, len(body) - len(content), len(content), zlib.crc32(body))
        with writing(self._path), self._path.open("a+b") as file:
            locked = self._lock(file)
            self._catch_up(file)
            if key in self._keys:
                return False
            if not locked:
                raise NoLocks
            if os.fstat(file.fileno()).st_size > self._end:
                file.truncate(self._end)  # What follows was cut short by a kill.
            file.write(header + body)
            file.flush()
            self._end = file.tell()
        self._keys.add(key)
        return True

    def _lock(self, file: BinaryIO) -> bool:
        """Say whether the file is now ours alone. Some file systems grant a lock to all who ask."""
        try:
            fcntl.flock(file, fcntl.LOCK_EX)
            with self._path.open("ab") as rival:
                fcntl.flock(rival, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    def _catch_up(self, file: BinaryIO) -> None:
        """Take note of what other processes have added."""
        for record in _scan(file, self._end):
            self._keys.add(record.key)
            self._end = record.end


def _scan(file: BinaryIO, start: int) -> Iterator[Entry]:
    size = os.fstat(file.fileno()).st_size
    if size <= start:
        return
    with mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ) as data:
        while 0 <= (start := data.find(_MARK, start)) <= size - _HEADER.size:
            _, key_size, content_size, checksum = _HEADER.unpack_from(data, start)
            end = start + _HEADER.size + key_size + content_size
            if end <= size and zlib.crc32(body := data[start + _HEADER.size : end]) == checksum:
                yield Entry(body[:key_size].decode(errors="replace"), body[key_size:], start, end)
                start = end
            else:
                start += 1
