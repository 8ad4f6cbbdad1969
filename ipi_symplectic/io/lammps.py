"""The data files and text dumps of LAMMPS, whose atoms have types and whose units vary."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.labels import Elements, as_symbol, fits, labelled
from ipi_symplectic.io.text import CutOff, Lines, numbers


class _Style(NamedTuple):
    """The units of a style in ASE's."""

    length: float
    velocity: float
    mass: float


STYLES = {
    "metal": _Style(1.0, 1e-3 / units.fs, 1.0),
    "real": _Style(1.0, 1 / units.fs, 1.0),
    "electron": _Style(units.Bohr, units.Bohr / (1.03275 * units.fs), 1.0),
    "nano": _Style(units.nm, units.nm / (1e-9 * units.s), 1e-21 * units.kg),
    "micro": _Style(1e-6 * units.m, units.m / units.s, 1e-15 * units.kg),
    "cgs": _Style(1e-2 * units.m, 1e-2 * units.m / units.s, 1e-3 * units.kg),
    "si": _Style(units.m, units.m / units.s, units.kg),
}
#: The columns of the type and of x in the Atoms section, by atom style.
_COLUMNS = {"atomic": (1, 2), "charge": (1, 3), "full": (2, 4)} | dict.fromkeys(
    ("bond", "angle", "molecular"), (2, 3)
)
_HEADER = re.compile(r"\b(?:atoms|[xyz]lo [xyz]hi|xy xz yz|[abc]vec|abc origin)\b")
#: The number of a line, its words, and its comment.
_Row = tuple[int, list[str], str]


def read_dump(lines: Lines, elements: Elements, style: str | None) -> Iterator[Atoms]:
    """Yield each frame, sorted by id. ``style`` is that of the units, if the file gives none."""
    info, count, box = {}, None, None
    for line in lines:
        item = line.strip().removeprefix("ITEM:").split()
        if item == ["UNITS"]:
            style = _agreed(lines.take(1)[0].strip(), style)
        elif item == ["TIME"]:
            lines.take(1)
        elif item == ["TIMESTEP"]:
            info = {"step": int(numbers([lines.take(1)[0].split()[:1]], 1, lines.number)[0, 0])}
        elif item == ["NUMBER", "OF", "ATOMS"]:
            count = lines.count(lines.take(1)[0])
        elif item[:2] == ["BOX", "BOUNDS"]:
            box = _dumped_box(item[2:], lines)
        elif item[:1] == ["ATOMS"] and count is not None and box is not None:
            atoms = _dumped_atoms(item[1:], count, box, lines, elements, style)
            atoms.info |= info
            yield atoms
        elif item:
            message = f"line {lines.number} must be an ITEM of a dump, got {line.strip()[:60]!r}"
            raise (CutOff if lines.at_end() else InputError)(message)


def _dumped_box(words: list[str], lines: Lines) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """Return the lattice vectors in rows, their origin, and which are periodic."""
    flags = [word for word in words if re.fullmatch("[pfsm]{2}", word)] or ["pp"] * 3
    pbc = [flag == "pp" for flag in flags]
    rows = [line.split() for line in lines.take(3)]
    table = numbers(rows, 4 if "abc" in words else 3 if "xy" in words else 2, lines.number - 2)
    if "abc" in words:
        return table[:, :3], table[:, 3], pbc
    xy, xz, yz = table[:, 2] if "xy" in words else np.zeros(3)
    # A dump gives the bounding box of a tilted cell.
    low = table[:, 0] - [min(0, xy, xz, xy + xz), min(0, yz), 0]
    high = table[:, 1] - [max(0, xy, xz, xy + xz), max(0, yz), 0]
    return _tilted(high - low, xy, xz, yz), low, pbc


