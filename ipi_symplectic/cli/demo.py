"""Run shipped models with symplectic steps and with a direct model alone, and compare them."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("system", nargs="?", default="al", metavar="SYSTEM", help="al, argon or water (default al)")
    add(
        "--dir",
        type=Path,
        metavar="FOLDER",
        help="the folder for the runs and the figure; an interrupted demo in it is continued "
        "(default: a new folder, demo-SYSTEM)",
    )
    add(
        "--steps",
        type=values.count,
        metavar="N",
        help="the length of each run (default 2000 for al, 1000 for argon and 600 for water)",
    )
    add("--device", **values.DEVICE)
    add("--backend", **values.BACKEND)
    add("--force", **values.FORCE)


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.demo.comparison import demonstrate

    demonstrate(
        arguments.system,
        arguments.dir,
        arguments.steps,
        arguments.device,
        arguments.backend,
        arguments.force,
    )
    return 0
