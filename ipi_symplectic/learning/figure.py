"""The figure of a proof: one row for each state."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.learning.comparison import Comparison
from ipi_symplectic.learning.state import Trial
from ipi_symplectic.learning.trial import TrialRuns

_AXES = {
    "g(r)": ("r (Å)", "g(r) around each element"),
    "spectrum": ("wavenumber (1/cm)", "share of the kinetic energy"),
}
_MOST_CURVES = 6


def draw(trials: Sequence[tuple[Trial, TrialRuns]], path: Path) -> None:
    """Draw the true energy along the runs, and each comparison with the potential."""
    figure = Figure(figsize=(14, 3.3 * len(trials)), layout="constrained")
    rows = figure.subplots(len(trials), 4, squeeze=False)
    for (trial, runs), row in zip(trials, rows, strict=True):
        _draw_energies(trial, runs, row[0])
        for axes in row[1 + len(runs.comparisons) :]:
            axes.set_axis_off()
        for comparison, axes in zip(runs.comparisons, row[1:], strict=False):
            if comparison.name in _AXES:
                _draw_curves(comparison, axes)
            else:
                _draw_temperatures(comparison, runs.comparisons[-1].names, axes)
    with replacing(path) as temporary:
        figure.savefig(temporary, format="png", dpi=110)


def _draw_energies(trial: Trial, runs: TrialRuns, axes: Any) -> None:
    for energies in runs.energies:
        if (known := np.isfinite(energies)).any():
            axes.plot(runs.times[known], energies[known] - energies[known][:8].mean(), linewidth=1)
    if len(times := runs.times):
        axes.fill_between(
            times, -runs.limit * times, runs.limit * times, color="0.9", label="limit"
        )
        axes.legend(title=f"drift {trial.drift} meV/atom/ps")
    axes.set(title=trial.structure[-36:], xlabel="time (ps)", ylabel="true energy (meV/atom)")


def _draw_temperatures(comparison: Comparison, species: list[str], axes: Any) -> None:
    axes.plot(comparison.x, comparison.model[0], "ko", label="model")
    axes.plot(comparison.x, comparison.reference[0], "kx", label="potential, a short run")
    axes.axhline(1, color="0.8", zorder=0)
    span = max(0.1, 1.2 * np.abs(comparison.reference - 1).max())
    axes.set(xticks=comparison.x, xticklabels=species, ylim=(1 - span, 1 + span))
    axes.set(xlim=(-0.5, len(species) - 0.5), ylabel="temperature over that of all atoms")
    axes.legend()


def _draw_curves(comparison: Comparison, axes: Any) -> None:
    for k, name in enumerate(comparison.names[:_MOST_CURVES]):
        axes.plot(comparison.x, comparison.model[k], color=f"C{k}", label=name)
        axes.plot(comparison.x, comparison.reference[k], "--", color=f"C{k}", linewidth=1)
    axes.set(xlabel=_AXES[comparison.name][0], ylabel=_AXES[comparison.name][1])
    axes.legend(title="dashed: potential")
