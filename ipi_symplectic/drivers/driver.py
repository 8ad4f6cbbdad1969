"""One driver process from start to end: load, connect, serve, and tell both sides of a fault."""

import contextlib
import gc
import importlib
import logging
import sys
import traceback
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ipi_symplectic.drivers.client import Client, Service
from ipi_symplectic.drivers.connection import Endpoint, connect
from ipi_symplectic.drivers.transport import Answer
from ipi_symplectic.errors import InputError, ModelError, SymplecticError

_LOG = logging.getLogger(__name__)
#: Seconds that a driver which could not load looks for an i-PI to tell.
_SECONDS_TO_TELL_ERROR = 10.0


@dataclass(frozen=True)
class Work:
    """What a driver serves; the fields are the command's options."""

    model: str | None = None
    direct: str | None = None
    dtype: str | None = None
    symmetrize: bool = True
    compile: str = "auto"
    calculator: str | None = None
    template: str | None = None
    elements: dict[str, str] | None = None
    device: str = "auto"
    threads: int | None = None
    sharing: int = 1
    verbose: bool = False
    backend: str = "auto"
    allow_unfit: bool = False


def drive(endpoint: Endpoint, work: Work, patience: float) -> int:
    """Serve i-PI until it goes, and return the exit status.

    :param patience: seconds to wait for i-PI to come up.
    """
    try:
        service = _load(work)
    except Exception as error:
        _report_load_failure(endpoint, _plain(error, "loading", work.verbose), patience)
        return 1

    def guarded(cells: np.ndarray, positions: np.ndarray) -> list[Answer]:
        try:
            return service(cells, positions)
        except Exception as error:
            raise _plain(error, "evaluating", work.verbose) from error

    # torch leaves a million objects, which the collector would otherwise walk again and again.
    gc.freeze()
    try:
        client = Client(connect(endpoint, patience), guarded, endpoint.mode == "shm")
        _LOG.info("connected to %s", endpoint)
        client.serve()
    except SymplecticError as error:
        _LOG.error(error)
        return 1
    _LOG.info("i-PI has closed the connection; requests answered: %d", client.requests)
    return 0


def _load(work: Work) -> Service:
    if work.calculator is not None:
        return _load_forces(work.calculator, work)

    from ipi_symplectic.drivers.steps import Steps
    from ipi_symplectic.models.devices import requested_threads
    from ipi_symplectic.models.loading import load_model

    model = load_model(
        work.model,
        work.direct,
        work.device,
        work.dtype,
        work.symmetrize,
        work.compile,
        work.backend,
        work.allow_unfit,
    )
    chosen = model.backend != "auto"
    where = f"{model.device} ({model.backend})" if chosen else "the device that suits the system"
    _LOG.info("%s: steps of %g fs on %s", model.info.name, model.info.timestep, where)
    threads = work.threads or requested_threads()
    return Steps(model, threads, work.sharing, work.verbose)


def _load_forces(spec: str, work: Work) -> Service:
    _import_vesin_without_torch()
    from ipi_symplectic.drivers.forces import Forces
    from ipi_symplectic.io.structures import read_structure
    from ipi_symplectic.potentials import CHEAP, is_built_in
    from ipi_symplectic.potentials.footprint import Turns
    from ipi_symplectic.potentials.guard import Guard

    template = read_structure(str(work.template), work.elements)
    if spec.strip().lower() not in CHEAP:
        # This one may give vesin tensors, so it must import a whole vesin of its own.
        for name in [name for name in sys.modules if name.partition(".")[0] == "vesin"]:
            del sys.modules[name]
    turns = None if is_built_in(spec) else Turns()
    return Forces(Guard().load(spec, work.device), template, turns)


def _import_vesin_without_torch() -> None:
    """vesin imports torch if it can, only to accept tensors, which costs each driver seconds."""
    if "torch" not in sys.modules:
        sys.modules["torch"] = None  # type: ignore[assignment]
        try:
            importlib.import_module("vesin")
        finally:
            del sys.modules["torch"]


def _report_load_failure(endpoint: Endpoint, error: SymplecticError, patience: float) -> None:
    """Say it here, and answer i-PI's first request with it, lest i-PI wait for ever."""

    def refuse(cells: np.ndarray, positions: np.ndarray) -> NoReturn:
        raise error

    _LOG.error(error)
    with contextlib.suppress(SymplecticError):
        _LOG.info("looking for i-PI for a few seconds, to tell it")
        connection = connect(endpoint, min(patience, _SECONDS_TO_TELL_ERROR))
        connection.limit_silence(patience)
        Client(connection, refuse, endpoint.mode == "shm").serve()


def _plain(error: Exception, activity: str, verbose: bool) -> SymplecticError:
    """Put a fault of any kind, such as a GPU out of memory, in words that can reach i-PI."""
    if isinstance(error, SymplecticError):
        return error
    if isinstance(error, OSError) and error.filename:
        return InputError(f"cannot read {error.filename}: {error.strerror}")
    if verbose:
        traceback.print_exception(error)
    lines = str(error).strip().splitlines()
    return ModelError(
        f"the driver failed while {activity} ({type(error).__name__}: {' '.join(lines[-3:])}); "
        "start it with -v for the traceback"
    )
