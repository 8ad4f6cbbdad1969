"""Serve i-PI with learned long steps, or with ordinary forces."""

import argparse
import os
import sys
from collections.abc import Sequence

from ipi_symplectic.cli import values
from ipi_symplectic.models.allocator import keep_freed_memory


def add_work_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the options that ``i-pi-symplectic run`` shares with the driver."""
    add = parser.add_argument
    add("--model", metavar="M", help="a built-in model file, a metatomic S³ file or a shipped name")
    add("--direct", metavar="D", help="a direct model for the guess, in the place of M's own")
    add("--dtype", choices=("float32", "float64"), help="of the networks (default: as stored)")
    add(
        "--no-symmetrize",
        dest="symmetrize",
        action="store_const",
        const=False,
        help="do not average a metatomic S³ over ±p: faster, but not time-reversible",
    )
    add("--compile", choices=("auto", "on", "off"), help="built-in networks (default auto)")
    add(
        "--calculator",
        metavar="SPEC",
        help="serve forces: emt, lj, qtip4pf, sevennet, a metatomic file or module:callable",
    )
    add("--template", metavar="FILE", help="a structure with the calculator's atoms, in order")
    add("--device", help="cpu, cuda, cuda:N or auto (the default)")
    add("--backend", **values.BACKEND)
    add("--threads", type=values.count, help="of a driver (default: by the size of the system)")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``i-pi-driver-symplectic``."""
    parser = argparse.ArgumentParser(prog="i-pi-driver-symplectic", description=__doc__)
    add = parser.add_argument
    add("-u", "--unix", action="store_true", help="use a UNIX socket instead of TCP")
    add("-a", "--address", default="localhost", help="the UNIX socket's name, or i-PI's host")
    add("-p", "--port", type=_port, default=12345, help="for TCP (default 12345)")
    add(
        "-S",
        "--sockets_prefix",
        "--sockets-prefix",
        default="/tmp/ipi_",
        metavar="PREFIX",
        help="of a UNIX socket's file (default /tmp/ipi_)",
    )
    add("--shm", action="store_true", help='for <ffsocket mode="shm">; implies -u')
    add("--wait", **values.DURATION, default=600.0, help="for i-PI to come up (default 10min)")
    add("-v", "--verbose", action="store_true", help="log every step, and tracebacks")
    add_work_arguments(parser)
    add("--elements", **values.ELEMENTS)
    add("--sharing", type=values.count, metavar="N", help="drivers on these cores (default 1)")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the driver and return its exit status."""
    parser = build_parser()
    arguments = parser.parse_args(argv)
    stepping = values.given(arguments, "model", "direct", "dtype", "symmetrize", "compile")
    forces = values.given(arguments, "calculator", "template", "elements")
    if stepping and forces:
        parser.error(
            f"--{next(iter(stepping))} is for steps and --{next(iter(forces))} for forces, and a "
            "driver serves one socket; start one driver for each"
        )
    if not ({"model", "direct"} & stepping.keys() or {"calculator", "template"} <= forces.keys()):
        parser.error("give --model to serve steps, or --calculator and --template to serve forces")

    # The libraries read these as they load. numpy's share of a step is too small to split.
    if arguments.threads:
        os.environ["OMP_NUM_THREADS"] = str(arguments.threads)
    if stepping:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()
    try:
        from ipi_symplectic.drivers.connection import Endpoint
        from ipi_symplectic.drivers.driver import Work, drive

        mode = "shm" if arguments.shm else "unix" if arguments.unix else "inet"
        endpoint = Endpoint(mode, arguments.address, arguments.port, arguments.sockets_prefix)
        common = values.given(arguments, "device", "backend", "threads", "sharing", "verbose")
        return drive(endpoint, Work(**stepping, **forces, **common), arguments.wait)
    except KeyboardInterrupt:
        print(f"{parser.prog}: interrupted", file=sys.stderr)
        return 130


def _port(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 65535:
        raise argparse.ArgumentTypeError(f"must be a number from 1 to 65535, got {text!r}")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
