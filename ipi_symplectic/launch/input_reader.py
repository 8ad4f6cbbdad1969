"""What the launcher needs to know of an input, as i-PI's own parser reads it."""

import contextlib
import io
import itertools
import re
import threading
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ipi.inputs.simulation import InputSimulation
from ipi.utils.io.inputs.io_json import json_parse_string
from ipi.utils.io.inputs.io_xml import xml_parse_string
from ipi.utils.prng import Random

from ipi_symplectic.drivers.connection import Endpoint
from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.io.ipi_units import ANGSTROM, DALTON, FEMTOSECOND, KELVIN
from ipi_symplectic.io.labels import Elements, labelled, parse_elements
from ipi_symplectic.mechanics.ring import as_ring
from ipi_symplectic.step import Ring, StepRequest

_changing_folder = threading.Lock()
_STATE = ("conserved", "potential", "kinetic_md", "temperature", "volume")
_SCALARS = (*_STATE, "step", "time", "pressure_md", "density")


@dataclass(frozen=True)
class InputSummary:
    """The sockets, length and progress file of an input.

    :param sockets: every ``<ffsocket>``, by name.
    :param steppers: the names of those that take steps.
    :param potentials: likewise for ``<forces>``; a bias is not among them.
    :param table: the first properties file, relative to i-PI's folder, and its stride.
    :param state_columns: those of that file that hold an energy, a temperature or the volume.
    :param prefix: of the outputs.
    """

    sockets: dict[str, Endpoint]
    steppers: set[str]
    potentials: set[str]
    first_step: int
    last_step: int
    table: tuple[str, int] | None
    systems: list[Any]
    folder: Path
    state_columns: Collection[int] = ()
    prefix: str = ""

    @property
    def has_earlier_output(self) -> bool:
        """Whether i-PI would move the properties file of another run aside."""
        exists = self.table is not None and (self.folder / self.table[0]).exists()
        return exists and self.first_step == 0

    def first_requests(self, elements: Elements) -> list[StepRequest]:
        """Return the atoms and the time step of each system whose steps come from a socket."""
        with _as_ipi(self.folder, "the starting structure"):
            return [
                _first_request(_atoms(system, elements), system, motion)
                for system in self.systems
                for motion in _learned_motions(system.motion)
                if motion.options.forcefield in self.steppers
            ]

    def users(self, forcefield: str) -> list[Any]:
        """Return the systems whose ``<forces>`` name a forcefield."""
        return [s for s in self.systems if any(f.ffield == forcefield for f in s.fcomp)]

    def template(self, forcefield: str, elements: Elements = None) -> Atoms:
        """Return the atoms for which a potential is asked, by running i-PI's initialisation."""
        with _as_ipi(self.folder, "the starting structure"):
            first, *others = [_atoms(system, elements) for system in self.users(forcefield)]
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
    try:
        text = path.read_text(encoding="utf-8")
    except (FileNotFoundError, IsADirectoryError) as error:
        raise InputError(f"there is no input file {path}") from error
    except UnicodeError as error:
        raise InputError(
            f"i-PI reads only UTF-8; save {path} in that encoding, unpacked"
        ) from error
    parse = json_parse_string if path.suffix == ".json" else xml_parse_string
    with _as_ipi(folder, str(path)):
        given = InputSimulation()
        given.parse(parse(text).fields[0][1])
        systems = [part.fetch() for kind, part in given.extra if kind == "system"]
        for kind, part in given.extra:
            systems += part.fetch() if kind == "system_template" else []
        table, columns = _table(given.output.fetch(), systems[0].prefix) if systems else (None, [])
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
    steppers = {m.options.forcefield for s in systems for m in _learned_motions(s.motion)}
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
        state_columns=columns,
        prefix=given.output.prefix.fetch(),
    )


def require_accepted(text: str) -> None:
    """Refuse an XML input as i-PI would when it binds its parts, but open no socket or output."""
    with _as_ipi(Path(), "the converted input"):
        given = InputSimulation()
        given.parse(xml_parse_string(text).fields[0][1])
        given.fetch().bind(read_only=True)


@contextlib.contextmanager
def _as_ipi(folder: Path, subject: str) -> Iterator[None]:
    """Run i-PI's code in its folder, and silently: the real i-PI will log the same."""
    with _changing_folder, contextlib.chdir(folder):
        try:
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                yield
        except SymplecticError:
            raise
        except (Exception, SystemExit) as error:
            reason = f"{type(error).__name__}: {error}"
            raise InputError(f"i-PI cannot read {subject} ({reason})") from error


def _learned_motions(motion: Any) -> Iterator[Any]:
    for member in getattr(motion, "mlist", ()):
        yield from _learned_motions(member)
    if getattr(motion, "mode", None) == "symplectic_ml":
        yield motion


def _table(outputs: Any, system_prefix: str) -> tuple[tuple[str, int] | None, list[int]]:
    tables = [output for output in outputs if hasattr(output, "outlist")]
    if not tables:
        return None, []
    table = min(tables, key=lambda output: output.stride)
    name = ".".join(filter(None, [outputs.prefix, table.filename]))
    # Another property may fill several columns, so the places of those after it are not known.
    keys = itertools.takewhile(
        _SCALARS.__contains__, (re.split(r"\W", key)[0] for key in table.outlist)
    )
    columns = [k for k, key in enumerate(keys) if key in _STATE]
    return ("_".join(filter(None, [system_prefix, name])), table.stride), columns


def _first_request(atoms: Atoms, system: Any, motion: Any) -> StepRequest:
    """Its momenta are not those of the run."""
    request = StepRequest(
        numbers=atoms.numbers,
        masses=atoms.get_masses(),
        cell=atoms.cell.array,
        positions=atoms.positions,
        momenta=np.zeros_like(atoms.positions),
        timestep=float(motion.dt) / FEMTOSECOND,
        repeat=motion.options.repeat,
    )
    if system.beads.nbeads == 1 or not system.ensemble.temp > 0:
        return request
    ring = Ring(system.beads.nbeads, system.ensemble.temp / KELVIN)
    return as_ring(request, ring, np.random.default_rng(0))


def _atoms(system: Any, elements: Elements) -> Atoms:
    if not hasattr(system, "prng"):
        system.prng = Random()
        system.init.init_stage1(system)
    options = next((motion.options for motion in _learned_motions(system.motion)), None)
    names, masses = np.array(system.beads.names).tolist(), np.array(system.beads.m) / DALTON
    if masses.min() <= 0 or np.isnan(np.array(system.beads.p)).any():
        raise InputError(
            f"i-PI knows no mass for some of the labels {', '.join(sorted(set(names)))}; use "
            "element symbols, or put <masses> before <velocities> in <initialize>"
        )
    return labelled(
        names,
        np.array(system.beads.q)[0].reshape(-1, 3) / ANGSTROM,
        parse_elements(options.elements if options else "") | dict(elements or {}),
        masses,
        cell=np.array(system.cell.h).T / ANGSTROM,
        pbc=options.periodic_vectors if options else True,
    )
