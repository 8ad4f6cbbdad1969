"""Structures and trajectories from files as people save them."""

import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path

import ase.io
import numpy as np
import vesin
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.labels import atomic_numbers
from ipi_symplectic.io.text import decode, read_bytes
from ipi_symplectic.io.xyz import ipi_unit, parse_xyz

#: Even H₂ is 0.74 Å long; nearer atoms are duplicates, or the file is in another unit.
_CLOSEST = 0.5
_ISOTOPES = {"D": 2.014101778, "T": 3.016049281}


def read_frames(path: str | Path, elements: Mapping[str, str] | None = None) -> list[Atoms]:
    """Read every frame of xyz (plain, extended or i-PI's), pdb, cif, POSCAR, or what ASE reads.

    :param elements: the element of each label that is ambiguous, such as ``{"CA": "C"}``.
    """
    path = Path(path)
    text = decode(read_bytes(path))
    if text is not None and not text.strip():
        raise InputError(f"{path} is empty")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frames = _parse(path, text, elements)
        if not frames or not all(map(len, frames)):
            raise InputError("it holds no atoms; check that its name ends as its format does")
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from error
    except Exception as error:  # ASE's readers fail in every way that Python has.
        raise InputError(
            f"cannot read {path} ({type(error).__name__}: {error}); it must be whole, with decimal "
            "points, and named for its format: .xyz, .extxyz, .pdb, .cif, POSCAR or one of ASE's"
        ) from error
    for atoms in frames:
        labels = [label.upper() for label in atoms.info.pop("labels", [])]
        if not atoms.has("masses") and any(label in _ISOTOPES for label in labels):
            usual = zip(labels, atoms.get_masses(), strict=True)
            atoms.set_masses([_ISOTOPES.get(label, mass) for label, mass in usual])
        if not all(
            np.isfinite(x).all() for x in (atoms.positions, atoms.cell, atoms.get_momenta())
        ):
            raise InputError(f"{path} holds NaN or infinity")
    return frames


def read_structures(path: str | Path, elements: Mapping[str, str] | None = None) -> list[Atoms]:
    """Read every frame of a file, and refuse one that cannot be a state of matter."""
    frames = read_frames(path, elements)
    for atoms in frames:
        _require_physical(atoms, path)
    return frames


def read_structure(path: str | Path, elements: Mapping[str, str] | None = None) -> Atoms:
    """Read the last frame of a file, and refuse it if it cannot be a state of matter."""
    atoms = read_frames(path, elements)[-1]
    _require_physical(atoms, path)
    return atoms


def _parse(path: Path, text: str | None, elements: Mapping[str, str] | None) -> list[Atoms]:
    if text is None:
        return list(ase.io.iread(path, do_not_split_by_at_sign=True))
    if path.suffix.lower() in (".xyz", ".extxyz") or re.match(r"\s*\d+\s*\n.*\n\s*[A-Za-z]", text):
        return list(parse_xyz(text, elements))
    is_vasp = re.search("poscar|contcar", path.name, re.IGNORECASE) and path.suffix != ".cif"
    # ASE tells a format by the file's name, and some of its readers only take a path.
    with tempfile.TemporaryDirectory() as folder:
        clean = Path(folder) / ("POSCAR" if is_vasp else path.stem + path.suffix.lower())
        clean.write_bytes(text.encode("ascii", "replace").rstrip() + b"\n")
        frames = list(ase.io.iread(clean, do_not_split_by_at_sign=True))
    if path.suffix.lower() == ".pdb":
        for atoms in frames:
            _mend_pdb(atoms, text, elements)
    return frames


def _mend_pdb(atoms: Atoms, text: str, elements: Mapping[str, str] | None) -> None:
    records = [line for line in text.split("\n") if line.startswith(("ATOM", "HETATM"))]
    # Without the element column ASE guesses, and would take the carbon CA for calcium.
    labels = [
        line[76:78].strip().capitalize() if line[76:78].strip().isalpha() else line[12:16].strip()
        for line in records[: len(atoms)]
    ]
    atoms.numbers, atoms.info["labels"] = atomic_numbers(labels, elements=elements), labels
    units = dict(re.findall(r"(positions|cell)\{(\w+)\}", text[:400]))
    atoms.positions *= ipi_unit("length", units["positions"]) if "positions" in units else 1
    atoms.cell.array *= ipi_unit("length", units["cell"]) if "cell" in units else 1
    if np.allclose(atoms.cell.lengths(), 1):  # the format's way to say "no cell"
        atoms.cell, atoms.pbc = None, False


def _require_physical(atoms: Atoms, path: str | Path) -> None:
    if atoms.info.get("holds", "positions") != "positions":
        raise InputError(f"{path} holds {atoms.info['holds']}; give the file of positions")
    occupancies = atoms.info.get("occupancy", {})
    if any(share < 0.999 for site in occupancies.values() for share in site.values()):
        raise InputError(f"{path} has partly occupied sites; choose one atom for each")
    lattice = atoms.cell.array[atoms.pbc]
    if len(lattice) and np.linalg.svd(lattice, compute_uv=False)[-1] < _CLOSEST:
        raise InputError(f"{path} is periodic, but its cell is missing or flat; give one in Å")
    search = vesin.NeighborList(cutoff=_CLOSEST, full_list=False)
    first, second, distances = search.compute(
        atoms.positions, atoms.cell.complete().array, atoms.pbc, "ijd"
    )
    if len(distances):
        k = distances.argmin()
        raise InputError(
            f"atoms {first[k] + 1} and {second[k] + 1} of {path} are {distances[k]:.3f} Å apart; "
            "remove duplicates, and check that lengths are in Å and not fractional"
        )
