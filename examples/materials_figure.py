"""The figure of ``materials.py``: mean energies, g(r) and vibrational spectra."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.signal import welch
from study import POTENTIAL, POTENTIAL_BIAS

from ipi_symplectic import Summary

STYLES = {"Verlet": ("k", "o"), "symplectic": ("#0072B2", "D")}
LIGHT_SPEED = 0.0299792458  # cm/ps
#: Long steps in a segment of a spectrum. All runs get segments of that duration, and so the same
#: resolution.
SEGMENT = 48


def spectrum(summary: Summary, long_step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return wavenumbers in 1/cm, and the density of the kinetic energy over them.

    :param long_step: in ps.
    """
    momenta = summary.run.momenta
    interval = np.diff(momenta.times).mean()
    size = min(round(SEGMENT * long_step / interval), len(momenta.times))
    window = np.hanning(size + 2)[1:-1]
    frequencies, power = welch(
        momenta.vectors, 1 / interval, window, nfft=4 * size, detrend=False, axis=0
    )
    wavenumbers, power = frequencies / LIGHT_SPEED, power.sum(axis=2) @ (1 / momenta.masses)
    return wavenumbers, power / (power.sum() * wavenumbers[1])


def draw_curves(runs: dict[str, Summary], pairs: Axes, spectra: Axes) -> None:
    """Draw g(r) and the spectrum of the symplectic run over those of Verlet."""
    long_step = np.diff(runs["symplectic-spectrum"].run.momenta.times).mean()
    exact = runs["Verlet"].pairs
    nearest = sorted(exact, key=lambda pair: exact[pair].peak()[0])[:3]
    for method, line in (("Verlet", "-"), ("symplectic", "--")):
        style = {"color": STYLES[method][0], "linestyle": line, "linewidth": 1}
        for curve in (runs[method].pairs[pair] for pair in nearest):
            pairs.plot(curve.distances, curve.values, **style)
        spectra.plot(*spectrum(runs[f"{method}-spectrum"], long_step), label=method, **style)
    pairs.set(xlabel="r (Å)", xlim=(1.2, 6), ylim=(0, 1.1 * highest_beyond(pairs, 1.2)))
    spectra.set(xlabel="wavenumber (1/cm)", yticks=[], xlim=(0, 0.4 / long_step / LIGHT_SPEED))


def highest_beyond(axes: Axes, distance: float) -> float:
    """Return the top of the curves past a distance in Å, which leaves out bonds to hydrogen."""
    return max(line.get_ydata()[line.get_xdata() > distance].max() for line in axes.lines)


def draw(results: dict[str, dict[str, Summary]], path: Path) -> None:
    """Draw one column for each material."""
    figure = Figure(figsize=(max(6, 2.6 * len(results)), 7.5), layout="constrained")
    grid = figure.subplots(3, len(results), squeeze=False)
    for (name, runs), (energy, pairs, spectra) in zip(results.items(), grid.T, strict=True):
        zero = runs["Verlet"].rows[POTENTIAL].value
        for k, (method, (colour, marker)) in enumerate(STYLES.items()):
            if method not in runs:
                energy.annotate("no run", (k, 0), ha="center", color=colour)
                continue
            mean = runs[method].rows[POTENTIAL].scaled(1000)
            energy.errorbar(k, mean.value - 1000 * zero, mean.error, color=colour, marker=marker)
            if bias := runs[method].rows.get(POTENTIAL_BIAS):
                style = {"color": colour, "marker": marker, "markerfacecolor": "white"}
                energy.errorbar(k + 0.25, 1000 * bias.value, 1000 * bias.error, **style)
        energy.axhspan(-1, 1, color="0.92", zorder=0)
        energy.set(title=name, xticks=range(2), xticklabels=STYLES, xlim=(-0.5, 1.75))
        if {"symplectic", "symplectic-spectrum"} <= set(runs):
            draw_curves(runs, pairs, spectra)
    energies = "potential less Verlet's; open:\nestimated bias (meV/atom)"
    labels = (energies, "g(r), up to three pairs", "spectrum")
    for axes, label in zip(grid[:, 0], labels, strict=True):
        axes.set_ylabel(label)
    grid[2, 0].legend()
    figure.savefig(path, dpi=90)
