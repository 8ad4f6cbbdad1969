"""The figures by which a run is judged, as a table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ipi_symplectic.analysis import diffusion
from ipi_symplectic.analysis.distribution import PairDistribution, radial_distributions
from ipi_symplectic.analysis.statistics import Estimate, block_average, drift
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.outputs import Run

DRIFT = "drift (meV/atom/ps)"
EVALUATIONS = "S³ evaluations a step"
FAILURES = "failed solves"


@dataclass(eq=False)
class Summary:
    """What was measured in one run.

    :param rows: the table's entries, by their label with its unit.
    :param notes: what could not be measured, and why.
    """

    run: Run
    atoms: int | None
    rows: dict[str, Estimate | float] = field(default_factory=dict)
    pairs: dict[str, PairDistribution] = field(default_factory=dict)
    displacements: dict[str, diffusion.Displacement] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def energy_drift(run: Run, atoms: int | None = None) -> Estimate:
    """Return the slope of the conserved quantity in meV/atom/ps.

    :param atoms: their number, if no trajectory or checkpoint of the run tells it.
    """
    atoms = atoms or run.atoms
    if "conserved" not in run.columns:
        raise InputError("the drift needs conserved among the <properties>")
    if atoms is None:
        raise InputError("the drift needs the number of atoms; give --atoms")
    return drift(run.columns["time"], run.columns["conserved"]).scaled(1000 / atoms)


def summarise(runs: Mapping[str, Run], atoms: int | None = None) -> dict[str, Summary]:
    """Measure all that the runs' outputs allow, by name. Diffusion is fitted at the same lags."""
    lags = [
        diffusion.default_lag(run.positions)
        for run in runs.values()
        if run.positions is not None and len(run.positions.times) >= diffusion.FEWEST_FRAMES
    ]
    summaries = {name: Summary(run, run.atoms or atoms) for name, run in runs.items()}
    for summary in summaries.values():
        _add_properties(summary)
        _add_structure(summary, min(lags, default=None))
    return summaries


def format_table(columns: Mapping[str, Mapping[str, object]]) -> str:
    """Lay out the rows of several runs side by side, under the runs' names."""
    labels = dict.fromkeys(label for rows in columns.values() for label in rows)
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
    for name, (_, values) in temperatures.items():
        label = "temperature (K)" if name == "all" else f"temperature of {name} (K)"
        rows[label] = block_average(values)
    if set(temperatures) <= {"all"} and run.positions and len(run.positions.species) > 1:
        summary.notes.append(
            f"temperatures by species need temperature({run.positions.species[0]}) and the like "
            "among the <properties>, or a trajectory of momenta"
        )
    if summary.atoms and "potential" in columns:
        rows["potential (eV/atom)"] = block_average(columns["potential"] / summary.atoms)
    if summary.atoms and np.ptp(columns.get("volume", 0.0)) > 0:
        rows["volume (Å³/atom)"] = block_average(columns["volume"] / summary.atoms)
    if "symplectic_iterations" in columns:
        # The line of step 0 comes before any solve.
        times, counts = run.series["symplectic_iterations"]
        if (times > 0).any():
            rows[EVALUATIONS] = float(counts[times > 0].mean())
    if "symplectic_failures" in columns:
        rows[FAILURES] = int(columns["symplectic_failures"][-1])


def _add_structure(summary: Summary, lag: float | None) -> None:
    trajectory = summary.run.positions
    if trajectory is None:
        summary.notes.append(
            "g(r) and diffusion need a trajectory of positions, in xyz or ase format"
        )
        return
    if not np.isfinite(trajectory.vectors).all():
        summary.notes.append("g(r) and diffusion are left out, since the positions hold NaN")
        return
    summary.pairs = radial_distributions(trajectory)
    for name, distribution in summary.pairs.items():
        distance, height = distribution.peak()
        summary.rows[f"g(r) of {name}: highest peak"] = height
        summary.rows[f"g(r) of {name}: its distance (Å)"] = distance
    try:
        summary.displacements = diffusion.mean_squared_displacements(trajectory, lag)
    except InputError as error:
        summary.notes.append(str(error))
    for symbol, displacement in summary.displacements.items():
        summary.rows[f"diffusion of {symbol} (Å²/ps)"] = displacement.diffusion
        if displacement.ballistic:
            summary.notes.append(
                f"{symbol} is still in free flight at these lags, so its diffusion coefficient "
                "means nothing; run for longer"
            )
