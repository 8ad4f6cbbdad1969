"""A long, thin cell of a structure, in which forces beyond any cut-off show."""

import numpy as np
from ase import Atoms

from ipi_symplectic.data.protocol import widened, widths
from ipi_symplectic.learning.task import WIDTH, Start

#: A cell grows to no more atoms than this.
MOST_ATOMS = 300
#: In Å. A cell of this length has atoms that are 10 Å from a sheet of others, and from its image.
LONG = 25.0
#: In Å. Atoms this close count as the same site of a crystal.
_SAME_SITE = 0.2


def richest_first(starts: list[Start]) -> list[Start]:
    """Sort by the number of elements, and then by that of periodic directions."""
    return sorted(starts, key=lambda s: (-len(set(s.atoms.numbers)), -s.atoms.pbc.sum()))


def long_cells(atoms: Atoms, potential: str) -> list[tuple[Atoms, int]]:
    """Return the cells to try, each with the index of its long vector.

    The last is the given one, since a potential may fail on any other. It is the only one for a
    molecule, a socket client, or a large cell that does not repeat.
    """
    given = atoms, int(np.argmax(np.where(atoms.pbc, widths(atoms), 0)))
    if not atoms.pbc.any() or len(widened(atoms, potential, 2 * min(widths(atoms)))) == len(atoms):
        return [given]
    longest = _longest(atoms)
    return [given] if longest[0] == atoms else [longest, given]


def _longest(atoms: Atoms) -> tuple[Atoms, int]:
    unit = atoms
    for each in np.flatnonzero(atoms.pbc):
        unit = _shortest(unit, int(each))
    own, repeats, steps = widths(unit), np.ones(3, int), np.eye(3, dtype=int)
    axis = int(np.argmax(np.where(atoms.pbc, own, 0)))
    while True:
        size = own * repeats
        thinnest = int(np.argmin(np.where(steps[axis], np.inf, size)))
        wishes = [thinnest, axis] if size[axis] >= LONG and size[thinnest] < WIDTH else [axis]
        fitting = [k for k in wishes if len(unit) * (repeats + steps[k]).prod() <= MOST_ATOMS]
        if not fitting:
            return unit.repeat(repeats), axis
        repeats += steps[fitting[0]]


def _shortest(atoms: Atoms, axis: int) -> Atoms:
    """Undo a repetition along one vector. The atoms that stay keep their order."""
    fractions, cell = atoms.get_scaled_positions(wrap=False), atoms.cell.complete()
    sites = np.c_[atoms.numbers, atoms.get_initial_charges(), atoms.get_initial_magnetic_moments()]
    _, kinds, counts = np.unique(sites, axis=0, return_inverse=True, return_counts=True)

    def images(shift: float) -> np.ndarray | None:
        found = []
        for kind, place in zip(kinds, fractions + shift * np.eye(3)[axis], strict=True):
            apart = fractions - place
            distances = np.linalg.norm((apart - atoms.pbc * np.rint(apart)) @ cell, axis=1)
            found.append(nearest := distances.argmin())
            if distances[nearest] > _SAME_SITE or kinds[nearest] != kind:
                return None
        return np.array(found)

    for copies in range(int(widths(atoms)[axis] / (5 * _SAME_SITE)), 1, -1):
        if not (counts % copies).any() and (image := images(1 / copies)) is not None:
            first = np.arange(len(atoms))
            for _ in range(copies):
                first = np.minimum(first, first[image])
            unit = atoms[np.unique(first)]
            unit.cell[axis] /= copies
            return unit
    return atoms
