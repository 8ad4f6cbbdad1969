"""Write a built-in model for metatomic or LAMMPS, or a data set as files for metatrain."""

import argparse
import shlex
from pathlib import Path

from ipi_symplectic.cli import values
from ipi_symplectic.cli.lammps import quoted
from ipi_symplectic.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="MODEL|DATA", help="a built-in model or shipped name, or a data set")
    add(
        "-o",
        "--output",
        required=True,
        type=Path,
        metavar="OUT",
        help="the folder to write, or the file for LAMMPS",
    )
    add(
        "--format",
        choices=("metatomic", "lammps"),
        default="metatomic",
        help="of an exported model (default metatomic)",
    )
    add(
        "--dtype",
        choices=("float32", "float64"),
        default="float32",
        help="the precision of an exported model (default float32)",
    )
    add("--allow-unfit", **values.ALLOW_UNFIT)
    add("--force", **values.FORCE)


def run(arguments: argparse.Namespace) -> int:
    from ipi_symplectic.models.loading import builtin_path
    from ipi_symplectic.models.storage import read_stored
    from ipi_symplectic.models.validity import require_fit

    if not arguments.allow_unfit and (path := builtin_path(arguments.source)):
        require_fit(read_stored(path).info)
    if arguments.format == "lammps":
        _export_for_lammps(arguments)
    elif Path(arguments.source).is_dir():
        from ipi_symplectic.data.metatrain import write_metatrain_files

        written = write_metatrain_files(Path(arguments.source), arguments.output, arguments.force)
        print(
            f"Wrote {arguments.output}. To train, run:\n  cd {shlex.quote(str(arguments.output))}"
        )
        print(*(f"  mtt train {path.name} -o {path.stem}.pt" for path in written), sep="\n")
    else:
        from ipi_symplectic.models.metatomic.export import export_model

        print(
            "Wrote",
            *export_model(arguments.source, arguments.output, arguments.dtype, arguments.force),
        )
    return 0


def _export_for_lammps(arguments: argparse.Namespace) -> None:
    from ase.data import chemical_symbols

    from ipi_symplectic.lammps.export import export_for_lammps

    if arguments.dtype != "float32":
        raise InputError("the step in LAMMPS runs in float32; drop --dtype")
    stored = export_for_lammps(arguments.source, arguments.output, arguments.force)
    info = stored.info
    print(f"Wrote {arguments.output}. In metal units, with one element for each atom type:")
    for kind, number in enumerate(info.numbers, start=1):
        print(f"  mass {kind} {info.masses[number]:g}")
    print(f"  timestep {info.timestep / 1000:g}")
    elements = (chemical_symbols[number] for number in info.numbers)
    print("  fix step all symplectic", quoted(arguments.output), *elements)
