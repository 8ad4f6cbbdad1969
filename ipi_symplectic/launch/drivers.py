"""Which drivers a run needs, and the commands that start them."""

import itertools
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ase import Atoms

from ipi_symplectic.launch.input_reader import InputSummary
from ipi_symplectic.launch.template import whole_template
from ipi_symplectic.models.devices import available_cores, gpu_count, requested_threads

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


def driver_commands(
    summary: InputSummary, drivers: Drivers, scratch: Path
) -> dict[str, list[list[str]]]:
    """Return the commands of each socket's drivers, by its name."""

    def flags(*names: str, **more: str | None) -> list[str]:
        values = {name: getattr(drivers, name) for name in names} | more
        return [f"--{name}={value}" for name, value in values.items() if value is not None]

    def command(name: str, options: list[str], device: str | None) -> list[str]:
        module = "ipi_symplectic.cli.driver"
        # Not -m, which would let a user's file in the current folder shadow a library.
        code = f"import sys; sys.path.pop(0); from {module} import main; sys.exit(main())"
        common = [f"--wait={_PATIENCE}", *flags("threads", device=device)]
        return [sys.executable, "-c", code, *summary.sockets[name].flags(), *options, *common]

    count = drivers.steppers * len(summary.steppers)
    stepping = [*flags("model", "direct", "dtype", "compile", "backend"), f"--sharing={count}"]
    stepping += [] if drivers.symmetrize else ["--no-symmetrize"]
    devices = itertools.cycle(_stepper_devices(drivers, count))
    commands = {
        name: [command(name, stepping, next(devices)) for _ in range(drivers.steppers)]
        for name in sorted(summary.steppers)
    }
    for name in summary.potentials if drivers.calculator is not None else ():
        template, options = drivers.template, flags("calculator")
        template = whole_template(summary, name, drivers.elements) if template is None else template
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


def spelled_elements(drivers: Drivers) -> str:
    """Return the elements of labels as the option spells them."""
    return ",".join(f"{label}:{symbol}" for label, symbol in (drivers.elements or {}).items())


def _stepper_devices(drivers: Drivers, count: int) -> list[str | None]:
    free = drivers.device in (None, "auto", "cuda") and drivers.backend != "native"
    gpus = gpu_count() if free and count > 1 else 0
    kind = drivers.device or "auto"
    return [f"{kind}:{k}" for k in range(gpus)] if gpus > 1 else [drivers.device]


def _write_template(atoms: Atoms, path: Path) -> Path:
    atoms = atoms.copy()
    atoms.cell = atoms.cell.complete()  # without one, the driver would take it for periodic
    atoms.write(path)
    return path
