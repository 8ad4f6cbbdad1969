"""Forces from any number of programs that are i-PI clients, which may come and go."""

import contextlib
import functools
import logging
import queue
import socket
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.socketio import IPIProtocol, actualunixsocketname

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.sockets import require_short_path, tune_tcp
from ipi_symplectic.potentials.array_calculator import ArrayCalculator
from ipi_symplectic.potentials.guard import TRIES
from ipi_symplectic.potentials.identity import difference

_POLL_SECONDS = 0.1
#: A structure on which this many clients have ended is not given to more.
_MOST_LOSSES = 4
#: No reply has an array of more numbers, so a larger count comes from something else.
_MOST_NUMBERS = 30_000_000
#: How a client that has left or gone wrong shows. ASE asserts each of the replies.
_LOSSES = (OSError, AssertionError, ValueError)
_LOG = logging.getLogger(__name__)


class _Client(IPIProtocol):
    def recv(self, shape: Any, dtype: Any) -> np.ndarray:
        """Let NaN through: it says that the state is bad, and not the client."""
        count = int(np.prod(shape))
        if not 0 <= count <= _MOST_NUMBERS:
            raise OSError(f"the client announced {count} numbers")
        content = self._recvall(count * np.dtype(dtype).itemsize)
        return np.frombuffer(content, dtype).reshape(shape).copy()

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray | None]:
        """Return the energy, the forces and the virial, in the axes of ``atoms``."""
        if atoms.cell.rank < 3:
            raise InputError("a socket client needs a cell; put the structure in a box")
        # Clients such as LAMMPS count on i-PI's triangular form of the cell.
        cell, rotation = atoms.cell.standard_form()
        reply = self.calculate(atoms.positions @ rotation.T, cell.array)
        if len(reply["forces"]) != len(atoms):
            raise InputError(f"a client has {len(reply['forces'])} atoms, not {len(atoms)}")
        virial, forces = reply["virial"], reply["forces"] @ rotation
        # A client without a virial sends zeros, which must not be learned as one.
        if not virial.any():
            return reply["energy"], forces, None
        # i-PI reads one triangle, so LAMMPS and others leave the other empty.
        if not (np.triu(virial, 1).any() and np.tril(virial, -1).any()):
            virial = virial + virial.T - np.diag(virial.diagonal())
        return reply["energy"], forces, rotation.T @ virial @ rotation


class ClientTrial:
    """Checks that a client works in the cell that it is sent, and has the potential of the others.

    :param atoms: a structure with forces on it, in a cell as deformed as any to come.
    """

    def __init__(self, atoms: Atoms) -> None:
        self._atoms, self._lock = atoms, threading.Lock()
        self._accepted: np.ndarray | None = None

    def require_sound(self, forces_of: Callable[[Atoms], np.ndarray]) -> None:
        """Refuse the client that gives these forces, if it would give wrong labels."""
        atoms = self._atoms.copy()

        def compute(positions: np.ndarray) -> np.ndarray:
            atoms.positions = positions
            for _ in range(TRIES):
                if np.isfinite(forces := forces_of(atoms)).all():
                    return forces
            raise InputError("a client returned NaN forces; look for overlapping atoms")

        positions, lattice = self._atoms.positions, atoms.cell.array[atoms.pbc]
        forces = compute(positions)
        if len(lattice):
            # Moving atoms by a lattice vector changes nothing, unless the client has another cell.
            moves = np.vstack([np.zeros(3), lattice])
            moved = positions + moves[np.arange(len(atoms)) % len(moves)]
            if miss := difference(forces, compute, moved):
                raise InputError(
                    "a client does not work in the cell that it is sent: its forces change by "
                    f"{miss:.0%} when atoms move by a lattice vector. Let its box change and "
                    "tilt; in LAMMPS, put `change_box all triclinic` before `fix ipi`"
                )
        with self._lock:
            if self._accepted is None:
                self._accepted = forces
        if miss := difference(self._accepted, compute, positions, found=forces):
            raise InputError(
                f"a client gives forces that differ by {miss:.1%} from those of the first; start "
                "all with the same potential and the same atoms"
            )


