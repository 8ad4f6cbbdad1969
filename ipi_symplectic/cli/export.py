"""Write a built-in model as metatomic files, or a data set as files for metatrain."""

import argparse
import shlex
from pathlib import Path

from ipi_symplectic.cli import values


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("source", metavar="MODEL|DATA", help="a built-in model or shipped name, or a data set")
    add("-o", "--output", required=True, type=Path, metavar="OUT", help="the folder to write")
    add(
        "--dtype",
        choices=("float32", "float64"),
        default="float32",
        help="the precision of an exported model (default float32)",
    )
    add("--force", **values.FORCE)


def run(arguments: argparse.Namespace) -> int:
    if Path(arguments.source).is_dir():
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
