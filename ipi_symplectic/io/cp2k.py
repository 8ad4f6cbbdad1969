"""What CP2K's xyz files lack, from the files that it writes beside them: the cell and masses."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.labels import atomic_numbers
from ipi_symplectic.io.text import numbers, plain_name, read_lines


def add_run_details(frames: Iterator[Atoms], path: Path) -> Iterator[Atoms]:
    """Complete CP2K's frames from PROJECT-1.cell and PROJECT-1.restart; pass others on."""
    details = None
    for atoms in frames:
        if atoms.info.get("program") == "CP2K":
            details = details or _Details(path)
            details.add_to(atoms)
        yield atoms


class _Details:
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
