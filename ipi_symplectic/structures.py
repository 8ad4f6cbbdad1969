"""Structures from files as people save them."""

from pathlib import Path

import ase.io
from ase import Atoms


def read_structures(path: str | Path) -> list[Atoms]:
    """Read every frame of a structure file."""
    return list(ase.io.iread(path))


def read_structure(path: str | Path) -> Atoms:
    """Read the last frame of a structure file."""
    return read_structures(path)[-1]
