"""Lines and numbers of text files, with messages that name the line at fault."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.text import CutOff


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
