"""A step, written as the "positions" and "forces" of an ordinary i-PI socket request.

Both directions are float64 rows of three numbers, in the package's own units; i-PI passes them on
unchanged. The first row and the form of an error are the same in every version, so that two
versions can at least tell each other apart. docs/wire.rst has the layout.
"""

import functools
import json
import struct
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipi_symplectic.errors import InputError, ModelError, SolverError, SymplecticError, WireError
from ipi_symplectic.step import (
    MOST_BEADS,
    SOLVERS,
    Baseline,
    Ring,
    SolverSettings,
    Status,
    StepRequest,
    StepResult,
)

VERSION = 4
#: Arbitrary in all 52 bits, so that no coordinate or force equals them; small, so that a force
#: driver which takes them for a position lives to send the reply that gives it away.
REQUEST_MARK = float.fromhex("0x1.53c9a7e41d6b3p+2")
REPLY_MARK = float.fromhex("0x1.b86e0d25f94c7p+2")
NOT_A_STEPPER = (
    "the driver on the stepper's socket sent forces instead of a step: connect that program to the "
    "potential's socket, and i-pi-driver-symplectic --model to this one"
)

_HEADER_ROWS = 8
_MATRIX = slice(4, 7)
#: Stands for the number of atoms in a reply that is an error.
_REFUSED = -1
#: Packing them is faster than assigning them.
_FIRST_ROWS = struct.Struct("12d")
#: The bit of each switch of a request in its flags.
_FLAGS = {"impulse": 1, "reversible": 2, "gaps": 4}
_AXIS_BITS = np.array([1, 2, 4])
_ERRORS = {kind.__name__: kind for kind in (InputError, ModelError, SolverError, WireError)}


def rows_for(atoms: int) -> int:
    """Return the number of rows that a system of this many atoms needs, in both directions."""
    return _HEADER_ROWS + 3 * atoms


def carrier_cell() -> tuple[np.ndarray, np.ndarray]:
    """Return the (cell, inverse) that fills i-PI's slot for them; the real cell is in the rows."""
    return 64.0 * np.eye(3), np.eye(3) / 64.0


def is_request(rows: np.ndarray) -> bool:
    """Say whether these "positions", (m, 3) or flat, are a step request of any version."""
    return rows.size >= 3 and bool(rows.flat[0] == REQUEST_MARK)


def encode_request(request: StepRequest, atoms: int = 0) -> np.ndarray:
    """Return the flat "positions" of a request.

    :param atoms: pad to the length of a system of this size. Batches and shared memory need all
        requests on a socket to be equally long.
    """
    n, settings = len(request.numbers), request.settings
    rows = np.zeros((rows_for(max(n, atoms)), 3))
    flags = sum(bit for name, bit in _FLAGS.items() if getattr(request, name))
    fixed = -1 if settings.iterations is None else settings.iterations
    _FIRST_ROWS.pack_into(
        rows.data,
        0,
        *(REQUEST_MARK, VERSION, n),
        *(request.timestep, flags, SOLVERS.index(settings.solver)),
        *(settings.tolerance, settings.max_iterations, fixed),
        *(settings.mixing or 0, settings.history or 0, request.repeat),
    )
    rows[_MATRIX] = request.cell
    if request.ring:
        rows[_MATRIX.stop, :2] = request.ring.beads, request.ring.temperature
    positions, momenta, species = _blocks(rows, n)
    positions[:], momenta[:] = request.positions, request.momenta
    species[:, 0], species[:, 1] = request.numbers, request.masses
    if request.free is not None:
        species[:, 2] = np.where(request.free, 0, _AXIS_BITS).sum(axis=1)
    return rows.reshape(-1)


