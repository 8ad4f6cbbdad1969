"""The share of gauche butane, from a model that has learned only the trans conformer."""

from pathlib import Path

from ase.build import molecule
from slow_events import XTB, is_gauche

from ipi_symplectic import Drivers, Dynamics, InputError, mean_bias, read_run, simulate
from ipi_symplectic.analysis.statistics import block_average
from ipi_symplectic.models.storage import read_stored

#: In fs: the time of a step of i-PI, in which the model's is repeated.
INTERVAL = 200.0


def gauche(folder: Path, model: Path, picoseconds: float) -> dict[str, dict[str, object]]:
    """Run at 350 K. ``examples/slow_events.py butane`` measures the true share."""
    timestep = read_stored(model).info.timestep
    repeat = round(INTERVAL / timestep)
    options = {"repeat": repeat, "on_failure": "warn"}
    dynamics = Dynamics(
        *(repeat * timestep, round(1000 * picoseconds / INTERVAL), "nvt", options, 350.0),
        thermostat="langevin",
        thermostat_tau=500.0,
        stride=1,
        trajectory_stride=1,
    )
    simulate(folder / model.stem, molecule("trans-butane"), dynamics, Drivers(model, XTB))
    run = read_run(folder / model.stem)
    shares = is_gauche(run.positions.vectors).astype(float)
    try:
        bias: object = mean_bias(run, shares, run.positions.times)
    except InputError as error:
        bias = f"none, since {error}"
    return {model.stem: {"ps": picoseconds, "gauche": block_average(shares, 16), "bias": bias}}
