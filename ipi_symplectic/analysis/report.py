"""The figures by which a run is judged, as a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ipi_symplectic.analysis import diffusion, self_checks
from ipi_symplectic.analysis.bias import mean_bias
from ipi_symplectic.analysis.distribution import PairDistribution, radial_distributions
from ipi_symplectic.analysis.statistics import Estimate, drift, time_average
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.run import Frames, Run

DRIFT = "drift (meV/atom/ps)"
EVALUATIONS = "S³ evaluations per step"
FAILURES = "failed solves"
#: The end of the label of the row under a mean.
BIAS = ": bias"
#: In Å: no sound run carries an atom, or stretches a cell, this far.
_FARTHEST = 1e6


@dataclass(eq=False)
class Summary:
    """What was measured in one run.

    :param rows: the table's entries, by their label with its unit.
    :param notes: what could not be measured, and why.
    :param untold: the labels of the means whose bias cannot be told, by the reason.
    """

    run: Run
    atoms: int | None
    rows: dict[str, Estimate | float] = field(default_factory=dict)
    pairs: dict[str, PairDistribution] = field(default_factory=dict)
    displacements: dict[str, diffusion.Displacement] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    untold: dict[str, list[str]] = field(default_factory=dict)


def energy_drift(run: Run, atoms: int | None = None) -> Estimate:
    """Return the slope of the conserved quantity in meV/atom/ps.

    :param atoms: their number, if no trajectory or checkpoint of the run tells it.
    """
    atoms = atoms or run.atoms
    if "conserved" not in run.columns:
        raise InputError(f"the drift needs {run.advice('conserved')}")
    if atoms is None:
        raise InputError("the drift needs the number of atoms; give --atoms")
    return drift(run.columns["time"], run.columns["conserved"]).scaled(1000 / atoms)


def summarise(
    runs: Mapping[str, Run], atoms: int | None = None, structure: bool = True
) -> dict[str, Summary]:
    """Measure all that the runs' outputs allow, by name. Diffusion is fitted at the same lags.

    :param structure: whether to measure g(r) and diffusion too.
    """
    summaries = {name: Summary(run, run.atoms or atoms) for name, run in runs.items()}
    for summary in summaries.values():
        _add_properties(summary)
        _add_self_checks(summary)
    if structure:
        even = {
            name: diffusion.evenly_spaced(run.positions)
            for name, run in runs.items()
            if run.positions
        }
        long = [each for each in even.values() if len(each.times) >= diffusion.FEWEST_FRAMES]
        lag = min(map(diffusion.default_lag, long), default=None)
        for name, summary in summaries.items():
            if _add_pairs(summary):
                _add_diffusion(summary, even[name], lag)
    for summary in summaries.values():
        _note_untold(summary)
    return summaries


def format_table(columns: Mapping[str, Mapping[str, object]]) -> str:
    """Lay out the rows of several runs side by side, under the runs' names."""
    every = dict.fromkeys(label for rows in columns.values() for label in rows)
    # A bias stands under its mean, also if only a later run has it.
    places = {label: place for place, label in enumerate(every)}
    labels = sorted(every, key=lambda label: places.get(label.removesuffix(BIAS), places[label]))
    lines = [["", *columns]]
    lines += [[label, *(_text(rows.get(label)) for rows in columns.values())] for label in labels]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("   ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _text(entry: object) -> str:
    return "-" if entry is None else f"{entry:.4g}" if isinstance(entry, float) else str(entry)


def _add_properties(summary: Summary) -> None:
    run, rows = summary.run, summary.rows
    columns = {name: values for name, (_, values) in run.series.items()}
    rows["time analysed (ps)"] = float(np.ptp(columns["time"]))
    try:
        rows[DRIFT] = energy_drift(run, summary.atoms)
    except InputError as error:
        summary.notes.append(str(error))
    temperatures = run.temperatures()
    for name, series in temperatures.items():
        label = "temperature (K)" if name == "all" else f"temperature of {name} (K)"
        _add_mean(summary, label, *series)
    if set(temperatures) <= {"all"} and run.positions and len(run.positions.species) > 1:
        summary.notes.append(
            f"temperatures by species need temperature({run.positions.species[0]}) and the like "
            "among the <properties>, or a trajectory of momenta"
        )
    if summary.atoms and "potential" in columns:
        _add_mean(summary, "potential (eV/atom)", *run.series["potential"], 1 / summary.atoms)
    if summary.atoms and run.cell_moves:
        _add_mean(summary, "volume (Å³/atom)", *run.series["volume"], 1 / summary.atoms)
    if (pressure := "pressure_md" if run.beads == 1 else "pressure_cv") in columns:
        _add_mean(summary, "pressure (GPa)", *run.series[pressure])
    _add_quantum_kinetic_energies(summary)
    if "symplectic_iterations" in columns:
        # The line of step 0 comes before any solve.
        times, counts = run.series["symplectic_iterations"]
        if (times > 0).any():
            rows[EVALUATIONS] = float(counts[times > 0].mean())
    if (failures := self_checks.count(run, "failures")) is not None:
        rows[FAILURES] = failures


def _add_quantum_kinetic_energies(summary: Summary) -> None:
    run = summary.run
    for name, series in run.series.items() if run.beads > 1 else ():
        if match := re.fullmatch(r"kinetic_cv(?:\((?:atom=)?([A-Za-z]\w*)\))?", name):
            label, count = f"kinetic energy of {match[1]}", run.labels.get(match[1])
            if match[1] is None:
                label, count = "kinetic energy", summary.atoms
            if count:
                _add_mean(summary, f"{label} (meV/atom)", *series, 1000 / count)


def _add_mean(
    summary: Summary, label: str, times: np.ndarray, values: np.ndarray, unit: float = 1.0
) -> None:
    summary.rows[label] = time_average(times, values).scaled(unit)
    _add_bias(summary, label, times, unit * values)


def _add_bias(summary: Summary, label: str, times: np.ndarray, values: np.ndarray) -> None:
    try:
        summary.rows[label + BIAS] = mean_bias(summary.run, values, times, summary.atoms)
    except InputError as error:
        summary.untold.setdefault(str(error), []).append(label)


def _note_untold(summary: Summary) -> None:
    some = len(summary.untold) > 1 or any(label.endswith(BIAS) for label in summary.rows)
    for reason, labels in summary.untold.items():
        which = f" for {', '.join(labels)}" if some else ""
        summary.notes.append(f"no bias is given{which}: {reason}")


def _add_self_checks(summary: Summary) -> None:
    run, rows = summary.run, summary.rows
    if (fallbacks := self_checks.fallbacks(run)) is not None:
        rows["steps taken by the potential"] = fallbacks
    if (audits := self_checks.audits(run)) is not None:
        rows["audits"] = audits.count
        rows["audited error in Δp: mean (%)"] = 100 * float(audits.errors.mean())
        rows["audited error in Δp: worst (%)"] = 100 * float(audits.errors.max())
    elif run.counts.get("audits"):
        rows["audits"] = int(run.counts["audits"])
        rows["audited error in Δp: worst (%)"] = 100 * run.counts.get("worst_error", 0.0)
    if (novelty := self_checks.novelty(run)) is not None:
        rows["novelty: mean"] = time_average(*novelty)
        rows["novelty: highest"] = float(novelty[1].max())


def _add_pairs(summary: Summary) -> bool:
    """Add g(r), and say whether the positions could be used."""
    trajectory = summary.run.positions
    if trajectory is None:
        summary.notes.append(f"g(r) and diffusion need {summary.run.advice('positions')}")
        return False
    if not all(
        (np.abs(values) < _FARTHEST).all() for values in (trajectory.vectors, trajectory.cells)
    ):
        summary.notes.append("g(r) and diffusion are left out, since the positions have blown up")
        return False
    if summary.run.has_only_centroids:
        summary.notes.append("g(r) needs the positions of a bead, since the centroids' is sharper")
        return True
    summary.pairs = radial_distributions(trajectory)
    for name, distribution in summary.pairs.items():
        distance, height = distribution.peak()
        summary.rows[f"g(r) of {name}: highest peak"] = height
        _add_bias(summary, f"g(r) of {name}: highest peak", *distribution.peak_series)
        summary.rows[f"g(r) of {name}: its distance (Å)"] = distance
    return True


def _add_diffusion(summary: Summary, trajectory: Frames, lag: float | None) -> None:
    try:
        summary.displacements = diffusion.mean_squared_displacements(trajectory, lag)
    except InputError as error:
        summary.notes.append(str(error))
        return
    if trajectory is not summary.run.positions:
        summary.notes.append(
            "the time between frames changes, so displacements are from the evenly spaced ones "
            f"between {trajectory.times[0]:g} and {trajectory.times[-1]:g} ps"
        )
    for symbol, displacement in summary.displacements.items():
        if displacement.levelled:
            summary.notes.append(
                f"the mean squared displacement of {symbol} levels off, so this run gives no "
                "diffusion coefficient for it"
            )
        elif displacement.ballistic:
            summary.notes.append(
                f"{symbol} is still in free flight at these lags, so it has no diffusion "
                "coefficient yet; run for longer"
            )
        else:
            summary.rows[f"diffusion of {symbol} (Å²/ps)"] = displacement.diffusion
