"""Telling potentials apart by what they compute, with room for the noise of self-consistency."""

from collections.abc import Callable

import numpy as np
from ase import Atoms

#: Forces that differ by less teach the same model, whose own error is ten times as large.
TOLERANCE = 0.003
#: In Å. Smooth forces hardly notice it, but it gets past a cache and draws new noise.
_JITTER = 1e-6
#: A difference is real if it is this many times that between two runs of one potential.
_ABOVE_NOISE = 3.0
#: In Å. It gives a perfect crystal forces like those of a warm one.
_RATTLE = 0.04


def difference(
    expected: np.ndarray,
    compute: Callable[[np.ndarray], np.ndarray],
    positions: np.ndarray,
    tolerance: float = TOLERANCE,
    found: np.ndarray | None = None,
    resolution: float = 1e-6,
) -> float:
    """Return the share by which forces or kicks differ from ``expected``; 0 if noise explains it.

    :param compute: gives them, (n, 3), from the positions. The noise takes one call more.
    :param found: its result for ``positions``, if that is known.
    :param resolution: the size below which they count as zero.
    """
    found = compute(positions) if found is None else found
    # Each atom has its own scale, so that one hard collision does not hide all the others.
    sizes = np.maximum(np.linalg.norm(expected, axis=1), np.linalg.norm(found, axis=1))
    scales = np.maximum(sizes, max(float(np.median(sizes)), resolution))[:, None]

    def share(other: np.ndarray) -> float:
        return float(np.linalg.norm((found - other) / scales) / len(found) ** 0.5)

    if (miss := share(expected)) <= tolerance:
        return 0.0
    jitter = np.random.default_rng(0).normal(0, _JITTER, positions.shape)
    # Two draws of the noise of a few atoms may differ much in size.
    margin = _ABOVE_NOISE * (1 + 2 / len(found))
    return miss if miss > margin * share(compute(positions + jitter)) else 0.0


def rattled(atoms: Atoms) -> Atoms:
    """Return a copy on which every atom feels a force."""
    atoms = atoms.copy()
    atoms.positions += np.random.default_rng(0).normal(0, _RATTLE, (len(atoms), 3))
    return atoms
