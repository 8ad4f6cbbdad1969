"""Hard collisions, put into labels on purpose.

A run of 10⁷ atom-steps meets collisions of some 14 kT, and a few thousand labels meet none. A model
that has not seen how the repulsion rises there lets the atoms fall together, and its solve fails.

A label is short. Bonded atoms collide within it if they are given the momenta, but others would not
get there in time, and are moved together instead.
"""

import math
from collections.abc import Sequence

import numpy as np
import vesin
from ase import Atoms

from ipi_symplectic.models.cells import completed
from ipi_symplectic.units import KB

#: The range of a collision's energy, in kT.
_GENTLEST, _HARDEST = 4.0, 14.0
#: An atom hits the nearest neighbour of some element that is within the first distance in Å, or
#: within this factor of its nearest neighbour of all. The search ends at the last distance.
_TOUCHING, _FIRST_SHELL, _REACH = 3.3, 1.25, 5.0
#: Of each state's closest pair of two elements, the median distance stands for about 5 kT and this
#: quantile for 8. A move of this many times their difference then reaches about 15 kT.
_RARE, _DEEPEST = 0.05, 3.0
#: Pairs are moved together by at most this share of their distance, and only from within this
#: distance in Å or from the first shell.
_LONGEST_MOVE, _NEAR = 0.3, 4.0

_Elements = tuple[int, int]


def with_collisions(
    atoms: Atoms, momenta: np.ndarray, temperature: float, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Return momenta with which a share of the atoms fly at a neighbour. Their sum is kept."""
    first, second, distances, vectors = _neighbours(atoms)
    masses, momenta = atoms.get_masses(), momenta.copy()
    for atom in rng.choice(len(atoms), math.ceil(share * len(atoms)), replace=False):
        own = np.flatnonzero((first == atom) & (second != atom))
        if not len(own):
            continue
        own = own[distances[own] < max(_TOUCHING, _FIRST_SHELL * distances[own].min())]
        elements = atoms.numbers[second[own]]
        own = own[elements == rng.choice(np.unique(elements))]
        pair = own[distances[own].argmin()]
        other, direction = second[pair], vectors[pair] / distances[pair]
        reduced = 1 / (1 / masses[atom] + 1 / masses[other])
        closing = (
            reduced * (momenta[atom] / masses[atom] - momenta[other] / masses[other]) @ direction
        )
        energy = rng.uniform(_GENTLEST, _HARDEST) * KB * temperature
        push = (math.sqrt(2 * reduced * energy) - closing) * direction
        momenta[atom] += push
        momenta[other] -= push
    return momenta


def with_close_pairs(
    states: Sequence[Atoms], share: float, rng: np.random.Generator
) -> list[Atoms]:
    """Return the states with up to a share of their atoms moved to the edge of a long run's range.

    The closest pair of each two elements is moved, so every kind of encounter is met equally often.
    """
    closest = [_closest_pairs(atoms) for atoms in states]
    seen: dict[_Elements, list[float]] = {}
    for pairs in closest:
        for elements, (_, _, vector) in pairs.items():
            seen.setdefault(elements, []).append(float(np.linalg.norm(vector)))
    ranges = {elements: np.quantile(found, [_RARE, 0.5]) for elements, found in seen.items()}
    moved = [atoms.copy() for atoms in states]
    for atoms, pairs in zip(moved, closest, strict=True):
        masses, kinds, busy = atoms.get_masses(), list(pairs), set[int]()
        for k in rng.permutation(len(kinds))[: math.ceil(share * len(atoms) / 2)]:
            (atom, other, vector), (rare, usual) = pairs[kinds[k]], ranges[kinds[k]]
            wanted = usual - rng.uniform(0, _DEEPEST) * (usual - rare)
            move = np.clip(1 - wanted / np.linalg.norm(vector), 0, _LONGEST_MOVE) * vector
            if busy.isdisjoint((atom, other)):
                busy |= {atom, other}
                atoms.positions[atom] += move * masses[other] / (masses[atom] + masses[other])
                atoms.positions[other] -= move * masses[atom] / (masses[atom] + masses[other])
    return moved


def _closest_pairs(atoms: Atoms) -> dict[_Elements, tuple[int, int, np.ndarray]]:
    """Return, for each two elements, their closest atoms and the vector between those."""
    first, second, distances, vectors = _neighbours(atoms)
    near = distances < max(_NEAR, _FIRST_SHELL * distances.min(initial=_REACH))
    order = np.flatnonzero(near & (first < second))
    order = order[np.argsort(distances[order])]
    elements = np.sort(atoms.numbers[np.stack([first[order], second[order]], 1)], 1)
    kinds, firsts = np.unique(elements, axis=0, return_index=True)
    return {
        (kind[0], kind[1]): (int(first[pair]), int(second[pair]), vectors[pair])
        for kind, pair in zip(kinds.tolist(), order[firsts], strict=True)
    }


def _neighbours(atoms: Atoms) -> list[np.ndarray]:
    """Return both atoms, the distance and the vector of every ordered pair within reach."""
    search = vesin.NeighborList(cutoff=_REACH, full_list=True, n_threads=1)
    box = completed(atoms.cell.array * atoms.pbc[:, None])
    return search.compute(atoms.positions, box, atoms.pbc, "ijdD")
