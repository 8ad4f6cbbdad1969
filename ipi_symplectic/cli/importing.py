"""Make a data set of existing constant-energy trajectories from i-PI or ASE."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="+", type=Path, metavar="FILE", help="for i-PI: positions, then momenta")
    add("--timestep", required=True, **values.TIME, help="the long step, such as 30fs")
    add("--interval", required=True, **values.TIME, help="the time between frames")
    add("-o", "--output", required=True, type=Path, metavar="DATA", help="the folder to write")
    add("--calculator", metavar="SPEC", help="for the energies, if the files hold none")
    add("--assume-nve", action="store_true", help="accept trajectories with no known energies")
    add("--elements", **values.ELEMENTS)


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.data.importing import ImportOptions, import_trajectories

    names = ("timestep", "interval", "calculator", "assume_nve", "elements")
    options = ImportOptions(**values.given(arguments, *names))
    import_trajectories(arguments.files, options, arguments.output)
    return 0
