"""One figure for one run or several."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ipi_symplectic.analysis import self_checks
from ipi_symplectic.analysis.report import Summary
from ipi_symplectic.analysis.statistics import block_means
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT

#: A curve's part of the legend, its x and y, and the error of y or ``None``.
Curve = tuple[str, np.ndarray, np.ndarray, np.ndarray | None]

#: Okabe and Ito's, which readers with any kind of colour vision can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LINES = ("-", "--", ":", "-.")
#: Noisy series are averaged down to at most this many points.
_POINTS = 100


def _averaged(name: str, times: np.ndarray, values: np.ndarray) -> Curve:
    return name, block_means(times, _POINTS), block_means(values, _POINTS), None


def _conserved(summary: Summary) -> list[Curve]:
    columns = summary.run.columns
    if "conserved" not in columns or not summary.atoms:
        return []
    change = columns["conserved"] - columns["conserved"][0]
    return [("", columns["time"], 1000 * change / summary.atoms, None)]


def _potential(summary: Summary) -> list[Curve]:
    if "potential" not in summary.run.series or not summary.atoms:
        return []
    times, energies = summary.run.series["potential"]
    return [_averaged("", times, energies / summary.atoms)]


def _temperature(summary: Summary) -> list[Curve]:
    series = summary.run.temperatures()
    by_species = {name: pair for name, pair in series.items() if name != "all"}
    if not by_species:
        return [_averaged("", *pair) for pair in series.values()]
    return [_averaged(name, *pair) for name, pair in by_species.items()]


def _evaluations(summary: Summary) -> list[Curve]:
    times, counts = summary.run.series.get("symplectic_iterations", np.zeros((2, 0)))
    return [_averaged("", times[1:], counts[1:])] if len(times) > 1 else []


def _audits(summary: Summary) -> list[Curve]:
    audits = self_checks.audits(summary.run)
    return [] if audits is None else [("", audits.times, 100 * audits.errors, None)]


def _novelty(summary: Summary) -> list[Curve]:
    series = self_checks.novelty(summary.run)
    return [] if series is None else [_averaged("", *series)]


def _fallbacks(summary: Summary) -> list[Curve]:
    if not self_checks.fallbacks(summary.run):
        return []
    return [("", *summary.run.series["symplectic_fallbacks"], None)]


def _limits(panel: str, summaries: Iterable[Summary]) -> set[float]:
    """Return the values above which the runs warned."""
    if panel == "audits":
        return {100 * a.limit for summary in summaries if (a := self_checks.audits(summary.run))}
    return {NOVELTY_LIMIT} if panel == "novelty" else set()


def _pairs(summary: Summary) -> list[Curve]:
    return [(name, g.distances, g.values, g.errors) for name, g in summary.pairs.items()]


def _displacements(summary: Summary) -> list[Curve]:
    return [(name, d.lags, d.values, d.errors) for name, d in summary.displacements.items()]


PANELS: dict[str, tuple[Callable[[Summary], list[Curve]], str, str]] = {
    "conserved": (_conserved, "time (ps)", "change of conserved quantity (meV/atom)"),
    "potential": (_potential, "time (ps)", "potential energy (eV/atom)"),
    "temperature": (_temperature, "time (ps)", "temperature (K)"),
    "evaluations": (_evaluations, "time (ps)", "S³ evaluations per step"),
    "audits": (_audits, "time (ps)", "audited error in Δp (%)"),
    "novelty": (_novelty, "time (ps)", "novelty"),
    "fallbacks": (_fallbacks, "time (ps)", "steps taken by the potential"),
    "pairs": (_pairs, "r (Å)", "g(r)"),
    "displacements": (_displacements, "lag (ps)", "mean squared displacement (Å²)"),
}


# Labels are the user's, and may hold $ or anything else that TeX would read.
@matplotlib.rc_context(
    {"text.parse_math": False, "text.usetex": False, "axes.formatter.use_mathtext": False}
)
def draw(summaries: Mapping[str, Summary], path: Path, panels: Sequence[str] = (*PANELS,)) -> None:
    """Draw the panels for which there are data, in the format of the file's ending."""
    curves = {
        panel: {name: PANELS[panel][0](summary) for name, summary in summaries.items()}
        for panel in panels
    }
    curves = {panel: runs for panel, runs in curves.items() if any(runs.values())}
    if not curves:
        raise InputError("there is nothing to draw; write conserved or temperature, or positions")
    rows = -(-len(curves) // 3)
    across = -(-len(curves) // rows)
    figure = Figure(figsize=(4.6 * across, 3.6 * rows), layout="constrained")
    formats = FigureCanvasAgg(figure).get_supported_filetypes()
    if path.suffix[1:].lower() not in formats:
        raise InputError(f"the figure's name must end in .png, .pdf or .svg, got {path}")
    for place, (panel, runs) in enumerate(curves.items(), start=1):
        axes = figure.add_subplot(rows, across, place)
        axes.set(xlabel=PANELS[panel][1], ylabel=PANELS[panel][2])
        axes.locator_params(axis="x", nbins=6)
        _plot(axes, runs, "." if panel == "audits" else "")
        for limit in _limits(panel, summaries.values()):
            axes.axhline(limit, color="grey", linestyle=":")
            where = axes.get_yaxis_transform()
            axes.text(0.02, limit, "warning limit", transform=where, va="bottom", color="grey")
        if panel in ("evaluations", "audits", "novelty"):
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        if panel == "pairs":
            _cut_off_bonds(axes, [curve for group in runs.values() for curve in group])
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=130)


def _plot(axes: Any, runs: dict[str, list[Curve]], marker: str) -> None:
    """Colours tell the runs apart; where there are several species, they do and lines the runs."""
    parts = list(dict.fromkeys(curve[0] for group in runs.values() for curve in group))
    legend: dict[str, Any] = {}
    for k, (name, group) in enumerate(runs.items()):
        for part, x, y, error in group:
            colour = _COLOURS[(parts.index(part) if len(parts) > 1 else k) % len(_COLOURS)]
            line = _LINES[k % len(_LINES)] if len(parts) > 1 else "-"
            label = ", ".join(filter(None, [part, name if len(runs) > 1 else ""]))
            (drawn,) = axes.plot(x, y, marker + line, color=colour, linewidth=1.2)
            legend |= {label: drawn} if label else {}
            if error is not None:
                axes.fill_between(x, y - error, y + error, color=colour, alpha=0.2, linewidth=0)
    if legend:
        # Set afterwards, since matplotlib drops a label that begins with an underscore.
        box = axes.legend(legend.values(), ["-"] * len(legend), frameon=False, fontsize="small")
        for text, label in zip(box.get_texts(), legend, strict=True):
            text.set_text(label)


def _cut_off_bonds(axes: Any, curves: list[Curve]) -> None:
    """The peaks inside a molecule are so high that they would flatten all the rest."""
    highest = max(y[x > 2.0].max() for _, x, y, _ in curves)
    axes.set_ylim(0, 1.15 * highest or None)
