"""Fit a model to a data set, and put it through short tests."""

import argparse
import dataclasses
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", nargs="+", type=Path, metavar="DATA", help="folders from generate or import")
    add("-o", "--output", required=True, type=Path, metavar="MODEL", help="the file to write")
    add(
        "--time-limit",
        **values.DURATION,
        help="fit for this long, such as 5min; the closing tests come on top (default no limit)",
    )
    add("--steps", type=values.count, help="of the main fit (default 3000, without a time limit)")
    add("--from", dest="start", metavar="MODEL", help="fine-tune this built-in model")
    add(
        "--kind",
        choices=("auto", "explicit", "implicit"),
        help="of step (default auto: that of --from, and else implicit)",
    )
    add(
        "--loss",
        type=str.lower,
        choices=("mae", "mse"),
        help="the mean absolute or the mean squared error (default mae)",
    )
    add(
        "--timestep",
        **values.TIME,
        help="the long step; a multiple of the time between frames (default: that of the data)",
    )
    add("--validation", type=float, help="the share of the trajectories held out (default 0.1)")
    add("--cutoff", type=float, help="in Å (default: the radius that holds 45 neighbours)")
    add(
        "--radial",
        type=values.count,
        help="the number of radial functions; they start at each pair's closest approach, or as "
        "far in as --spacing reaches (default 9 to 12, two of them inside the closest approach)",
    )
    add(
        "--spacing",
        type=float,
        help="of the radial functions in log r; a larger one is smoother (default 0.13)",
    )
    add("--width", type=values.count, help="of the hidden layers; a multiple of 32 (default 64)")
    add(
        "--layers",
        type=int,
        choices=(1, 2),
        help="of S³; with 2, each atom also sees its neighbours' surroundings (default 1)",
    )
    add(
        "--corrector",
        choices=("gated", "gradient"),
        help="of the direct model; gradient is slower, and much closer where bonds have directions "
        "(default gated for one element, and gradient for several)",
    )
    add(
        "--charges",
        type=_charges,
        metavar="X=Q,...",
        help="of each element in e, as in H=0.41,O=-0.82, for the forces beyond the cut-off; learn "
        "measures them (default none, or those of --from)",
    )
    add("--learning-rate", type=float, help="of the main fit (default 0.015, or 0.003 with --from)")
    add("--weight-decay", type=float, help="more gives less drift but larger errors (default 0.15)")
    add("--virial-weight", type=float, help="of the integrated virial in the loss (default 1)")
    add(
        "--drift-weight",
        type=float,
        help="of the errors that heat a run; try 3 to 30, with three or more frames per long step "
        "(default 10, in the last quarter of a new fit); for an explicit model, try 0.3 to 3 "
        "(default 1)",
    )
    add(
        "--batch-atoms",
        type=values.count,
        help="the atoms in a batch of each process, in at most 8 structures (default 200)",
    )
    add("--seed", type=int, help="of the first weights and of the batches (default 0)")
    add(
        "--device",
        default="auto",
        help="cpu, cuda, cuda:N, or auto for a GPU if a batch is large enough (default auto)",
    )
    add("--backend", default="auto", **values.BACKEND)
    add(
        "--compile",
        choices=("auto", "on", "off"),
        default="auto",
        help="off keeps the closing tests on a named GPU in plain torch (default auto)",
    )
    add("--force", **values.FORCE)


def _charges(text: str) -> dict[str, float]:
    try:
        return {x.strip(): float(q) for x, q in (pair.split("=") for pair in text.split(","))}
    except ValueError:
        raise argparse.ArgumentTypeError(f"must be like H=0.41,O=-0.82, got {text!r}") from None


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.training.fit import train
    from ipi_symplectic.training.options import TrainingOptions

    names = [field.name for field in dataclasses.fields(TrainingOptions)]
    options = TrainingOptions(**values.given(arguments, *names))
    verdict = train(
        arguments.data,
        arguments.output,
        options,
        device=arguments.device,
        compile=arguments.compile,
        backend=arguments.backend,
        force=arguments.force,
    )
    if verdict.text:
        print(verdict.text)
    return 0 if verdict.fit else values.UNFIT
