"""Run small-step reference trajectories and store them as a data set."""

import argparse
import shlex
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("structures", nargs="+", metavar="STRUCTURE", help="files; every frame is a starting point")
    add_potential(parser)
    add("--timestep", required=True, **values.TIME, help="the long step, such as 30fs")
    add("--temperatures", required=True, **values.TEMPERATURES, help="in K, such as 300,700")
    add("-o", "--output", required=True, type=Path, metavar="DATA", help="the folder to fill")
    add("--volumes", **values.FACTORS, help="factors on the volume (default 0.96,1,1.04)")
    add("--strain", type=float, help="the largest random strain of a cell (default 0.02)")
    add(
        "--equilibration",
        **values.TIME,
        help="before each trajectory; 0fs for states that are thermal already (default 1ps)",
    )
    add(
        "--length",
        **values.TIME,
        help="of each trajectory; one of a single step keeps only its two ends (default 50 steps, "
        "and at least 0.5ps)",
    )
    add(
        "--substeps",
        type=values.count,
        help="small steps in a long one (default: 24 in the fastest period, and at least 4)",
    )
    add(
        "--repeats",
        type=values.count,
        help="trajectories for each structure, volume and temperature (default: 12 or more in all)",
    )
    add("--elements", **values.ELEMENTS)
    add("--seed", type=int, help="of the strains and momenta (default 0)")
    add("--jobs", type=values.count, help="processes (default: the cores, up to 8; 1 on a GPU)")
    add("--device", default="cpu", help="of a machine-learned calculator (default cpu)")
    add("--force", **values.FORCE)


def add_potential(parser: argparse.ArgumentParser) -> None:
    """Add the two ways to name a potential, of which one is required."""
    source = parser.add_mutually_exclusive_group(required=True).add_argument
    source("--calculator", metavar="SPEC", help=f"the potential: {values.SPEC}")
    source(
        "--socket",
        metavar="ADDRESS",
        help="take forces from i-PI clients, on a UNIX socket name or [HOST:]PORT (host 127.0.0.1)",
    )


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
        jobs=arguments.jobs,
        device=arguments.device,
        force=arguments.force,
    )
    following = ["i-pi-symplectic", "train", str(arguments.output), "-o", "model.safetensors"]
    print(f"Wrote {arguments.output}. Next: {shlex.join(following)}")
    return 0
