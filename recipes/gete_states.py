"""Write independent states of GeTe, from runs with a model: melts, their quenches, and crystals.

python recipes/gete_states.py MODEL
"""

import sys
from collections import defaultdict

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk
from structures import disordered_gete

from ipi_symplectic import SolverError, load_model
from ipi_symplectic.ase import SymplecticBussi
from ipi_symplectic.units import FS

#: Each stage of a cycle: its file, its temperature in K, and the steps before each of its states.
QUENCH = [
    ("liquid", 1050, [50, 12, 12, 12]),
    ("undercooled", 700, [30, 15, 15, 15]),
    ("glass", 440, [40, 15, 15, 15, 15, 15]),
]
CRYSTAL = [("solid", 550, [25, 12])]


def advanced(atoms: Atoms, kelvin: float, steps: int) -> Atoms:
    """Return a later state. A rough model has holes, so a run that falls into one starts again."""
    for _ in range(20):
        trial = atoms.copy()
        try:
            SymplecticBussi(
                trial, 30 * FS, model, temperature_K=kelvin, taut=100 * FS, rng=rng
            ).run(steps)
            return trial
        except SolverError:
            print(f"a solve failed at {kelvin} K")
    raise SystemExit("the model is too poor; train it for longer")


def cycles(atoms: Atoms, stages: list[tuple[str, int, list[int]]], count: int) -> None:
    """Write the states of these stages, repeated at random volumes."""
    atoms.set_momenta(rng.normal(size=(len(atoms), 3)))
    cell, states = atoms.cell.copy(), defaultdict(list)
    atoms = advanced(atoms, stages[0][1], 100)
    for _ in range(count):
        atoms.set_cell(cell * rng.uniform(0.96, 1.04) ** (1 / 3), scale_atoms=True)
        for name, kelvin, gaps in stages:
            for steps in gaps:
                atoms = advanced(atoms, kelvin, steps)
                states[name].append(atoms.copy())
    for name, frames in states.items():
        ase.io.write(f"gete-{name}-states.extxyz", frames)


if __name__ == "__main__":
    model, rng = load_model(sys.argv[1], allow_unfit=True), np.random.default_rng(0)
    cycles(bulk("GeTe", "rocksalt", a=6.1, cubic=True).repeat(3), CRYSTAL, 15)
    cycles(disordered_gete(0, 3), QUENCH, 38)
