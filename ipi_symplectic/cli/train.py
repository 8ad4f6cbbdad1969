"""Fit the direct and S³ networks to a data set, and say whether they are fit to run."""

import argparse
import dataclasses
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", type=Path, metavar="DATA", help="folders from generate or import")
    add("-o", "--output", required=True, type=Path, metavar="MODEL", help="the file to write")
    add("--time-limit", **values.DURATION, help="fit for this long, such as 5min")
    add("--steps", type=values.count, help="of S³'s fit (default 3000, without a time limit)")
    add("--from", dest="start", metavar="MODEL", help="fine-tune this built-in model")
    add("--loss", type=str.lower, choices=("mae", "mse"), help="(default mae)")
    add("--timestep", **values.TIME, help="another multiple of the time between the data's frames")
    add("--validation", type=float, help="share of the trajectories held out (default 0.1)")
    add("--cutoff", type=float, help="in Å (default: the radius that holds 45 neighbours)")
    add(
        "--radial",
        type=values.count,
        help="number of radial functions (default 9 to 12, by the range)",
    )
    add("--spacing", type=float, help="of those in log r; more is smoother (default 0.13)")
    add("--width", type=values.count, help="of the hidden layers (default 64)")
    add("--layers", type=int, choices=(1, 2), help="of S³; 2 suits directional bonds (default 1)")
    add(
        "--corrector",
        choices=("gated", "gradient"),
        help="of the direct model; gradient is dearer, and suits directional bonds (default gated)",
    )
    add("--learning-rate", type=float, help="(default 0.01, or 0.003 with --from)")
    add("--weight-decay", type=float, help="more gives less drift but larger errors (default 0.15)")
    add("--virial-weight", type=float, help="of the integrated virial in the loss (default 1)")
    add("--drift-weight", type=float, help="of the errors that heat a run; try 30 (default 0)")
    add("--batch-atoms", type=values.count, help="atoms a batch in each process (default 200)")
    add("--seed", type=int, help="(default 0)")
    add("--device", default="auto", help="cpu, cuda or auto (default)")
    add("--compile", choices=("auto", "on", "off"), default="auto", help="(default auto)")


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.training.fit import TrainingOptions, train

    names = [field.name for field in dataclasses.fields(TrainingOptions)]
    options = TrainingOptions(**values.given(arguments, *names))
    fit = train(arguments.data, arguments.output, options, arguments.device, arguments.compile)
    return 0 if fit else values.UNFIT
