"""The paper's GeTe at its full size: how the energy of a glass of 432 atoms falls.

    python examples/gete_relaxation.py --calculator nep:nep89.txt

Each seed learns a model from a melt and a glass of 128 atoms, with no option but the temperatures.
As in the paper, four states of the melt at 1000 K are each held at 400 K for 20 ps, and then
followed under a weak thermostat. Every model and velocity Verlet start from those same glasses.
A run that meets states which its model lacks, such as the crystal, mends that model.
"""

import argparse
import functools
import itertools
from dataclasses import replace
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from matplotlib.figure import Figure
from record import record
from scipy.stats import sem
from study import (
    DRIFT,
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
    read_run,
    simulate,
    summarise,
)

NAME = "gete-relaxation"
LIQUID, GLASS = 1000.0, 400.0
QUENCHES = 4
WORST_AUDIT = "audited error in Δp: worst (%)"
#: The paper's step in fs.
VERLET = 4.0
#: In Å³ for each atom, as in ``gete.py``.
VOLUME = 6.17**3 / 8
#: In fs: the times of the melt between two quenches, of a quench, and of each for the small cell.
MELT_TIME, QUENCH_TIME, SMALL_TIME = 25_000.0, 20_000.0, 8000.0
#: Verlet steps take the large cell off its lattice, which no model has seen.
FIRST_STEPS = 500
#: In fs: the time between energies, and between frames.
ENERGY_TIME, FRAME_TIME = 1000.0, 10_000.0
#: In ps: the ends of the windows over which the energy and the order are averaged.
EDGES = (0, 5, 10, 20, 40, 80, 160, 250, 500, 1000, 2000, 4000, 6000)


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
    """Learn each seed's, from states that the potential has made by itself."""
    folder, drivers = arguments.dir, Drivers(None, arguments.calculator)
    melt = hold(folder / "small-melt", mixture(4), verlet(SMALL_TIME), drivers, LIQUID)
    glass = hold(folder / "small-glass", melt, verlet(SMALL_TIME), drivers, GLASS)
    given = [melt, glass], arguments.calculator, f"{GLASS - 50:g},{LIQUID:g}"
    tasks = {
        f"seed {n}": functools.partial(
            learn, folder / f"seed{n}.safetensors", *given, f"--seed={n}"
        )
        for n in arguments.seeds
    }
    return dict(zip(tasks, in_parallel(list(tasks.values()), arguments.jobs), strict=True))


def glasses(folder: Path, model: Learned, calculator: str) -> list[Atoms]:
    """Return the quenched states, which are made once."""
    if (path := folder / "glasses.traj").exists():
        return ase.io.read(path, ":")
    first = verlet(FIRST_STEPS * VERLET)
    melt = hold(folder / "first", mixture(6), first, Drivers(None, calculator), LIQUID)
    drivers, found = Drivers(model.path, calculator), []
    for k in range(QUENCHES):
        melting, quench = (model.dynamics(time, seed=k + 1) for time in (MELT_TIME, QUENCH_TIME))
        melt = hold(folder / f"melt{k}", melt, melting, drivers, LIQUID)
        found.append(hold(folder / f"quench{k}", melt, quench, drivers, GLASS))
    ase.io.write(path, found)
    return found


def windows(series: list[tuple[np.ndarray, np.ndarray]]) -> dict[str, np.ndarray]:
    """Return each run's mean in the windows that all fill, given its times in ps and its values."""
    found = {}
    for start, stop in itertools.pairwise(EDGES):
        inside = [values[(start < times) & (times <= stop)] for times, values in series]
        if all(len(own) for own in inside) and min(t[-1] for t, _ in series) > 0.93 * stop:
            found[f"{start} to {stop} ps"] = np.array([own.mean() for own in inside])
    return found


def order(atoms: Atoms) -> float:
    """Return the amplitude of the strongest reflection: 1 in a crystal, under 0.2 in a glass."""
    waves = np.array([n for n in itertools.product(range(-10, 11), repeat=3) if any(n)])
    phases = 2 * np.pi * atoms.get_scaled_positions() @ waves.T
    return float(np.abs(np.exp(1j * phases).mean(axis=0)).max())


