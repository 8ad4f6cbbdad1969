"""Run a shipped model for about two minutes, with and without the symplectic solve."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("system", nargs="?", default="al", help="al (the default), argon or water")
    add("--dir", type=Path, metavar="D", help="for the runs and the figure (default demo-SYSTEM)")
    add("--steps", type=values.count, metavar="N", help="of each run (default 2000 to 3000)")
    add("--device", help="cpu, cuda, cuda:N or auto (the default)")


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.demo.comparison import demonstrate

    demonstrate(arguments.system, arguments.dir, arguments.steps, arguments.device)
    return 0
