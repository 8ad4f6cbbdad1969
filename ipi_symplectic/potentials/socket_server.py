"""Forces from any program that is an i-PI client."""

import contextlib
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.calculators.socketio import SocketClosed, SocketServer

from ipi_symplectic.errors import InputError
from ipi_symplectic.potentials.array_calculator import ArrayCalculator


class _ClientCalculator(ArrayCalculator):
    def __init__(self, server: SocketServer) -> None:
        super().__init__()
        self._server = server

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
        if atoms.cell.rank < 3:
            raise InputError("a socket client needs a cell; put the structure in a box")
        # Clients such as LAMMPS count on i-PI's triangular form of the cell.
        cell, rotation = atoms.cell.standard_form()
        turned = Atoms(atoms.numbers, atoms.positions @ rotation.T, cell=cell, pbc=True)
        try:
            reply = self._server.calculate(turned)
        except (SocketClosed, OSError) as error:
            raise InputError("the client went away; start both again to resume") from error
        if len(reply["forces"]) != len(atoms):
            raise InputError(f"the client has {len(reply['forces'])} atoms, not {len(atoms)}")
        # A client without a virial sends zeros, which must not be learned as one.
        virial = reply["virial"] if reply["virial"].any() else np.full((3, 3), np.nan)
        return reply["energy"], reply["forces"] @ rotation, rotation.T @ virial @ rotation


@contextlib.contextmanager
def serve(address: str) -> Iterator[ArrayCalculator]:
    """Listen on a TCP port, if ``address`` is a number, or else on the UNIX socket of that name."""
    on_port = address.isdecimal()
    try:
        server = SocketServer(port=int(address)) if on_port else SocketServer(unixsocket=address)
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on {address} ({error}); choose another address") from error
    place = f"port {address}" if on_port else f"the UNIX socket {address}"
    print(f"Waiting for an i-PI client on {place}; start it now.", flush=True)
    try:
        yield _ClientCalculator(server)
    finally:
        if server.protocol is not None:
            with contextlib.suppress(OSError):
                server.protocol.end()
        server.close()
