"""What a structure holds beside its geometry, and a potential may read: charge, spin, moments."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.io import jsonio

from ipi_symplectic.errors import InputError

_VERSION = 1
_STATE_ARRAYS = {"numbers", "positions", "masses", "momenta", "velocities"}
#: What the readers note about a file, and not about the matter in it.
_FILE_NOTES = {"step", "holds", "program", "velocity_units", "occupancy", "spacegroup", "unit_cell"}
#: The names under which calculators take a quantity of the whole cell.
_TOTAL_CHARGE = re.compile(r"(?i)((tot|total|net)_?)?(charge|magmom|magnetization)|uhf|nelect")
_TOTAL_SPIN = re.compile(r"(?i)((tot|total)_?)?spin|(spin_?)?mult(iplicity)?|nupdown")


def encode(atoms: Atoms) -> str:
    """Return the ``info`` and the per-atom arrays as JSON; nothing if there are none."""
    arrays = {name: value for name, value in atoms.arrays.items() if name not in _STATE_ARRAYS}
    info = {}
    for name in sorted(atoms.info.keys() - _FILE_NOTES, key=str):
        with contextlib.suppress(TypeError):  # Python's own objects cannot be stored.
            jsonio.encode(atoms.info[name])
            info[name] = atoms.info[name]
    if not info and not arrays:
        return ""
    arrays = {
        name: value.astype(str) if value.dtype == object else value
        for name, value in sorted(arrays.items())
    }
    return jsonio.encode({"version": _VERSION, "info": info, "arrays": arrays})


def restore(atoms: Atoms, text: str) -> Atoms:
    """Give ``atoms`` what :func:`encode` has returned, and return them."""
    if text:
        stored = jsonio.decode(text, always_array=False)
        if stored["version"] > _VERSION:
            raise InputError("a later release has stored these states; upgrade ipi-symplectic")
        atoms.info |= stored["info"]
        atoms.arrays |= stored["arrays"]
    return atoms


def inherit(atoms: Atoms, structures: Sequence[Atoms]) -> Atoms:
    """Return a copy of a stored state, with what it lacks and the user's structures agree on.

    Harvests, imports and earlier releases record no charge or moments. A structure of the same
    atoms passes on all; others pass on what belongs to no one cell, and arrays by element.
    """
    atoms = atoms.copy()
    twins = [given for given in structures if np.array_equal(given.numbers, atoms.numbers)]
    donors = twins or structures
    if not donors:
        return atoms
    info = _shared([given.info for given in donors])
    if twins:
        arrays = _shared([given.arrays for given in twins])
        # A calculator may need the box around a molecule or a slab, which is not stored.
        atoms.cell = np.where(atoms.pbc[:, None], atoms.cell.array, twins[0].cell.array)
    else:
        info = {name: value for name, value in info.items() if not _is_total(name, value)}
        arrays = _by_element(donors, atoms.numbers)
    atoms.info = {name: info[name] for name in info.keys() - _FILE_NOTES} | atoms.info
    atoms.arrays |= {
        name: arrays[name].copy() for name in arrays.keys() - _STATE_ARRAYS - atoms.arrays.keys()
    }
    return atoms


def totals(atoms: Atoms, spec: str = "") -> list[str]:
    """Return the cell's total charge and spin as ``key=value``; nothing for a neutral singlet.

    :param spec: a ``--calculator``, whose keywords may state them too.
    """
    keywords = [
        (name, float(text)) for name, text in re.findall(r"(\w+)\s*=\s*(-?\d+\.?\d*)", spec)
    ]
    stated = [*atoms.info.items(), *keywords]
    return [f"{name}={float(value):g}" for name, value in stated if _is_total(name, value)]


def _is_total(name: str, value: Any) -> bool:
    if not isinstance(value, int | float | np.number):
        return False
    if _TOTAL_SPIN.fullmatch(str(name)):
        return value not in (0, 1)  # A singlet has the multiplicity 1.
    return bool(_TOTAL_CHARGE.fullmatch(str(name)) and value)


def _shared(mappings: list[dict[str, Any]]) -> dict[str, Any]:
    return {
        name: value
        for name, value in mappings[0].items()
        if all(name in other and np.array_equal(other[name], value) for other in mappings[1:])
    }


def _by_element(donors: Sequence[Atoms], numbers: np.ndarray) -> dict[str, np.ndarray]:
    """Return those arrays, for atoms of these numbers, whose values follow from the element."""
    known = np.concatenate([given.numbers for given in donors])
    elements, firsts, kinds = np.unique(known, return_index=True, return_inverse=True)
    if not np.isin(numbers, elements).all():
        return {}
    found = {}
    for name in set.intersection(*(set(given.arrays) for given in donors)):
        values = np.concatenate([given.arrays[name] for given in donors])
        if np.array_equal(values, values[firsts][kinds]):
            found[name] = values[firsts][np.searchsorted(elements, numbers)]
    return found
