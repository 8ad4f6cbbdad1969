"""The paper's aluminium at 300 K and 1 bar: 108 atoms, with SevenNet-0 as the potential.

It needs `pip install sevenn`. Nearly all of its time goes to the short small-step run.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from record import record
from study import chosen, compare, options

from ipi_symplectic import (
    Drivers,
    Dynamics,
    Estimate,
    Run,
    last_state,
    load_calculator,
    mean_bias,
    read_run,
    simulate,
)

#: It misses a limit of ``learn``, as docs/examples.rst tells.
MODEL = Drivers("al-sevennet-30fs", "sevennet", allow_unfit=True)
BAR = 1e-4
#: The frames of the learned run on which SevenNet's pressure is computed.
FRAMES = 80


def volume_error(run: Run, kelvin: float) -> Estimate:
    """Return the relative error of a run's mean volume, from the true pressure on its frames.

    A run at the right volume has the set pressure. Its frames are independent, so they tell far
    more than as many force calls of a Verlet run.
    """
    frames, calculator, pressures = run.positions, load_calculator("sevennet"), []
    frames = frames.frames(np.linspace(0, len(frames.times) - 1, FRAMES).astype(int))
    volumes = np.linalg.det(frames.cells)
    for positions, cell, volume in zip(frames.vectors, frames.cells, volumes, strict=True):
        atoms = Atoms(frames.numbers, positions, cell=cell, pbc=True, calculator=calculator)
        pressures.append(len(atoms) * units.kB * kelvin / volume - atoms.get_stress()[:3].mean())
    # The pressure falls along a line as the cell breathes; the true volume is where it is 1 bar.
    (slope, excess), covariance = np.polyfit(volumes / volumes.mean() - 1, pressures, 1, cov=True)
    return Estimate((excess - BAR * units.GPa) / slope, covariance[1, 1] ** 0.5 / abs(slope))


def run_with_energies(folder: Path, atoms: Atoms, dynamics: Dynamics, energies: int) -> Run:
    """Return a run from whose true energies ``report`` can estimate that error.

    A piston that is damped forgets soon, so that each of those energies counts. The first half is
    left out, since the volume creeps for that long.
    """
    damped = replace(dynamics, piston_tau=100.0, steps=energies * 20, energy_stride=20)
    simulate(folder, atoms, damped, MODEL, "bias")
    return read_run(folder, damped.steps * damped.timestep / 2)


if __name__ == "__main__":
    parser = options(__doc__, "aluminium", 100.0)
    parser.add_argument("--reference-ps", type=float, default=2.4, help="of 4 fs steps")
    parser.add_argument("--energies", type=int, default=600, help="for the bias of the volume")
    arguments = parser.parse_args()
    learned, plain = MODEL, Drivers(calculator="sevennet")
    action = Dynamics(30.0, round(arguments.ps / 0.03), "npt", {"virial": "action"}, pressure=BAR)
    action = replace(action, stride=1, energy_stride=100, trajectory_stride=20)
    verlet = Dynamics(4.0, round(arguments.reference_ps / 0.004), "npt", None, pressure=BAR)
    verlet = replace(verlet, stride=1, trajectory_stride=10, checkpoint_stride=20)

    start = arguments.dir / "start"
    warm_up = replace(action, steps=400, thermostat="langevin", piston_tau=100.0, energies=False)
    simulate(
        start,
        bulk("Al", a=4.06, cubic=True).repeat(3),
        warm_up,
        replace(MODEL, calculator=None),
        "warm-up",
    )
    atoms = last_state(start)
    runs = {"Verlet 4 fs": (verlet, plain), "action": (action, learned)}
    compare(arguments.dir, atoms, runs, arguments.only)
    if chosen(arguments.dir, ["action"], arguments.only):
        error = volume_error(read_run(arguments.dir / "action"), action.temperature).scaled(100)
        print(f"By SevenNet's pressure on {FRAMES} frames, the error of the volume is {error} %")
    if chosen(arguments.dir, ["bias"], arguments.only):
        run = run_with_energies(arguments.dir / "bias", atoms, action, arguments.energies)
        bias = mean_bias(run, "volume").scaled(100 / run.series["volume"][1].mean())
        error = volume_error(run, action.temperature).scaled(100)
        print(f"The bias of the volume is {bias} % by the energies, and {error} % by the pressure")
        figures = {"energies": arguments.energies, "bias of the volume (%)": bias}
        record("aluminium", "bias", figures | {"the same by the pressure (%)": error})

    # These two pay for one call of the potential in every step, so a few steps give their pace.
    runs["Verlet 1 fs"] = replace(verlet, timestep=1.0, steps=20), plain
    runs["potential"] = replace(action, symplectic={}, steps=20), learned
    for name, place in chosen(arguments.dir, runs, arguments.only).items():
        pace = simulate(place, atoms, *runs[name]).seconds_per_step
        print(f"{name}: {1000 * pace / runs[name][0].timestep:.3g} s of wall time a ps")
