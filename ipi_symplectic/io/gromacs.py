"""The gro and g96 files of GROMACS, whose atoms have force-field names and no elements."""

import itertools
from collections.abc import Iterator

import numpy as np
from ase import Atoms, units

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.labels import Elements, labelled
from ipi_symplectic.io.pdb import ion_or_name
from ipi_symplectic.io.text import Lines, numbers

_NM_PER_PS = units.nm / (1000 * units.fs)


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
        atoms = _frame(names, values[:, :3], box, lines.number, elements)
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
    yield _frame(names, values, box, number, elements)


def _frame(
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
        labels += [n if n in (elements or ()) else ion_or_name(n, residue, len(own)) for n in own]
    (sides,) = numbers([box.split()], 9 if len(box.split()) > 3 else 3, line)
    cell = np.diag(sides[:3])
    if len(sides) == 9:
        cell[~np.eye(3, dtype=bool)] = sides[3:]
    return labelled(
        labels, positions * units.nm, elements, cell=cell * units.nm, pbc=cell.any(axis=1)
    )
