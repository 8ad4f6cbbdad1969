"""The comment in which i-PI gives a frame's cell, units, content and step."""

import contextlib
import functools
import io
import re
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.cell import Cell

from ipi_symplectic.errors import InputError

_CELL = re.compile(r"CELL\s*[(\[{](abcABC|H|GENH)[)\]}]\s*:?", re.IGNORECASE)
_NUMBER = re.compile(r"[\s,]*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?)")
_UNITS = re.compile(r"\b(\w{1,30})\{([\w/]*)\}")
_STEP = re.compile(r"Step:\s*(\d+)")
#: What i-PI's trajectories may hold: the array that takes it, and its dimension.
_QUANTITIES = {
    "positions": ("positions", "length"),
    "x_centroid": ("positions", "length"),
    "x_centroid_even": ("positions", "length"),
    "x_centroid_odd": ("positions", "length"),
    "momenta": ("momenta", "momentum"),
    "p_centroid": ("momenta", "momentum"),
    "velocities": ("velocities", "velocity"),
    "v_centroid": ("velocities", "velocity"),
}
_OTHER_QUANTITY = re.compile(r"(E?forces|f_centroid|kinetic|r_gyration|bec|extras|isotope)\w*")


@dataclass(frozen=True, eq=False)
class Comment:
    """What a comment says. Sizes are those of the file's units in ASE's.

    :param name: i-PI's for the quantity; ``holds`` is positions, momenta or velocities.
    :param cell: lattice vectors in rows, (3, 3) in the file's unit; ``None`` if it gives none.
    """

    name: str
    holds: str
    size: float
    cell: np.ndarray | None
    cell_size: float
    step: int | None

    def apply(self, atoms: Atoms, values: np.ndarray) -> None:
        """Give a frame its values, (n, 3), and convert them and its cell from the file's units."""
        atoms.arrays[self.holds] = values * self.size
        atoms.cell = atoms.cell.array * self.cell_size
        atoms.info |= {"holds": self.holds} | ({} if self.step is None else {"step": self.step})


def read_comment(text: str, unit: str = "atomic_unit") -> Comment | None:
    """Read a comment; return ``None`` for a free one, which has none of i-PI's keywords.

    :param unit: what i-PI assumes for this format where the comment names none.
    """
    units = {name.lower(): given for name, given in _UNITS.findall(text) if name != "CELL"}
    name = next((name for name in units if name in _QUANTITIES), None)
    other = next(filter(_OTHER_QUANTITY.fullmatch, units), None)
    if name is None and other is not None:
        raise InputError(f"it holds {other}, not positions, momenta or velocities")
    cell = _cell(text)
    if name is None and cell is None and not re.search(r"\bcell\{[a-z_]*\}", text):
        return None
    name, step = name or "positions", _STEP.search(text)
    holds, dimension = _QUANTITIES[name]
    size = ipi_unit(dimension, units.get(name, unit))
    cell_size = ipi_unit("length", units.get("cell", unit))
    return Comment(name, holds, size, cell, cell_size, int(step[1]) if step else None)


def cell_from_parameters(parameters: np.ndarray) -> np.ndarray:
    """Return the lattice vectors, (3, 3), of three lengths and three angles in degrees."""
    try:
        return Cell.fromcellpar(parameters).array
    except (AssertionError, ValueError) as error:
        got = " ".join(f"{value:g}" for value in parameters)
        raise InputError(f"no cell has the lengths and angles {got}") from error


def _cell(text: str) -> np.ndarray | None:
    match = _CELL.search(text)
    if match is None and not re.search(r"\bCELL[(\[{]\w+[)\]}]:", text):
        return None
    kind = match[1].upper() if match else None
    values: list[float] = []
    place, wanted = match.end() if match else 0, 6 if kind == "ABCABC" else 9
    while match and (number := _NUMBER.match(text, place)) and len(values) < wanted:
        values.append(float(number[1].lower().replace("d", "e")))
        place = number.end()
    if len(values) < wanted or re.search(r"\d,\d+\s", text[:place]):
        raise InputError(
            "the cell must be CELL(abcABC): and six numbers, or CELL(H): or CELL(GENH): and nine, "
            f"with decimal points; got {text.strip()[:120]!r}"
        )
    if kind == "ABCABC":
        return cell_from_parameters(np.array(values))
    return np.reshape(values, (3, 3)).T if kind == "H" else np.reshape(values, (3, 3))


@functools.cache
def ipi_unit(dimension: str, unit: str) -> float:
    """Return one of i-PI's units in ASE's units."""
    from ipi.utils.units import unit_to_internal

    try:
        with contextlib.redirect_stdout(io.StringIO()):  # It prints its table of units on a miss.
            given = unit_to_internal(dimension, unit, 1.0)
        return given / unit_to_internal(dimension, "ase", 1.0)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{unit!r} is not one of i-PI's units of {dimension}") from error
