"""The paper's GeTe at its full size: how the energy of a glass of 432 atoms falls over 6 ns.

    python examples/gete_relaxation.py --calculator nep:nep89.txt

Two models are learned from a melt and a glass of 128 atoms: the default one, and an implicit one.
As in the paper, four states of the melt at 1000 K are each held at 400 K for 20 ps, and then
followed under a weak thermostat. From those same four glasses, the default model runs 4 × 6 ns, the
implicit one 4 × 0.25 ns, and velocity Verlet for as long as one core-hour of the potential allows.
"""

import argparse
import functools
import itertools
from dataclasses import replace
from pathlib import Path
from time import process_time

import numpy as np
from ase import Atoms
from ase.build import bulk
from matplotlib.figure import Figure
from record import record
from scipy.stats import sem
from study import (
    DRIFT,
    ERROR,
    FALLBACKS,
    Learned,
    in_parallel,
    learn,
    long_study_options,
    over_runs,
    print_recorded,
    steps_in,
)

from ipi_symplectic import (
    Drivers,
    Dynamics,
    Run,
    last_state,
    load_calculator,
    read_run,
    simulate,
    summarise,
)

NAME = "gete-relaxation"
LIQUID, GLASS = 1000.0, 400.0
QUENCHES = 4
#: The paper's step in fs.
VERLET = 4.0
#: In Å³ for each atom, as in ``gete.py``.
VOLUME = 6.17**3 / 8
#: In fs: the times of the melt between two quenches, of a quench, and of each for the small cell.
MELT_TIME, QUENCH_TIME, SMALL_TIME = 25_000.0, 20_000.0, 8000.0
#: Verlet steps take the large cell off its lattice, which no model has seen.
FIRST_STEPS = 500
#: In fs: the time between energies, and that for each audited step.
ENERGY_TIME, AUDIT_TIME = 1000.0, 25_000.0
#: In ps: the ends of the windows over which the energy is averaged.
EDGES = (0, 5, 10, 20, 40, 80, 160, 250, 500, 1000, 2000, 4000, 6000)
COLOURS = {"default": "#0072B2", "implicit": "#009E73", "Verlet": "k"}


def mixture(cells: int) -> Atoms:
    """Return Ge and Te at random on the 2·cells³ sites of a bcc cube, which melts at once."""
    atoms = bulk("Ge", "bcc", a=(2 * VOLUME) ** (1 / 3), cubic=True).repeat(cells)
    atoms.numbers[np.random.default_rng(0).permutation(len(atoms))[::2]] = 52
    return atoms


def hold(folder: Path, atoms: Atoms, dynamics: Dynamics, drivers: Drivers, kelvin: float) -> Atoms:
    """Return the state after a run under a strong thermostat."""
    strong = replace(dynamics, temperature=kelvin, thermostat_tau=10.0, energies=False)
    simulate(folder, atoms, strong, drivers)
    return last_state(folder)


def verlet(time: float) -> Dynamics:
    """Return a run of small steps that lasts this many fs."""
    return Dynamics(VERLET, steps_in(time, VERLET), "nvt", None, stride=25)


def models(arguments: argparse.Namespace) -> dict[str, Learned]:
    """Learn both models, from states that the potential has made by itself."""
    folder, drivers = arguments.dir, Drivers(None, arguments.calculator)
    melt = hold(folder / "small-melt", mixture(4), verlet(SMALL_TIME), drivers, LIQUID)
    glass = hold(folder / "small-glass", melt, verlet(SMALL_TIME), drivers, GLASS)
    kinds = {"default": (), "implicit": ("--kind", "implicit")}
    given = [melt, glass], arguments.calculator, f"{GLASS - 50:g},{LIQUID:g}"
    tasks = [
        functools.partial(learn, folder / f"{name}.safetensors", *given, *more)
        for name, more in kinds.items()
    ]
    return dict(zip(kinds, in_parallel(tasks, arguments.jobs), strict=True))


def glasses(folder: Path, model: Learned, calculator: str) -> list[Atoms]:
    """Return the quenched states."""
    first = verlet(FIRST_STEPS * VERLET)
    melt = hold(folder / "first", mixture(6), first, Drivers(None, calculator), LIQUID)
    drivers, found = Drivers(model.path, calculator), []
    for k in range(QUENCHES):
        melting, quench = (model.dynamics(time, seed=k + 1) for time in (MELT_TIME, QUENCH_TIME))
        melt = hold(folder / f"melt{k}", melt, melting, drivers, LIQUID)
        found.append(hold(folder / f"quench{k}", melt, quench, drivers, GLASS))
    return found


def call_seconds(folder: Path, states: list[Atoms], calculator: str) -> float:
    """Return the processor time of a call. It is measured once, since it sets a run's length."""
    path = folder / "call-seconds.txt"
    if not path.exists():
        potential, clock = load_calculator(calculator), []
        for atoms in 3 * states:
            potential.get_forces(atoms)
            clock.append(process_time())
        path.write_text(f"{np.median(np.diff(clock))}\n")
    return float(path.read_text())


def windows(runs: list[Run]) -> dict[tuple[int, int], np.ndarray]:
    """Return each run's mean potential energy in meV/atom, in the windows that the runs fill."""
    found = {}
    for start, stop in itertools.pairwise(EDGES):
        series = [(*run.series["potential"], run.atoms) for run in runs]
        if all(times[-1] > stop - 0.1 * (stop - start) for times, _, _ in series):
            means = [u[(start < t) & (t <= stop)].mean() / atoms for t, u, atoms in series]
            found[start, stop] = 1000 * np.array(means)
    return found


