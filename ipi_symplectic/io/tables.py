"""i-PI's properties files, and which of the files in a folder belong to one run."""

import glob
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_comment import ipi_unit
from ipi_symplectic.io.text import beginning, plain_name, read_lines
from ipi_symplectic.units import FS, GPA

_COLUMN = re.compile(r"^# col\S+ +(\d+)(?:-(\d+))? *--> (.*?) *(?:: .*)?$", re.MULTILINE)
#: By the start of a property's name: its dimension, and the unit used here in ASE's units.
_UNITS = {
    "time": ("time", 1000 * FS),
    "conserved": ("energy", 1.0),
    "potential": ("energy", 1.0),
    "kinetic": ("energy", 1.0),
    "temperature": ("temperature", 1.0),
    "volume": ("volume", 1.0),
    "pressure": ("pressure", GPA),
}

Columns = dict[str, np.ndarray]


def is_table(path: Path) -> bool:
    """Say whether a file is one of properties."""
    return bool(_COLUMN.search(beginning(path)))


def own_files(stem: Path, declared: Collection[str] = ()) -> list[Path]:
    """Return the outputs with this prefix, without those of a run such as ``PREFIX.hot``.

    :param declared: the ``filename`` of each output, which alone may hold a dot.
    """
    found = []
    for path in sorted(stem.parent.glob(glob.escape(stem.name) + ".*")) if stem.name else ():
        rest = plain_name(path)[len(stem.name) + 1 :]
        filename = re.sub(r"(_\d+)?\.(xyz|extxyz|pdb)$", "", rest)
        if "." not in filename or filename in declared:
            found.append(path)
    return found


def read_table(path: Path) -> Columns:
    """Return the properties by name without units, in eV, ps, K, Å³ and GPa where they are such."""
    # i-PI may still be writing the last line.
    lines = [line.replace("\0", "") for line in read_lines(path) if line.endswith("\n")]
    data = [line for line in lines if line.strip() and not line.startswith("#")]
    if not data:
        raise InputError(f"{path} holds no line of numbers yet")
    headers = _COLUMN.findall("".join(line for line in lines if line.startswith("#")))
    headers = list(dict.fromkeys(headers))  # Joined files repeat them.
    places = [(int(first) - 1, int(last or first)) for first, last, _ in headers]
    try:
        rows = np.loadtxt(_without_cut_lines(data, places[-1][1] if places else 0), ndmin=2)
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or its columns changed in a restart: {error}"
        ) from None
    if [start for start, _ in places] + [rows.shape[1]] != [0] + [stop for _, stop in places]:
        raise InputError(f"{path} has {rows.shape[1]} columns, which its header does not match")
    columns = {}
    for (start, stop), (_, last, spelling) in zip(places, headers, strict=True):
        values = rows[:, start:stop] if last else rows[:, start]
        name = re.sub(r"\{.*?\}|\s", "", spelling)
        kind = re.split(r"[_(]", name)[0]
        if kind in _UNITS:
            (dimension, size), unit = _UNITS[kind], re.search(r"\{\s*(.*?)\s*\}", spelling)
            values = values * (ipi_unit(dimension, unit[1] if unit else "atomic_unit") / size)
        columns[name] = values
    return columns


def _without_cut_lines(lines: list[str], width: int) -> list[str]:
    """Leave out each line that a kill has cut off, and to which a restart has added its first.

    Several lines in a row of another width mean that the columns have changed, and are kept.
    """
    widths = [width, *(len(line.partition("#")[0].split()) for line in lines), width]
    return [
        line
        for line, before, own, after in zip(lines, widths, widths[1:], widths[2:], strict=False)
        if (own == width and "#" not in line) or (own != width and own in (before, after))
    ] or lines


def select(columns: Columns, rows: np.ndarray) -> Columns:
    """Return some of the rows."""
    return {name: values[rows] for name, values in columns.items()}


def without_repeats(clock: np.ndarray) -> np.ndarray:
    """Mark the entries that no restart from an earlier checkpoint has written again."""
    earliest_later = np.minimum.accumulate(np.append(clock[1:], np.inf)[::-1])[::-1]
    # The time in a checkpoint is rounded, so a repeat's may differ a little. Steps are exact.
    rounding = 1e-7 if (clock % 1).any() else 0.0
    return clock + rounding * np.abs(clock) < earliest_later


def times_of(steps: np.ndarray, known_steps: np.ndarray, known_times: np.ndarray) -> np.ndarray:
    """Return the times of steps from those of two or more others, in a run whose step may change.

    Where the change fell between two known steps, the slopes on both sides place it.
    """
    slopes = np.diff(known_times) / np.diff(known_steps)
    before, own, after = slopes[:-2], slopes[1:-1], slopes[2:]
    # Beyond what the nine digits of a properties file can explain.
    noise = 1e-8 * np.abs(known_times).max() + 1e-6 * np.abs(own)
    (kinks,) = np.nonzero(
        ((own - before) * (after - own) > 0)
        & (np.minimum(abs(own - before), abs(after - own)) > noise)
    )
    lengths = np.diff(known_steps)[kinks + 1] * ((after - own)[kinks] / (after - before)[kinks])
    knots = np.insert(known_steps, kinks + 2, known_steps[kinks + 1] + lengths)
    values = np.insert(known_times, kinks + 2, known_times[kinks + 1] + lengths * before[kinks])
    outside = (
        np.minimum(steps - knots[0], 0) * slopes[0] + np.maximum(steps - knots[-1], 0) * slopes[-1]
    )
    return np.interp(steps, knots, values) + outside
