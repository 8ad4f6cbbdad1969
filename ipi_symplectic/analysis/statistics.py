"""Means and slopes of correlated series, with errors that allow for the correlation."""

import math
from dataclasses import dataclass

import numpy as np

#: Few and long, so that a block outlasts the correlation time of most runs worth reporting.
BLOCKS = 8
_DRIFT_BLOCKS = 32
_FEWEST_FOR_DRIFT = 8


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error, which is NaN if there were too few data."""

    value: float
    error: float

    def scaled(self, factor: float) -> "Estimate":
        """Return the same in another unit."""
        return Estimate(self.value * factor, self.error * abs(factor))

    def __str__(self) -> str:
        if not (0 < self.error < math.inf and math.isfinite(self.value)):
            return f"{self.value:.6g}"
        decimals = max(0, 1 - math.floor(math.log10(self.error)))
        if decimals > 9 or max(abs(self.value), self.error) > 1e9:
            return f"{self.value:.6g} ± {self.error:.1g}"
        return f"{self.value:.{decimals}f} ± {self.error:.{decimals}f}"


def block_means(values: np.ndarray, blocks: int) -> np.ndarray:
    """Average over consecutive, nearly equal parts of the first axis; at most ``blocks``."""
    parts = np.array_split(values, min(blocks, len(values)))
    return np.array([part.mean(axis=0) for part in parts])


def standard_error(samples: np.ndarray) -> np.ndarray:
    """Return that of the mean of independent samples, along the first axis."""
    if len(samples) < 2:
        return np.full(samples.shape[1:], np.nan)
    return samples.std(axis=0, ddof=1) / math.sqrt(len(samples))


def block_average(values: np.ndarray, blocks: int = BLOCKS) -> Estimate:
    """Return the mean of a series, (t,). Its error is right if a block outlasts the correlation."""
    values = np.asarray(values, dtype=float)
    return Estimate(float(values.mean()), float(standard_error(block_means(values, blocks))))


def time_average(times: np.ndarray, values: np.ndarray) -> Estimate:
    """Return the mean over time, also if a restart has changed the time between samples."""
    return block_average(values[_by_duration(times)])


def _by_duration(times: np.ndarray) -> np.ndarray:
    """Return indices that repeat each sample in proportion to the time that it stands for."""
    if len(times) < 3 or is_even(times):
        return np.arange(len(times))
    grid = np.linspace(times[0], times[-1], 4 * len(times))
    return np.searchsorted((times[1:] + times[:-1]) / 2, grid)


def is_even(times: np.ndarray) -> bool:
    """Say whether two or more times are evenly spaced, as far as their digits show."""
    mean = np.ptp(times) / (len(times) - 1)
    return bool(np.allclose(np.diff(times), mean, rtol=1e-3, atol=2e-8 * np.abs(times).max()))


def drift(times: np.ndarray, values: np.ndarray) -> Estimate:
    """Return the least-squares slope of a series, (t,), at rising times.

    A conserved quantity fluctuates about a level, and that level wanders, as each step adds a
    small random error. The textbook error of a slope ignores the wandering, and is then many times
    too small. So the block means are fitted as a line plus white noise plus a random walk, and the
    slope's variance is averaged over the share of the walk, weighted by its likelihood. A walk
    too small to be seen is allowed for, so with none at all the error is a few times too large.
    """
    times, values = np.asarray(times, dtype=float), np.asarray(values, dtype=float)
    if len(times) < 2 or not np.isfinite(values).all():
        return Estimate(math.nan, math.nan)
    count, rows = len(times), _by_duration(times)
    times, values = times[rows] - times[rows].mean(), values[rows] - values[rows].mean()
    slope = float(times @ values / (times @ times))
    if count < _FEWEST_FOR_DRIFT:
        return Estimate(slope, math.nan)
    blocks = min(count, _DRIFT_BLOCKS)
    variance = _slope_variance(
        block_means(times, blocks), block_means(values - slope * times, blocks)
    )
    return Estimate(slope, math.sqrt(variance))


def _slope_variance(times: np.ndarray, residuals: np.ndarray) -> float:
    count = len(times)
    order = np.arange(count) + 0.5
    walk = np.minimum.outer(order, order) - np.eye(count) / 6  # of a unit walk's block means
    # In the directions that no line can reach, one basis makes both kinds of noise diagonal.
    beside_lines = np.linalg.svd(np.stack([np.ones(count), times / np.ptp(times)]))[2][2:]
    spectrum, modes = np.linalg.eigh(beside_lines @ walk @ beside_lines.T)
    squares = np.square(modes.T @ beside_lines @ residuals)
    if not squares.any():
        return 0.0
    shares = np.logspace(-4, 2, 25)
    spreads = 1 + shares[:, None] * spectrum
    scales = (squares / spreads).mean(axis=1)
    logs = -0.5 * (np.log(spreads).sum(axis=1) + len(spectrum) * np.log(scales))
    logs += 0.5 * np.log(shares)  # a prior that is flat in the walk's size, not in its logarithm
    weights = (times - times.mean()) / np.square(times - times.mean()).sum()
    variances = scales * (weights @ weights + shares * (weights @ walk @ weights))
    return float(np.average(variances, weights=np.exp(logs - logs.max())))
