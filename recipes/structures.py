"""Write the starting structures of the shipped models into the current folder."""

from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.build import bulk, fcc100, fcc111, make_supercell

from ipi_symplectic.data.dataset import read_trajectory, trajectory_path

RECIPES = Path(__file__).resolve().parent


def aluminium(lattice: float, cells: list[list[list[int]]]) -> list[Atoms]:
    """Supercells of several shapes, which hold different phonons."""
    return [make_supercell(bulk("Al", a=lattice), cell) for cell in cells]


def cubic(n: int) -> list[list[int]]:
    """The matrix from the primitive fcc cell to n × n × n cubic ones."""
    return [[-n, n, n], [n, -n, n], [n, n, -n]]


def aluminium_phases() -> list[Atoms]:
    """The crystal, a loose lattice that melts at once, and the two closest-packed surfaces."""
    melt = bulk("Al", "sc", a=2.63).repeat((5, 5, 4))
    melt.rattle(0.15, seed=0)
    slab = {"a": 4.05, "vacuum": 6.0, "orthogonal": True, "periodic": True}
    surfaces = [fcc111("Al", (4, 4, 6), **slab), fcc100("Al", (4, 4, 6), **slab)]
    phases = [bulk("Al", a=4.02, cubic=True).repeat(3), melt, *surfaces]
    return [Atoms(a.numbers, a.positions, cell=a.cell, pbc=True) for a in phases]


def disordered_gete(seed: int, cells: int = 2) -> Atoms:
    """Ge and Te at random on strongly displaced sites, which melts at once."""
    atoms = bulk("GeTe", "rocksalt", a=6.17, cubic=True).repeat(cells)
    atoms.numbers = np.random.default_rng(seed).permutation(atoms.numbers)
    atoms.rattle(0.25, seed=seed)
    return atoms


def molten_gete(index: int) -> Atoms:
    """The end of one of the liquid's trajectories."""
    melt = read_trajectory(trajectory_path(RECIPES / "data" / "gete-liquid", index))
    return Atoms(melt.numbers, melt.positions[-1], cell=melt.cell, pbc=True)


if __name__ == "__main__":
    skewed = [[3, 1, 0], [0, 3, 1], [1, 0, 4]]
    rhombic = [[4, 0, 0], [0, 4, 0], [0, 0, 4]]
    ase.io.write("al-emt.extxyz", aluminium(4.02, [cubic(3), rhombic, skewed]))
    ase.io.write("al-crystal.extxyz", aluminium(4.02, [cubic(3)]))
    ase.io.write("al-phases.extxyz", aluminium_phases())
    ase.io.write("al-sevennet.extxyz", aluminium(4.07, [skewed]))
    ase.io.write("argon.extxyz", bulk("Ar", a=5.727, cubic=True).repeat(4))
    water = RECIPES.parent / "tests" / "potentials" / "qtip4pf_water64.extxyz"
    ase.io.write("water.extxyz", ase.io.read(water, 0).copy())
    ase.io.write("gete-crystal.extxyz", bulk("GeTe", "rocksalt", a=6.1, cubic=True).repeat(2))
    ase.io.write("gete-liquid.extxyz", [disordered_gete(seed) for seed in range(2)])
    if trajectory_path(RECIPES / "data" / "gete-liquid", 7).exists():
        ase.io.write("gete-quenched.extxyz", [molten_gete(index) for index in (0, 2, 6)])
