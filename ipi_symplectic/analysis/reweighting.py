"""How far the mean of a series lies from that of the true potential, from the conserved quantity.

A step that keeps phase-space volume, between thermostats that keep the Boltzmann distribution,
visits a state exp(ψ) times too often. With the conserved quantity C in units of kT,

    ψ = ½ ⟨[C(t) − C(t − τ)] + [C(t) − C(t + τ)]⟩

over the passages through that state, once τ is beyond the memory of the run. The first bracket
alone is McLennan's form, and counts the heat of a drift several times over. The sum is right to
second order in the step's errors (Komatsu and Nakagawa, Phys. Rev. Lett. 100, 030601).
"""

import math

import numpy as np
from scipy import special

from ipi_symplectic.analysis.statistics import Estimate, block_means, standard_error
from ipi_symplectic.errors import InputError

#: A series must be this many times as long as τ, so it also needs this many samples.
FEWEST_LAGS = 30
#: Its variance must be spread over this many of that many parts; 30 normal numbers reach 11.
_FEWEST_EVENTS = 5
#: The autocorrelation at which a series counts as forgotten. About this share of a bias is missed.
_FORGOTTEN = 0.05
#: A longer τ is taken if it changes the bias by this many standard errors.
_STILL_GROWING = 3.0
#: The products at two times share samples of C, and so are correlated, for this many τ.
_BLOCK_LAGS = 4
_FEWEST_BLOCKS = 8
_MOST_BLOCKS = 32
#: The second order is added if its error is at most this many times that of the first.
_AFFORDABLE = 2.0
#: It is also added if it is this many times its own error.
_RESOLVED = 3.0
#: The relative error of the energy's fluctuations, beyond which no expansion in it holds.
_FAR_OFF = 0.5


def bias_of(
    values: np.ndarray, conserved: np.ndarray, freedom: float = math.inf, wary: bool = False
) -> Estimate:
    """Return the mean of a stationary series, (t,), less its true mean.

    The true mean has the weights exp(−ψ), which are expanded in ψ. The error allows for the
    orders that are left out, and for the memory that may be left at τ.

    :param conserved: at the same times, in kT.
    :param freedom: the number of coordinates.
    :param wary: add the second order however noisy it is. In states that a model has not learned,
        it can outweigh the first, and have the other sign.
    :raises InputError: if the series is too short, or the steps too wrong, to tell.
    """
    lag = choose_lag(values, conserved)
    squares = block_means(np.square(values - values.mean()), FEWEST_LAGS)
    if squares.sum() ** 2 < _FEWEST_EVENTS * np.square(squares).sum():
        raise InputError("the run is too short, since the series changes in only a few events")
    # Given the state, its past and its future are independent, so their product estimates ψ².
    square = excess(conserved, lag).prod(axis=0)
    # If the steps were those of a potential that is wrong by a factor 1 + ε, this would be ε.
    wrongness = math.sqrt(2 * max(square.mean(), 0) / freedom)
    if wrongness > _FAR_OFF:
        raise InputError(
            "the conserved quantity varies about as much as the kinetic energy, so the steps are "
            "far from those of the potential that gave the energies"
        )
    linear = covariance_terms(values, conserved, lag)
    quadratic = -0.5 * _centred(values, lag) * (square - square.mean())
    first, second = _mean(linear, lag), _mean(quadratic, lag)
    # The second order's noise grows as the root of the number of atoms, and its size does not.
    if wary or second.error <= max(_AFFORDABLE * first.error, abs(second.value) / _RESOLVED):
        # The next order is taken to fall by the same factor, and at worst to be as large.
        ratio = abs(second.value / first.value) if abs(second.value) < abs(first.value) else 1.0
        found, left_out = _mean(linear + quadratic, lag), ratio * second.value
    else:
        found, left_out = first, wrongness * first.value
    remembered = _autocorrelation(values, lag).error * found.value
    return Estimate(found.value, math.hypot(found.error, left_out, remembered))


