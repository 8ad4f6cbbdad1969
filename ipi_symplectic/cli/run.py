"""Run an i-PI input together with its drivers."""

import argparse
import logging
from pathlib import Path
from typing import TYPE_CHECKING

from ipi_symplectic.cli import values
from ipi_symplectic.cli.driver import add_work_arguments
from ipi_symplectic.cli.learn import default_jobs
from ipi_symplectic.errors import InputError

if TYPE_CHECKING:
    from ipi_symplectic.launch.drivers import Drivers

_LOG = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, metavar="INPUT", help="an XML or JSON input of i-PI, or a RESTART file")
    add_work_arguments(
        parser,
        "the structure that the calculator is given, with its charge or magnetic moments "
        "(default: that of the input)",
    )
    add(
        "--learn",
        action="store_true",
        help='take an input with mode="dynamics": learn a model of its states from --calculator, '
        "and run a converted copy for the same simulated time",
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

    from ipi_symplectic.launch.launcher import Drivers
    from ipi_symplectic.launch.mending import launch_mending

    options = values.given(arguments, *(field.name for field in dataclasses.fields(Drivers)))
    path = arguments.input
    if arguments.learn:
        path, options["model"] = _learn_and_convert(path, Drivers(**options))
    outcome = launch_mending(
        path, Drivers(**options), label=path.name, prefix=arguments.sockets_prefix
    )
    pace = outcome.seconds_per_step
    each = f", {1000 * pace:.1f} ms per step" if pace else ""
    print(f"i-PI ended after {outcome.wall_time:.0f} s{each}; RESTART holds its last state")
    return 0


def _learn_and_convert(path: Path, drivers: "Drivers") -> tuple[Path, Path]:
    """Return the converted input, and its model."""
    from ipi_symplectic.launch.converting import OrdinaryInput
    from ipi_symplectic.launch.preflight import require_runnable
    from ipi_symplectic.models.storage import read_stored

    if drivers.calculator is None or drivers.model or drivers.direct:
        raise InputError("--learn makes the model itself; give --calculator, and no --model")
    given = OrdinaryInput(path)
    require_runnable(given.summary, drivers, path)

    from ipi_symplectic.learning.from_input import learn_for

    model = Path(f"{given.summary.prefix or 'i-pi'}.safetensors")
    learn_for(given, drivers, model, default_jobs())
    changes = given.write(read_stored(model).info.timestep)
    _LOG.info("\n  ".join([f"{given.converted} is {path} with these changes:", *changes]))
    return given.converted, model
