"""A request sent straight to a socket's only driver, past i-PI's queue and its matching.

Those are a good part of what i-PI adds to a step of a hundred atoms. For a large system, half of
what it adds is in the four copies that it makes of a request. The shortcut knows only the usual
case. It looks at a reply before it takes it, and leaves any other to i-PI, unread: a large one, a
late one, a part of one, one with extras, and a broken connection.
"""

import socket
import struct
from typing import Any

import numpy as np
from ipi.interfaces.sockets import MESSAGE, UPDATEFREQ, Driver, Status

from ipi_symplectic import wire

#: Up to this many bytes fit into a socket's buffer at once.
_LARGEST_MESSAGE = 1 << 16
_IDLE = Status.Up | Status.Ready


class Shortcut:
    """Serves an ``InterfaceSocket`` that no other thread polls, with requests of so many rows."""

    def __init__(self, interface: Any, rows: int) -> None:
        self._interface, self._numbers = interface, 3 * rows
        count = struct.pack("i", rows)
        self._head = MESSAGE["posdata"] + np.array(wire.carrier_cell()).tobytes() + count
        # A reply has no energy, virial or extras, and the driver sends its next status with it.
        self._reply_head = MESSAGE["forceready"] + bytes(8) + count
        self._reply_tail = bytes(72 + 4) + MESSAGE["ready"]
        self._size = len(self._reply_head) + 8 * self._numbers + len(self._reply_tail)
        self._suits = interface.batch_size == 1 and interface.consolidate_messages
        self._small = self._size <= _LARGEST_MESSAGE
        self._requests = 0

    def send(self, request: np.ndarray) -> Any:
        """Return the client that has got the request; ``None`` if it must go into the queue."""
        interface = self._interface
        self._requests += 1
        if self._suits and interface.clients and self._requests % UPDATEFREQ == 0:
            interface.pool_update()  # This lets new drivers in, as often as i-PI would.
        if not self._suits or len(interface.clients) != 1:
            return None
        (client,) = interface.clients
        if type(client) is not Driver or client.status != _IDLE:
            return None
        parts = (self._head, request.data, MESSAGE["getforce"])
        try:
            for part in [b"".join(parts)] if self._small else parts:
                client.sendall(part)
        except OSError:
            client.status = Status.Disconnected
            return None
        return client

    def receive(self, client: Any) -> np.ndarray | None:
        """Return the flat "forces" of the usual reply; ``None`` leaves the reply unread."""
        if not self._small:
            return None
        try:
            reply = client.recv(self._size, socket.MSG_PEEK)
        except OSError:  # Also i-PI's short time-out.
            return None
        whole = len(reply) == self._size and reply.endswith(self._reply_tail)
        if not (whole and reply.startswith(self._reply_head)):
            return None
        client.recv(self._size)
        return np.frombuffer(reply, np.float64, self._numbers, len(self._reply_head))

    def hand_over(self, client: Any, job: Any) -> None:
        """Leave the wait for a reply to i-PI, as if it had sent the request itself."""
        job.update(status="Running", start=job["t_queued"], offset=0.0)
        client.status = Status.Up | Status.HasData
        self._interface.jobs.append([job, client, None])
