"""Judge a run from its outputs, with a table, a figure and a verdict."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "prefix",
        metavar="PREFIX",
        help="the prefix of the run's outputs, their folder, or a log of LAMMPS",
    )
    add(
        "--reference",
        metavar="PREFIX",
        help="another run to show beside it, such as one with small steps",
    )
    add(
        "--skip",
        **values.TIME,
        default=0.0,
        help="the time to leave out at the start of each run, such as 2ps (default 0fs)",
    )
    add(
        "-o",
        "--output",
        type=Path,
        metavar="FIGURE",
        help="the figure to write, as png, pdf or svg (default PREFIX.report.png)",
    )
    add(
        "--atoms",
        type=values.count,
        metavar="N",
        help="the number of atoms, if no trajectory or checkpoint tells it",
    )
    add("--elements", **values.ELEMENTS)
    add("--force", **values.FORCE)


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.analysis.figure import draw
    from ipi_symplectic.analysis.report import format_table, summarise
    from ipi_symplectic.analysis.verdict import verdict
    from ipi_symplectic.io.atomic import owning
    from ipi_symplectic.io.outputs import read_run

    prefixes = {"run": arguments.prefix, "reference": arguments.reference}
    runs = {
        name: read_run(prefix, arguments.skip, arguments.elements)
        for name, prefix in prefixes.items()
        if prefix is not None
    }
    summaries = summarise(runs, arguments.atoms)
    print(format_table({name: summary.rows for name, summary in summaries.items()}))
    for name, summary in summaries.items():
        for note in summary.notes:
            print(f"note on the {name}: {note}")
    stem = runs["run"].stem
    path = arguments.output or stem.with_name(f"{stem.name}.report.png")
    try:
        with owning(path.parent, [path.name], arguments.force):
            draw(summaries, path)
        print(f"figure: {path}")
    finally:  # The verdict stands, even if the figure could not be written.
        print(f"\n{verdict(summaries['run'], summaries.get('reference'))}")
    return 0
