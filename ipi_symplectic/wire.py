"""A step, written as the "positions" and "forces" of an ordinary i-PI socket request.

Both directions are float64 rows of three numbers, in the package's own units; i-PI passes them on
unchanged. The first row and the form of an error are the same in every version, so that two
versions can at least tell each other apart. A place that a version leaves at zero may be given a
meaning within it, if zero then means "not known". docs/wire.rst has the layout.
"""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ipi_symplectic.errors import InputError, ModelError, SolverError, SymplecticError, WireError
from ipi_symplectic.step import SOLVERS, Baseline, SolverSettings, Status, StepRequest, StepResult

VERSION = 1
#: Arbitrary in all 52 bits, so that no coordinate or force equals them; small, so that a force
#: driver which takes them for a position lives to send the reply that gives it away.
REQUEST_MARK = float.fromhex("0x1.53c9a7e41d6b3p+2")
REPLY_MARK = float.fromhex("0x1.b86e0d25f94c7p+2")

_HEADER_ROWS = 7
_IMPULSE, _REVERSIBLE = 1, 2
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
    rows[:4] = [
        (REQUEST_MARK, VERSION, n),
        (
            request.timestep,
            _IMPULSE * request.impulse + _REVERSIBLE * request.reversible,
            SOLVERS.index(settings.solver),
        ),
        (
            settings.tolerance,
            settings.max_iterations,
            -1 if settings.iterations is None else settings.iterations,
        ),
        (settings.mixing or 0, settings.history or 0, 0),
    ]
    rows[4:_HEADER_ROWS] = request.cell
    positions, momenta, species = _blocks(rows, n)
    positions[:], momenta[:] = request.positions, request.momenta
    species[:, 0], species[:, 1] = request.numbers, request.masses
    if request.free is not None:
        species[:, 2] = np.logical_not(request.free) @ _AXIS_BITS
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
    _require_version(ipi=rows[0, 1], driver=VERSION)
    n = _whole(rows[0, 2], 1, (len(rows) - _HEADER_ROWS) // 3, "number of atoms")
    (timestep, flags, solver), (tolerance, cap, fixed), (mixing, history, _) = rows[1:4].tolist()
    flags = _whole(flags, 0, _IMPULSE + _REVERSIBLE, "flags")
    positions, momenta, species = _blocks(rows, n)
    fixed_axes = _whole_column(species[:, 2], 7, "fixed coordinates")
    return StepRequest(
        numbers=_whole_column(species[:, 0], 118, "atomic numbers"),
        masses=species[:, 1].copy(),
        cell=rows[4:_HEADER_ROWS],
        positions=positions,
        momenta=momenta,
        timestep=timestep,
        settings=SolverSettings(
            solver=SOLVERS[_whole(solver, 0, len(SOLVERS) - 1, "solver")],
            tolerance=tolerance,
            max_iterations=_whole(cap, 1, 2**63, "max_iterations"),
            iterations=None if fixed == -1 else _whole(fixed, 0, 2**63, "iterations"),
            mixing=mixing or None,
            history=_whole(history, 0, 2**63, "history") or None,
        ),
        free=(fixed_axes[:, None] & _AXIS_BITS) == 0 if fixed_axes.any() else None,
        impulse=bool(flags & _IMPULSE),
        reversible=bool(flags & _REVERSIBLE),
    )


def encode_result(result: StepResult, length: int) -> tuple[np.ndarray, str]:
    """Return the "forces", (length, 3), and the "extras" that answer a request of such length."""
    n = len(result.dq)
    rows = np.zeros((length, 3))
    rows[0] = REPLY_MARK, VERSION, n
    rows[1] = result.status, result.evaluations, result.residual
    if result.impulse is not None:
        rows[2, 0], rows[4:_HEADER_ROWS] = 1, result.impulse
    dq, dp, spare = _blocks(rows, n)
    dq[:], dp[:] = result.dq, result.dp
    rows[2, 1], rows[3], spare[0, :2] = result.gap, result.baseline[:3], result.baseline[3:]
    if not (result.warnings or result.outside):
        return rows, ""
    return rows, json.dumps({"warnings": result.warnings, "outside": result.outside})


def encode_error(error: SymplecticError, length: int) -> tuple[np.ndarray, str]:
    """Return the "forces", (length, 3), and the "extras" that refuse a request."""
    rows = np.zeros((length, 3))
    rows[0] = REPLY_MARK, VERSION, -1
    return rows, json.dumps({"error": str(error), "kind": type(error).__name__})


def decode_result(reply: Sequence[Any], atoms: int) -> StepResult:
    """Read i-PI's ``request["result"]``: [potential, flat forces, virial, parsed extras].

    A failed solve is only a ``status``, as in :meth:`Stepper.step_batch`.

    :param atoms: the number of atoms in the request.
    :raises SymplecticError: the driver's own error, or a :class:`WireError` for a wrong driver.
    """
    rows = np.asarray(reply[1]).reshape(-1, 3)
    extras: Mapping[str, Any] = reply[3]
    if rows[0, 0] != REPLY_MARK:
        raise WireError(
            "the driver on the stepper's socket sent forces instead of a step: connect that "
            "program to the potential's socket, and i-pi-driver-symplectic --model to this one"
        )
    if rows[0, 2] == -1:
        kind = _ERRORS.get(str(extras.get("kind")), SymplecticError)
        raise kind(str(extras.get("error", "the driver refused the step and gave no reason")))
    _require_version(ipi=VERSION, driver=rows[0, 1])
    dq, dp, spare = _blocks(rows, _whole(rows[0, 2], atoms, atoms, "number of atoms"))
    (status, evaluations, residual), (has_impulse, gap, _), trained = rows[1:4].tolist()
    return StepResult(
        dq=dq,
        dp=dp,
        status=Status(_whole(status, 0, max(Status), "status")),
        evaluations=_whole(evaluations, 0, 2**63, "number of evaluations"),
        residual=residual,
        impulse=rows[4:_HEADER_ROWS] if has_impulse else None,
        warnings=tuple(str(text) for text in extras.get("warnings", ())),
        outside=extras.get("outside", {}),
        gap=gap,
        baseline=Baseline(*trained, *spare[0, :2].tolist()),
    )


def _blocks(rows: np.ndarray, n: int) -> np.ndarray:
    """Return a view of the three per-atom blocks, (3, n, 3)."""
    return rows[_HEADER_ROWS : rows_for(n)].reshape(3, n, 3)


def _require_version(ipi: float, driver: float) -> None:
    if ipi != driver:
        raise WireError(
            f"i-PI speaks wire version {ipi:g} and the driver version {driver:g}: install the "
            "same release of ipi-symplectic for both"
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
