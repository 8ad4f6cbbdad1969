"""The formats whose atoms have force-field names in residues: pdb, and GROMACS's gro and g96.

A pdb file may have the shifted columns and the units that i-PI gives it.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_comment import cell_from_parameters, read_comment
from ipi_symplectic.io.labels import Elements, as_symbol, labelled
from ipi_symplectic.io.text import Lines, numbers

_DECIMAL = re.compile(r"[-+]?\d*\.\d{3}")
_NM_PER_PS = units.nm / (1000 * units.fs)


def _ion_or_name(name: str, residue: str, size: int) -> str:
    """Return the symbol of an atom that is a whole residue of its own name, as ions are.

    :param size: the number of atoms in the residue.
    """
    letters = [re.sub(r"[-+\d]+$", "", word).upper() for word in (name, residue)]
    symbol = as_symbol(letters[0])
    return symbol if size == 1 and letters[0] == letters[1] and symbol != letters[0] else name


def read_pdb(lines: Lines, elements: Elements) -> Iterator[Atoms]:
    """Yield each model. A cell holds until the next one."""
    records: list[tuple[int, str]] = []
    title, cell = "", None
    for line in lines:
        if line.startswith(("ATOM", "HETATM")):
            records.append((lines.number, line.rstrip("\n").ljust(80)))
            continue
        if re.match(r".{1,8}(?:ATOM |HETATM) *\d+ ", line) and not line[0].isalpha():
            raise InputError(f"line {lines.number} is an atom's, but does not start in column 1")
        if records and line.startswith(("END", "MODEL", "TITLE")):
            yield _pdb_frame(records, title, cell, elements)
            records = []
        if line.startswith("TITLE"):
            title = line
        elif line.startswith("CRYST"):
            cell = _pdb_cell(line, lines.number)
    if records:
        yield _pdb_frame(records, title, cell, elements)


def _pdb_cell(line: str, number: int) -> np.ndarray | None:
    words = line.split()[1:7]
    if not all(re.fullmatch(r"\d+\.?\d*", word) for word in words):  # Wide numbers touch.
        words = [line[a:b] for a, b in ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))]
    (parameters,) = numbers([words], 6, number)
    # Lengths of 1 or 0 are the format's way to say "no cell".
    return None if parameters[:3].max() <= 1 else cell_from_parameters(parameters)


def _pdb_frame(
    records: list[tuple[int, str]], title: str, cell: np.ndarray | None, elements: Elements
) -> Atoms:
    if len({line[16] for _, line in records} & set("AB")) > 1:
        raise InputError("it has alternate locations for some atoms; choose one for each")
    sizes = Counter(line[17:27] for _, line in records)
    labels = [_pdb_label(line, sizes[line[17:27]], elements) for _, line in records]
    values = np.concatenate([numbers([_pdb_position(line)], 3, number) for number, line in records])
    atoms = labelled(labels, values, elements, cell=cell, pbc=cell is not None)
    if given := read_comment(title, "angstrom"):
        given.apply(atoms, values)
    return atoms


def _pdb_label(line: str, size: int, elements: Elements) -> str:
    name, element = line[12:16].strip(), line[76:78].strip()
    if name in (elements or ()):
        return name
    if element.isalpha():
        return "D" if element.upper() == "H" and name == "D" else as_symbol(element)
    return _ion_or_name(name, line[17:21].strip(), size)


def _pdb_position(line: str) -> list[str]:
    """i-PI's columns lie one to the right of the standard's, so the decimal points must tell."""
    point = line.find(".", 30)
    if point in (34, 35) and line[point + 8] == line[point + 16] == ".":
        return [line[start : start + 8] for start in range(point - 4, point + 20, 8)]
    words = line[27:].split()[:3]
    return words if all(word.count(".") <= 1 for word in words) else _DECIMAL.findall(line[27:])[:3]


def read_gro(lines: Lines, elements: Elements) -> Iterator[Atoms]:
    """Yield each frame, with momenta if it has velocities."""
    for _title in lines:
        line = next(lines, "")
        if not line.strip() and lines.at_end():
            return
        count, start = lines.count(line), lines.number + 1
        *rows, box = lines.take(count + 1)
        # The distance between two decimal points gives the width of all columns.
        point = rows[0].find(".", 20)
        width = max(rows[0].find(".", point + 1) - point, 1)
        wanted = 6 if len(rows[0].rstrip()) > 20 + 5 * width else 3
        fields = [[row[20 + k * width :][:width] for k in range(wanted)] for row in rows]
        values = numbers(fields, wanted, start)
        names = [(row[:5], row[5:10].strip(), row[10:15].strip()) for row in rows]
        atoms = _gromacs_frame(names, values[:, :3], box, lines.number, elements)
        if wanted == 6:
            atoms.set_velocities(values[:, 3:] * _NM_PER_PS)
        yield atoms


def read_g96(lines: Lines, elements: Elements) -> Iterator[Atoms]:
    """Yield the one frame of a file whose POSITION block names its atoms."""
    blocks: dict[str, list[tuple[int, str]]] = {}
    block = None
    for line in lines:
        if line.startswith("#") or not line.strip():
            continue
        if block is None:
            block = blocks[line.strip()] = []
        elif line.strip() == "END":
            block = None
        else:
            block.append((lines.number, line))
    if not blocks.get("POSITION"):
        raise InputError("it has no POSITION block with the names of its atoms")
    rows = [row for _, row in blocks["POSITION"]]
    values = numbers([row.split()[-3:] for row in rows], 3, blocks["POSITION"][0][0])
    names = [(row[:5], row[6:11].strip(), row[12:17].strip()) for row in rows]
    number, box = (blocks.get("BOX") or [(0, "0 0 0")])[0]
    yield _gromacs_frame(names, values, box, number, elements)


def _gromacs_frame(
    names: list[tuple[str, str, str]],
    positions: np.ndarray,
    box: str,
    line: int,
    elements: Elements,
) -> Atoms:
    """``names`` holds each atom's residue number, residue name and own name; lengths are in nm."""
    labels = []
    for (_, residue), group in itertools.groupby(names, key=lambda name: name[:2]):
        own = [name for _, _, name in group]
        labels += [n if n in (elements or ()) else _ion_or_name(n, residue, len(own)) for n in own]
    (sides,) = numbers([box.split()], 9 if len(box.split()) > 3 else 3, line)
    cell = np.diag(sides[:3])
    if len(sides) == 9:
        cell[~np.eye(3, dtype=bool)] = sides[3:]
    return labelled(
        labels, positions * units.nm, elements, cell=cell * units.nm, pbc=cell.any(axis=1)
    )
