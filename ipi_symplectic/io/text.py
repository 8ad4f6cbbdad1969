"""The one way into a user's file: its lines and numbers, with messages that name the fault."""

import bz2
import contextlib
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.errors import InputError

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ\0": lzma}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_ARCHIVES = {b"\x28\xb5\x2f\xfd": "zstd", b"PK\x03\x04": "zip", b"7z\xbc\xaf": "7z"}
_BEGINNING = 16384
NOT_UTF8 = "if it is text in UTF-16 or another encoding, save it as UTF-8"


class CutOff(InputError):
    """A file ends in the middle of a frame, as that of a killed run does."""


@contextlib.contextmanager
def opened(path: Path) -> Iterator[io.BufferedReader]:
    """Yield the bytes of a file, decompressed if its content shows gzip, bzip2 or xz."""
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            for mark, name in _ARCHIVES.items():
                if start.startswith(mark):
                    raise InputError(f"cannot read {path}: it is packed with {name}; unpack it")
            for mark, module in _COMPRESSIONS.items():
                if start.startswith(mark):
                    with module.open(file) as inner:
                        yield inner
                    return
            yield file
    except EOFError as error:
        raise CutOff(f"cannot read {path}: its compressed data are cut off") from error
    except (OSError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"its compressed data are damaged ({error})"
        raise InputError(f"cannot read {path}: {reason}") from error


def plain_name(path: Path) -> str:
    """Return a file's name without the ending that compression added."""
    return path.stem if path.suffix.lower() in _COMPRESSED_SUFFIXES else path.name


def is_binary(stream: io.BufferedReader) -> bool:
    """Say whether a stream starts with a zero among its bytes, which UTF-8 text never has."""
    return b"\0" in stream.peek(4096)[:4096]


def text_lines(stream: io.BufferedReader) -> io.TextIOWrapper:
    """Return the lines of UTF-8 text, with a newline where they had any end."""
    # Numbers and symbols are ASCII, so a legacy code page can only garble a comment.
    return io.TextIOWrapper(stream, "utf-8-sig", errors="replace")


def read_lines(path: Path) -> Iterator[str]:
    """Yield the lines of a file, which must be text."""
    with opened(path) as stream:
        if is_binary(stream):
            raise InputError(f"cannot read {path}: it holds zero bytes; {NOT_UTF8}")
        with text_lines(stream) as lines:
            yield from lines


def beginning(path: Path) -> str:
    """Return the ASCII at the start of a file, to tell what it is; nothing if it cannot be read.

    A file in UTF-16 is told too, so that it is refused with the reason and not overlooked.
    """
    if path.is_file():
        with contextlib.suppress(InputError), opened(path) as stream:
            content = io.BytesIO(stream.read(_BEGINNING).replace(b"\0", b""))
            with io.TextIOWrapper(content, "ascii", errors="ignore") as text:
                return text.read()
    return ""


class Lines:
    """The lines of a file, and the ``number`` of the last one that was taken."""

    def __init__(self, lines: Iterable[str]) -> None:
        self._lines = iter(lines)
        self.number = 0

    def __iter__(self) -> Iterator[str]:
        return self

    def __next__(self) -> str:
        line = next(self._lines)
        self.number += 1
        return line

    def take(self, count: int) -> list[str]:
        """Return the next lines, which the format requires."""
        taken = list(itertools.islice(self._lines, count))
        self.number += len(taken)
        if len(taken) < count:
            raise CutOff(f"it ends in the middle of a frame, after line {self.number}")
        return taken

    def at_end(self) -> bool:
        """Say whether only blank lines are left. It takes them, and one more."""
        return not any(line.strip() for line in self)

    def count(self, line: str) -> int:
        """Read the number of atoms in the line that was taken last."""
        if not re.fullmatch(r"\s*\+?0*[1-9]\d{0,8}\s*", line):
            got = line.strip()[:60]
            raise InputError(f"line {self.number} must be a number of atoms, got {got!r}")
        return int(line)


def numbers(rows: Sequence[Sequence[str]], width: int, line: int) -> np.ndarray:
    """Convert rows of words to (rows, width); ``line`` is the number of the first row's line."""
    try:
        return np.array(rows, dtype=float).reshape(len(rows), width)
    except ValueError:
        return np.array([_row(row, width, line + k) for k, row in enumerate(rows)])


def _row(words: Sequence[str], width: int, line: int) -> list[float]:
    try:
        values = [float(word.lower().replace("d", "e")) for word in words]  # Fortran's exponent
    except ValueError:
        values = []
    if len(values) != width:
        wanted = {1: "a number", 2: "two numbers", 3: "three numbers"}.get(
            width, f"{width} numbers"
        )
        got = " ".join(words)[:80]
        raise InputError(f"line {line} must have {wanted} with decimal points, got {got!r}")
    return values
