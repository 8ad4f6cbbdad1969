"""The client's side of i-PI's socket protocol."""

import contextlib
import re
from collections.abc import Callable

import numpy as np

from ipi_symplectic import wire
from ipi_symplectic.drivers.connection import Connection, Disconnected
from ipi_symplectic.drivers.transport import Answer, SharedMemory, Stream
from ipi_symplectic.errors import SymplecticError, WireError

#: From cells, (b, 3, 3) with lattice vectors in columns, and positions, (b, rows, 3), to b answers.
Service = Callable[[np.ndarray, np.ndarray], list[Answer]]

_LARGEST_BATCH = 65_536
_LONGEST_INIT = 1 << 20

_HEADER = 12
_STATUS, _INIT, _POSDATA, _GETFORCE, _EXIT = (
    word.ljust(_HEADER) for word in (b"STATUS", b"INIT", b"POSDATA", b"GETFORCE", b"EXIT")
)
_NEEDINIT, _READY, _HAVEDATA, _FORCEREADY = (
    word.ljust(_HEADER) for word in (b"NEEDINIT", b"READY", b"HAVEDATA", b"FORCEREADY")
)
#: A force request has no way to fail, but i-PI logs a header that it does not know.
_NO_FORCES = b"DRIVER ERROR"
#: Seconds that a driver which has sent its error gives i-PI to read it.
_SECONDS_TO_READ_ERROR = 5.0


class Client:
    """Answers one i-PI through a service until it goes.

    :param shared: whether the socket's mode is ``shm``.
    """

    def __init__(self, connection: Connection, service: Service, shared: bool) -> None:
        self._connection, self._service = connection, service
        self._transport = SharedMemory(connection) if shared else Stream(connection)
        self._batch = 0
        self._status_sent = False
        self._answers: list[Answer] = []
        self._error: SymplecticError | None = None
        self.requests = 0

    def serve(self) -> None:
        """Return when i-PI has gone.

        :raises SymplecticError: that of the service, once i-PI has had the chance to read it.
        """
        with (
            contextlib.closing(self._connection),
            contextlib.closing(self._transport),
            contextlib.suppress(Disconnected),
        ):
            while self._answer(self._connection.read(_HEADER)):
                pass
        if self._error is not None:
            raise self._error

    def _answer(self, header: bytes) -> bool:
        """Handle one message; say whether more are to follow."""
        if header == _STATUS and self._status_sent:
            self._status_sent = False
        elif header == _STATUS:
            state = _HAVEDATA if self._answers else _READY if self._batch else _NEEDINIT
            self._connection.send(state)
        elif header == _INIT:
            self._initialise()
        elif header == _POSDATA and self._batch:
            self._evaluate(*self._transport.receive(self._batch))
        elif header == _GETFORCE and self._answers:
            # i-PI asks for the status next, and waits for it with no time-out. Answering ahead
            # saves a round trip, and leaves no moment at which a stalled driver holds up the run.
            self._connection.send(_FORCEREADY, *self._transport.pack(self._answers), _READY)
            self._answers, self._status_sent = [], True
        elif header != _EXIT:
            raise WireError(
                f"the server sent {header!r}, which is not i-PI's protocol at this point; check "
                "the address and the port"
            )
        return header != _EXIT

    def _initialise(self) -> None:
        self._connection.read_integer()  # the replica; every request is self-contained
        text = self._connection.read_text(_LONGEST_INIT, "parameters")
        sizes = re.findall(r"(?:^|,)\s*batch_size\s*:\s*(-?\d{1,18})", text)
        self._batch = int(sizes[-1]) if sizes else 1
        if not 1 <= self._batch <= _LARGEST_BATCH:
            raise WireError(f"batch_size must be from 1 to {_LARGEST_BATCH}, got {self._batch}")

    def _evaluate(self, cells: np.ndarray, positions: np.ndarray) -> None:
        # i-PI fills a short batch with copies of its last request.
        count = len(positions)
        while count > 1 and all(np.array_equal(x[count - 2], x[-1]) for x in (positions, cells)):
            count -= 1
        self.requests += count
        try:
            if self._error is not None:
                raise self._error
            answers = self._service(cells[:count], positions[:count])
        except SymplecticError as error:
            self._error = error
            self._connection.limit_silence(_SECONDS_TO_READ_ERROR)
            if not wire.is_request(positions[0]):
                self._refuse_forces(*positions.shape[:2])
            answers = [Answer(*wire.encode_error(error, positions.shape[1]))]
        self._answers = answers + answers[-1:] * (len(positions) - len(answers))

    def _refuse_forces(self, batch: int, rows: int) -> None:
        """Make i-PI log the refusal and hand the request to another driver; no number is used."""
        asks_for_forces = self._connection.read(_HEADER) == _GETFORCE
        # i-PI reads the whole of a single reply before it looks at the header.
        filling = 88 + 24 * rows if asks_for_forces and batch == 1 else 0
        self._connection.send(_NO_FORCES, bytes(filling))
        raise Disconnected
