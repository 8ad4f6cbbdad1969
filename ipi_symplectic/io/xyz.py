"""The xyz family: plain, extended, and those of i-PI, LAMMPS and CP2K, with its cell and masses."""

import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.calculators.singlepoint import SinglePointCalculator
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.ipi_comment import read_comment
from ipi_symplectic.io.labels import Elements, atomic_numbers, identify, labelled
from ipi_symplectic.io.text import CutOff, Lines, numbers, plain_name, read_lines

_PROPERTIES = re.compile(r"""\bproperties\s*=\s*["']?(\w+:[SRIL]:[\w:.-]+)["']?""", re.IGNORECASE)
_LATTICE = re.compile(
    r"""\blattice\s*=\s*["'{\[]+\s*[-+.\d]+[^"'\s,]*[\s,]+[-+.\d]""", re.IGNORECASE
)
_UNQUOTED_LATTICE = re.compile(r"(?i)\blattice\s*=\s*((?:[-+.\d][-+.\de]*\s+){8}[-+.\d][-+.\de]*)")
#: ASE would take such a cell, pbc or charge for free text.
_TYPESET_VALUE = re.compile(r"(?i)\b(lattice|pbc|properties)\s*=\s*[“”„\ufffd]|\w=[−–]\d")
#: An optimisation has no time.
_CP2K = re.compile(r"\s*i\s*=\s*(\d+),\s*(?:time\s*=\s*[-\d.]+,\s*)?E\s*=\s*(-?\d+\.\d+)")
_LAMMPS = re.compile(r"\s*Atoms\. Timestep:\s*(\d+)")
_LABEL_COLUMNS = ("species", "symbols", "element", "z", "numbers", "type", "particle_type")
#: Extended xyz fixes no unit for velocities; these are those that programs write, in ASE's.
_VELOCITY_UNITS = {"Å/fs": 1 / units.fs, "Å/ps": 1e-3 / units.fs, "ASE's unit": 1.0}
#: CP2K's velocities in atomic units stay below this, and no two atoms are as close in Å.
_FASTEST = 0.05


def read_xyz(lines: Lines, name: str, elements: Elements) -> Iterator[Atoms]:
    """Yield each frame. ``name`` is the file's, which tells CP2K's velocities from positions."""
    for line in lines:
        if not line.strip():
            continue
        count, start = lines.count(line), lines.number
        rows: list[list[str]] = []
        comment = _UNQUOTED_LATTICE.sub(r'Lattice="\1"', next(lines, ""))
        while len(rows) < count and len(row := next(lines, "").split()) >= 4:
            rows.append(row)
        if len(rows) < count:
            raise (CutOff if lines.at_end() else InputError)(
                f"line {start} announces {count} atoms, but line {start + 2 + len(rows)} is not a "
                "label and three numbers"
            )
        if _TYPESET_VALUE.search(comment):
            raise InputError(f"line {start + 1} has a value with a curly quote or a long minus")
        if _PROPERTIES.search(comment) or _LATTICE.search(comment):
            yield _extended_frame(comment, rows, start + 2, elements)
        else:
            yield _plain_frame(comment, rows, start + 2, name, elements)


def without_cut_frames(lines: Iterable[str]) -> Iterator[str]:
    """Pass on the frames of i-PI's trajectory, but for those that a kill has cut off.

    A restart adds its first frame to whatever the file ends in, even half a number.
    """
    comment, frame, announced, size = "", list[str](), "", 0
    for line in itertools.chain(lines, [None]):
        if line is not None and "Step:" not in line:
            frame.append(line.replace("\0", ""))
            continue
        # The frame is whole if a count of atoms follows its rows, or if the file ends with them.
        ends = [k for k, row in enumerate(frame) if row.strip().isdecimal()]
        rows = ends[0] if ends else len(frame) if line is None else -1
        if not comment:
            size = int(frame[ends[0]]) if ends else 0
        elif rows > 0 and (rows == size or str(rows) == announced):
            yield from (f"{rows}\n", comment, *frame[:rows])
        comment, announced, frame = line or "", frame[ends[-1]].strip() if ends else "", []


def _plain_frame(
    comment: str, rows: list[list[str]], line: int, name: str, elements: Elements
) -> Atoms:
    labels, values = [row[0] for row in rows], numbers([row[1:4] for row in rows], 3, line)
    dumped = _LAMMPS.match(comment)
    atoms = labelled(labels if dumped else _spelled(labels, elements), values, elements)
    if dumped:
        atoms.info["step"] = int(dumped[1])
    elif match := _CP2K.match(comment):
        _as_cp2k(atoms, name, int(match[1]), float(match[2]))
    elif given := read_comment(comment):
        if given.cell is not None:
            atoms.cell, atoms.pbc = given.cell, True
        given.apply(atoms, values)
    return atoms


