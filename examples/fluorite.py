"""Gillan's rigid-ion CaF₂, with Ewald sums by pip's LAMMPS."""

import ctypes
import sys
from pathlib import Path

from ase import Atoms
from ase.calculators.lammpslib import LAMMPSlib
from ase.spacegroup import crystal


def load_mpi() -> None:
    """pip's LAMMPS does not find pip's MPI by itself."""
    for library in Path(sys.prefix).glob("lib/libmpi.so.12"):
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def rigid_ions() -> LAMMPSlib:
    """Return the potential as an ASE calculator."""
    load_mpi()
    pairs = ["1 1 0 1 0", "1 2 674.3 0.336 0", "2 2 1808.0 0.293 109.1"]
    commands = ["pair_style buck/coul/long 8.0", *(f"pair_coeff {pair}" for pair in pairs)]
    return LAMMPSlib(
        lammps_header=["units metal", "atom_style charge", "atom_modify map array sort 0 0"],
        lmpcmds=[*commands, "pair_modify shift yes", "kspace_style ewald 1e-5"],
        amendments=["set type 1 charge 2", "set type 2 charge -1"],
        atom_types={"Ca": 1, "F": 2},
        keep_alive=True,
    )


def fluorite_cell(*repeats: int) -> Atoms:
    """Return some cubic cells of twelve atoms."""
    return crystal("CaF", [(0, 0, 0), (0.25,) * 3], spacegroup=225, cellpar=5.712).repeat(repeats)
