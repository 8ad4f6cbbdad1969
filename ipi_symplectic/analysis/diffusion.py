"""Mean squared displacements and self-diffusion coefficients."""

import itertools
from dataclasses import dataclass

import numpy as np

from ipi_symplectic.analysis.statistics import Estimate, is_even, standard_error
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.run import Frames

_BLOCKS = 5
_FEWEST_LAGS = 2
FEWEST_FRAMES = 2 * _FEWEST_LAGS * _BLOCKS + 1
#: Out to half of the run, diffusion keeps at least this share of its slope; a crystal keeps none.
_KEPT_SLOPE = 0.3
#: By then its displacement has grown by at least this factor; a crystal's does not grow.
_GROWTH = 1.5


@dataclass(frozen=True, eq=False)
class Displacement:
    """The mean squared displacement of one element, and its standard error, in Å².

    :param lags: in ps, from 0.
    :param diffusion: a sixth of the slope over the last three quarters of the lags, in Å²/ps. It
        is a diffusion coefficient only if the curve is neither ``levelled`` nor ``ballistic``.
    :param levelled: whether the curve stops growing, as that of bound atoms does.
    """

    lags: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    diffusion: Estimate
    levelled: bool

    @property
    def ballistic(self) -> bool:
        """Whether it still grows nearer to the square of the lag than to the lag."""
        middle = len(self.lags) // 2
        growth = (self.lags[-1] / self.lags[middle]) ** 1.5
        return bool(self.values[-1] > growth * self.values[middle])


def evenly_spaced(trajectory: Frames) -> Frames:
    """Return evenly spaced frames: all, every so many, or else the longest stretch."""
    times = trajectory.times
    if len(times) < 3 or is_even(times):
        return trajectory
    intervals = np.diff(times)
    beats = (times - times[intervals.argmax()]) / intervals.max()
    thinned = np.flatnonzero(np.abs(beats - np.rint(beats)) < 1e-3)
    edges = [
        0,
        *np.flatnonzero(~np.isclose(intervals[1:], intervals[:-1], rtol=1e-2)) + 1,
        len(intervals),
    ]
    choices = [thinned, *(np.arange(a, b + 1) for a, b in itertools.pairwise(edges))]
    even = [rows for rows in choices if len(rows) > 1 and is_even(times[rows])] or choices
    return trajectory.frames(
        max(even, key=lambda rows: (len(rows) >= FEWEST_FRAMES, np.ptp(times[rows])))
    )


def default_lag(trajectory: Frames) -> float:
    """Return the longest lag, in ps, that a trajectory can give with an error: a tenth of it."""
    return float(np.ptp(trajectory.times)) / (2 * _BLOCKS)


def mean_squared_displacements(
    trajectory: Frames, lag: float | None = None
) -> dict[str, Displacement]:
    """Return the displacement of each element, relative to the system's centre of mass.

    The errors come from five consecutive parts of the run. No finite-size correction is made.

    :param lag: the longest, in ps. Give two runs the same one to compare them.
    """
    times = trajectory.times
    if len(times) < FEWEST_FRAMES:
        raise InputError(f"a displacement needs {FEWEST_FRAMES} frames, got {len(times)}")
    interval = float(np.ptp(times)) / (len(times) - 1)
    if not is_even(times):
        raise InputError("a displacement needs evenly spaced frames, and the trajectory has gaps")
    length = (len(times) - 1) // _BLOCKS
    longest = max(round((default_lag(trajectory) if lag is None else lag) / interval), _FEWEST_LAGS)
    if longest > length:
        raise InputError(f"the lag must be at most a fifth of the run, {length * interval:g} ps")
    # A barostat moves an atom in proportion to its distance from the origin, which is no diffusion.
    paths = trajectory.vectors @ np.linalg.inv(trajectory.cells) @ trajectory.cells.mean(axis=0)
    paths -= np.average(paths, axis=1, weights=trajectory.masses)[:, None]
    lags = interval * np.arange(longest + 1)
    fitted = slice(max(longest // 4, 1), None)
    found = {}
    for symbol in trajectory.species:
        own = paths[:, trajectory.members(symbol)]
        parts = [own[k * length : (k + 1) * length + 1] for k in range(_BLOCKS)]
        curves = np.array([_over_all_origins(part)[: longest + 1] for part in parts])
        slopes = np.polyfit(lags[fitted], curves[:, fitted].T, 1)[0] / 6
        diffusion = Estimate(float(slopes.mean()), float(standard_error(slopes)))
        curve, half = curves.mean(axis=0), len(times) // 2
        far = _over_all_origins(own)[half]
        late_slope = (far - curve[-1]) / (6 * interval * (half - longest))
        grows = far > _GROWTH * curve.max() and late_slope > _KEPT_SLOPE * diffusion.value > 0
        found[symbol] = Displacement(lags, curve, standard_error(curves), diffusion, not grows)
    return found


def _over_all_origins(paths: np.ndarray) -> np.ndarray:
    """Average |r(t + τ) − r(t)|² of (t, n, 3) over t and atoms, for every τ, through an FFT."""
    frames, atoms, _ = paths.shape
    paths = paths - paths.mean(axis=0)
    power = np.square(np.abs(np.fft.rfft(paths, 2 * frames, axis=0))).sum(axis=(1, 2))
    products = np.fft.irfft(power)[:frames]
    squares = np.square(paths).sum(axis=(1, 2))
    ends = np.cumsum(squares)[::-1] + np.cumsum(squares[::-1])[::-1]
    return (ends - 2 * products) / (atoms * np.arange(frames, 0, -1))
