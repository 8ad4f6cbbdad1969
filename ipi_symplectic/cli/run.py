"""Run an i-PI input together with its drivers."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values
from ipi_symplectic.cli.driver import add_work_arguments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="an XML or JSON input of i-PI, or a RESTART file")
    add_work_arguments(
        parser,
        "the structure that the calculator is given, with its charge or magnetic moments "
        "(default: that of the input)",
    )
    add(
        "--steppers",
        type=values.count,
        metavar="N",
        help="the number of drivers of the model, which are spread over the GPUs; more than one "
        "helps only with several systems (default 1)",
    )
    add(
        "--calculators",
        type=values.count,
        metavar="N",
        help="the number of drivers of forces (default 1)",
    )
    add(
        "-S",
        "--sockets_prefix",
        "--sockets-prefix",
        metavar="PREFIX",
        help="the start of the paths of the UNIX sockets' files, to keep two runs with the same "
        "addresses apart (default: the input's)",
    )


def run(arguments: argparse.Namespace) -> int:
    import dataclasses

    from ipi_symplectic.launch.launcher import Drivers, launch

    options = values.given(arguments, *(field.name for field in dataclasses.fields(Drivers)))
    path = arguments.input
    outcome = launch(path, Drivers(**options), label=path.name, prefix=arguments.sockets_prefix)
    pace = outcome.seconds_per_step
    each = f", {1000 * pace:.1f} ms per step" if pace else ""
    print(f"i-PI ended after {outcome.wall_time:.0f} s{each}; RESTART holds its last state")
    return 0
