"""How unlike the data an atom's surroundings are, told from the geometry alone.

A model's gap is a mean over all atoms, in which one odd atom among a hundred is lost: an
interstitial in hot copper stays below its limit, and is more than twice as far as the limit here.
Each atom is described by a blurred histogram of its neighbours' distances, and compared with the
spread of those histograms in the data.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning.hops import REACH
from ipi_symplectic.neighbours import find_pairs

_BINS = 100
#: The width of the blur in Å, about that of a thermal peak of g(r).
_BLUR = 0.3
#: A change by less than this many neighbours is never news, however rigid the data is.
_RESOLUTION = 0.04
#: More elements than this share histograms, whose spread the data could not fix otherwise.
_MOST_HISTOGRAMS = 6
_DATA_FRAMES = 300

_RADII = (np.arange(_BINS) + 0.5) * REACH / _BINS
_BLURRED = np.exp(-0.5 * ((_RADII[:, None] - np.arange(0.9, REACH, 1.2 * _BLUR)) / _BLUR) ** 2)
_BLURRED *= np.clip(REACH - _RADII, 0, 1)[:, None]


class Outlier(NamedTuple):
    """The atom of a state that is furthest from the data.

    :param distance: its squared Mahalanobis distance, over the usual one of the data's states.
    :param offset: from the data's mean, in units of the data's spread.
    """

    distance: float
    number: int
    offset: np.ndarray


class Environments:
    """The surroundings of each element's atoms in some trajectories."""

    def __init__(self, data: Sequence[Trajectory]) -> None:
        self._elements = np.unique(np.concatenate([t.numbers for t in data]))
        each = -(-_DATA_FRAMES // len(data))
        frames = [
            (t.numbers, self._histograms(t.numbers, t.cell, t.positions[k]))
            for t in data
            for k in np.unique(np.linspace(len(t.positions) - 1, 0, each).astype(int))
        ]
        numbers, histograms = map(np.concatenate, zip(*frames, strict=True))
        self._means, self._whiteners = {}, {}
        for number in self._elements:
            own = histograms[numbers == number]
            spread = np.cov(own.T, ddof=0) + _RESOLUTION**2 * np.eye(own.shape[1])
            self._means[number] = own.mean(axis=0)
            self._whiteners[number] = np.linalg.cholesky(np.linalg.inv(spread))
        usual = np.median([np.square(self._offsets(*frame)).sum(axis=1).max() for frame in frames])
        self._usual = max(float(usual), 1.0)

    def outlier(self, numbers: np.ndarray, cell: np.ndarray, positions: np.ndarray) -> Outlier:
        """Find the atom of a state that is least like those of the data."""
        offsets = self._offsets(numbers, self._histograms(numbers, cell, positions))
        squares = np.square(offsets).sum(axis=1)
        atom = squares.argmax()
        return Outlier(float(squares[atom]) / self._usual, numbers[atom], offsets[atom].copy())

    def _offsets(self, numbers: np.ndarray, histograms: np.ndarray) -> np.ndarray:
        offsets = np.zeros_like(histograms)
        for number, mean in self._means.items():
            own = numbers == number
            offsets[own] = (histograms[own] - mean) @ self._whiteners[number]
        return offsets

    def _histograms(self, numbers: np.ndarray, cell: np.ndarray, q: np.ndarray) -> np.ndarray:
        first, second, distances = find_pairs(q, cell, REACH, "ijd")
        count = min(len(self._elements), _MOST_HISTOGRAMS)
        kinds, shape = np.searchsorted(self._elements, numbers) % count, (len(q), count, _BINS)
        bins = np.minimum((distances * _BINS / REACH).astype(int), _BINS - 1)
        places = [
            np.ravel_multi_index((atom, kinds[neighbour], bins), shape)
            for atom, neighbour in ((first, second), (second, first))
        ]
        counts = np.bincount(np.concatenate(places), minlength=np.prod(shape))
        return (counts.reshape(-1, _BINS) @ _BLURRED).reshape(len(q), -1)


def most_varied(atoms: Sequence[Outlier], count: int) -> list[int]:
    """Choose, one by one, the atom that is furthest from the data and from those chosen so far.

    That spreads the choice along a path, so the top of a barrier gets as many as a basin.
    """
    offsets = np.array([atom.offset for atom in atoms])
    numbers = np.array([atom.number for atom in atoms])
    distances, chosen = np.array([atom.offset @ atom.offset for atom in atoms]), []
    for _ in range(min(count, len(atoms))):
        chosen.append(k := int(distances.argmax()))
        to_chosen = np.square(offsets - offsets[k]).sum(axis=1)
        distances = np.where(numbers == numbers[k], np.minimum(distances, to_chosen), distances)
        distances[k] = -1
    return chosen
