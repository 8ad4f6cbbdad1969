"""What the examples share: several runs from one state, side by side in a table and a figure."""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path

from ase import Atoms

from ipi_symplectic.analysis.figure import draw
from ipi_symplectic.analysis.report import format_table, summarise
from ipi_symplectic.io.outputs import read_run
from ipi_symplectic.launch.simulation import Drivers, Dynamics, RunError, simulate


def options(
    description: str | None, name: str, picoseconds: float, only: bool = True
) -> argparse.ArgumentParser:
    """Return a parser with the folder and the length of the runs."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--dir", type=Path, default=Path("work") / name, help="runs resume here")
    parser.add_argument("--ps", type=float, default=picoseconds, help="the length of a run")
    if only:
        parser.add_argument(
            "--only", nargs="+", metavar="RUN", help="by the names of their folders"
        )
    return parser


def chosen(folder: Path, names: Iterable[str], only: list[str] | None) -> dict[str, Path]:
    """Return the folder of each run that ``--only`` asks for."""
    places = {name: folder / name.replace(" ", "-") for name in names}
    return {name: place for name, place in places.items() if not only or place.name in only}


def compare(
    folder: Path,
    atoms: Atoms,
    runs: Mapping[str, tuple[Dynamics, Drivers]],
    only: list[str] | None = None,
    skip: float = 0.0,
) -> None:
    """Run each, print the table and draw ``comparison.png``.

    :param only: the folders of the runs to make; by default, all.
    :param skip: the time in fs to leave out at the start of each.
    """
    results = {}
    for name, place in chosen(folder, runs, only).items():
        try:
            simulate(place, atoms, *runs[name], name)
            results[name] = read_run(place, skip)
        except RunError as error:
            # A run that blows up is a result too.
            print(f"{name} stopped early: {error}")
            results[name] = read_run(place)
        if not results[name].series["temperature"][1][-1] < 1e6:
            print(f"{name} blew up, and is left out")
            del results[name]
    if not results:
        return
    summaries = summarise(results)
    print(format_table({name: summary.rows for name, summary in summaries.items()}))
    draw(summaries, folder / "comparison.png")
    print(f"Drew {folder / 'comparison.png'}")