def _dumped_atoms(
    names: list[str],
    count: int,
    box: tuple[np.ndarray, np.ndarray, list[bool]],
    lines: Lines,
    elements: Elements,
    style: str | None,
) -> Atoms:
    start, (cell, origin, pbc) = lines.number + 1, box
    rows = [line.split() for line in lines.take(count)]
    if bad := next((start + k for k, row in enumerate(rows) if len(row) != len(names)), None):
        message = f"line {bad} must have the columns {' '.join(names)}"
        raise (CutOff if bad == lines.number and lines.at_end() else InputError)(message)

    def columns(*wanted: str) -> np.ndarray | None:
        if not set(wanted) <= set(names):
            return None
        places = [names.index(name) for name in wanted]
        return numbers([[row[k] for k in places] for row in rows], len(wanted), start)

    for ending in ("u", "su", "", "s"):
        if (positions := columns(*(axis + ending for axis in "xyz"))) is not None:
            positions = positions @ cell if "s" in ending else positions - origin
            break
    else:
        raise InputError("the dump has no positions; add x y z to its columns")
    if "u" not in ending and (images := columns("ix", "iy", "iz")) is not None:
        positions = positions + images @ cell
    masses = columns("mass")
    if masses is not None:
        masses = masses[:, 0] * _style(style).mass
    labels = _dumped_labels(names, rows, elements)
    ids = columns("id")
    order = np.arange(count) if ids is None else _order(ids[:, 0])
    length = _style(style).length
    atoms = labelled(
        [labels[k] for k in order],
        positions[order] * length,
        elements,
        None if masses is None else masses[order],
        cell=cell * length,
        pbc=pbc,
    )
    if (charges := columns("q")) is not None:
        _set_charges(atoms, charges[order, 0], style)
    if (velocities := columns("vx", "vy", "vz")) is not None:
        _set_velocities(atoms, velocities[order], style)
    return atoms


def _dumped_labels(names: list[str], rows: list[list[str]], elements: Elements) -> list[str]:
    words = {
        name: [row[names.index(name)] for row in rows]
        for name in ("element", "typelabel", "type")
        if name in names
    }
    if not words and "mass" not in names:
        raise InputError("the dump names no elements; add type or element to its columns")
    types = words.get("type", ["1"] * len(rows))
    # Unless dump_modify names them, LAMMPS writes C for the element of every type.
    if set(words.get("element", ())) == {"C"} and (len(set(types)) > 1 or "mass" in names):
        del words["element"]
    labels = list(map(as_symbol, words["element"])) if "element" in words else None
    pairs = zip(types, labels or words.get("typelabel", types), strict=True)
    return [
        kind if "type" in words and kind in (elements or ()) else label for kind, label in pairs
    ]


def read_data(lines: Lines, elements: Elements, style: str | None) -> Iterator[Atoms]:
    """Yield the one frame of a data file, sorted by id."""
    stated = re.search(r"\bunits\s*=\s*(\w+)", next(lines, ""))
    style = _agreed(stated[1], style) if stated else style
    sections, comments = _sections(lines)
    header = {
        key[0]: (number, words)
        for number, words, _ in sections[""]
        if (key := _HEADER.search(" ".join(words)))
    }

    def entry(key: str, width: int, default: float | None = None) -> np.ndarray:
        if key not in header and default is None:
            raise InputError(f"its header has no line that ends in {key!r}")
        number, words = header.get(key, (0, [str(default)] * width))
        return numbers([words[:width]], width, number)[0]

    if "avec" in header:
        cell, origin = np.array([entry(f"{v}vec", 3) for v in "abc"]), entry("abc origin", 3, 0)
    else:
        origin, high = np.array([entry(f"{axis}lo {axis}hi", 2) for axis in "xyz"]).T
        cell = _tilted(high - origin, *entry("xy xz yz", 3, 0))
    rows, (count,) = sections.get("Atoms", []), entry("atoms", 1)
    if not rows or len(rows) != count:
        raise InputError(f"it announces {count:g} atoms, but its Atoms section has {len(rows)}")
    kind, x = _data_columns(rows, comments["Atoms"])
    order, length = _order(_values(rows, 0, 1)[:, 0]), _style(style).length
    positions = _values(rows, x, 3) - origin
    if all(len(words) == x + 6 for _, words, _ in rows):
        positions += _values(rows, x + 3, 3) @ cell
    labels, masses = _types([rows[k][1][kind] for k in order], sections, elements, style)
    atoms = labelled(
        labels, positions[order] * length, elements, masses, cell=cell * length, pbc=True
    )
    if (kind, x) in (_COLUMNS["charge"], _COLUMNS["full"]):
        _set_charges(atoms, _values(rows, x - 1, 1)[order, 0], style)
    if len(moving := sections.get("Velocities", [])) == len(rows):
        _set_velocities(atoms, _values(moving, 1, 3)[_order(_values(moving, 0, 1)[:, 0])], style)
    yield atoms


