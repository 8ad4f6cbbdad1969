"""What the launcher needs to know of an input, as i-PI's own parser reads it."""

import contextlib
import io
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ipi.inputs.simulation import InputSimulation
from ipi.utils.io.inputs.io_json import json_parse_file
from ipi.utils.io.inputs.io_xml import xml_parse_file
from ipi.utils.prng import Random
from ipi.utils.units import unit_to_user

from ipi_symplectic.drivers.connection import Endpoint
from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.io.labels import atomic_numbers, parse_elements

_changing_folder = threading.Lock()


@dataclass(frozen=True)
class InputSummary:
    """The sockets, length and progress file of an input.

    :param sockets: every ``<ffsocket>``, by name.
    :param steppers: the names of those that take steps.
    :param potentials: likewise for ``<forces>``; a bias is not among them.
    :param table: the first properties file, relative to i-PI's folder, and its stride.
    """

    sockets: dict[str, Endpoint]
    steppers: set[str]
    potentials: set[str]
    first_step: int
    last_step: int
    table: tuple[str, int] | None
    systems: list[Any]
    folder: Path

    def template(self, forcefield: str) -> Atoms:
        """Return the atoms for which a potential is asked, by running i-PI's initialisation."""
        with _as_ipi(self.folder, "the starting structure"):
            users = [s for s in self.systems if any(f.ffield == forcefield for f in s.fcomp)]
            first, *others = [_atoms(system) for system in users]
        if any(not np.array_equal(first.numbers, other.numbers) for other in others):
            raise InputError(
                f"the systems that use {forcefield!r} have different atoms, and a calculator "
                "serves one list of them; give each its own socket, and start those drivers "
                "with i-pi-driver-symplectic"
            )
        return first


def read_input(path: Path, folder: Path, prefix: str | None = None) -> InputSummary:
    """Read an XML or JSON input, or a checkpoint, for an i-PI that is to run in ``folder``.

    :param prefix: of the sockets' files, in the place of the input's own.
    """
    if not path.is_file():
        raise InputError(f"there is no input file {path}")
    parse = json_parse_file if path.suffix == ".json" else xml_parse_file
    with path.open() as file, _as_ipi(folder, str(path)):
        given = InputSimulation()
        given.parse(parse(file).fields[0][1])
        systems = [part.fetch() for kind, part in given.extra if kind == "system"]
        for kind, part in given.extra:
            systems += part.fetch() if kind == "system_template" else []
        table = _table(given.output.fetch(), systems[0].prefix) if systems else None
    if given.step.fetch() >= given.total_steps.fetch():
        raise InputError(f"{path} has taken all its steps; raise its <total_steps> to go on")
    prefix = given.sockets_prefix.fetch() if prefix is None else prefix
    sockets = {
        part.name.fetch(): Endpoint(
            part.mode.fetch(),
            part.address.fetch(),
            part.port.fetch(),
            # i-PI takes a relative prefix from its own folder, which is not the drivers'.
            prefix if prefix.startswith("/") else f"{folder.resolve()}/{prefix}",
        )
        for kind, part in given.extra
        if kind == "ffsocket"
    }
    steppers = {options.forcefield for s in systems for options in _learned_options(s.motion)}
    potentials = {force.ffield for system in systems for force in system.fcomp}
    return InputSummary(
        sockets=sockets,
        steppers=steppers & sockets.keys(),
        potentials=(potentials & sockets.keys()) - steppers,
        first_step=given.step.fetch(),
        last_step=given.total_steps.fetch(),
        table=table,
        systems=systems,
        folder=folder,
    )


@contextlib.contextmanager
def _as_ipi(folder: Path, subject: str) -> Iterator[None]:
    """Run i-PI's code in its folder, and silently: the real i-PI will log the same."""
    with _changing_folder, contextlib.redirect_stdout(io.StringIO()):
        home = Path.cwd()
        os.chdir(folder)
        try:
            yield
        except SymplecticError:
            raise
        except (Exception, SystemExit) as error:
            reason = f"{type(error).__name__}: {error}"
            raise InputError(f"i-PI cannot read {subject} ({reason})") from error
        finally:
            os.chdir(home)


def _learned_options(motion: Any) -> Iterator[Any]:
    for member in getattr(motion, "mlist", ()):
        yield from _learned_options(member)
    if getattr(motion, "mode", None) == "symplectic_ml":
        yield motion.options


def _table(outputs: Any, system_prefix: str) -> tuple[str, int] | None:
    tables = [output for output in outputs if hasattr(output, "outlist")]
    if not tables:
        return None
    table = min(tables, key=lambda output: output.stride)
    name = ".".join(filter(None, [outputs.prefix, table.filename]))
    return "_".join(filter(None, [system_prefix, name])), table.stride


def _atoms(system: Any) -> Atoms:
    system.prng = Random()
    system.init.init_stage1(system)
    options = next(_learned_options(system.motion), None)
    angstrom, dalton = unit_to_user("length", "angstrom", 1.0), unit_to_user("mass", "dalton", 1.0)
    elements = parse_elements(options.elements) if options else None
    return Atoms(
        atomic_numbers(np.array(system.beads.names), np.array(system.beads.m) * dalton, elements),
        positions=np.array(system.beads.q)[0].reshape(-1, 3) * angstrom,
        cell=np.array(system.cell.h).T * angstrom,
        pbc=options.periodic_vectors if options else True,
    )
