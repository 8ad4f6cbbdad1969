"""The structure that a run's calculator is given: i-PI's atoms, with all that their file holds."""

import contextlib
import logging
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import read_json, write_json
from ipi_symplectic.io.frames import iter_frames
from ipi_symplectic.io.labels import Elements
from ipi_symplectic.launch.input_reader import InputSummary
from ipi_symplectic.potentials import attributes

_LOG = logging.getLogger(__name__)
#: RESTART names no structure file, so what that held is kept in this file beside it.
_RECORD = ".ipi-symplectic-template.json"
_VERSION = 1


def whole_template(summary: InputSummary, forcefield: str, elements: Elements) -> Atoms:
    """Return the atoms for which a potential is asked, with their ``info`` and arrays."""
    atoms = summary.template(forcefield, elements)
    files = list(dict.fromkeys(filter(None, map(_structure_file, summary.users(forcefield)))))
    path, formula = summary.folder / _RECORD, atoms.get_chemical_formula("reduce")
    runs, run = read_json(path, _VERSION, "runs").get("runs", {}), f"{summary.prefix} {formula}"
    if not files:
        return attributes.restore(atoms, runs.get(run, ""))
    held = {_held_by(summary.folder / name, atoms, elements) for name in files}
    if len(held) > 1:
        raise InputError(
            f"{' and '.join(files)} differ in their info or their arrays, such as a charge, and a "
            "calculator serves one kind of system; give --template, or run them one by one"
        )
    if (text := held.pop()) != runs.get(run, ""):
        write_json(path, {"version": _VERSION, "runs": runs | {run: text}})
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
