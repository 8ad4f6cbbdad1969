"""Radial distribution functions."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from ipi_symplectic.analysis.statistics import BLOCKS, Estimate, block_means, standard_error
from ipi_symplectic.io.run import Frames

#: More frames than this, of one run, are too alike to lower the error much.
_MOST_FRAMES = 1000


@dataclass(frozen=True, eq=False)
class PairDistribution:
    """g(r) and its standard error at the centres of the bins, ``distances`` in Å.

    :param peak_series: the times of the frames in ps, and the highest bin's value in each.
    """

    distances: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    peak_series: tuple[np.ndarray, np.ndarray]

    def peak(self) -> tuple[float, Estimate]:
        """Return the distance in Å and the height of the highest bin."""
        k = int(self.values.argmax())
        return float(self.distances[k]), Estimate(float(self.values[k]), float(self.errors[k]))


def radial_distributions(
    trajectory: Frames, cutoff: float = 7.0, width: float = 0.05
) -> dict[str, PairDistribution]:
    """Return g(r) for each pair of elements, with names in alphabetical order, as in ``H-O``.

    It is 1 for an ideal gas in the cell. All periodic images count, so ``cutoff`` may exceed half
    of the cell. A pair of an element that has a single atom with itself is left out.

    :param cutoff: the largest distance, in Å.
    :param width: of a bin, in Å.
    """
    trajectory = trajectory.frames(slice(None, None, -(-len(trajectory.times) // _MOST_FRAMES)))
    edges = width * np.arange(round(cutoff / width) + 1)
    shells = 4 / 3 * np.pi * np.diff(edges**3)
    species = trajectory.species
    members = np.array([trajectory.members(symbol) for symbol in species])
    kinds, periodic = members.argmax(axis=0), trajectory.periodic
    frames = np.array(
        [
            np.float32(abs(np.linalg.det(cell)) * pair_histogram(kinds, q, cell, periodic, edges))
            for cell, q in zip(trajectory.cells, trajectory.vectors, strict=True)
        ]
    )
    found = {}
    for a, b in itertools.combinations_with_replacement(range(len(species)), 2):
        partners = members[b].sum() - 1 if a == b else members[b].sum()
        if partners:
            curves = frames[:, a, b] / (members[a].sum() * partners * shells)
            blocks = block_means(curves, BLOCKS)
            mean = blocks.mean(axis=0)
            peak = trajectory.times, curves[:, mean.argmax()]
            found[f"{species[a]}-{species[b]}"] = PairDistribution(
                edges[:-1] + width / 2, mean, standard_error(blocks), peak
            )
    return found


def pair_histogram(
    kinds: np.ndarray, positions: np.ndarray, cell: np.ndarray, periodic: Any, edges: np.ndarray
) -> np.ndarray:
    """Count the ordered pairs of one frame in even bins from 0 Å, as (kinds, kinds, bins)."""
    from ipi_symplectic.neighbours import find_pairs  # Importing it takes seconds.

    shape = (kinds.max() + 1, kinds.max() + 1, len(edges) - 1)
    lattice = cell * np.reshape(periodic, (-1, 1))
    first, second, distances = find_pairs(positions, lattice, float(edges[-1]), "ijd")
    bins = np.minimum((distances / edges[1]).astype(int), shape[2] - 1)
    places = np.ravel_multi_index((kinds[first], kinds[second], bins), shape)
    counts = np.bincount(places, minlength=np.prod(shape)).reshape(shape)
    return counts + counts.transpose(1, 0, 2)
