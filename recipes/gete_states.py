"""Write independent states of GeTe from runs with a first model: glass as it ages, and liquid.

python recipes/gete_states.py MODEL
"""

import sys

import ase.io
import numpy as np
from ase import Atoms
from structures import molten_gete

from ipi_symplectic import SolverError, load_model
from ipi_symplectic.ase import SymplecticBussi
from ipi_symplectic.units import FS

#: Each stage of a cycle: its file, its temperature in K, and the steps before each of its states.
CYCLE = [("liquid", 1000, [130, 50, 50]), ("glass", 600, [130, 100]), ("glass", 430, [100, 200])]


def advanced(atoms: Atoms, kelvin: float, steps: int) -> Atoms:
    """Return a later state. A first model has holes, so a run that falls into one starts again."""
    for _ in range(20):
        trial = atoms.copy()
        try:
            SymplecticBussi(
                trial, 30 * FS, model, temperature_K=kelvin, taut=100 * FS, rng=rng
            ).run(steps)
            return trial
        except SolverError:
            print(f"a solve failed at {kelvin} K")
    raise SystemExit("the first model is too poor; train it for longer")


if __name__ == "__main__":
    model, rng = load_model(sys.argv[1]), np.random.default_rng(0)
    atoms = molten_gete(0)
    atoms.set_momenta(rng.normal(size=(len(atoms), 3)))
    atoms.set_cell(atoms.cell * (29.4 * len(atoms) / atoms.get_volume()) ** (1 / 3), True)
    cell, states = atoms.cell.copy(), {"liquid": [], "glass": []}
    for _ in range(20):
        atoms.set_cell(cell * rng.uniform(0.96, 1.04) ** (1 / 3), scale_atoms=True)
        for name, kelvin, stages in CYCLE:
            for steps in stages:
                atoms = advanced(atoms, kelvin, steps)
                states[name].append(atoms.copy())
    for name, frames in states.items():
        ase.io.write(f"gete-{name}-states.extxyz", frames)
