"""Make a data set of constant-energy trajectories from i-PI, ASE, LAMMPS or CP2K."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values

_LAMMPS_UNITS = ("metal", "real", "electron", "nano", "micro", "cgs", "si")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "files",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="trajectories; files of positions alone are paired in order with those of momenta or "
        "velocities",
    )
    add("--timestep", required=True, **values.TIME, help="the long step, such as 30fs")
    add("--interval", required=True, **values.TIME, help="the time between frames")
    add("-o", "--output", required=True, type=Path, metavar="DATA", help="the folder to write")
    add(
        "--calculator",
        metavar="SPEC",
        help=f"the potential, to test that the energy is constant: {values.SPEC}",
    )
    add("--assume-nve", action="store_true", help="accept trajectories with no known energies")
    add("--elements", **values.ELEMENTS)
    add(
        "--masses",
        **values.MASSES,
        help="the run's masses in u where its files lack them, as in H:2.014",
    )
    add(
        "--cell",
        **values.CELL,
        help="the cell of files that have none: three lengths in Å, those and three angles, "
        "the nine components of its vectors, or none for a cluster",
    )
    add(
        "--units",
        choices=_LAMMPS_UNITS,
        help="the unit style of a LAMMPS dump that does not state it (default: metal or real, "
        "whichever fits the motion)",
    )
    add("--force", action="store_true", help="replace a data set that the folder holds")


def run(arguments: argparse.Namespace) -> int:
    import dataclasses

    from ipi_symplectic.data.importing import import_trajectories
    from ipi_symplectic.data.sources import ImportOptions

    names = (field.name for field in dataclasses.fields(ImportOptions))
    options = ImportOptions(**values.given(arguments, *names))
    pairs = import_trajectories(arguments.files, options, arguments.output)
    print(f"Wrote {arguments.output}: {sum(pairs)} pairs in {len(pairs)} trajectories.")
    return 0