def orders(run: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of a run's frames in ps, and their order."""
    frames = run.positions
    states = zip(frames.vectors, frames.cells, strict=True)
    return frames.times, np.array([order(Atoms(frames.numbers, q, cell=h)) for q, h in states])


def figures(runs: list[Run]) -> dict[str, object]:
    """Return one method's figures, each with the error from the scatter of its runs."""
    summaries = summarise({str(k): run for k, run in enumerate(runs)}, structure=False)
    tables = [summary.rows for summary in summaries.values()]
    rows: dict[str, object] = {"length of each run (ps)": tables[0]["time analysed (ps)"]}
    for label in (DRIFT, "temperature of Ge (K)", "temperature of Te (K)"):
        rows[label] = over_runs([table[label].value for table in tables])
    if "audits" in tables[0]:
        rows[WORST_AUDIT] = max(table[WORST_AUDIT] for table in tables)
        rows["mends"] = sum(len(run.mends) for run in runs)
    for window, means in windows([run.series["potential"] for run in runs]).items():
        rows[f"potential, {window} (meV/atom)"] = over_runs(1000 * means / runs[0].atoms)
    for window, means in windows([orders(run) for run in runs]).items():
        rows[f"order, {window}"] = over_runs(means)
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
        (line,) = axes.plot(grid, mean, color="k" if name == "Verlet" else None, label=name)
        axes.fill_between(grid, mean - band, mean + band, color=line.get_color(), alpha=0.15, lw=0)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def study(arguments: argparse.Namespace) -> None:
    """Learn, quench, run, record and draw."""
    folder, calculator, learned = arguments.dir, arguments.calculator, models(arguments)
    starts, plans = glasses(folder, next(iter(learned.values())), calculator), {}
    for name, model in learned.items():
        strides = {
            "energy_stride": model.stride(ENERGY_TIME),
            "trajectory_stride": model.stride(FRAME_TIME),
        }
        dynamics = model.dynamics(1000 * arguments.ps, **strides)
        dynamics = replace(dynamics, symplectic={**dynamics.symplectic, "on_failure": "mend"})
        plans[name] = dynamics, Drivers(model.path, calculator, threads=1)
    if arguments.verlet_ps:
        dynamics = replace(
            verlet(1000 * arguments.verlet_ps), trajectory_stride=steps_in(FRAME_TIME, VERLET)
        )
        plans["Verlet"] = dynamics, Drivers(None, calculator, threads=1)
    places = {
        name: [folder / name.replace(" ", "") / str(k) for k in range(QUENCHES)] for name in plans
    }
    weak = {"temperature": GLASS, "thermostat_tau": 1000.0}
    tasks = [
        functools.partial(
            simulate, places[name][k], start, replace(dynamics, seed=k + 1, **weak), drivers
        )
        for name, (dynamics, drivers) in plans.items()
        for k, start in enumerate(starts)
    ]
    seconds = [timing.wall_time for timing in in_parallel(tasks, arguments.jobs)]
    runs = {name: [read_run(place) for place in own] for name, own in places.items()}
    for name, own in zip(plans, np.reshape(seconds, (-1, QUENCHES)), strict=True):
        rows = learned[name].account() if name in learned else {"step (fs)": VERLET}
        rows["wall time of the runs (minutes)"] = own.sum() / 60
        record(NAME, name, rows | figures(runs[name]))
    draw(runs, folder / "gete-relaxation.png")
    print(f"Drew {folder / 'gete-relaxation.png'}")


def main() -> None:
    """Run the study, and print what it has recorded."""
    parser = long_study_options(__doc__, NAME, 160.0)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of learn")
    parser.add_argument("--verlet-ps", type=float, default=160.0, help="of each of its runs, or 0")
    arguments = parser.parse_args()
    if not arguments.table:
        study(arguments)
    print_recorded(NAME)


if __name__ == "__main__":
    main()
