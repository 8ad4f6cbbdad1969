"""The search for pairs of atoms in Python. Importing it takes seconds, as vesin imports torch."""

import numpy as np
import vesin
from ase.geometry import complete_cell


def find_pairs(
    positions: np.ndarray,
    cell: np.ndarray,
    cutoff: float,
    quantities: str,
    *,
    both_ways: bool = False,
    threads: int = 1,
) -> list[np.ndarray]:
    """Return an array over the pairs within the cut-off in Å, for each letter of ``quantities``.

    :param positions: (n, 3) in Å.
    :param cell: lattice vectors in rows, (3, 3) in Å; a row of zeros is an open direction.
    :param quantities: ``i`` and ``j`` for the two atoms, or ``P`` for both; ``d`` for the distance,
        ``D`` for the vector, and ``S`` for the lattice vectors that it crosses.
    :param both_ways: list each pair from either atom, and not once.
    """
    search = vesin.NeighborList(cutoff=cutoff, full_list=both_ways, n_threads=threads)
    found = search.compute(positions, complete_cell(cell), cell.any(axis=1), quantities)
    return [
        array.astype(np.int64) if letter in "ijP" else array
        for letter, array in zip(quantities, found, strict=True)
    ]
