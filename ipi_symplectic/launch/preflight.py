"""What is refused before i-PI starts, since it moves an earlier run's outputs aside at once."""

import errno
import os
import shlex
import socket
from pathlib import Path

import numpy as np

from ipi_symplectic.drivers.connection import Endpoint
from ipi_symplectic.errors import InputError
from ipi_symplectic.launch.drivers import Drivers
from ipi_symplectic.launch.input_reader import InputSummary
from ipi_symplectic.log import handled_by, nowhere
from ipi_symplectic.models.loading import builtin_path
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.models.validity import require_fit, require_suitable
from ipi_symplectic.potentials import CHEAP
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.guard import Guard


def require_runnable(summary: InputSummary, drivers: Drivers, path: Path) -> None:
    """Refuse drivers that do not fit the input, and sockets that i-PI could not open.

    Whether a model or a calculator loads is not tested here: the drivers start before i-PI does.
    """
    _require_matching(summary, drivers, path)
    if (summary.folder / "EXIT").exists():
        raise InputError(
            f"i-PI would stop at once, since {summary.folder / 'EXIT'} exists; remove it"
        )
    if not os.access(summary.folder, os.W_OK):
        raise InputError(f"cannot write into {summary.folder.resolve()}; run in another folder")
    places = [endpoint.path or endpoint.port for endpoint in summary.sockets.values()]
    for endpoint, place in zip(summary.sockets.values(), places, strict=True):
        if places.count(place) > 1:
            raise InputError(f"two sockets of {path} are at {endpoint}; give each its own address")
        _require_free(endpoint)
    if drivers.model is not None and (file := builtin_path(drivers.model)) is not None:
        info = read_stored(file).info
        if not drivers.allow_unfit:
            require_fit(info)
        for request in summary.first_requests(drivers.elements):
            require_suitable(info, request)
    if summary.has_earlier_output and str(drivers.calculator).lower() in CHEAP:
        _try_calculator(summary, drivers)


def _require_matching(summary: InputSummary, drivers: Drivers, path: Path) -> None:
    has_model = drivers.model is not None or drivers.direct is not None
    if summary.steppers and not has_model:
        raise InputError(f"{path} takes its steps from a socket; give --model")
    if has_model and not summary.steppers:
        raise InputError(
            f'--model has nothing to serve: {path} has no <symplectic forcefield="NAME"/> that '
            'names an <ffsocket>, inside a <motion mode="symplectic_ml">'
        )
    if drivers.calculator is not None and len(summary.potentials) != 1:
        raise InputError(
            f"--calculator serves the one <ffsocket> in <forces>, but {path} has "
            f"{', '.join(sorted(summary.potentials)) or 'none'}; drop it, and start any drivers of "
            "forces yourself"
        )
    if drivers.template is not None and drivers.calculator is None:
        raise InputError("--template describes the atoms of a --calculator; give one, or drop it")


def _require_free(endpoint: Endpoint) -> None:
    endpoint.require_usable()
    if endpoint.path is None:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((endpoint.address, endpoint.port))
            except (OSError, OverflowError) as error:
                taken = getattr(error, "errno", None) == errno.EADDRINUSE
                advice = "choose another <port>" if taken else "check its <address> and <port>"
                raise InputError(f"i-PI cannot listen on {endpoint} ({error}); {advice}") from error
    elif os.path.lexists(endpoint.path):
        raise InputError(
            f"the socket {endpoint.path} exists: if another run uses it, give this one another "
            f"<address> or -S; if not, remove it with: rm {shlex.quote(endpoint.path)}"
        )
    elif not os.access(Path(endpoint.path).parent, os.W_OK):
        raise InputError(
            f"i-PI cannot make the socket {endpoint.path}, since its folder is missing or "
            "read-only; check the <address> and -S"
        )


def _try_calculator(summary: InputSummary, drivers: Drivers) -> None:
    """Evaluate the first molecule, and one atom of each other element."""
    if drivers.template is not None:
        return
    atoms = summary.template(min(summary.potentials), drivers.elements)
    firsts = np.unique(atoms.numbers, return_index=True)[1]
    sample = atoms[sorted({*range(min(3, len(atoms))), *firsts.tolist()})]
    with handled_by(nowhere):  # The driver will log the same.
        Evaluator(sample, Guard().load(str(drivers.calculator))).energy(sample.positions)
