"""A mesh for Gaussian charges: its size, and the energy of each wave on it.

``lammps/src/coulomb_mesh.hpp`` makes the same mesh.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, special

from ipi_symplectic.models.cells import completed
from ipi_symplectic.units import COULOMB

#: Of the B-splines: an atom reaches this many points along each axis.
ORDER = 6
#: In widths. In CaF₂ the forces then differ from Ewald's sum by two thousandths of themselves.
SPACING = 2 / 3
#: Charges that are this many widths apart act as points, to better than 1e-6.
REACH = 5.0
#: The relative change of a wave number by which the energy's slope is taken.
_NUDGE = 1e-7
#: The power of each of a wave's three orders in the product of two of them, as an index.
_PRODUCTS = tuple(axis[:, None] + axis for axis in np.eye(3, dtype=int))


@dataclass(frozen=True)
class Mesh:
    """A periodic box of points. An open direction has so much room that no image is felt.

    :param vectors: the box's nine components in Å; the open rows are normal to all others.
    :param width: in Å; two charges interact by erf(r/(√2·width))/r.
    :param cutoff: in Å, across the open directions, beyond which the interaction is left out.
    """

    vectors: tuple[float, ...]
    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    width: float
    cutoff: float

    @functools.cached_property
    def inverse(self) -> np.ndarray:
        """The rows that give a position's fractions of the box, (3, 3) in 1/Å."""
        return np.linalg.inv(np.array(self.vectors).reshape(3, 3)).T

    @functools.cached_property
    def to_mesh(self) -> np.ndarray:
        """The same in spacings of the mesh."""
        return np.ascontiguousarray(np.array(self.shape)[:, None] * self.inverse)

    @functools.cached_property
    def influence(self) -> np.ndarray:
        """What turns the real FFT of the charges on the mesh into that of their potential."""
        return self._influence(self._along)

    def virial(self, power: np.ndarray) -> np.ndarray:
        """Return the periodic directions' block, (3, 3) in eV, given |FFT of the charges|²."""
        energy = _moments(power * self.influence, self.shape)[0, 0, 0]
        moments, waves = _moments(power * self._slope, self.shape)[_PRODUCTS], self._waves(True)
        return np.asarray(energy * self._plane + waves.T @ moments @ waves)

    @functools.cached_property
    def _plane(self) -> np.ndarray:
        """The projection on the periodic directions, (3, 3)."""
        return self._waves(periodic=True).T @ np.array(self.vectors).reshape(3, 3) / (2 * math.pi)

    @functools.cached_property
    def _along(self) -> np.ndarray:
        return self._squares(periodic=True)

    @functools.cached_property
    def _slope(self) -> np.ndarray:
        """Twice the influence's derivative by the squared periodic part of the wave vector."""
        divisor = self._along + (self._along == 0)
        if all(self.periodic):
            return np.asarray(self.influence * (-(self.width**2) - 2 / divisor))
        change = self._influence(self._along * (1 + _NUDGE)) - self.influence
        return np.asarray(2 * change / (_NUDGE * divisor))

    def _waves(self, periodic: bool) -> np.ndarray:
        return self.inverse * [[2 * math.pi * (own == periodic)] for own in self.periodic]

    def _squares(self, periodic: bool) -> np.ndarray:
        (a, b, c), waves = _orders(self.shape), self._waves(periodic)
        (aa, ab, ac), (_, bb, bc), (_, _, cc) = (waves @ waves.T).tolist()
        in_plane = a * (aa * a + 2 * ab * b) + bb * b * b
        return np.asarray(in_plane + c * (cc * c + (2 * ac * a + 2 * bc * b)))

    def _influence(self, along: np.ndarray) -> np.ndarray:
        opened = 3 - sum(self.periodic)
        across = self._squares(periodic=False) if opened else np.zeros(())
        squares, radius = along + across, self.cutoff
        with np.errstate(divide="ignore", invalid="ignore"):
            green = 4 * math.pi * np.exp(-0.5 * self.width**2 * squares) / squares
            if opened:
                green *= _truncation(opened, radius * np.sqrt(along), radius * np.sqrt(across))
        # In a periodic cell, this makes the background of a net charge that of Ewald's sum.
        uniform = (-(self.width**2), -(radius**2), radius**2 / 2, radius**2)[opened]
        green[0, 0, 0] = 2 * math.pi * uniform
        planes, columns = _sharpening(self.shape)
        return np.asarray(green * (COULOMB * abs(np.linalg.det(self.inverse)) * planes) * columns)


# A barostat gives each step a new cell, but seldom a new shape.
@functools.lru_cache(maxsize=8)
def _orders(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    a, b, c = shape
    return np.ix_(fft.fftfreq(a, 1 / a), fft.fftfreq(b, 1 / b), fft.rfftfreq(c, 1 / c))


@functools.lru_cache(maxsize=8)
def _powers(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return 1, n and n² for the orders along each axis, each (3, orders)."""
    a, b, c = (n.ravel() ** np.arange(3)[:, None] for n in _orders(shape))
    c[:, 0] /= 2  # The real FFT leaves out the mirror image of all but its first plane.
    return a, b, c


def _moments(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return half the sum over all waves of a value times aⁱ·bʲ·cᵏ, for i, j and k up to 2."""
    a, b, c = _powers(shape)
    return np.asarray(b @ (a @ values.reshape(shape[0], -1)).reshape(3, shape[1], -1) @ c.T)


@functools.lru_cache(maxsize=8)
def _sharpening(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors that undo the B-splines: along the first two axes, and along the third."""
    a, b, c = (
        np.where(2 * abs(n) < size, np.sinc(n / size) ** (-2 * ORDER), 0)
        for n, size in zip(_orders(shape), shape, strict=True)
    )
    return a * b, c


def _truncation(opened: int, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Return the Fourier transform of 1/r within a slab, cylinder or sphere, over that of 1/r.

    The periodic and the open part of the wave vector are in units of 1/cutoff.
    """
    if opened != 2:
        return np.asarray(1 - np.exp(-along) * np.cos(across))
    radial, axial = across * special.j1(across), special.j0(across)
    varying = radial * special.k0(along) - axial * along * special.k1(along)
    return np.asarray(1 + np.where(along > 0, varying, -axial))


def mesh_for(cell: np.ndarray, positions: np.ndarray, width: float) -> Mesh:
    """Return the mesh for atoms at (n, 3) in a cell whose open directions are rows of zeros."""
    periodic, cutoff = tuple(map(any, cell.tolist())), REACH * width
    if not all(periodic):
        # Whole reaches, so that a mesh lasts while the atoms move.
        spans = np.ptp(np.einsum("nx,ax->an", positions, completed(cell)), axis=1) / (REACH * width)
        extents = np.where(periodic, 0, np.floor(spans) + 1) * REACH * width
        cutoff += math.hypot(*extents)
        # A slab's box is then twice the cut-off, which its transform assumes.
        cell = completed(cell) * np.where(periodic, 1, extents + REACH * width + cutoff)[:, None]
    return _mesh(tuple(cell.ravel().tolist()), periodic, width, cutoff)


@functools.lru_cache(maxsize=8)
def _mesh(box: tuple[float, ...], periodic: tuple[bool, ...], width: float, cutoff: float) -> Mesh:
    lengths = (math.hypot(*box[k : k + 3]) for k in (0, 3, 6))
    counts = (math.ceil(length / (SPACING * width) - 1e-6) for length in lengths)
    shape = tuple(fft.next_fast_len(max(count, 1), real=True) for count in counts)
    return Mesh(box, shape, periodic, width, cutoff)
