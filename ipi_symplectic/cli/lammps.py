"""Build the plugin that gives LAMMPS the command fix symplectic."""

import argparse
import logging
from pathlib import Path

from ipi_symplectic.cli import values
from ipi_symplectic.models.native.build import instruction_sets

_LOG = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("action", choices=["build"], help="compile the plugin, and print the line that loads it")
    add(
        "--lammps",
        type=Path,
        metavar="PATH",
        help="the source tree or the CMake build folder of your LAMMPS (default: that from pip)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("symplecticplugin.so"),
        metavar="PLUGIN",
        help="the file to write (default symplecticplugin.so)",
    )
    add(
        "--instructions",
        choices=instruction_sets(),
        metavar="SET",
        help="the vector instructions of the nodes that will run it: portable, or on x86-64 also "
        "avx2 or avx512 (default: this processor's)",
    )
    add("--force", **values.FORCE)


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.lammps import build

    lammps = build.source_tree(arguments.lammps) if arguments.lammps else build.installed_wheel()
    instructions = arguments.instructions or build.fastest_instructions()
    _LOG.info("Compiling %s code for %s.", instructions, lammps)
    build.build_plugin(arguments.output, lammps, instructions, arguments.force)
    print("plugin load", quoted(arguments.output.absolute()))
    return 0


def quoted(path: Path) -> str:
    """Return a path as one word of a LAMMPS input."""
    text = str(path)
    quote = '"' if '"' not in text else "'" if "'" not in text else '"""'
    return f"{quote}{text}{quote}" if set(text) & set(" \t#$&'\"") else text
