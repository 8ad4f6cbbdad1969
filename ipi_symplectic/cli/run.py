"""Run an i-PI input together with its drivers."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values
from ipi_symplectic.cli.driver import add_work_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help="an XML or JSON input, or RESTART")
    add_work_arguments(parser)
    add("--steppers", type=values.count, metavar="N", help="drivers of the model (default 1)")
    add("--calculators", type=values.count, metavar="N", help="drivers of forces (default 1)")
    add(
        "-S",
        "--sockets_prefix",
        "--sockets-prefix",
        metavar="PREFIX",
        help="of the UNIX sockets' files (default: the input's)",
    )


def run(arguments: argparse.Namespace) -> int:
    import dataclasses

    from ipi_symplectic.launch.launcher import Drivers, launch

    options = values.given(arguments, *(field.name for field in dataclasses.fields(Drivers)))
    path = arguments.input
    outcome = launch(path, Drivers(**options), label=path.name, prefix=arguments.sockets_prefix)
    pace = outcome.seconds_per_step
    each = f", {1000 * pace:.1f} ms a step" if pace else ""
    print(f"i-PI ended after {outcome.wall_time:.0f} s{each}; RESTART holds its last state")
    return 0
