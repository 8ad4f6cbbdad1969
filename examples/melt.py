"""A crystal's model meets the melt. The run is caught, and its harvest mends the model.

The potential is EMT. Both models are then judged on states from which neither has learned. It takes
about eight minutes on one core.
"""

import argparse
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.build import bulk
from ase.calculators.emt import EMT
from record import record

from ipi_symplectic.ase import SymplecticLangevin, SymplecticNVE

MODEL, STEP = "al-emt-30fs", 30 * units.fs
#: Lattice constants in Å: that of the crystal at 300 K, and one with the density of the melt.
COLD, HOT = 4.02, 4.18


def crystal(lattice: float) -> Atoms:
    """Return 108 atoms at rest."""
    return bulk("Al", a=lattice, cubic=True).repeat(3)


def hold(
    atoms: Atoms, model: str | Path, temperature: float, steps: int, seed: int, **checks: Any
) -> Atoms:
    """Run the atoms under a thermostat at this temperature in K, and return them."""
    atoms.calc = EMT()
    bath = {"friction": 0.003 / units.fs, "rng": np.random.default_rng(seed), "fixcm": True}
    SymplecticLangevin(atoms, STEP, model, temperature_K=temperature, **bath, **checks).run(steps)
    return atoms


def judge(name: str, model: str | Path, start: Atoms, steps: int) -> None:
    """Print and record the audited error, the novelty and the drift of a run at constant energy."""
    atoms = start.copy()
    atoms.calc, stride = EMT(), steps // 20
    dynamics, rows = SymplecticNVE(atoms, STEP, model, audit=stride), []
    for _ in range(20):
        dynamics.run(stride)
        energy = 1000 * atoms.get_total_energy() / len(atoms)
        rows.append([dynamics.get_time() / (1000 * units.fs), energy, dynamics.tally.error])
    ps, energies, errors = np.array(rows).T
    record("melt", name, {"errors": errors, "novelty": dynamics.tally.novelty})
    print(
        f"{name:<16} Δp error {errors.mean():.1%} ± {errors.std(ddof=1):.1%}, novelty "
        f"{dynamics.tally.novelty:.2f}, drift {np.polyfit(ps, energies, 1)[0]:+.3f} meV/atom/ps"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, default=Path("work/melt"))
    parser.add_argument("--steps", type=int, default=1000, help="of each run that judges a model")
    arguments = parser.parse_args()
    harvest, mended = arguments.dir / "harvest", arguments.dir / "mended.safetensors"
    warnings.showwarning = lambda message, *_: print(f"  warning: {message}")

    print("Melting the crystal at 1150 K")
    melt = hold(crystal(HOT), MODEL, 1150, 300, seed=0, on_failure="verlet")
    print("Auditing and harvesting the melt at 900 K")
    hold(melt, MODEL, 900, 50, seed=1, on_failure="verlet")
    hold(melt, MODEL, 900, 800, seed=2, on_failure="verlet", audit=10, harvest=harvest)

    print("Mending the model", flush=True)
    learn = ["learn", "--from", MODEL, "--data", harvest, "--calculator", "emt", "-o", mended]
    learn += ["--max-calls", "3000"]
    # learn also writes a model that has failed its proof, and then ends with a status of its own.
    subprocess.run([sys.executable, "-m", "ipi_symplectic", *learn], check=False)
    if not mended.exists():
        sys.exit("learn made no model")

    warnings.simplefilter("ignore")
    other = hold(crystal(HOT), mended, 1150, 400, seed=3, on_failure="verlet")
    states = {
        "crystal": hold(crystal(COLD), MODEL, 300, 200, seed=4),
        "melt": hold(other, mended, 900, 200, seed=5),
    }
    for state, atoms in states.items():
        judge(f"{state}, before", MODEL, atoms, arguments.steps)
        judge(f"{state}, after", mended, atoms, arguments.steps)
