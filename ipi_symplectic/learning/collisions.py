"""Hard collisions, put into labels on purpose.

A run of 10⁷ atom-steps meets collisions of some 14 kT, and a few thousand labels meet none. A model
that has not seen how the repulsion rises there lets the atoms fall together, and its steps fail.

A label is short. Bonded atoms collide within it if they are given the momenta, but others would not
get there in time, and are moved together instead.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from ipi_symplectic.data.labelling import Order
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.learning.hops import REACH
from ipi_symplectic.neighbours import find_pairs
from ipi_symplectic.units import KB

#: In every other label, this share of the atoms is sent into a collision.
_COLLIDING_SHARE = 0.05
#: In each of the others, up to this share is moved close to a neighbour.
_CLOSE_SHARE = 0.08
#: The range of a collision's energy, in kT.
_ENERGIES = (4.0, 14.0)
#: An atom may hit a neighbour that is within this distance in Å, or in its first shell.
_TOUCHING = 3.3
#: Pairs may be moved together from within this distance in Å, or from the first shell.
_NEAR = 4.0
#: The first shell ends at this factor on the nearest neighbour's distance.
_FIRST_SHELL = 1.25
#: Of each state's closest pair, the median distance stands for about 5 kT and this quantile for 8.
_RARE = 0.05
#: A move of this many times their difference reaches about 15 kT.
_DEEPEST = 3.0
#: Pairs are moved together by at most this share of their distance.
_LONGEST_MOVE = 0.3

_Elements = tuple[int, int]


def with_encounters(orders: list[Order], rng: np.random.Generator) -> list[Order]:
    """Give the labels close pairs and collisions in turn."""
    close = with_close_pairs([order.atoms for order in orders], _CLOSE_SHARE, rng)
    found = [dataclasses.replace(order, atoms=close[k]) for k, order in enumerate(orders)]
    for k, order in list(enumerate(orders))[1::2]:
        assert order.momenta is not None
        fast = with_collisions(order.atoms, order.momenta, order.temperature, _COLLIDING_SHARE, rng)
        found[k] = dataclasses.replace(order, momenta=fast)
    return found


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
        energy = rng.uniform(*_ENERGIES) * KB * temperature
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
    near = distances < max(_NEAR, _FIRST_SHELL * distances.min(initial=REACH))
    order = np.flatnonzero(near & (first < second))
    order = order[np.argsort(distances[order])]
    elements = np.sort(atoms.numbers[np.stack([first[order], second[order]], 1)], 1)
    kinds, firsts = np.unique(elements, axis=0, return_index=True)
    return {
        (kind[0], kind[1]): (int(first[pair]), int(second[pair]), vectors[pair])
        for kind, pair in zip(kinds.tolist(), order[firsts], strict=True)
    }


def _neighbours(atoms: Atoms) -> list[np.ndarray]:
    """Return both atoms, the distance and the vector of every ordered pair that is near."""
    return find_pairs(atoms.positions, periodic_cell(atoms), REACH, "ijdD", both_ways=True)
