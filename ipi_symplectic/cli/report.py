"""Judge a run from its outputs, with one table and one figure."""

import argparse
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("prefix", metavar="PREFIX", help="the prefix of the run's output files, or their folder")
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


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.analysis.figure import draw
    from ipi_symplectic.analysis.report import format_table, summarise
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
    path = arguments.output or runs["run"].table.with_suffix(".report.png")
    draw(summaries, path)
    print(f"figure: {path}")
    return 0
