"""Protein Data Bank files, with the shifted columns and the units that i-PI gives them."""

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_comment import cell_from_parameters, read_comment
from ipi_symplectic.io.labels import Elements, as_symbol, labelled
from ipi_symplectic.io.text import Lines, numbers

_DECIMAL = re.compile(r"[-+]?\d*\.\d{3}")


def ion_or_name(name: str, residue: str, size: int) -> str:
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
            yield _frame(records, title, cell, elements)
            records = []
        if line.startswith("TITLE"):
            title = line
        elif line.startswith("CRYST"):
            cell = _cell(line, lines.number)
    if records:
        yield _frame(records, title, cell, elements)


def _cell(line: str, number: int) -> np.ndarray | None:
    words = line.split()[1:7]
    if not all(re.fullmatch(r"\d+\.?\d*", word) for word in words):  # Wide numbers touch.
        words = [line[a:b] for a, b in ((6, 15), (15, 24), (24, 33), (33, 40), (40, 47), (47, 54))]
    (parameters,) = numbers([words], 6, number)
    # Lengths of 1 or 0 are the format's way to say "no cell".
    return None if parameters[:3].max() <= 1 else cell_from_parameters(parameters)


def _frame(
    records: list[tuple[int, str]], title: str, cell: np.ndarray | None, elements: Elements
) -> Atoms:
    if len({line[16] for _, line in records} & set("AB")) > 1:
        raise InputError("it has alternate locations for some atoms; choose one for each")
    sizes = Counter(line[17:27] for _, line in records)
    labels = [_label(line, sizes[line[17:27]], elements) for _, line in records]
    values = np.concatenate([numbers([_position(line)], 3, number) for number, line in records])
    atoms = labelled(labels, values, elements, cell=cell, pbc=cell is not None)
    if given := read_comment(title, "angstrom"):
        given.apply(atoms, values)
    return atoms


def _label(line: str, size: int, elements: Elements) -> str:
    name, element = line[12:16].strip(), line[76:78].strip()
    if name in (elements or ()):
        return name
    if element.isalpha():
        return "D" if element.upper() == "H" and name == "D" else as_symbol(element)
    return ion_or_name(name, line[17:21].strip(), size)


def _position(line: str) -> list[str]:
    """i-PI's columns lie one to the right of the standard's, so the decimal points must tell."""
    point = line.find(".", 30)
    if point in (34, 35) and line[point + 8] == line[point + 16] == ".":
        return [line[start : start + 8] for start in range(point - 4, point + 20, 8)]
    words = line[27:].split()[:3]
    return words if all(word.count(".") <= 1 for word in words) else _DECIMAL.findall(line[27:])[:3]
