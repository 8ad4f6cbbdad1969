"""Whether the checks that every run has leave sound runs alone, and what they cost.

python benchmarks/sound_runs.py [--only NAME ...]    # needs the PyPI package lammps[mpi]

Each material has a shipped model, or one that ``learn`` makes with no option but its temperature.
It runs at the highest temperature of that model, in the small cell and in a large one. That takes
about half an hour on one core. The models are kept, and it fails if any run is stopped.
"""

import argparse
import ctypes
import os
import subprocess
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.build import bulk, fcc111
from record import record
from systems import ALUMINIUM, EXPLICIT, WATER, water

from ipi_symplectic import SymplecticError, load_calculator, load_model
from ipi_symplectic.ase import SymplecticLangevin
from ipi_symplectic.demo.comparison import SYSTEMS

#: The steps in the small cell and in the large one.
STEPS = {"small": 40_000, "large": 1500}


def in_lammps(style: str, file: str, elements: str) -> object:
    """Return a potential that comes with LAMMPS as an ASE calculator."""
    import lammps
    from ase.calculators.lammpslib import LAMMPSlib

    for library in Path(sys.prefix).glob("lib/libmpi.so.12"):
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    path = Path(lammps.__file__).parent / "share/lammps/potentials" / file
    types = {symbol: k for k, symbol in enumerate(elements.split(), start=1)}
    commands = [f"pair_style {style}", f"pair_coeff * * {path} {elements}"]
    return LAMMPSlib(lmpcmds=commands, atom_types=types, keep_alive=True)


def spec(*words: str) -> str:
    return "sound_runs:in_lammps(style={!r}, file={!r}, elements={!r})".format(*words)


def cubic(*unit: object, a: float, cells: tuple[int, int]) -> Callable[[bool], Atoms]:
    return lambda large: bulk(*unit, a=a, cubic=True).repeat(cells[large])


def mixed(make: Callable[[bool], Atoms], symbol: str) -> Callable[[bool], Atoms]:
    """Return the same with half of the atoms, drawn at random, of another element."""

    def alloy(large: bool) -> Atoms:
        atoms = make(large)
        atoms.symbols[np.random.default_rng(0).permutation(len(atoms))[::2]] = symbol
        return atoms

    return alloy


def platinum(large: bool) -> Atoms:
    return fcc111("Pt", (12, 12, 14) if large else (4, 4, 6), 3.93, 7, True, periodic=True)


class Material(NamedTuple):
    """Its small or its large cell, its potential, a temperature in K, and a shipped model."""

    atoms: Callable[[bool], Atoms]
    calculator: str
    kelvin: float
    model: str | None = None


MATERIALS = {
    "Al": Material(cubic("Al", a=4.04, cells=(3, 9)), "emt", 700, EXPLICIT),
    "Al, implicit": Material(cubic("Al", a=4.04, cells=(2, 7)), "emt", 850, ALUMINIUM),
    "liquid Ar": Material(lambda n: SYSTEMS["argon"].atoms() * (1 + n), "lj", 140),
    "water": Material(lambda large: water() * (1 + large), "qtip4pf", 400, WATER),
    "AgAu alloy": Material(mixed(cubic("Ag", a=4.12, cells=(3, 9)), "Au"), "emt", 800),
    "Pt(111)": Material(platinum, "emt", 800),
    "W": Material(
        cubic("W", a=3.2, cells=(4, 12)), spec("eam/alloy", "W_zhou.eam.alloy", "W"), 2500
    ),
    "NiAl": Material(
        cubic("NiAl", "cesiumchloride", a=2.9, cells=(4, 12)),
        spec("eam/alloy", "NiAlH_jea.eam.alloy", "Ni Al"),
        1200,
    ),
    "molten CuZr": Material(
        mixed(cubic("Cu", a=4.2, cells=(3, 9)), "Zr"),
        spec("eam/fs", "CuZr_mm.eam.fs", "Cu Zr"),
        1800,
    ),
    "Si": Material(cubic("Si", a=5.45, cells=(2, 7)), spec("sw", "Si.sw", "Si"), 1400),
    "SiC": Material(
        cubic("SiC", "zincblende", a=4.35, cells=(3, 7)),
        spec("tersoff", "SiC.tersoff", "Si C"),
        2000,
    ),
}


def learned(folder: Path, material: Material) -> Path:
    """Return the file of the model that ``learn`` makes."""
    model, structure = folder / "model.safetensors", folder / "structure.extxyz"
    if not model.exists():
        folder.mkdir(parents=True, exist_ok=True)
        material.atoms(False).write(structure)
        words = [structure, "--calculator", material.calculator, "-o", model, "--jobs", "1"]
        words += ["--temperatures", str(material.kelvin)]
        paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
        command = [sys.executable, "-m", "ipi_symplectic", "learn", *words]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, check=False)
    return model


def run(material: Material, model: str | Path, size: str) -> dict[str, object]:
    """Run with the default checks, and return what they found and cost."""
    atoms, rng, calls = material.atoms(size == "large"), np.random.default_rng(1), []
    atoms.calc = load_calculator(material.calculator, "cpu")
    calculate = atoms.calc.calculate
    atoms.calc.calculate = lambda *given, **named: calls.append(calculate(*given, **named))
    spread = np.sqrt(units.kB * material.kelvin * atoms.get_masses()[:, None])
    atoms.set_momenta(spread * rng.normal(size=(len(atoms), 3)))
    step = load_model(model).info.timestep * units.fs
    bath = {"temperature_K": material.kelvin, "friction": 0.05 / step, "rng": rng}
    dynamics = SymplecticLangevin(atoms, step, model, **bath)
    tally, novelties, stopped = dynamics.tally, np.zeros(2), None
    try:
        with warnings.catch_warnings(action="ignore"):
            for _ in dynamics.irun(STEPS[size]):
                if dynamics.nsteps >= 10:
                    novelties = np.maximum(novelties, [tally.novelty, tally.atom_novelty])
    except SymplecticError as error:
        stopped = str(error).partition("; ")[0]
    return {
        "kind": "explicit" if dynamics.stepper.model.info.explicit else "implicit",
        "kelvin": material.kelvin,
        "atoms": len(atoms),
        "steps": dynamics.nsteps,
        "calls": len(calls),
        "worst error": tally.worst_error,
        "poor audits": tally.poor_audits,
        "novelties": novelties,
        "novel steps": tally.novel_steps,
        "stopped": stopped,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", type=Path, default=Path("work/sound-runs"))
    parser.add_argument("--only", nargs="*", choices=MATERIALS, default=MATERIALS, metavar="NAME")
    arguments, stopped = parser.parse_args(), []
    for name in arguments.only:
        material = MATERIALS[name]
        model = material.model or learned(arguments.dir / name, material)
        found = {size: run(material, model, size) for size in STEPS}
        record("sound_runs", name, found)
        print(name, *found.values(), sep="\n  ", flush=True)
        stopped += [f"{name}, {size}" for size in STEPS if found[size]["stopped"]]
    sys.exit(f"the checks stopped: {'; '.join(stopped)}" if stopped else 0)