def order(atoms: Atoms) -> float:
    """Return the amplitude of the strongest reflection: 1 in a crystal, under 0.2 in a glass."""
    waves = np.array([n for n in itertools.product(range(-10, 11), repeat=3) if any(n)])
    phases = 2 * np.pi * atoms.get_scaled_positions() @ waves.T
    return float(np.abs(np.exp(1j * phases).mean(axis=0)).max())


def figures(runs: list[Run], default: list[Run]) -> dict[str, object]:
    """Return one method's figures. Differences are taken between runs from the same glass."""
    summaries = summarise({str(k): run for k, run in enumerate(runs)}, structure=False)
    tables = [summary.rows for summary in summaries.values()]
    rows: dict[str, object] = {"length of each run (ps)": tables[0]["time analysed (ps)"]}
    for label in (DRIFT, "temperature of Ge (K)", "temperature of Te (K)"):
        rows[label] = over_runs([table[label].value for table in tables])
    if "audits" in tables[0]:
        rows[ERROR] = over_runs([table[ERROR] for table in tables])
    if FALLBACKS in tables[0]:
        rows[FALLBACKS] = sum(table[FALLBACKS] for table in tables)
    own, others = windows(runs), windows(default)
    for (start, stop), means in own.items():
        rows[f"potential, {start} to {stop} ps (meV/atom)"] = over_runs(means)
    if len(late := list(own)[1:]) > 1:
        slopes = np.polyfit(np.log10(late).mean(axis=1), [own[window] for window in late], 1)[0]
        rows["change in a decade of time (meV/atom)"] = over_runs(slopes)
    if runs is not default and (shared := own.keys() & others.keys()):
        gaps = np.mean([own[window] - others[window] for window in shared], axis=0)
        rows["less the default model's, over all windows (meV/atom)"] = over_runs(gaps)
    return rows


def draw(runs: dict[str, list[Run]], path: Path) -> None:
    """Draw the mean of the four runs as the paper does, with two standard errors around it."""
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="time (ps)", ylabel="potential energy (eV/atom)")
    for name, own in runs.items():
        times = own[0].series["potential"][0]
        energies = np.array([run.series["potential"][1] / run.atoms for run in own])
        grid = np.geomspace(min(2.0, times[-1] / 2), times[-1], 200)
        # The paper's Gaussian of 2 ps, widened at late times, where our energies are far sparser.
        widths = np.maximum(2.0, 0.05 * grid)[:, None]
        weights = np.exp(-0.5 * ((grid[:, None] - times) / widths) ** 2)
        curves = energies @ weights.T / weights.sum(axis=1)
        mean, band = curves.mean(axis=0), 2 * sem(curves)
        axes.plot(grid, mean, color=COLOURS[name], label=name)
        axes.fill_between(grid, mean - band, mean + band, color=COLOURS[name], alpha=0.15, lw=0)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def study(arguments: argparse.Namespace) -> None:
    """Learn, quench, run, record and draw."""
    folder, calculator, learned = arguments.dir, arguments.calculator, models(arguments)
    starts = glasses(folder, learned["default"], calculator)
    steps = 3600 * arguments.verlet_hours / call_seconds(folder, starts, calculator) / QUENCHES
    plans = {}
    for name, length in (("default", arguments.ps), ("implicit", arguments.implicit_ps)):
        model = learned[name]
        energies = model.stride(ENERGY_TIME)
        dynamics = model.dynamics(1000 * length, AUDIT_TIME, energy_stride=energies)
        plans[name] = dynamics, Drivers(model.path, calculator, threads=1)
    plans["Verlet"] = verlet(steps * VERLET), Drivers(None, calculator, threads=1)
    weak = {"temperature": GLASS, "thermostat_tau": 1000.0}
    tasks = [
        functools.partial(
            simulate, folder / f"{name}{k}", start, replace(dynamics, seed=k + 1, **weak), drivers
        )
        for name, (dynamics, drivers) in plans.items()
        for k, start in enumerate(starts)
    ]
    seconds = [timing.wall_time for timing in in_parallel(tasks, arguments.jobs)]
    runs = {name: [read_run(folder / f"{name}{k}") for k in range(QUENCHES)] for name in plans}
    for name, own in zip(plans, np.reshape(seconds, (-1, QUENCHES)), strict=True):
        rows = learned[name].account() if name in learned else {"step (fs)": VERLET}
        rows["wall time of the runs (minutes)"] = own.sum() / 60
        ends = [last_state(folder / f"{name}{k}") for k in range(QUENCHES)]
        for when, states in (("start", starts), ("end", ends)):
            rows[f"order at the {when}"] = over_runs([order(atoms) for atoms in states])
        record(NAME, name, rows | figures(runs[name], runs["default"]))
    draw(runs, folder / "gete-relaxation.png")
    print(f"Drew {folder / 'gete-relaxation.png'}")


def main() -> None:
    """Run the study, and print what it has recorded."""
    parser = long_study_options(__doc__, NAME, 6000.0)
    parser.add_argument("--implicit-ps", type=float, default=250.0, help="of each of its runs")
    parser.add_argument("--verlet-hours", type=float, default=1.0, help="of all its runs together")
    arguments = parser.parse_args()
    if not arguments.table:
        study(arguments)
    print_recorded(NAME)


if __name__ == "__main__":
    main()
