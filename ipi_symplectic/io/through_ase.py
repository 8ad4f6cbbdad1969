"""The formats that ASE reads. Where ASE would guess an element, the labels are read here first."""

import io
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import ase.io
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.cif import CIFBlock, parse_cif
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.labels import Elements, as_symbol, atomic_numbers, identify
from ipi_symplectic.io.text import NOT_UTF8

_UNKNOWN = (
    "neither its content nor its name shows a known format; xyz, pdb, cif, POSCAR, gro, LAMMPS "
    f"data and dumps, RESTART and ASE's other formats are read; {NOT_UTF8}"
)


def read_cif(lines: Iterable[str], elements: Elements) -> Iterator[Atoms]:
    """Yield the crystal of each block."""
    for block in parse_cif(io.BytesIO("".join(lines).encode("ascii", "replace") + b"\n")):
        tags: dict[str, Any] = dict(block)
        names = tags.get("_atom_site_label", tags.get("_atom_site_type_symbol"))
        if not isinstance(names, list):
            continue
        labels = [
            name if name in (elements or ()) or kind is None else _bare_symbol(str(kind))
            for name, kind in zip(
                map(str, names),
                tags.get("_atom_site_type_symbol", [None] * len(names)),
                strict=True,
            )
        ]
        # ASE makes the images of each site, and keeps the site's number as their kind.
        symbols = [chemical_symbols[number] for number in atomic_numbers(labels, None, elements)]
        tags["_atom_site_type_symbol"] = symbols
        crystal = CIFBlock(block.name, tags)
        if crystal.has_structure():
            atoms = crystal.get_atoms()
            sites = atoms.arrays.get("spacegroup_kinds", range(len(atoms)))
            yield identify(atoms, [labels[site] for site in sites], elements)


def read_poscar(lines: Iterable[str], elements: Elements) -> Iterator[Atoms]:
    """Yield the one frame. Without a line of symbols, the title must list them."""
    rows = list(lines)
    if all(word.isdecimal() for word in rows[5].split()[:1]):
        kinds = len(re.split("[!#]", rows[5])[0].split())
        names = re.findall(r"[A-Z][a-z]?", rows[0])
        is_formula = re.fullmatch(r"(?:[A-Z][a-z]?[\d\s]*)+", rows[0].strip())
        if not is_formula or len(names) != kinds or not set(names) <= set(chemical_symbols):
            names = [str(k + 1) for k in range(kinds)]
        rows.insert(5, " ".join(names))
    words = re.split("[!#]", rows[5])[0].split()
    counts = [int(word) for word in re.split("[!#]", rows[6])[0].split()]
    if len(words) != len(counts) or sum(counts) > len(rows) - 8:
        raise InputError("its symbols, its counts of atoms and its rows of positions do not agree")
    names = [word if word in (elements or ()) else _bare_symbol(word) for word in words]
    rows[5] = "H " * len(names) + "\n"
    atoms = ase.io.read(io.StringIO("".join(rows).rstrip() + "\n"), format="vasp")
    assert isinstance(atoms, Atoms)
    velocities = atoms.get_velocities()
    labels = [name for name, count in zip(names, counts, strict=True) for _ in range(count)]
    identify(atoms, labels, elements)
    if atoms.has("momenta"):  # ASE found them with the masses of the stand-in element.
        atoms.set_velocities(velocities)
    yield atoms


def read_other(
    content: IO[bytes] | Iterable[str], name: str, elements: Elements
) -> Iterator[Atoms]:
    """Yield the frames of decompressed bytes or of clean lines, from a file of this name."""
    # Some of ASE's readers take only a path.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / (Path(name).stem + Path(name).suffix.lower())
        with path.open("wb") as copy:
            if isinstance(content, io.IOBase):
                shutil.copyfileobj(content, copy)
            else:
                copy.writelines(str(line).encode("ascii", "replace") for line in content)
        yield from read_path(path, elements)


def read_path(path: Path, elements: Elements) -> Iterator[Atoms]:
    """Yield the frames of a file that ASE can open as it is."""
    try:
        kind = filetype(str(path.resolve()))
    except UnknownFileTypeError as error:
        raise InputError(_UNKNOWN) from error
    if kind not in ioformats or not ioformats[kind].can_read:
        raise InputError(_UNKNOWN)
    if kind.startswith("lammps"):
        raise InputError(
            "it is no whole data file or text dump of LAMMPS; binary2txt converts .bin"
        )
    labels = _dl_poly_labels(path) if kind in ("dlp4", "dlp-history") else None
    options: dict[str, Any] = {} if labels is None else {"symbols": ["X"] * len(labels)}
    for atoms in ase.io.iread(path, format=kind, do_not_split_by_at_sign=True, **options):
        names = labels or atoms.get_chemical_symbols()
        if labels or "X" in names or set(names) & set(elements or ()):
            identify(atoms, names, elements, atoms.arrays.get("masses"))
        yield atoms


def _bare_symbol(word: str) -> str:
    """Read ``FE3+`` or ``Fe_pv``, in a place where the format demands an element."""
    return as_symbol(re.split(r"[^A-Za-z]", word)[0] or word)


def _dl_poly_labels(path: Path) -> list[str]:
    labels: list[str] = []
    with path.open() as file:
        next(file)
        for word in (line.split()[0] for line in file if line.strip()[:1].isalpha()):
            if word != "timestep":
                labels.append(word)
            elif labels:
                break
    return labels
