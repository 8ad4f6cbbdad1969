"""Hard collisions, put into labels on purpose.

A run of 10⁷ atom-steps meets collisions of some 14 kT, and a few thousand labels meet none. A model
that has not seen how the repulsion rises there lets the atoms fall together, and its solve fails.
"""

import math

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


def with_collisions(
    atoms: Atoms, momenta: np.ndarray, temperature: float, share: float, rng: np.random.Generator
) -> np.ndarray:
    """Return momenta with which a share of the atoms fly at a neighbour. Their sum is kept."""
    search = vesin.NeighborList(cutoff=_REACH, full_list=True, n_threads=1)
    box = completed(atoms.cell.array * atoms.pbc[:, None])
    first, second, distances, vectors = search.compute(atoms.positions, box, atoms.pbc, "ijdD")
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
