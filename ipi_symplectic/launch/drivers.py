"""Which drivers a run needs, the structure that they are given, and their commands."""

import contextlib
import itertools
import logging
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import read_json, write_json
from ipi_symplectic.io.frames import iter_frames
from ipi_symplectic.io.labels import Elements
from ipi_symplectic.io.structures import read_structure
from ipi_symplectic.launch.input_reader import InputSummary
from ipi_symplectic.models.devices import available_cores, gpu_count, requested_threads
from ipi_symplectic.potentials import attributes

_LOG = logging.getLogger(__name__)
#: RESTART names no structure file, so what that held is kept in this file beside it.
_RECORD = ".ipi-symplectic-template.json"
_RECORD_VERSION = 1
#: i-PI starts only once every driver has loaded, so the quickest may have to wait for long.
_PATIENCE = "24h"


@dataclass(frozen=True)
class Drivers:
    """The drivers to start. The fields are the options of ``i-pi-symplectic run``.

    :param template: by default, the atoms of the input.
    :param steppers: the number of drivers on each stepper's socket. They are spread over the GPUs,
        unless ``device`` names one.
    :param calculators: the number of drivers on the potential's socket.
    :param elements: the element of each label that is ambiguous, such as ``{"CA": "C"}``.
    """

    model: str | Path | None = None
    calculator: str | None = None
    direct: str | Path | None = None
    template: str | Path | Atoms | None = None
    device: str | None = None
    dtype: str | None = None
    symmetrize: bool = True
    compile: str | None = None
    threads: int | None = None
    steppers: int = 1
    calculators: int = 1
    backend: str | None = None
    elements: Mapping[str, str] | None = None
    allow_unfit: bool = False


def driver_commands(
    summary: InputSummary, drivers: Drivers, scratch: Path
) -> dict[str, list[list[str]]]:
    """Return the commands of each socket's drivers, by its name."""

    def flags(*names: str, **more: str | None) -> list[str]:
        values = {name: getattr(drivers, name) for name in names} | more
        return [f"--{name}={value}" for name, value in values.items() if value is not None]

    def command(name: str, options: list[str], device: str | None) -> list[str]:
        common = [f"--wait={_PATIENCE}", *flags("threads", device=device)]
        return [
            *python_running("ipi_symplectic.cli.driver"),
            *summary.sockets[name].flags(),
            *options,
            *common,
        ]

    count = drivers.steppers * len(summary.steppers)
    stepping = [*flags("model", "direct", "dtype", "compile", "backend"), f"--sharing={count}"]
    stepping += [] if drivers.symmetrize else ["--no-symmetrize"]
    stepping += ["--allow-unfit"] if drivers.allow_unfit else []
    devices = itertools.cycle(_stepper_devices(drivers, count))
    commands = {
        name: [command(name, stepping, next(devices)) for _ in range(drivers.steppers)]
        for name in sorted(summary.steppers)
    }
    for name in summary.potentials if drivers.calculator is not None else ():
        template, options = drivers.template, flags("calculator")
        template = calculator_template(summary, name, drivers) if template is None else template
        if isinstance(template, Atoms):
            template = _write_template(template, scratch / "template.extxyz")
        elif drivers.elements:
            options += [f"--elements={spelled_elements(drivers)}"]
        options += [f"--template={template}"]
        if drivers.calculators > 1 and drivers.threads is None:
            allowed = requested_threads() or available_cores()
            options += [f"--threads={max(1, allowed // drivers.calculators)}"]
        commands[name] = [command(name, options, drivers.device)] * drivers.calculators
    return commands


def python_running(module: str) -> list[str]:
    """Return the command that calls a module's ``main``."""
    # Not -m, which would let a user's file in the current folder shadow a library.
    code = f"import sys; sys.path.pop(0); from {module} import main; sys.exit(main())"
    return [sys.executable, "-c", code]


def calculator_template(summary: InputSummary, name: str, drivers: Drivers) -> Atoms:
    """Return the structure that the calculator on a socket is given."""
    if drivers.template is None:
        return _whole_template(summary, name, drivers.elements)
    if isinstance(drivers.template, Atoms):
        return drivers.template
    return read_structure(drivers.template, drivers.elements)


def spelled_elements(drivers: Drivers) -> str:
    """Return the elements of labels as the option spells them."""
    return ",".join(f"{label}:{symbol}" for label, symbol in (drivers.elements or {}).items())


def _stepper_devices(drivers: Drivers, count: int) -> list[str | None]:
    free = drivers.device in (None, "auto", "cuda") and drivers.backend != "native"
    gpus = gpu_count() if free and count > 1 else 0
    kind = drivers.device or "auto"
    return [f"{kind}:{k}" for k in range(gpus)] if gpus > 1 else [drivers.device]


def _whole_template(summary: InputSummary, forcefield: str, elements: Elements) -> Atoms:
    """Return the atoms for which a potential is asked, with their ``info`` and arrays."""
    atoms = summary.template(forcefield, elements)
    files = list(dict.fromkeys(filter(None, map(_structure_file, summary.users(forcefield)))))
    path, formula = summary.folder / _RECORD, atoms.get_chemical_formula("reduce")
    runs, run = (
        read_json(path, _RECORD_VERSION, "runs").get("runs", {}),
        f"{summary.prefix} {formula}",
    )
    if not files:
        return attributes.restore(atoms, runs.get(run, ""))
    held = {_held_by(summary.folder / name, atoms, elements) for name in files}
    if len(held) > 1:
        raise InputError(
            f"{' and '.join(files)} differ in their info or their arrays, such as a charge, and a "
            "calculator serves one kind of system; give --template, or run them one by one"
        )
    if (text := held.pop()) != runs.get(run, ""):
        write_json(path, {"version": _RECORD_VERSION, "runs": runs | {run: text}})
    return attributes.restore(atoms, text)


def _structure_file(system: Any) -> str | None:
    names = [
        str(source.value).strip()
        for kind, source in system.init.queue
        if kind == "positions" and source.mode in ("ase", "xyz")
    ]
    return names[0] if names else None


def _held_by(path: Path, atoms: Atoms, elements: Elements) -> str:
    """Return the attributes of a file's first frame, if that has these atoms."""
    with contextlib.suppress(InputError):  # i-PI has read it, so it is no worse than plain.
        given = next(iter_frames(path, elements))
        if len(given) == len(atoms):
            if given.cell.rank and np.any(atoms.pbc & ~given.pbc):
                _LOG.warning(
                    f"{path} is not periodic in every direction, but the calculator takes it to "
                    f"be; give --template {path}, and set <periodic> for learned steps"
                )
            return attributes.encode(given)
    return ""


def _write_template(atoms: Atoms, path: Path) -> Path:
    atoms = atoms.copy()
    atoms.cell = atoms.cell.complete()  # without one, the driver would take it for periodic
    atoms.write(path)
    return path
