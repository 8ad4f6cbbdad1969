"""Write independent states of GeTe from runs with a first model: glass as it ages, and liquid.

python recipes/gete_states.py MODEL
"""

import sys

import ase.io
import numpy as np
from structures import disordered_gete

from ipi_symplectic import load_model
from ipi_symplectic.ase import SymplecticBussi
from ipi_symplectic.units import FS

#: Each stage of a cycle: its file, its temperature in K, and the steps before each of its states.
CYCLE = [("liquid", 1000, [130, 50, 50]), ("glass", 600, [130, 100]), ("glass", 430, [100, 200])]

if __name__ == "__main__":
    model, rng = load_model(sys.argv[1]), np.random.default_rng(0)
    atoms = disordered_gete(2)
    atoms.set_momenta(rng.normal(size=(len(atoms), 3)))
    cell, states = atoms.cell.copy(), {"liquid": [], "glass": []}
    for _ in range(20):
        atoms.set_cell(cell * rng.uniform(0.96, 1.04) ** (1 / 3), scale_atoms=True)
        for name, kelvin, stages in CYCLE:
            dynamics = SymplecticBussi(atoms, 30 * FS, model, temperature_K=kelvin, taut=100 * FS, rng=rng)
            for steps in stages:
                dynamics.run(steps)
                states[name].append(atoms.copy())
    for name, frames in states.items():
        ase.io.write(f"gete-{name}-states.extxyz", frames)
