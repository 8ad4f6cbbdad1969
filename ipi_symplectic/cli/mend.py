"""Add the state in which a run has failed to its model, and prove the new model."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values
from ipi_symplectic.cli.generate import add_potential
from ipi_symplectic.cli.learn import default_jobs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("state", metavar="STRUCTURE", help="the file that the run has left, or any other state")
    add("--from", dest="start", required=True, metavar="MODEL", help="the built-in model to mend")
    add_potential(parser)
    add("--temperatures", required=True, **values.TEMPERATURES, help="of the run, in K")
    add("--volumes", **values.FACTORS, help="as for learn")
    add("--beads", type=values.count, metavar="N", help="those of the run (default 1)")
    add("-o", "--output", required=True, type=Path, metavar="MODEL", help="the file to write")
    add(
        "--max-calls",
        type=values.count,
        metavar="N",
        help="the most calls of the potential, which are spent in tries of 990 (default 2970)",
    )
    add("--seed", type=int, help="of all random numbers (default 0)")
    add("--jobs", type=values.count, help="as for learn")
    add("--device", help="as for learn")


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.io.structures import read_structure

    state = read_structure(arguments.state)

    from ipi_symplectic.learning.mending import mend, mend_options

    given = values.given(
        arguments, "start", "temperatures", "volumes", "max_calls", "seed", "device", "beads"
    )
    options = mend_options(jobs=arguments.jobs or default_jobs(), **given)
    potential = arguments.calculator or f"socket://{arguments.socket}"
    verdict = mend(state, potential, arguments.output, options)
    print(verdict.text)
    return 0 if verdict.fit else values.UNFIT