def _sections(lines: Lines) -> tuple[dict[str, list[_Row]], dict[str, str]]:
    """Return the rows of each section, with the header as ``""``, and its title's comment."""
    sections: dict[str, list[_Row]] = {"": []}
    comments, title = {}, ""
    for line in lines:
        text, _, comment = line.partition("#")
        words = text.split()
        if words and all(re.fullmatch(r"[A-Za-z]\w*", word) for word in words):
            title = " ".join(words)
            sections[title], comments[title] = [], comment.strip()
        elif words:
            sections[title].append((lines.number, words, comment.strip()))
    return sections, comments


def _values(rows: list[_Row], start: int, width: int) -> np.ndarray:
    return numbers([words[start : start + width] for _, words, _ in rows], width, rows[0][0])


def _data_columns(rows: list[_Row], comment: str) -> tuple[int, int]:
    name, width = re.split(r"[\s/]", comment)[0], min(len(words) for _, words, _ in rows)
    if name not in _COLUMNS and name not in ("sphere", "dipole", "spin", "ellipsoid", "hybrid"):
        name = {5: "atomic", 7: "full", 8: "atomic", 10: "full"}.get(width, "")
        # A charge can be told from a type only if it is no whole number above zero.
        if width in (6, 9) and not all(re.fullmatch(r"[1-9]\d*|[A-Za-z].*", r[1][2]) for r in rows):
            name = "charge"
    if name not in _COLUMNS or width - _COLUMNS[name][1] not in (3, 6):
        raise InputError(
            f"the atom style of its {width} columns is not known; head them as in "
            f"'Atoms # charge', with one of {', '.join(_COLUMNS)}"
        )
    return _COLUMNS[name]


def _types(
    types: list[str], sections: dict[str, list[_Row]], elements: Elements, style: str | None
) -> tuple[list[str], np.ndarray | None]:
    """Return each atom's label and mass. A comment on a mass is a label if it fits the mass."""
    names = {words[0]: words[-1] for _, words, _ in sections.get("Atom Type Labels", [])}
    number_of = {name: number for number, name in names.items()}
    masses = {}
    for row in sections.get("Masses", []):
        kind = number_of.get(row[1][0], row[1][0])
        masses[kind] = _values([row], 1, 1)[0, 0] * _style(style).mass
        hint = names.pop(kind, None) or [*row[2].split(), ""][0]
        if hint in (elements or ()) or fits(hint, masses[kind]):
            names[kind] = hint
    types = [number_of.get(kind, kind) for kind in types]
    if masses and (lacking := set(types) - set(masses)):
        raise InputError(f"its Masses section lacks the type {min(lacking)}")
    labels = [kind if kind in (elements or ()) else names.get(kind, kind) for kind in types]
    return labels, np.array([masses[kind] for kind in types]) if masses else None


def _tilted(sides: np.ndarray, xy: float, xz: float, yz: float) -> np.ndarray:
    return np.diag(sides) + [[0, 0, 0], [xy, 0, 0], [xz, yz, 0]]


def _order(ids: np.ndarray) -> np.ndarray:
    if len(np.unique(ids)) < len(ids):
        raise InputError("two atoms have the same id")
    return np.argsort(ids)


def _agreed(stated: str, given: str | None) -> str:
    if given not in (None, stated):
        raise InputError(f"it says that its units are {stated}, not {given}")
    return stated


def _style(name: str | None) -> _Style:
    """Where no style is known, metal and real agree on all but the velocities."""
    if name is not None and name not in STYLES:
        raise InputError(f"its units are {name}, and must be physical: {', '.join(STYLES)}")
    return STYLES[name or "metal"]


def _set_charges(atoms: Atoms, charges: np.ndarray, style: str | None) -> None:
    """Keep them for the potential, in the styles whose unit is the elementary charge."""
    if charges.any() and style in (None, "metal", "real", "electron", "nano"):
        atoms.set_initial_charges(charges)


def _set_velocities(atoms: Atoms, velocities: np.ndarray, style: str | None) -> None:
    if style is not None:
        atoms.set_velocities(velocities * _style(style).velocity)
        return
    atoms.arrays["velocities"] = velocities
    atoms.info["velocity_units"] = {
        f"{unit} (units {name})": STYLES[name].velocity
        for name, unit in (("metal", "Å/ps"), ("real", "Å/fs"))
    }
