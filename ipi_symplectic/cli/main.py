"""The ``i-pi-symplectic`` command."""

import argparse
import importlib
import importlib.metadata
import logging
from collections.abc import Sequence

from ipi_symplectic.allocator import keep_freed_memory
from ipi_symplectic.errors import SymplecticError
from ipi_symplectic.log import handled_by, on_terminal

_LOG = logging.getLogger(__name__)
#: Each has a module here with ``add_arguments`` and ``run``; its docstring is the help.
COMMANDS = {
    "demo": "demo",
    "run": "run",
    "learn": "learn",
    "mend": "mend",
    "generate": "generate",
    "import": "importing",
    "train": "train",
    "check": "check",
    "report": "report",
    "export": "export",
    "lammps": "lammps",
    "models": "models",
    "doctor": "doctor",
}


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of the command and all its sub-commands."""
    parser = argparse.ArgumentParser(
        prog="i-pi-symplectic",
        description="Molecular dynamics with long, learned, symplectic time steps.",
    )
    version = importlib.metadata.version("ipi-symplectic")
    parser.add_argument("--version", action="version", version=f"%(prog)s {version}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module_name in COMMANDS.items():
        module = importlib.import_module(f"{__package__}.{module_name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(run_command=module.run)
    return parser


@handled_by(on_terminal)
def main(argv: Sequence[str] | None = None) -> int:
    """Run a sub-command and return its exit status."""
    arguments = build_parser().parse_args(argv)
    keep_freed_memory()
    try:
        return arguments.run_command(arguments)
    except SymplecticError as error:
        _LOG.error(error)
        return 1
    except OSError as error:  # as from a full, read-only or misnamed folder
        _LOG.error("cannot use %s: %s", error.filename or "a file", error.strerror or error)
        return 1
    except KeyboardInterrupt:
        _LOG.info("interrupted")
        return 130
