"""The paper's GeTe, with SevenNet-0 as the potential. It needs `pip install sevenn`.

python examples/gete.py glass     432 atoms at 400 K, with 0 to 16 corrections and converged
python examples/gete.py small     64 atoms as liquid and as glass, against SevenNet's own dynamics
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from study import compare, options, unsolved

from ipi_symplectic import Drivers, Dynamics, last_state, simulate

#: It misses a limit of ``learn``, as docs/examples.rst tells.
MODEL = Drivers("gete-sevennet-30fs", "sevennet", allow_unfit=True)
LIQUID, GLASS = 1000.0, 400.0


def melt_and_quench(folder: Path, cells: tuple[int, int, int]) -> dict[float, Atoms]:
    """Return the state after 12 ps as a liquid, and after 20 ps more as a glass, by temperature."""
    atoms = bulk("GeTe", "rocksalt", a=6.17, cubic=True).repeat(cells)
    # With the elements mixed up, the crystal melts at once.
    atoms.numbers = np.random.default_rng(0).permutation(atoms.numbers)
    atoms.rattle(0.2, seed=0)
    states = {}
    for name, kelvin, steps in [("melt", LIQUID, 400), ("quench", GLASS, 667)]:
        dynamics = Dynamics(30.0, steps, "nvt", temperature=kelvin, thermostat_tau=10.0)
        simulate(
            folder / name,
            atoms,
            replace(dynamics, energies=False),
            replace(MODEL, calculator=None),
            name,
        )
        atoms = states[kelvin] = last_state(folder / name)
    return states


def glass(folder: Path, picoseconds: float, only: list[str] | None) -> None:
    """Follow the relaxation under a weak thermostat."""
    base = Dynamics(30.0, round(picoseconds / 0.03), "nvt", temperature=GLASS, thermostat_tau=1e3)
    base = replace(base, stride=5, energy_stride=202, trajectory_stride=101, safe_stride=10)
    solvers = {"converged": {}, "direct": unsolved(0)}
    solvers |= {f"{count} corrections": unsolved(count) for count in (4, 8, 16)}
    runs = {name: (replace(base, symplectic=solver), MODEL) for name, solver in solvers.items()}
    compare(folder, melt_and_quench(folder, (3, 3, 6))[GLASS], runs, only)


def small(folder: Path, picoseconds: float, only: list[str] | None) -> None:
    """Start both kinds of dynamics from the same state. A glass must not have time to age."""
    for kelvin, atoms in melt_and_quench(folder, (2, 2, 2)).items():
        verlet = Dynamics(6.0, round(picoseconds / 0.006), "nvt", None, kelvin)
        verlet = replace(verlet, stride=2, trajectory_stride=10, checkpoint_stride=50)
        steps = round((10 if kelvin == LIQUID else 2) * picoseconds / 0.03)
        learned = replace(verlet, timestep=30.0, steps=steps, symplectic={}, trajectory_stride=2)
        runs = {
            "Verlet 6 fs": (verlet, Drivers(calculator="sevennet")),
            "converged": (replace(learned, energy_stride=steps // 100), MODEL),
        }
        print(f"At {kelvin:g} K:")
        compare(folder / f"{kelvin:g}K", atoms, runs, only)


if __name__ == "__main__":
    parser = options(__doc__, "gete", 200.0)
    parser.add_argument("study", choices=("glass", "small"))
    parser.add_argument("--reference-ps", type=float, default=3.0, help="of the small cell")
    arguments = parser.parse_args()
    if arguments.study == "glass":
        glass(arguments.dir / "glass", arguments.ps, arguments.only)
    else:
        small(arguments.dir / "small", arguments.reference_ps, arguments.only)
