"""Learn a model of your material from a potential, and prove it in a run."""

import argparse
import shlex
from pathlib import Path

from ipi_symplectic import units
from ipi_symplectic.cli import values
from ipi_symplectic.cli.generate import add_potential
from ipi_symplectic.errors import InputError
from ipi_symplectic.models.devices import available_cores

_MOST_JOBS = 16


def default_jobs() -> int:
    """Return the number of processes for the potential."""
    return min(available_cores(), _MOST_JOBS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "structures",
        nargs="*",
        metavar="STRUCTURE",
        help="files; every frame is a starting point, so give each phase that a run will visit "
        "(default: the states of --from and --data)",
    )
    add_potential(parser)
    add(
        "--temperatures",
        **values.TEMPERATURES,
        help="the lowest and highest in K, as in 250,600 (default: those of --from and --data)",
    )
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="MODEL",
        help="the file to write; the labels and the figure go into a folder beside it",
    )
    add(
        "--timestep",
        nargs="+",
        metavar="TIME",
        help="the long step, such as 16fs (default auto: that of --from or --data, or else the "
        "fastest within the limits on the drift and the error)",
    )
    add(
        "--kind",
        type=str.lower,
        choices=("auto", "explicit", "implicit"),
        help="of model (default auto: that of --from; else explicit, and implicit if that misses "
        "the limits or would be slower)",
    )
    add(
        "--long-range",
        type=str.lower,
        choices=("auto", "on", "off"),
        help="whether the model gets a charge for each element, for forces beyond its cut-off "
        "(default auto: if the potential shows such forces)",
    )
    add(
        "--beads",
        type=values.count,
        metavar="N",
        help="learn and prove path integrals with up to this many beads (default: those of --from, "
        "or else 1)",
    )
    add("--volumes", **values.FACTORS, help="factors on the volume (default 0.96,1,1.04)")
    add(
        "--time-limit",
        **values.DURATION,
        help="plan the work for this long, such as 20min, and stop then (default no limit)",
    )
    add(
        "--max-calls",
        type=values.count,
        metavar="N",
        help="the most calls of the potential, at least 400; the amount of data follows it "
        "(default 10000)",
    )
    add(
        "--max-drift",
        type=float,
        metavar="MEV_PER_ATOM_PS",
        help="the limit on the drift at 300 K; it grows in proportion to the temperature "
        "(default 0.02)",
    )
    add(
        "--max-error",
        type=float,
        metavar="SHARE",
        help="the limit on the error of Δp; fitting aims at 0.7 of it (default 0.05)",
    )
    add("--from", dest="start", metavar="MODEL", help="go on from this built-in model")
    add("--data", nargs="+", type=Path, help="data sets to learn from as well, such as a harvest")
    add("--elements", **values.ELEMENTS)
    add("--seed", type=int, help="of all random numbers (default 0)")
    add(
        "--jobs",
        type=values.count,
        help=f"processes for the potential (default: the cores, up to {_MOST_JOBS}; 1 on a GPU)",
    )
    add(
        "--device",
        help="cpu, cuda, cuda:N, or auto, which gives a GPU to the potential alone (default auto)",
    )
    add("--backend", **values.BACKEND)
    add("--force", **values.FORCE)


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.io.structures import read_structures
    from ipi_symplectic.learning.options import LearnOptions

    names = ["temperatures", "volumes", "time_limit", "max_calls", "max_drift", "max_error"]
    names += ["kind", "long_range", "beads", "start", "seed", "device", "backend", "force"]
    options = LearnOptions(
        **values.given(arguments, *names),
        timestep=_timestep(" ".join(arguments.timestep or ["auto"])),
        data=tuple(arguments.data or ()),
        jobs=arguments.jobs or default_jobs(),
    )
    if arguments.socket is not None:
        from ipi_symplectic.potentials.socket_server import require_usable

        require_usable(arguments.socket)
    files = [read_structures(path, arguments.elements) for path in arguments.structures]

    from ipi_symplectic.learning.loop import learn

    verdict = learn(
        [atoms for frames in files for atoms in frames],
        arguments.calculator or f"socket://{arguments.socket}",
        arguments.output,
        options,
        shlex.join(["--calculator", arguments.calculator]) if arguments.calculator else "",
    )
    print(verdict.text)
    return 0 if verdict.fit else values.UNFIT


def _timestep(text: str) -> float | None:
    try:
        return None if text.lower() == "auto" else units.parse_time(text)
    except InputError as error:
        raise InputError(
            f"--timestep is auto or {error}; put file names before the options"
        ) from error
