"""The frames of a file in any format, one at a time. The content tells the format."""

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io import ipi_xml, lammps, residues, xyz
from ipi_symplectic.io.labels import Elements
from ipi_symplectic.io.text import (
    NOT_UTF8,
    CutOff,
    Lines,
    is_binary,
    opened,
    plain_name,
    read_lines,
    text_lines,
)

#: Enough to get past the remarks of a pdb file, or the banner of a checkpoint.
_HEAD_LINES = 2000
#: In Å. Beyond it, a double no longer resolves an atom's motion.
_FARTHEST = 1e9
_NUMBER = r"[-+]?[\d.]+(?:[ed][-+]?\d+)?"
_VECTOR = rf" *{_NUMBER} +{_NUMBER} +{_NUMBER}(?: *| +[!#].*)\n"
#: A POSCAR's symbols, if it has any, and its counts of atoms.
_COUNTS = r"(?:(?!.* \d).*\n)? *\d+(?: +\d+)* *(?:[!#].*)?\n"
#: Tried in order on the first lines, which are cut short and have single spaces for tabs.
_SIGNATURES = {
    "dump": r"\A\s*ITEM:",
    "gro": r"\A.*\n *\d+ *\n[ \d]{4}\d.{15} *-?\d*\.\d+ *-?\d*\.\d+ *-?\d*\.\d+",
    "xdatcar": r"^ *Direct configuration",
    "poscar": rf"\A.*\n *{_NUMBER}(?: .*)?\n(?:{_VECTOR}){{3}}{_COUNTS} *[sdck]",
    "xyz": rf"\A\s*\d+ *\n.*\n *\S+ +(?:\S+ +)?{_NUMBER} +{_NUMBER} +{_NUMBER}",
    "cif": r"^ *data_\S*(?s:.*)^ *_(?:cell|atom)_",
    "pdb": r"^(?-i:ATOM  |HETATM).{28,29}\.\d{3}.{4}\.\d",
    "data": r"^ *\d+ +atoms *(?:#.*)?$(?s:.*)^ *\S+ +\S+ +(?:xlo +xhi|\S+ +avec)",
    "g96": r"^POSITION *$",
}
#: What word processors and web pages put in the place of ASCII, and the marks of DOS and of joins.
_TYPOGRAPHY = re.compile("[−–“”„\xa0\u2009\u202f\u3000\ufeff\u200b\x1a]")
_SUFFIXES = {".xyz": "xyz", ".extxyz": "xyz", ".pdb": "pdb", ".gro": "gro", ".cif": "cif"}
_SUFFIXES |= {".lammpstrj": "dump", ".dump": "dump", ".data": "data", ".lmp": "data"}
_SUFFIXES |= {".vasp": "poscar", ".poscar": "poscar", ".g96": "g96"}


def iter_frames(
    path: str | Path,
    elements: Elements = None,
    lammps_units: str | None = None,
    whole_lines: bool = False,
) -> Iterator[Atoms]:
    """Yield each frame in ASE's units.

    ``info`` may have the frame's ``step``, and ``holds``: the name of the array that a file of
    only momenta or velocities has filled. Velocities whose unit the file leaves open stay as they
    were written, in ``arrays["velocities"]``, and ``velocity_units`` has the possible ones.

    :param elements: the element of each label or type that is ambiguous, such as ``{"CA": "C"}``.
    :param lammps_units: the unit style of a LAMMPS file that does not state it.
    :param whole_lines: for a trajectory of i-PI, leave out each frame that is not written whole.
    :raises CutOff: after the last whole frame, if a part of another follows.
    """
    path, count = Path(path), 0
    with opened(path) as stream:
        if not stream.peek(1):
            raise InputError(f"{path} is empty")
        frames = _frames(path, stream, elements, lammps_units, whole_lines)
        while True:
            with _explained(path):
                atoms = next(frames, None)
                if (atoms is None and not count) or (atoms is not None and not len(atoms)):
                    raise InputError("it holds no atoms")
            if atoms is None:
                return
            count += 1
            yield atoms


