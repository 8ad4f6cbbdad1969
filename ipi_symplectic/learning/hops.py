"""The moments at which a run crosses a barrier in a solid, found from its distances alone.

An atom on top of a barrier looks much like one in a hot basin. What tells it apart is the time
before and after: some distance stays at one value, and then at quite another.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal import find_peaks

from ipi_symplectic.neighbours import find_pairs

#: In Å; far enough for the two ends of a torsion, and the second shell of a crystal.
REACH = 5.0
#: A hop changes a distance by more than this in Å. In a fluid, most distances change by more.
_SHORTEST_HOP = 1.0
#: The frames over which a distance must keep each value; they should span some vibrations.
_STAY = 19
#: The frames between the two stays, in which the hop takes place.
_PASSAGE = 7
#: The change must be this many times the spread within the stays. A steady flight gives 4.7.
_SHARPNESS = 5.0


class Top(NamedTuple):
    """The frame at which a hop is half done.

    :param disorder: how far in Å the usual distance is from its mean there. Where that is high,
        the hop may be the start of a melt.
    :param before: and ``after`` are frames amid its stays on either side.
    :param opening: the sum of the changes of distance that it makes, in Å.
    """

    frame: int
    disorder: float
    before: int
    after: int
    opening: float


def barrier_tops(numbers: np.ndarray, positions: np.ndarray, cell: np.ndarray) -> list[Top]:
    """Return the tops that a run crosses, given its unwrapped positions (t, n, 3) in Å."""
    first, second, shifts = find_pairs(positions[0], cell, REACH, "ijS")
    apart, edge = _STAY + _PASSAGE, _STAY // 2
    if not len(first) or len(positions) <= apart + 2 * edge:
        return []
    images = shifts @ cell
    distances = np.array([np.linalg.norm(q[second] - q[first] + images, axis=1) for q in positions])
    means, squares = (
        uniform_filter1d(values, _STAY, axis=0)[edge:-edge] for values in (distances, distances**2)
    )
    if _is_fluid(np.abs(means[-1] - means[0]), numbers[first], numbers[second]):
        return []
    changes, variances = np.abs(means[apart:] - means[:-apart]), squares - means**2
    sharp = changes**2 > _SHARPNESS**2 * (variances[apart:] + variances[:-apart]) / 2
    changes = np.where(sharp, changes, 0)
    tops = []
    for before in find_peaks(np.pad(changes.max(axis=1), 1), _SHORTEST_HOP, distance=apart)[0] - 1:
        pair, start = changes[before].argmax(), before + edge
        halfway = (means[before, pair] + means[before + apart, pair]) / 2
        frame = int(start + np.abs(distances[start : start + apart, pair] - halfway).argmin())
        disorder = float(np.median(np.abs(distances[frame] - means[before])))
        opening = float((means[before + apart] - means[before])[sharp[before]].sum())
        tops.append(Top(frame, disorder, int(start), int(start + apart), opening))
    return tops


def _is_fluid(changes: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Say whether most distances change, and no element stays as a frame for the others to hop in.

    :param first: and ``second`` are the atomic numbers of each pair.
    """
    like = first == second
    groups = [changes, *(changes[like & (first == number)] for number in np.unique(first[like]))]
    return all(np.median(group) > _SHORTEST_HOP for group in groups)
