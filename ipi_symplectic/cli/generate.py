"""Run small-step reference trajectories and store them as a data set."""

import argparse
import os
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("structures", nargs="+", metavar="STRUCTURE", help="files; every frame is a starting point")
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source(
        "--calculator",
        metavar="SPEC",
        help="emt, lj, qtip4pf, sevennet, a metatomic energy model or module:callable",
    )
    source(
        "--socket",
        metavar="ADDRESS",
        help="take forces from an i-PI client, on this UNIX socket name or TCP port",
    )
    add("--timestep", required=True, **values.TIME, help="the long step, such as 30fs")
    add("--temperatures", required=True, **values.TEMPERATURES, help="such as 300,700")
    add("-o", "--output", required=True, type=Path, metavar="DATA", help="the folder to fill")
    add("--volumes", **values.FACTORS, help="factors on the volume (default 0.96,1,1.04)")
    add("--strain", type=float, help="largest random strain of a cell (default 0.02)")
    add("--equilibration", **values.TIME, help="before each trajectory (default 1ps)")
    add("--length", **values.TIME, help="of each trajectory (default 50 steps, at least 0.5ps)")
    add("--substeps", type=values.count, help="small steps a long step (default: by the period)")
    add("--repeats", type=values.count, help="trajectories a state (default: 12 in all or more)")
    add("--elements", **values.ELEMENTS)
    add("--seed", type=int, help="of the strains and momenta (default 0)")
    add("--jobs", type=values.count, help="processes (default: the cores, up to 8; 1 on a GPU)")
    add("--device", default="cpu", help="of a machine-learned calculator (default cpu)")


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.data.generate import generate
    from ipi_symplectic.data.protocol import Protocol
    from ipi_symplectic.io.structures import read_structures

    options = ("volumes", "strain", "equilibration", "length", "substeps", "repeats", "seed")
    files = [read_structures(path, arguments.elements) for path in arguments.structures]
    generate(
        [atoms for frames in files for atoms in frames],
        arguments.calculator or f"socket://{arguments.socket}",
        Protocol(arguments.timestep, arguments.temperatures, **values.given(arguments, *options)),
        arguments.output,
        arguments.jobs or (min(os.cpu_count() or 1, 8) if arguments.device == "cpu" else 1),
        arguments.device,
    )
    return 0