def complete_frames(
    path: str | Path, elements: Elements = None, lammps_units: str | None = None
) -> Iterator[Atoms]:
    """Yield frames with what CP2K writes beside them; refuse NaN, infinity and absurd numbers."""
    for atoms in xyz.add_cp2k_details(iter_frames(path, elements, lammps_units), Path(path)):
        moving = [atoms.arrays[name] for name in ("momenta", "velocities") if atoms.has(name)]
        arrays = (atoms.positions, atoms.cell.array, *moving)
        if not all((np.abs(array) < _FARTHEST).all() for array in arrays):
            raise InputError(f"{path} holds NaN, infinity or numbers beyond {_FARTHEST:g}")
        yield atoms


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise type(error)(f"cannot read {path}: {error}{_typography(path)}") from error
    except EOFError:
        raise
    except Exception as error:  # ASE's readers fail in every way that Python has.
        raise InputError(
            f"cannot read {path} ({type(error).__name__}: {str(error)[:200]}); check that it is "
            f"whole, and that its numbers have decimal points{_typography(path)}"
        ) from error


def _typography(path: Path) -> str:
    """Name the first character that only looks like ASCII, as a likely cause of a failure."""
    with contextlib.suppress(InputError):
        head = itertools.islice(read_lines(path) if path.is_file() else (), _HEAD_LINES)
        for number, line in enumerate(head, start=1):
            if found := _TYPOGRAPHY.search(line):
                return f". Line {number} has the character {found[0]!a}; retype it in plain ASCII"
    return ""


def _frames(
    path: Path,
    stream: io.BufferedReader,
    elements: Elements,
    lammps_units: str | None,
    whole_lines: bool,
) -> Iterator[Atoms]:
    name = plain_name(path)
    if not is_binary(stream):
        with text_lines(stream) as text:
            yield from _text_frames(text, name, elements, lammps_units, whole_lines)
        return
    if stream.peek(2).startswith((b"\xff\xfe", b"\xfe\xff")) or _format([], name):
        raise InputError(f"it holds zero bytes; {NOT_UTF8}")
    from ipi_symplectic.io import through_ase

    if isinstance(stream, io.BufferedReader) and name == path.name and path.is_file():
        yield from through_ase.read_path(path, elements)
    else:
        yield from through_ase.read_other(stream, name, elements)


def _text_frames(
    text: Iterator[str], name: str, elements: Elements, lammps_units: str | None, whole_lines: bool
) -> Iterator[Atoms]:
    if whole_lines:
        text = xyz.without_cut_frames(line for line in text if line.endswith("\n"))
    head: list[str] = []
    failure = None
    try:
        head.extend(itertools.islice(text, _HEAD_LINES))
    except EOFError as error:  # The frames before the cut are still good.
        failure = error
    if not any(map(str.strip, head)):
        raise (CutOff if whole_lines else InputError)("it is empty")
    lines = Lines(itertools.chain(head, text if failure is None else _raising(failure)))
    match _format(head, name):
        case "xyz":
            yield from xyz.read_xyz(lines, name, elements)
        case "pdb":
            yield from residues.read_pdb(lines, elements)
        case "gro":
            yield from residues.read_gro(lines, elements)
        case "g96":
            yield from residues.read_g96(lines, elements)
        case "dump":
            yield from lammps.read_dump(lines, elements, lammps_units)
        case "data":
            yield from lammps.read_data(lines, elements, lammps_units)
        case "checkpoint":
            yield from (system.atoms(elements) for system in ipi_xml.read_systems(lines))
        case kind:
            from ipi_symplectic.io import through_ase  # ASE's readers take long to import.

            if kind == "cif":
                yield from through_ase.read_cif(lines, elements)
            elif kind == "poscar":
                yield from through_ase.read_poscar(lines, elements)
            else:
                yield from through_ase.read_other(lines, "XDATCAR" if kind else name, elements)


def _raising(error: Exception) -> Iterator[str]:
    yield from ()
    raise error


def _format(head: list[str], name: str) -> str | None:
    """Tell the format by the content, or else by the name, whose reader then says what is wrong."""
    text = "".join(line[:200].rstrip("\n").replace("\t", " ") + "\n" for line in head)
    if ipi_xml.is_ipi_xml(text):
        return "checkpoint"
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, text, re.IGNORECASE | re.MULTILINE):
            return kind
    if Path(name).suffix.lower() in _SUFFIXES:
        return _SUFFIXES[Path(name).suffix.lower()]
    if re.search("poscar|contcar", name, re.IGNORECASE):
        return "poscar"
    return "xyz" if re.match(r"\s*\d+ *\n.*\n *[A-Za-z]", text) else None