class Clients:
    """The clients of a listening socket. Each serves one piece of work at a time.

    :param patience: the seconds to wait for a new client after the last has left.
    :param trial: the structure on which each is tested as it joins, at a few calls of ``on_call``.
    """

    def __init__(
        self,
        listener: socket.socket,
        patience: float,
        trial: Atoms | None,
        on_call: Callable[[], None],
    ) -> None:
        self._listener, self._patience, self._on_call = listener, patience, on_call
        self._trial = None if trial is None else ClientTrial(trial)
        self._refusal: InputError | None = None
        self._any_accepted = False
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
            if self._refusal is not None and not self._any_accepted and not self._sockets:
                raise self._refusal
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
            _LOG.info("A client went away, and %d remain%s.", len(self._sockets), advice)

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
                self._admit(client)
                return
        self._sockets.discard(connection)
        connection.close()

    def _admit(self, client: _Client) -> None:
        try:
            if self._trial is not None:
                self._trial.require_sound(functools.partial(self._forces, client))
        except InputError as error:
            if self._any_accepted or len(self._sockets) > 1:
                _LOG.warning("%s. That client is sent away.", error)
            self._refusal = error
            self._sockets.discard(client.socket)
            with client.socket:
                client.end()
        except _LOSSES:
            self.drop(client)
        else:
            self._any_accepted = True
            self._idle.put(client)

    def _forces(self, client: _Client, atoms: Atoms) -> np.ndarray:
        self._on_call()
        return client.evaluate(atoms)[1]


class _ClientCalculator(ArrayCalculator):
    def __init__(self, clients: Clients) -> None:
        super().__init__()
        self._clients = clients
        self.client: _Client | None = None
        self._losses = 0

    def evaluate(self, atoms: Atoms) -> tuple[float, np.ndarray, np.ndarray | None]:
        while self._losses < _MOST_LOSSES:
            self.client = self.client or self._clients.take()
            try:
                answer = self.client.evaluate(atoms)
            except InputError:
                raise
            except _LOSSES:
                self._clients.drop(self.client)
                self.client, self._losses = None, self._losses + 1
            else:
                self._losses = 0
                return answer
        raise RuntimeError(f"{_MOST_LOSSES} clients in turn went away on one structure")


def _host_and_port(address: str) -> tuple[str, int] | None:
    """Read [HOST:]PORT; anything else is the name of a UNIX socket."""
    host, _, port = address.rpartition(":")
    return (host.strip("[]") or "127.0.0.1", int(port)) if port.isdecimal() else None


def require_usable(address: str) -> None:
    """Refuse a port or a socket name that no system can listen on."""
    if (tcp := _host_and_port(address)) is None:
        require_short_path(actualunixsocketname(address), "it")
    elif not 0 < tcp[1] < 65536:
        raise InputError(f"a port must be from 1 to 65535, got {tcp[1]}")


@contextlib.contextmanager
def serve(
    address: str, patience: float, trial: Atoms | None, on_call: Callable[[], None]
) -> Iterator[Clients]:
    """Listen on [HOST:]PORT, by default on loopback, or else on the UNIX socket of that name."""
    require_usable(address)
    tcp = _host_and_port(address)
    path = Path(actualunixsocketname(address))
    try:
        if tcp:
            family = socket.AF_INET6 if ":" in tcp[0] else socket.AF_INET
            listener = socket.create_server(tcp, family=family, backlog=128)
        else:
            _remove_if_stale(path)
            listener = socket.create_server(str(path), family=socket.AF_UNIX, backlog=128)  # type: ignore[arg-type]
    except OSError as error:
        raise InputError(f"cannot listen on {address} ({error}); choose another address") from error
    place = f"port {tcp[1]} of {tcp[0]}" if tcp else f"the UNIX socket {address}"
    _LOG.info("Waiting for i-PI clients on %s; start one or more now.", place)
    with listener, contextlib.closing(Clients(listener, patience, trial, on_call)) as clients:
        try:
            yield clients
        finally:
            if not tcp:
                path.unlink(missing_ok=True)


def _remove_if_stale(path: Path) -> None:
    """A killed server leaves its socket's file behind, with nothing listening on it."""
    if path.is_socket():
        with socket.socket(socket.AF_UNIX) as probe:
            try:
                probe.connect(str(path))
            except ConnectionRefusedError:
                path.unlink()
