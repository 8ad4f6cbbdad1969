"""The bins into which the device sorts a cell's atoms, and the cell's periodic images."""

import functools
from typing import NamedTuple

import numpy as np

from ipi_symplectic.models.cells import completed
from ipi_symplectic.models.gpu.vectors import PER_ANGSTROM

#: The least widths of a bin, in cut-offs. A search then reaches over three bins along the first two
#: axes. Bins along the third follow one another in memory, so thin ones cost nothing.
_WIDTHS = np.array([1.12, 1.12, 0.3])
#: An open direction starts with this many bins at most; the atoms are folded into them.
_MOST_OPEN_BINS = 1024


class Grid(NamedTuple):
    """What the search knows of a cell.

    :param columns: of the ledger, from ``CELL`` to ``SPAN``. Those hold the cell, the inverse of
        the completed cell, and for each axis the bins, the bins along the completed cell's vector,
        the bins in 1 Å and the furthest image. The span is the sum of the cell's components.
    :param shifts: the places of the images, (images, 4).
    :param density: of one atom in the cell, in Å⁻³; 0 if the cell has an open direction.
    """

    columns: np.ndarray
    shifts: np.ndarray
    density: float


def grid_of(
    cell: np.ndarray, positions: np.ndarray, cutoff: float, radius: float, most_bins: int
) -> Grid:
    """Return a grid that serves searches up to ``radius`` in Å."""
    is_open, thickness = ~cell.any(axis=1), np.zeros(3)
    if is_open.any():
        heights = np.einsum("nx,ax->an", positions, completed(cell)[is_open])
        thickness[is_open] = np.ptp(heights, axis=1)
        thickness = np.minimum(thickness // (cutoff * _WIDTHS) + 1, _MOST_OPEN_BINS)
    return _grid(cell.tobytes(), thickness.tobytes(), cutoff, radius, most_bins)


@functools.lru_cache(maxsize=256)
def _grid(lattice: bytes, open_bins: bytes, cutoff: float, radius: float, most_bins: int) -> Grid:
    cell, widths = np.frombuffer(lattice).reshape(3, 3), cutoff * _WIDTHS
    periodic, inverse = cell.any(axis=1), np.linalg.inv(completed(cell))
    heights = 1 / np.linalg.norm(inverse, axis=0)
    bins = np.where(periodic, np.maximum(heights // widths, 1), np.frombuffer(open_bins))
    while bins.prod() > most_bins:
        bins[(bins * widths).argmax()] //= 2
    per_vector = np.where(periodic, bins, 1 / widths)
    images = np.where(periodic, np.ceil(radius / heights), 0)
    steps = np.indices((2 * images + 1).astype(int)).reshape(3, -1).T - images
    shifts = np.zeros((len(steps), 4), np.int32)
    shifts[:, :3] = np.rint(np.einsum("ia,ax->ix", steps, cell) * PER_ANGSTROM.value).astype(int)
    parts = (cell, inverse, bins, per_vector, per_vector / heights, images, np.abs(cell).sum())
    density = abs(np.linalg.det(inverse)) if periodic.all() else 0.0
    return Grid(np.concatenate([np.ravel(part) for part in parts]), shifts, density)
