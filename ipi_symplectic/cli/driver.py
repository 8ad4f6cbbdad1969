"""Serve i-PI with learned long steps, or with ordinary forces."""

import argparse
import logging
import os
import sys
from collections.abc import Sequence
from typing import Any

from ipi_symplectic.allocator import keep_freed_memory
from ipi_symplectic.cli import values
from ipi_symplectic.log import handled_by, with_level

_LOG = logging.getLogger(__name__)
_NAME = "i-pi-driver-symplectic"


class _NotOurs(argparse.Action):
    """Answers an option of ``i-pi-py_driver`` with the ones that take its place."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        parser.error(
            f"{option} is an option of i-pi-py_driver. This driver takes --model MODEL to serve "
            "learned steps, or --calculator SPEC --template FILE to serve forces"
        )


def add_work_arguments(parser: argparse.ArgumentParser, template: str) -> None:
    """Add the options that ``i-pi-symplectic run`` shares with the driver.

    :param template: the help of ``--template``.
    """
    add = parser.add_argument
    add(
        "--model",
        metavar="MODEL",
        help="serve learned steps from a built-in model file, a shipped name or a metatomic S³ "
        "file",
    )
    add(
        "--direct",
        metavar="MODEL",
        help="a direct model that guesses each step (default: the model's own); without --model, "
        "the input must set iterations to 0",
    )
    add(
        "--dtype",
        choices=("float32", "float64"),
        help="the precision of the networks (default: as they were stored)",
    )
    add(
        "--no-symmetrize",
        dest="symmetrize",
        action="store_const",
        const=False,
        help="do not average a metatomic S³ over ±p, which is faster but not time-reversible",
    )
    add(
        "--compile",
        choices=("auto", "on", "off"),
        help="off runs a built-in model in plain torch on a GPU, where auto and on use its kernels "
        "(default auto)",
    )
    add("--allow-unfit", **values.ALLOW_UNFIT)
    add("--calculator", metavar="SPEC", help=f"serve forces from {values.SPEC}")
    add("--template", metavar="FILE", help=template)
    add("--elements", **values.ELEMENTS)
    add("--device", **values.DEVICE)
    add("--backend", **values.BACKEND)
    add(
        "--threads",
        type=values.count,
        metavar="N",
        help="the number of threads of a driver (default: chosen from the size of the system)",
    )


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of ``i-pi-driver-symplectic``."""
    parser = argparse.ArgumentParser(prog=_NAME, description=__doc__)
    add = parser.add_argument
    add("-u", "--unix", action="store_true", help="use a UNIX socket instead of TCP")
    add(
        "-a",
        "--address",
        default="localhost",
        help="the name of the UNIX socket, or the host of i-PI (default localhost)",
    )
    add("-p", "--port", type=_port, default=12345, help="the TCP port (default 12345)")
    add(
        "-S",
        "--sockets_prefix",
        "--sockets-prefix",
        default="/tmp/ipi_",
        metavar="PREFIX",
        help="the start of the path of a UNIX socket's file (default '/tmp/ipi_')",
    )
    add("--shm", action="store_true", help="connect to a socket of mode shm; implies -u")
    add(
        "--wait",
        **values.DURATION,
        default=600.0,
        help="how long to wait for i-PI to start (default 10min)",
    )
    add(
        "-v",
        "--verbose",
        action="store_true",
        help="log every batch of steps, and the traceback of an unexpected fault",
    )
    add_work_arguments(
        parser,
        "a structure with the same atoms as i-PI's, in the same order, which --calculator needs; "
        "if it has a cell, it also sets the periodic directions",
    )
    add(
        "--sharing",
        type=values.count,
        metavar="N",
        help="the number of drivers that share these cores, for choosing --threads (default 1)",
    )
    foreign = ("-m", "--mode", "-o", "--param", "-P", "--pes_path")
    add(*foreign, action=_NotOurs, nargs="?", help=argparse.SUPPRESS)
    return parser


def _in_driver_log(level: int, text: str) -> None:
    print(f"{_NAME}: {with_level(level, text)}", file=sys.stderr, flush=True)


@handled_by(_in_driver_log)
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
        common = values.given(
            arguments, "device", "backend", "threads", "sharing", "verbose", "allow_unfit"
        )
        return drive(endpoint, Work(**stepping, **forces, **common), arguments.wait)
    except KeyboardInterrupt:
        _LOG.info("interrupted")
        return 130


def _port(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 65535:
        raise argparse.ArgumentTypeError(f"must be a number from 1 to 65535, got {text!r}")
    return int(text)


if __name__ == "__main__":
    sys.exit(main())