def _spelled(labels: list[str], elements: Elements, certain: bool = False) -> list[str]:
    """Replace atomic numbers with symbols, unless the numbers could be types: 1, 2, 3 and so on."""
    digits = {label for label in set(labels) if label.isdecimal() and len(label) < 4}
    if not digits or (not certain and digits & set(elements or ())):
        return labels
    largest = max(map(int, digits))
    if largest >= len(chemical_symbols) or (not certain and largest <= max(5, len(digits) + 1)):
        return labels
    return [chemical_symbols[int(label)] if label in digits else label for label in labels]


def _as_cp2k(atoms: Atoms, name: str, step: int, energy: float) -> None:
    """CP2K heads its positions, velocities and forces alike."""
    kinds = re.findall(r"(?<![a-z])(pos|vel|frc)(?![a-z])", name.lower())
    slow = len(atoms) > 1 and np.abs(atoms.positions).max() < _FASTEST
    kind = kinds[-1] if kinds else "vel" if slow else "pos"
    if kind == "frc":
        raise InputError("it holds forces, not positions or velocities")
    atoms.info |= {"program": "CP2K", "step": step}
    atoms.calc = SinglePointCalculator(atoms, energy=energy * units.Hartree)
    if kind == "vel":
        atoms.arrays["velocities"] = atoms.positions * (units.Bohr / units.AUT)
        atoms.info["holds"] = "velocities"


def _extended_frame(comment: str, rows: list[list[str]], line: int, elements: Elements) -> Atoms:
    """ASE reads the comment and the columns, but neither the labels nor the masses."""
    from ase.io.extxyz import read_xyz as read_with_ase

    declared = _PROPERTIES.search(comment)
    columns = _columns(declared[1] if declared else "species:S:1:pos:R:3")
    names = {name.lower(): name for name in columns}
    label = next((names[name] for name in _LABEL_COLUMNS if name in names), None)
    position = next((names[name] for name in ("pos", "positions") if name in names), None)
    if label is None or position is None:
        raise InputError(f"the Properties of line {line - 1} must name species and pos")

    def column(name: str, width: int) -> np.ndarray:
        return numbers([row[columns[name][1]] for row in rows], width, line)

    width = max(place.stop for _, place in columns.values())
    if short := next((line + k for k, row in enumerate(rows) if len(row) < width), None):
        raise InputError(f"line {short} must have the {width} columns that Properties announces")
    positions = column(position, 3)
    mass = next((names[name] for name in ("masses", "mass") if name in names), None)
    speed = next((names[name] for name in ("velo", "vel", "velocity") if name in names), None)
    rest = {name: kind for name, kind in columns.items() if name not in (label, position, mass)}
    rest = {name: kind for name, kind in rest.items() if name.lower() not in _LABEL_COLUMNS}
    spec = "".join(f":{name}:{kind}:{at.stop - at.start}" for name, (kind, at) in rest.items())
    comment = _PROPERTIES.sub("", comment).strip() + f" Properties=species:S:1:pos:R:3{spec}"
    # ASE takes a key in another case for free-form data, and the cell would be lost.
    for key in ("Lattice", "pbc"):
        comment = re.sub(rf"\b{key}\s*=\s*", f"{key}=", comment, flags=re.IGNORECASE)
    body = [" ".join(["X 0 0 0", *(" ".join(row[at]) for _, at in rest.values())]) for row in rows]
    atoms = next(read_with_ase(io.StringIO("\n".join([str(len(rows)), comment, *body, ""])), 0))
    if not atoms.cell.rank and re.search(r"Lattice=\W*0*\.?0*[1-9]", comment):
        raise InputError(f'line {line - 1} must give the cell as Lattice="..." with nine numbers')
    atoms.positions = positions
    labels = [row[columns[label][1].start] for row in rows]
    if "type" not in label.lower():
        labels = _spelled(labels, elements, certain=label.lower() in ("z", "numbers"))
    identify(atoms, labels, elements, column(mass, 1)[:, 0] if mass else None)
    if given := read_comment(str(atoms.info.pop("ipi_comment", "")), "ase"):
        given.apply(atoms, atoms.arrays.pop(given.name))
    elif (speed or "velocities" in atoms.arrays) and not atoms.has("momenta"):
        atoms.arrays["velocities"] = atoms.arrays.pop(speed or "velocities")
        atoms.info["velocity_units"] = _VELOCITY_UNITS
    if atoms.calc is not None:
        atoms.calc = SinglePointCalculator(atoms, **atoms.calc.results)
    return atoms


