"""Learn with no flags, and compare a diffusion coefficient with that of the potential.

    python examples/diffusion.py fluorite    # needs the PyPI package lammps[mpi]
    python examples/diffusion.py water       # needs numba

Fluoride diffuses in 96 atoms of rigid-ion CaF₂ at 1600 K, and oxygen in 64 molecules of q-TIP4P/f
water at 300 K. Runs are made and kept as in slow_events.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from fluorite import fluorite_cell, rigid_ions
from quick_water import QuickWater
from slow_events import CHUNK_FRAMES, INTERVAL, Advance, learn, learned, run, show
from study import liquid, options

from ipi_symplectic import Estimate, block_average

#: The slope of the mean squared displacement is taken between these lags, in frames.
LAGS = (10, 30)
BLOCKS = 20


def verlet_in_python(atoms: Atoms, step: float = 0.5) -> Advance:
    """Return velocity Verlet on q-TIP4P/f."""
    masses, potential, side = atoms.get_masses()[:, None], QuickWater(atoms), atoms.cell[0, 0]

    def advance(frame: np.ndarray) -> np.ndarray:
        positions, momenta = frame.copy()
        forces = potential.evaluate(positions, side)[1]
        for _ in range(round(INTERVAL / step)):
            momenta += step * units.fs / 2 * forces
            positions += step * units.fs * momenta / masses
            forces = potential.evaluate(positions, side)[1]
            momenta += step * units.fs / 2 * forces
        return np.stack([positions, momenta])

    return advance


def verlet_in_lammps(atoms: Atoms, step: float = 2.0) -> Advance:
    """Return the same on the rigid ions."""
    potential, count, side = rigid_ions(), len(atoms), atoms.cell[0, 0]
    potential.get_forces(atoms)
    engine, to_velocity = potential.lmp, 1000 * units.fs / atoms.get_masses()[:, None]
    engine.commands_list([f"timestep {step / 1000}", "fix steps all nve", "neigh_modify delay 0"])

    def advance(frame: np.ndarray) -> np.ndarray:
        engine.numpy.extract_atom("x")[:count] = frame[0] % side
        engine.numpy.extract_atom("v")[:count] = frame[1] * to_velocity
        engine.command(f"run {round(INTERVAL / step)} post no")
        x, v = (engine.numpy.extract_atom(name)[:count] for name in "xv")
        moves = x - frame[0]
        return np.stack([frame[0] + moves - side * np.rint(moves / side), v / to_velocity])

    return advance


class System(NamedTuple):
    """A material, the element that diffuses in it, and its temperature in K."""

    atoms: Atoms
    calculator: str
    verlet: Callable[[Atoms], Advance]
    element: str
    kelvin: float


def diffusion(paths: np.ndarray, interval: float) -> Estimate:
    """Return D in Å²/ps, from unwrapped positions (t, n, 3) that are this many fs apart."""
    origins = len(paths) - LAGS[1]
    near, far = (
        np.square(paths[lag : lag + origins] - paths[:origins]).sum(2).mean(1) for lag in LAGS
    )
    return block_average(far - near, BLOCKS).scaled(1000 / (6 * interval * (LAGS[1] - LAGS[0])))


def main() -> None:
    """Measure the system that is asked for."""
    parser = options(__doc__, "diffusion", 1000.0, only=False)
    parser.add_argument("system", choices=("fluorite", "water"))
    parser.add_argument("--seeds", type=int, nargs="*", default=[0, 1, 2], help="of learn")
    parser.add_argument("--verlet-ps", type=float, default=1000.0, help="0 leaves Verlet out")
    arguments = parser.parse_args()
    atoms, calculator, verlet, element, kelvin = {
        "fluorite": System(
            fluorite_cell(2, 2, 2), "fluorite:rigid_ions", verlet_in_lammps, "F", 1600
        ),
        "water": System(liquid("water"), "qtip4pf", verlet_in_python, "O", 300),
    }[arguments.system]
    folder = arguments.dir / arguments.system
    folder.mkdir(parents=True, exist_ok=True)

    def look(positions: np.ndarray) -> np.ndarray:
        centred = positions - np.average(positions, axis=0, weights=atoms.get_masses())
        return centred[atoms.symbols == element].astype(np.float32)

    if chunks := round(1000 * arguments.verlet_ps / (CHUNK_FRAMES * INTERVAL)):
        seen = run(folder / "true.npz", verlet(atoms), atoms, kelvin, chunks, look)
        show(arguments.system, None, len(seen) * INTERVAL / 1000, diffusion(seen, INTERVAL))
    chunks = round(1000 * arguments.ps / (CHUNK_FRAMES * INTERVAL))
    for seed in arguments.seeds:
        model = learn(folder, atoms, calculator, f"{kelvin}", seed, "auto")
        advance, interval = learned(model, atoms)
        seen = run(model.with_suffix(".npz"), advance, atoms, kelvin, chunks, look)
        show(arguments.system, model, len(seen) * interval / 1000, diffusion(seen, interval))


if __name__ == "__main__":
    main()
