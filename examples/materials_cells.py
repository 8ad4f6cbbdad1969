"""The materials of ``materials.py``: for each, a cell to learn on and a cell to judge on."""

from dataclasses import dataclass

from ase import Atoms
from ase.build import fcc111
from ase.spacegroup import crystal
from universal import MATERIALS, alloyed


def slab(size: tuple[int, int, int], seed: int) -> Atoms:
    """The alloy's (111) surface."""
    sites = fcc111("Ni", size, a=3.59, vacuum=7.0, orthogonal=True)
    return alloyed(Atoms(sites.numbers, sites.positions, cell=sites.cell, pbc=True), seed)


def quartz() -> Atoms:
    """The unit cell of α-quartz."""
    sites = [(0.4697, 0, 2 / 3), (0.4135, 0.2669, 0.1191 + 2 / 3)]
    unit = crystal(["Si", "O"], sites, spacegroup=154, cellpar=[4.916, 4.916, 5.405, 90, 90, 120])
    return Atoms(unit.numbers, unit.positions, cell=unit.cell, pbc=True)


def halide_perovskite() -> Atoms:
    """The cubic unit cell of CsPbBr₃."""
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
    return Atoms("CsPbBr3", scaled_positions=sites, cell=[5.9] * 3, pbc=True)


@dataclass(frozen=True)
class Material:
    """A cell to learn on, a cell to judge on, and a Verlet step in fs, the paper's if it has one.

    :param reference: the length of the Verlet run in ps, which takes most of the study's time.
    :param extends: the material whose model is gone on from.
    :param longer: the factor on the learned run's length, which a bias needs if the memory is long.
    """

    small: Atoms
    large: Atoms
    verlet: float
    reference: float
    temperatures: str = "250,600"
    extends: str | None = None
    longer: int = 1


def materials() -> dict[str, Material]:
    """Return the study's materials by name."""
    small = {name: build() for name, build in MATERIALS.items()}
    water = small["water"].repeat((2, 1, 1))
    return {
        "Al": Material(small["Al"], MATERIALS["Al"](5), 4.0, 32),
        "water": Material(small["water"], water, 0.5, 12, "270,380", longer=5),
        "GaAs": Material(small["GaAs"], small["GaAs"].repeat(2), 4.0, 32),
        "BaTiO3": Material(small["BaTiO3"], MATERIALS["BaTiO3"]((5, 5, 4)), 2.0, 24),
        "Li3PS4": Material(small["Li3PS4"], MATERIALS["Li3PS4"](3), 1.0, 12),
        "HEA": Material(small["HEA"], MATERIALS["HEA"](5, seed=1), 2.0, 24),
        "HEA-surface": Material(slab((4, 4, 6), 2), slab((8, 8, 8), 3), 2.0, 24, extends="HEA"),
        # These two are not in the paper, and had no part in the choice of learn's defaults.
        "SiO2": Material(quartz().repeat((3, 2, 2)), quartz().repeat((4, 4, 3)), 2.0, 24),
        "CsPbBr3": Material(halide_perovskite() * 3, halide_perovskite() * (4, 4, 6), 4.0, 32),
    }