def choose_lag(values: np.ndarray, conserved: np.ndarray) -> int:
    """Return τ in samples: the series has forgotten itself, and its bias has stopped growing."""
    lags = _lags(len(values))
    for k, lag in enumerate(lags):
        # The first lag to pass is too short on average, since chance has helped it. Independent
        # samples need no longer one, which would only gather noise.
        safe = [lag] if lag == 1 else lags[k + 1 : k + 3]
        if safe and _has_forgotten(values, lag) and not _still_grows(values, conserved, lag):
            return safe[-1]
    raise InputError(
        f"the run is too short, since it must last {FEWEST_LAGS} times as long as its memory"
    )


def excess(series: np.ndarray, lag: int) -> np.ndarray:
    """Return each sample less the mean of those one to two lags before it, and after it.

    The result is (2, t − 4·lag), and is zero on average. A range of lags has less noise than one.
    """
    series = series - series.mean()
    sums = np.concatenate([[0], np.cumsum(series)])
    windows = (sums[lag + 1 :] - sums[: -lag - 1]) / (lag + 1)
    found = _inner(series, lag) - np.stack([windows[: -3 * lag], windows[3 * lag :]])
    return found - found.mean(axis=1, keepdims=True)


def covariance_terms(values: np.ndarray, other: np.ndarray, lag: int) -> np.ndarray:
    """Return the terms, (t − 4·lag,), whose mean is a covariance without its slow part."""
    return _centred(values, lag) * excess(other, lag).mean(axis=0)


def widened(error: float, blocks: int) -> float:
    """Widen an error from few blocks by Student's factor, so that two of it still cover 95 %."""
    return float(error * special.stdtrit(blocks - 1, special.ndtr(2)) / 2)


def _lags(samples: int) -> list[int]:
    steps = np.unique(np.rint(2 ** np.arange(0, math.log2(samples), 0.5)).astype(int))
    return [int(lag) for lag in steps if FEWEST_LAGS * lag <= samples]


def _has_forgotten(values: np.ndarray, lag: int) -> bool:
    """An oscillation, as of a piston, passes through zero. So twice the lag is looked at too."""
    now, later = (_autocorrelation(values, each) for each in (lag, 2 * lag))
    return (
        -2 * now.error - _FORGOTTEN <= now.value <= _FORGOTTEN + now.error / 2
        and abs(later.value) <= _FORGOTTEN + 2 * later.error
    )


def _autocorrelation(values: np.ndarray, lag: int) -> Estimate:
    terms = _centred(values, lag) ** 2 - covariance_terms(values, values, lag)
    return _mean(terms, lag).scaled(1 / values.var())


def _still_grows(values: np.ndarray, conserved: np.ndarray, lag: int) -> bool:
    """A slow part that is small in the series may still carry much of its bias."""
    for longer in (2 * lag, 4 * lag, 8 * lag, 16 * lag):
        if FEWEST_LAGS * longer <= len(values):
            own = _inner(covariance_terms(values, conserved, lag), longer - lag)
            change = _mean(covariance_terms(values, conserved, longer) - own, longer)
            if abs(change.value) > max(_STILL_GROWING * change.error, _FORGOTTEN * abs(own.mean())):
                return True
    return False


def _inner(series: np.ndarray, lag: int) -> np.ndarray:
    return series[2 * lag : -2 * lag]


def _centred(values: np.ndarray, lag: int) -> np.ndarray:
    return _inner(values, lag) - _inner(values, lag).mean()


def _mean(terms: np.ndarray, lag: int) -> Estimate:
    blocks = int(np.clip(len(terms) // (_BLOCK_LAGS * lag), _FEWEST_BLOCKS, _MOST_BLOCKS))
    means = terms[: len(terms) // blocks * blocks].reshape(blocks, -1).mean(axis=1)
    error = float(standard_error(means)) * math.sqrt(1 - len(terms) % blocks / len(terms))
    return Estimate(float(terms.mean()), widened(error, blocks))