def decode_request(data: np.ndarray) -> StepRequest:
    """Read the "positions" of a request, (m, 3) or flat. The result shares no memory with them."""
    if not is_request(data):
        raise WireError(
            "i-PI asked this driver for forces, but with --model it takes steps: connect it to "
            "the socket that <symplectic forcefield=...> names, and keep that socket out of "
            "<forces>; to serve forces, start a driver with --calculator and --template"
        )
    rows = np.array(data, dtype=np.float64).reshape(-1, 3)
    _, version, atoms = rows[0].tolist()
    if version != VERSION:
        raise _other_release(ipi=version, driver=VERSION)
    n = _whole(atoms, 1, (len(rows) - _HEADER_ROWS) // 3, "number of atoms")
    positions, momenta, species = _blocks(rows, n)
    numbers, free = _read_species(species.tobytes())
    beads, kelvin, _ = rows[_MATRIX.stop].tolist()
    return StepRequest(
        numbers=numbers.copy(),
        masses=species[:, 1].copy(),
        cell=rows[_MATRIX],
        positions=positions,
        momenta=momenta,
        free=None if free is None else free.copy(),
        ring=Ring(_whole(beads, 2, MOST_BEADS, "number of beads"), kelvin) if beads else None,
        **_read_options(rows[1:4].tobytes()),
    )


# What these two read is the same in every step of a run.
@functools.lru_cache(maxsize=8)
def _read_species(block: bytes) -> tuple[np.ndarray, np.ndarray | None]:
    numbers, _, axes = np.frombuffer(block).reshape(-1, 3).T
    fixed_axes = _whole_column(axes, 7, "fixed coordinates")
    free = (fixed_axes[:, None] & _AXIS_BITS) == 0 if fixed_axes.any() else None
    return _whole_column(numbers, 118, "atomic numbers"), free


@functools.lru_cache(maxsize=8)
def _read_options(rows: bytes) -> dict[str, Any]:
    timestep, flags, solver, tolerance, cap, fixed, mixing, history, repeat = struct.unpack(
        "9d", rows
    )
    flags = _whole(flags, 0, sum(_FLAGS.values()), "flags")
    settings = SolverSettings(
        solver=SOLVERS[_whole(solver, 0, len(SOLVERS) - 1, "solver")],
        tolerance=tolerance,
        max_iterations=_whole(cap, 1, 2**63, "max_iterations"),
        iterations=None if fixed == -1 else _whole(fixed, 0, 2**63, "iterations"),
        mixing=mixing or None,
        history=_whole(history, 0, 2**63, "history") or None,
    )
    switches = {name: bool(flags & bit) for name, bit in _FLAGS.items()}
    repeat = _whole(repeat, 1, 2**53, "repeat")
    return {"timestep": timestep, "settings": settings, "repeat": repeat, **switches}


def encode_result(result: StepResult, length: int, origin: str = "") -> tuple[np.ndarray, str]:
    """Return the "forces", (length, 3), and the "extras" that answer a request of such length.

    :param origin: as in :class:`ModelInfo`, if it is to be told.
    """
    n = len(result.dq)
    rows = np.zeros((length, 3))
    flags = sum(_FLAGS[name] for name in ("impulse", "gaps") if getattr(result, name) is not None)
    _FIRST_ROWS.pack_into(
        rows.data,
        0,
        *(REPLY_MARK, VERSION, n),
        *(result.status, result.evaluations, result.residual),
        *(flags, result.gap, result.strangeness),
        *result.baseline[:3],
    )
    if result.impulse is not None:
        rows[_MATRIX] = result.impulse
    rows[_MATRIX.stop] = *result.baseline[3:], result.atom + 1
    dq, dp, gaps = _blocks(rows, n)
    dq[:], dp[:] = result.dq, result.dp
    if result.gaps is not None:
        gaps[:, 0] = result.gaps
    if not (result.warnings or result.outside or origin):
        return rows, ""
    extras = {"warnings": result.warnings, "outside": result.outside}
    return rows, json.dumps(extras | ({"origin": origin} if origin else {}))


def encode_error(error: SymplecticError, length: int) -> tuple[np.ndarray, str]:
    """Return the "forces", (length, 3), and the "extras" that refuse a request."""
    rows = np.zeros((length, 3))
    rows[0] = REPLY_MARK, VERSION, _REFUSED
    return rows, json.dumps({"error": str(error), "kind": type(error).__name__})


def decode_result(reply: Sequence[Any], atoms: int, beads: int = 1) -> StepResult:
    """Read i-PI's ``request["result"]``: [potential, flat forces, virial, parsed extras].

    A failed step is only a ``status``, as in :meth:`Stepper.step_batch`.

    :param atoms: the number of atoms in the request, in all its ``beads``.
    :raises SymplecticError: the driver's own error, or a :class:`WireError` for a wrong driver.
    """
    rows = np.asarray(reply[1]).reshape(-1, 3)
    extras: Mapping[str, Any] = reply[3]
    mark, version, n = rows[0].tolist()
    if mark != REPLY_MARK:
        raise WireError(NOT_A_STEPPER)
    if n == _REFUSED:
        kind = _ERRORS.get(str(extras.get("kind")), SymplecticError)
        raise kind(str(extras.get("error", "the driver refused the step and gave no reason")))
    if version != VERSION:
        raise _other_release(ipi=VERSION, driver=version)
    dq, dp, gaps = _blocks(rows, _whole(n, atoms, atoms, "number of atoms"))
    (status, evaluations, residual), (flags, gap, strangeness), trained = rows[1:4].tolist()
    *volumes, atom_from_1 = rows[_MATRIX.stop].tolist()
    flags = _whole(flags, 0, sum(_FLAGS.values()), "flags")
    return StepResult(
        dq=dq,
        dp=dp,
        status=Status(_whole(status, 0, Status.UNTRUSTED, "status")),
        evaluations=_whole(evaluations, 0, 2**63, "number of evaluations"),
        residual=residual,
        impulse=rows[_MATRIX] if flags & _FLAGS["impulse"] else None,
        warnings=tuple(str(text) for text in extras.get("warnings", ())),
        outside=extras.get("outside", {}),
        gap=gap,
        baseline=Baseline(*trained, *volumes),
        atom=_whole(atom_from_1, 0, atoms, "strangest atom") - 1,
        strangeness=strangeness,
        gaps=gaps[:, 0] if flags & _FLAGS["gaps"] else None,
        beads=beads,
    )


def _blocks(rows: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return views of the three per-atom blocks, each (n, 3)."""
    second, third = _HEADER_ROWS + n, _HEADER_ROWS + 2 * n
    return rows[_HEADER_ROWS:second], rows[second:third], rows[third : third + n]


def _other_release(ipi: float, driver: float) -> WireError:
    return WireError(
        f"i-PI speaks wire version {ipi:g} and the driver version {driver:g}: install the same "
        "release of ipi-symplectic for both"
    )


def _whole(value: float, low: int, high: int, name: str) -> int:
    if not low <= value <= high or value != int(value):
        raise WireError(
            f"damaged message: its {name} must be a whole number from {low} to {high}, "
            f"got {value:g}"
        )
    return int(value)


def _whole_column(values: np.ndarray, high: int, name: str) -> np.ndarray:
    if not ((values >= 0) & (values <= high) & (values == np.rint(values))).all():
        raise WireError(f"damaged message: its {name} must be whole numbers from 0 to {high}")
    return values.astype(np.int64)