def _columns(properties: str) -> dict[str, tuple[str, slice]]:
    """Return the type letter and the place of each property of ``species:S:1:pos:R:3``."""
    words, start, found = properties.split(":"), 0, {}
    if len(words) % 3 or not all(re.fullmatch(r"[1-9]\d{0,3}", word) for word in words[2::3]):
        raise InputError(f"Properties must repeat name:type:columns, got {properties[:80]!r}")
    for name, kind, width in zip(words[::3], words[1::3], words[2::3], strict=True):
        found[name] = kind.upper(), slice(start, start + int(width))
        start += int(width)
    return found


def add_cp2k_details(frames: Iterator[Atoms], path: Path) -> Iterator[Atoms]:
    """Complete CP2K's frames from PROJECT-1.cell and PROJECT-1.restart; pass others on."""
    details = None
    for atoms in frames:
        if atoms.info.get("program") == "CP2K":
            details = details or _Cp2kDetails(path)
            details.add_to(atoms)
        yield atoms


class _Cp2kDetails:
    def __init__(self, path: Path) -> None:
        stem = re.sub(r"-(pos|vel)(-\d+)$", r"\2", Path(plain_name(path)).stem)
        self._cell_file, restart = (path.with_name(stem + end) for end in (".cell", ".restart"))
        text = "".join(read_lines(restart)) if restart.is_file() else ""
        try:
            self._steps, self._cells = _cells(self._cell_file)
            self._cell, self._pbc = _restart_cell(text)
            self._masses = _restart_masses(text)
        except (InputError, ValueError) as error:
            raise InputError(f"cannot read the cell or restart file of {path}: {error}") from error

    def add_to(self, atoms: Atoms) -> None:
        cell = self._cell
        if len(self._steps):
            cell = self._cells[np.abs(self._steps - atoms.info["step"]).argmin()]
        if cell is not None:
            atoms.cell, atoms.pbc = cell, self._pbc
        if self._masses:
            usual = zip(atoms.numbers.tolist(), atoms.get_masses(), strict=True)
            atoms.set_masses([self._masses.get(number, mass) for number, mass in usual])


def _cells(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the steps, (t,), and the cells, (t, 3, 3) in Å, of a file that may be missing."""
    lines = read_lines(path) if path.is_file() else ()
    rows = [line.split()[:11] for line in lines if line.endswith("\n") and line.strip()]
    table = numbers([row for row in rows if not row[0].startswith("#")], 11, 2)
    return table[:, 0], table[:, 2:].reshape(-1, 3, 3)


def _restart_cell(text: str) -> tuple[np.ndarray | None, list[bool]]:
    section = re.search(r"&SUBSYS\b.*?&CELL\s(.*?)&(?:END|CELL_REF)", text, re.DOTALL)
    entries = {words[0]: words[1:] for words in _entries(section[1] if section else "")}
    periodic = entries.get("PERIODIC", ["XYZ"])[0].upper()
    pbc = [axis in periodic for axis in "XYZ"]
    if not entries.keys() >= set("ABC"):
        return None, pbc
    return np.array([entries[axis] for axis in "ABC"], dtype=float).reshape(3, 3), pbc


def _restart_masses(text: str) -> dict[int, float]:
    """Return the masses that the kinds set, by atomic number."""
    found: dict[int, set[float | None]] = {}
    for name, body in re.findall(r'&KIND\s+"?([^\s"]+)"?(.*?)&END KIND', text, re.DOTALL):
        entries = {words[0]: words[-1].strip('"') for words in _entries(body)}
        mass = float(entries["MASS"]) if "MASS" in entries else None
        if "MASS" in text:
            label = entries["ELEMENT"].capitalize() if "ELEMENT" in entries else name
            found.setdefault(int(atomic_numbers([label])[0]), set()).add(mass)
    if any(len(masses) > 1 for masses in found.values()):
        raise InputError(
            "kinds of one element have different masses, and the xyz file does not tell them "
            "apart; convert it to extended xyz with a column of masses"
        )
    return {number: mass for number, (mass,) in found.items() if mass is not None}


def _entries(section: str) -> list[list[str]]:
    return [words for words in map(str.split, section.splitlines()) if len(words) > 1]
