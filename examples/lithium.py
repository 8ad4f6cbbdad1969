"""A rate: the diffusion of lithium in superionic Li3PS4, by the default model and by Verlet.

    python examples/lithium.py --calculator nep:nep89.txt

The potential by itself melts the lithium of a crystal of 128 atoms, and then makes six states, 4 ps
apart. The model is learned from the state before those. Verlet runs once from each state, and the
model four times, all for the same time, so that a slow change of the crystal affects both alike.
"""

import argparse
import functools
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from record import record
from study import (
    FALLBACKS,
    in_parallel,
    learn,
    long_study_options,
    over_runs,
    print_recorded,
    steps_in,
)
from universal import lithium_thiophosphate

from ipi_symplectic import (
    Drivers,
    Dynamics,
    Estimate,
    last_state,
    mean_squared_displacements,
    read_run,
    simulate,
    summarise,
)

NAME = "lithium"
KELVIN = 800.0
#: The lithium leaves its sites sooner at this temperature in K.
FIRST_KELVIN = 1000.0
#: The superionic phases are larger than the γ phase, from which the cell is built.
EXPANSION = 1.08
#: In fs; about a twentieth of the fastest period.
VERLET = 2.0
STATES, COPIES = 6, 4
#: In fs: of each stage of the preparation, and between frames.
STAGE_TIME, FRAME_TIME = 4000.0, 200.0
#: A weak thermostat, with this time constant in fs, leaves the hops alone.
THERMOSTAT = 1000.0
DIFFUSION = "diffusion of Li (Å²/ps)"


def verlet(time: float, **settings: object) -> Dynamics:
    """Return a run of small steps that lasts this many fs."""
    return Dynamics(VERLET, steps_in(time, VERLET), "nvt", None, **settings)


def states(folder: Path, calculator: str) -> list[Atoms]:
    """Return the state to learn from, and those to run from."""
    atoms, found = lithium_thiophosphate(2), []
    atoms.set_cell(atoms.cell * EXPANSION ** (1 / 3), scale_atoms=True)
    for k, kelvin in enumerate([FIRST_KELVIN, *[KELVIN] * (STATES + 1)]):
        stage = verlet(STAGE_TIME, temperature=kelvin, thermostat="langevin", seed=k + 1)
        simulate(folder / f"stage{k}", atoms, stage, Drivers(None, calculator))
        found.append(atoms := last_state(folder / f"stage{k}"))
    return found[1:]


def figures(folders: list[list[Path]], lag: float) -> dict[str, object]:
    """Return one method's figures, from the folders of its runs from each state.

    :param lag: the longest of the displacements, in ps.
    """
    runs = [[read_run(folder) for folder in own] for own in folders]
    moves = [[mean_squared_displacements(run.positions, lag) for run in own] for own in runs]
    every = [each for own in moves for each in own]
    by_state = np.mean([[each["Li"].diffusion.value for each in own] for own in moves], axis=1)
    # The scatter of six states may be small by chance, and the blocks of a run miss slow changes.
    by_blocks = math.hypot(*(each["Li"].diffusion.error for each in every)) / len(every)
    error = max(over_runs(by_state).error, by_blocks)
    kelvins = [np.mean([run.temperatures()["Li"][1].mean() for run in own]) for own in runs]
    rows = {
        "runs": len(every),
        "length of each (ps)": float(runs[0][0].positions.times[-1]),
        "temperature of Li (K)": over_runs(kelvins),
        DIFFUSION: Estimate(float(by_state.mean()), error),
        "longest lag (ps)": lag,
    }
    summaries = [summarise({"": run}, structure=False)[""] for own in runs for run in own]
    if None not in (taken := [summary.rows.get(FALLBACKS) for summary in summaries]):
        rows[FALLBACKS] = sum(taken)
    # These show that the lithium has left its sites, and that the rest is still a solid.
    for symbol in ("Li", "P"):
        squares = [each[symbol].values[-1] for each in every]
        rows[f"mean squared displacement of {symbol} at that lag (Å²)"] = float(np.mean(squares))
    return rows


def study(arguments: argparse.Namespace) -> None:
    """Prepare, learn, run and record."""
    folder, calculator, time = arguments.dir, arguments.calculator, 1000 * arguments.ps
    seen, *starts = states(folder, calculator)
    weak = {"temperature": KELVIN, "thermostat_tau": THERMOSTAT}

    def tasks(name: str, copies: int, dynamics: Dynamics, drivers: Drivers) -> list:
        return [
            functools.partial(
                simulate, place, start, replace(dynamics, seed=1 + copies * k + copy), drivers
            )
            for k, (start, own) in enumerate(zip(starts, places(name, copies), strict=True))
            for copy, place in enumerate(own)
        ]

    def places(name: str, copies: int) -> list[list[Path]]:
        return [[folder / f"{name}{k}-{copy}" for copy in range(copies)] for k in range(STATES)]

    path = folder / "model.safetensors"
    learning = functools.partial(learn, path, [seen], calculator, f"{KELVIN:g}")
    small = verlet(time, trajectory_stride=steps_in(FRAME_TIME, VERLET), **weak)
    exact = tasks("Verlet", 1, small, Drivers(None, calculator, threads=1))
    model = in_parallel([learning, *exact], arguments.jobs)[0]
    long = model.dynamics(time, trajectory_stride=model.stride(FRAME_TIME), energies=False, **weak)
    in_parallel(tasks("model", COPIES, long, Drivers(path, calculator, threads=1)), arguments.jobs)

    lag = arguments.ps / 10
    true, own = figures(places("Verlet", 1), lag), figures(places("model", COPIES), lag)
    ratio = own[DIFFUSION].value / true[DIFFUSION].value
    spread = math.hypot(*(each[DIFFUSION].error / each[DIFFUSION].value for each in (own, true)))
    own["diffusion less Verlet's (%)"] = Estimate(ratio - 1, ratio * spread).scaled(100)
    record(NAME, "model", model.account() | own)
    record(NAME, "Verlet", {"step (fs)": VERLET} | true)


def main() -> None:
    """Run the study, and print what it has recorded."""
    arguments = long_study_options(__doc__, NAME, 40.0).parse_args()
    if not arguments.table:
        study(arguments)
    print_recorded(NAME)


if __name__ == "__main__":
    main()
