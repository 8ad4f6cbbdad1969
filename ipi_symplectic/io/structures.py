"""Structures from files as people save them, refused if they cannot be a state of matter."""

import itertools
from collections import deque
from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.frames import complete_frames
from ipi_symplectic.io.labels import Elements

#: Even H₂ is 0.74 Å long; nearer atoms are duplicates, or the file is in another unit.
_CLOSEST = 0.5


def read_structures(path: str | Path, elements: Elements = None) -> list[Atoms]:
    """Read every frame of a file, and refuse one that cannot be a state of matter.

    :param elements: the element of each label or type that is ambiguous, such as ``{"CA": "C"}``.
    """
    return [_structure(atoms, path) for atoms in complete_frames(path, elements)]


def read_structure(path: str | Path, elements: Elements = None) -> Atoms:
    """Read the last frame of a file, and refuse it if it cannot be a state of matter."""
    return _structure(deque(complete_frames(path, elements), maxlen=1)[0], path)


def _structure(atoms: Atoms, path: str | Path) -> Atoms:
    if atoms.info.get("holds", "positions") != "positions":
        raise InputError(f"{path} holds {atoms.info['holds']}; give the file of positions")
    if atoms.info.pop("velocity_units", None):
        del atoms.arrays["velocities"]
    occupancies = atoms.info.get("occupancy")
    sites = occupancies.values() if isinstance(occupancies, dict) else ()
    if any(not isinstance(x, str) and x < 0.999 for site in sites for x in site.values()):
        raise InputError(f"{path} has partly occupied sites; choose one atom for each")
    lattice = atoms.cell.array[atoms.pbc]
    if len(lattice) and np.linalg.svd(lattice, compute_uv=False)[-1] < _CLOSEST:
        raise InputError(f"{path} is periodic, but its cell is missing or flat; give one in Å")
    first, second, distance = _closest_pair(atoms.positions, lattice)
    if distance < _CLOSEST:
        raise InputError(
            f"atoms {first + 1} and {second + 1} of {path} are {distance:.3f} Å apart; remove "
            "duplicates, and check that lengths are in Å and not fractional"
        )
    return atoms


def _closest_pair(positions: np.ndarray, lattice: np.ndarray) -> tuple[int, int, float]:
    """Return the two nearest atoms and their distance, if it is below ``_CLOSEST``.

    :param lattice: the periodic vectors, (0 to 3, 3) in Å.
    """
    from scipy.spatial import KDTree  # not vesin, which imports torch

    inverse = np.linalg.pinv(lattice) if len(lattice) else np.zeros((3, 0))
    inside = positions - np.floor(positions @ inverse) @ lattice
    fractions, margin = inside @ inverse, _CLOSEST * np.linalg.norm(inverse, axis=0)
    points, owners = [], []
    for shift in itertools.product((0, -1, 1), repeat=len(lattice)):
        (near,) = np.nonzero((np.abs(fractions + shift - 0.5) <= 0.5 + margin).all(axis=1))
        points.append(inside[near] + np.array(shift) @ lattice)
        owners.append(near)
    # A tree of many equal points is slow to search, so those are found first.
    _, firsts, kinds = np.unique(inside, axis=0, return_index=True, return_inverse=True)
    if len(repeats := np.flatnonzero(firsts[kinds.ravel()] != np.arange(len(inside)))):
        return int(firsts[kinds.ravel()[repeats[0]]]), int(repeats[0]), 0.0
    tree = KDTree(np.concatenate(points))
    distances, places = tree.query(inside, k=[2], distance_upper_bound=_CLOSEST)
    first = int(distances.argmin())
    second = int(np.append(np.concatenate(owners), first)[places[first, 0]])
    return min(first, second), max(first, second), float(distances[first, 0])


def periodic_cell(atoms: Atoms) -> np.ndarray:
    """Return the lattice vectors in rows, (3, 3) in Å, with zeros for an open direction."""
    return np.where(atoms.pbc[:, None], atoms.cell.array, 0.0)
