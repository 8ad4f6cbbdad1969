"""The xyz family: plain, extended, and i-PI's own with its cell and units in the comment."""

import io
import re
from collections.abc import Iterator, Mapping

import ase.io
import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.labels import atomic_numbers

_CELL = re.compile(r"CELL[(\[{](abcABC|H|GENH)[)\]}]:\s*([-+\d.eE\s]*)")
_UNITS = re.compile(r"(\w+)\{([\w/]+)\}")
_STEP = re.compile(r"Step:\s*(\d+)")
#: What i-PI's trajectories may hold: the array that takes it, and its dimension.
_QUANTITIES = {
    "positions": ("positions", "length"),
    "x_centroid": ("positions", "length"),
    "momenta": ("momenta", "momentum"),
    "p_centroid": ("momenta", "momentum"),
    "velocities": ("velocities", "velocity"),
    "v_centroid": ("velocities", "velocity"),
}


def parse_xyz(text: str, elements: Mapping[str, str] | None) -> Iterator[Atoms]:
    """Yield each frame in ASE's units. ``info["holds"]`` says what an i-PI frame's columns were."""
    lines, start = text.split("\n"), 0
    while start < len(lines):
        if not lines[start].strip():
            start += 1
            continue
        if not lines[start].strip().isdecimal() or int(lines[start]) == 0:
            raise InputError(f"line {start + 1} must be a number of atoms, got {lines[start]!r}")
        count = int(lines[start])
        rows = [line.split() for line in lines[start + 2 : start + 2 + count]]
        complete = next((k for k, row in enumerate(rows) if len(row) < 4), len(rows))
        if complete < count:
            raise InputError(
                f"line {start + 1} announces {count} atoms, but line {start + 3 + complete} is "
                "not a label and three numbers"
            )
        yield _frame(lines[start + 1], rows, start + 3, elements)
        start += 2 + count


def _frame(
    comment: str, rows: list[list[str]], line: int, elements: Mapping[str, str] | None
) -> Atoms:
    labels = [row[0] for row in rows]
    extended = re.search(r"\b(lattice|properties)\s*=", comment, re.IGNORECASE)
    if extended:
        return _extended_frame(comment, rows, elements)
    atoms = Atoms(_numbers(labels, elements), info={"labels": labels})
    values = np.empty((len(rows), 3))
    for k, row in enumerate(rows):
        try:
            values[k] = [float(word.lower().replace("d", "e")) for word in row[1:4]]
        except ValueError:
            raise InputError(
                f"line {line + k} must have three numbers with decimal points, got {row[1:4]}"
            ) from None
    if "CELL" in comment or _UNITS.search(comment):
        return _ipi_frame(atoms, values, comment)
    atoms.positions = values
    return atoms


def _numbers(labels: list[str], elements: Mapping[str, str] | None) -> np.ndarray:
    known = {str(number): symbol for number, symbol in enumerate(chemical_symbols)}
    return atomic_numbers([known.get(label, label) for label in labels], elements=elements)


def _extended_frame(
    comment: str, rows: list[list[str]], elements: Mapping[str, str] | None
) -> Atoms:
    # ASE takes a key in another case for free-form data, and the cell would be lost.
    for key in ("Lattice", "Properties", "pbc"):
        comment = re.sub(rf"\b{key}\s*=\s*", f"{key}=", comment, flags=re.IGNORECASE)
    comment = re.sub("[“”„]", '"', comment)
    labels = [row[0] for row in rows]
    labelled = "Properties=" not in comment or "Properties=species:S:1" in comment
    if labelled:
        symbols = [chemical_symbols[number] for number in _numbers(labels, elements)]
        rows = [[symbol, *row[1:]] for symbol, row in zip(symbols, rows, strict=True)]
    text = "\n".join([str(len(rows)), comment, *map(" ".join, rows), ""])
    atoms = ase.io.read(io.StringIO(text), format="extxyz")
    assert isinstance(atoms, Atoms)
    if labelled:
        atoms.info["labels"] = labels
    if "ipi_comment" in atoms.info:
        _note_contents(atoms, atoms.info["ipi_comment"])
    return atoms


def _note_contents(atoms: Atoms, comment: str) -> tuple[str, str, str]:
    """Record what an i-PI frame holds and its step; return the array, dimension and unit."""
    units = {name: unit for name, unit in _UNITS.findall(comment) if name != "cell"}
    name, unit = next(iter(units.items()), ("positions", "atomic_unit"))
    if name not in _QUANTITIES:
        raise InputError(f"it holds {name}, not positions, momenta or velocities")
    array, dimension = _QUANTITIES[name]
    if name in atoms.arrays and name != array:
        atoms.arrays[array] = atoms.arrays.pop(name)
    atoms.info["holds"] = array
    if step := _STEP.search(comment):
        atoms.info["step"] = int(step[1])
    return array, dimension, unit


def _ipi_frame(atoms: Atoms, values: np.ndarray, comment: str) -> Atoms:
    """Without a unit in the comment, i-PI means atomic units; so does this."""
    array, dimension, unit = _note_contents(atoms, comment)
    atoms.arrays[array] = values * ipi_unit(dimension, unit)
    if match := _CELL.search(comment):
        numbers = [float(word) for word in match[2].split()]
        if match[1] == "abcABC":
            cell = Cell.fromcellpar(np.reshape(numbers[:6], 6)).array
        else:
            cell = np.reshape(numbers[:9], (3, 3))
            cell = cell.T if match[1] == "H" else cell
        cell_unit = dict(_UNITS.findall(comment)).get("cell", "atomic_unit")
        atoms.set_cell(cell * ipi_unit("length", cell_unit))
        atoms.pbc = True
    elif "CELL" in comment:
        raise InputError(
            f"the cell must be written as CELL(abcABC): and six numbers, got {comment!r}"
        )
    return atoms


def ipi_unit(dimension: str, unit: str) -> float:
    """Return one of i-PI's units in ASE's units."""
    from ipi.utils.units import unit_to_internal

    try:
        return unit_to_internal(dimension, unit, 1.0) / unit_to_internal(dimension, "ase", 1.0)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{unit!r} is not one of i-PI's units of {dimension}") from error
