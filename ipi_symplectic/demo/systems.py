"""The systems of the demonstration."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ase import Atoms
from ase.build import bulk

from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.launch.input_writer import Dynamics


@dataclass(frozen=True)
class DemoSystem:
    """A shipped model, the potential that it learned, and a short run.

    :param explicit: a shipped explicit model of the same potential and step, if there is one.
    """

    title: str
    atoms: Callable[[], Atoms]
    model: str
    calculator: str
    dynamics: Dynamics
    explicit: str | None = None


def _aluminium() -> Atoms:
    """A crystal whose displacements hold about the potential energy of 300 K."""
    atoms = bulk("Al", a=4.02, cubic=True).repeat(3)
    atoms.rattle(0.085, seed=1)
    return atoms


def _stored(name: str) -> Callable[[], Atoms]:
    return partial(read_structure, Path(__file__).with_name(name))


SYSTEMS = {
    "al": DemoSystem(
        "aluminium (EMT)",
        _aluminium,
        "al-emt-30fs",
        "emt",
        Dynamics(30.0, 2000, stride=20, trajectory_stride=20),
        "al-emt-30fs-explicit",
    ),
    "argon": DemoSystem(
        "liquid argon (Lennard-Jones)",
        _stored("argon.extxyz"),
        "argon-lj-16fs",
        "lj",
        Dynamics(16.0, 1000, temperature=94.0, stride=20, trajectory_stride=20),
    ),
    "water": DemoSystem(
        "liquid water (q-TIP4P/f)",
        _stored("water.extxyz"),
        "water-qtip4pf-2fs",
        "qtip4pf",
        Dynamics(2.0, 600, "nvt", stride=20, trajectory_stride=20),
    ),
}
