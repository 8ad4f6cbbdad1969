"""The bias of a run's averages, and the runs for which it can be told."""

import numpy as np
from numpy.typing import ArrayLike

from ipi_symplectic.analysis import limits, self_checks
from ipi_symplectic.analysis.reweighting import FEWEST_LAGS, bias_of
from ipi_symplectic.analysis.statistics import Estimate, block_means
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.run import Run
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT
from ipi_symplectic.units import KB

#: The share of the steps that may have been of another kind than the model's sound ones.
_ODD_STEPS = 0.01
#: A run has settled when it first comes within this many standard deviations of its later mean.
_SETTLED = 2.0
_BLOCKS = 10
#: The standard errors of a trend among those blocks that chance exceeds in one run of 3,000.
_TREND = 6.0


def mean_bias(
    run: Run, values: str | ArrayLike, times: ArrayLike | None = None, atoms: int | None = None
) -> Estimate:
    """Return how much the mean of a series exceeds its mean on the true potential, with an error.

    It needs a stationary, thermostatted run that wrote ``conserved``, and no reference run. The
    series must be a function of the state that reversing the momenta leaves alone, such as a
    distance, an energy, or 0 and 1 for a conformer. Diffusion and spectra are not.

    :param run: from :func:`read_run`.
    :param values: the name of one of its properties, or your own series, (t,).
    :param times: of that series in ps, (t,), such as ``run.positions.times``; by default those of
        ``conserved``. Only the samples at the times of ``conserved`` count.
    :param atoms: their number, if no trajectory or checkpoint of the run tells it.
    :raises InputError: with the reason, if the bias cannot be told.
    """
    times, values = _series(run, values, times)
    clock, conserved = _conserved_in_kt(run)
    own, shared = _coinciding(times, clock)
    if len(own) < FEWEST_LAGS:
        raise InputError(
            f"the energies are too sparse: {len(own)} fall on the times of the series, and it "
            f"takes {FEWEST_LAGS}; run for longer, or write both at the same stride"
        )
    values, conserved = values[own], conserved[shared]
    if not np.isfinite(values).all():
        raise InputError("the series holds NaN or infinity")
    if not np.ptp(values) > 1e-12 * np.abs(values).max():
        raise InputError("the series never changes, so the run has seen only one of its values")
    _require_stationary(values, "series")
    atoms = atoms or run.atoms
    novelty = self_checks.novelty(run)
    novel = novelty is not None and np.mean(novelty[1] > NOVELTY_LIMIT) > limits.PROOF_NOVEL_SHARE
    return bias_of(values, conserved, 3 * atoms if atoms else np.inf, wary=bool(novel))


def _series(
    run: Run, values: str | ArrayLike, times: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(values, str):
        if values not in run.series:
            raise InputError(f"the run has {', '.join(run.series)}, but no {values}")
        times, values = run.series[values]
    times = run.series.get("conserved", run.series["time"])[0] if times is None else times
    try:
        times, values = np.asarray(times, dtype=float), np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the series and its times must be numbers ({error})") from error
    if values.ndim != 1 or values.shape != times.shape or not len(times):
        raise InputError(
            f"the series must have one number for each of its {times.size} times, got the shape "
            f"{values.shape}; give times, in ps"
        )
    if not (np.diff(times) > 0).all():
        raise InputError("the times of the series must rise")
    return times, values


def _conserved_in_kt(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return its times and its values less their drift, from when the run has settled."""
    kelvin = run.sampled_temperature()
    if "conserved" not in run.series:
        raise InputError(f"it needs {run.advice('conserved')}")
    times, conserved = run.series["conserved"]
    names = ["potential", "volume"] if run.cell_moves else ["potential"]
    watched = {name: run.series[name] for name in names if name in run.series}
    if not all(np.isfinite(each).all() for _, each in [(times, conserved), *watched.values()]):
        raise InputError("the run has blown up")
    if len(times) < FEWEST_LAGS:
        raise InputError(
            f"the energies are too sparse: there are {len(times)}, and it takes {FEWEST_LAGS}; "
            "run for longer, or write them more often"
        )
    if "potential" in watched and not np.ptp(watched["potential"][1]):
        raise InputError("the potential energy never changes, so it is not the true one")
    if (odd := self_checks.odd_share(run)) > _ODD_STEPS:
        raise InputError(f"{odd:.0%} of the steps failed, or were taken by the potential")
    start = max((clock[_settled(each)] for clock, each in watched.values()), default=times[0])
    for name, (clock, each) in watched.items():
        _require_stationary(each[clock >= start], name if name == "volume" else "potential energy")
    settled = times >= min(start, times[len(times) // 2])
    times, conserved = times[settled], conserved[settled]
    line = np.polynomial.Polynomial.fit(times, conserved - conserved[0], 1)
    return times, (conserved - conserved[0] - line(times)) / (KB * kelvin)


def _coinciding(times: np.ndarray, clock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices in each of the times that both have, as far as their digits show."""
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, clock)
    (shared,) = np.nonzero(np.abs(times[nearest] - clock) <= 1e-5 + 2e-8 * np.abs(clock))
    return nearest[shared], shared


def _settled(values: np.ndarray) -> int:
    """Return the first sample that is like the later half; a perfect crystal, say, is not."""
    late = values[len(values) // 2 :]
    return int(np.argmax(np.abs(values - late.mean()) <= _SETTLED * late.std()))


def _require_stationary(values: np.ndarray, name: str) -> None:
    """Look for a steady trend, and for a start that stands apart from the rest."""
    if len(values) < 2 * _BLOCKS:
        return
    means, order = block_means(values - values.mean(), _BLOCKS), np.arange(_BLOCKS)
    for shape in (order, order == 0):
        (slope, _), covariance = np.polyfit(shape.astype(float), means, 1, cov=True)
        if slope**2 > _TREND**2 * covariance[0, 0]:
            raise InputError(
                f"the run is not stationary, since its {name} is still changing; skip its start, "
                "or run for longer"
            )
