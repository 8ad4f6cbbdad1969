"""Forces from any number of programs that are i-PI clients, which may come and go."""

import contextlib
import queue
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.socketio import IPIProtocol, actualunixsocketname

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.sockets import require_short_path, tune_tcp
from ipi_symplectic.potentials.array_calculator import ArrayCalculator

_POLL_SECONDS = 0.1
#: A structure on which this many clients have ended is not given to more.
_MOST_LOSSES = 4
#: No reply has an array of more numbers, so a larger count comes from something else.
_MOST_NUMBERS = 30_000_000


class _Client(IPIProtocol):
    def recv(self, shape: Any, dtype: Any) -> np.ndarray:
        """Let NaN through: it says that the state is bad, and not the client."""
        count = int(np.prod(shape))
        if not 0 <= count <= _MOST_NUMBERS:
            raise OSError(f"the client announced {count} numbers")
        content = self._recvall(count * np.dtype(dtype).itemsize)
        return np.frombuffer(content, dtype).reshape(shape).copy()


class Clients:
    """The clients of a listening socket. Each serves one piece of work at a time.

    :param patience: the seconds to wait for a new client after the last has left.
    """

    def __init__(self, listener: socket.socket, patience: float) -> None:
        self._listener, self._patience = listener, patience
        self._idle: queue.Queue[_Client] = queue.Queue()
        self._sockets: set[socket.socket] = set()
        self._last_loss: float | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._accept, daemon=True).start()

    @contextlib.contextmanager
    def calculator(self) -> Iterator[ArrayCalculator]:
        """Yield a calculator that keeps to one client, and takes another if that one leaves."""
        calculator = _ClientCalculator(self)
        try:
            yield calculator
        finally:
            if calculator.client is not None:
                self._idle.put(calculator.client)

    def take(self) -> _Client:
        """Wait for a client that is free."""
        while not self._closed.is_set():
            with contextlib.suppress(queue.Empty):
                return self._idle.get(timeout=_POLL_SECONDS)
            lost = self._last_loss
            if not self._sockets and lost is not None and time.monotonic() > lost + self._patience:
                raise InputError("the last client went away; start both again to resume")
        raise InterruptedError

    def drop(self, client: _Client) -> None:
        """Give up a client that has failed."""
        self._last_loss = time.monotonic()
        self._sockets.discard(client.socket)
        client.socket.close()
        if not self._closed.is_set():
            advice = "" if self._sockets else "; start another to go on"
            print(f"A client went away, and {len(self._sockets)} remain{advice}.", flush=True)

    def close(self) -> None:
        """Tell the clients to end, and wake all who wait for one."""
        self._closed.set()
        for connection in list(self._sockets):
            with contextlib.suppress(OSError), connection:
                _Client(connection).end()
                connection.shutdown(socket.SHUT_RDWR)

    def _accept(self) -> None:
        self._listener.settimeout(_POLL_SECONDS)
        while not self._closed.is_set():
            try:
                connection, _ = self._listener.accept()
            except OSError:
                continue
            self._sockets.add(connection)
            threading.Thread(target=self._greet, args=(connection,), daemon=True).start()

    def _greet(self, connection: socket.socket) -> None:
        """A client may take long to start, so it gets work only once it answers."""
        client = _Client(connection)
        with contextlib.suppress(OSError, ValueError):
            if connection.family != socket.AF_UNIX:
                tune_tcp(connection)
            if client.status() in ("READY", "NEEDINIT"):
                self._idle.put(client)
                return
        self._sockets.discard(connection)
        connection.close()


class _ClientCalculator(ArrayCalculator):
    def __init__(self, clients: Clients) -> None:
        super().__init__()
        self._clients = clients
        self.client: _Client | None = None

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray]:
        if atoms.cell.rank < 3:
            raise InputError("a socket client needs a cell; put the structure in a box")
        # Clients such as LAMMPS count on i-PI's triangular form of the cell.
        cell, rotation = atoms.cell.standard_form()
        for _ in range(_MOST_LOSSES):
            self.client = self.client or self._clients.take()
            try:
                reply = self.client.calculate(atoms.positions @ rotation.T, cell.array)
                break
            except (OSError, AssertionError, ValueError):  # ASE asserts each of the replies.
                self._clients.drop(self.client)
                self.client = None
        else:
            raise RuntimeError(f"{_MOST_LOSSES} clients in turn went away on one structure")
        if len(reply["forces"]) != len(atoms):
            raise InputError(f"a client has {len(reply['forces'])} atoms, not {len(atoms)}")
        # A client without a virial sends zeros, which must not be learned as one.
        virial = reply["virial"] if reply["virial"].any() else np.full((3, 3), np.nan)
        return reply["energy"], reply["forces"] @ rotation, rotation.T @ virial @ rotation


def require_usable(address: str) -> None:
    """Refuse a port or a socket name that no system can listen on."""
    if address.isdecimal() and not 0 < int(address) < 65536:
        raise InputError(f"a port must be from 1 to 65535, got {address}")
    require_short_path(actualunixsocketname(address), "it")


@contextlib.contextmanager
def serve(address: str, patience: float) -> Iterator[Clients]:
    """Listen on a TCP port, if ``address`` is a number, or else on the UNIX socket of that name."""
    require_usable(address)
    path = None if address.isdecimal() else Path(actualunixsocketname(address))
    try:
        if path is None:
            listener = socket.create_server(("", int(address)), backlog=128)
        else:
            _remove_if_stale(path)
            listener = socket.create_server(str(path), family=socket.AF_UNIX, backlog=128)  # type: ignore[arg-type]
    except OSError as error:
        raise InputError(f"cannot listen on {address} ({error}); choose another address") from error
    place = f"the UNIX socket {address}" if path else f"port {address}"
    print(f"Waiting for i-PI clients on {place}; start one or more now.", flush=True)
    with listener, contextlib.closing(Clients(listener, patience)) as clients:
        try:
            yield clients
        finally:
            if path is not None:
                path.unlink(missing_ok=True)


def _remove_if_stale(path: Path) -> None:
    """A killed server leaves its socket's file behind, with nothing listening on it."""
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(str(path))
            except ConnectionRefusedError:
                path.unlink()
