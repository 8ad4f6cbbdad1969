"""How i-PI's arrays travel: on the socket, singly or in batches, or through shared memory."""

import math
import struct
from collections.abc import Sequence
from multiprocessing import resource_tracker, shared_memory
from typing import NamedTuple

import numpy as np

from ipi_symplectic.drivers.connection import Connection
from ipi_symplectic.errors import WireError

#: The most rows of three numbers in one message, over all its structures: 384 MB.
MOST_ROWS = 16_000_000
_SEGMENTS = ("pos", "h", "ih", "pot", "force", "vir")
_LONGEST_NAME = 255
_MODE_ADVICE = "check that --shm is given if, and only if, the socket's mode is shm"


class Answer(NamedTuple):
    """The reply for one structure, in i-PI's atomic units if it holds real forces.

    :param forces: (rows, 3).
    :param virial: (3, 3).
    """

    forces: np.ndarray
    extras: str = ""
    energy: float = 0.0
    virial: np.ndarray = np.zeros((3, 3))


class Stream:
    """Arrays on the socket itself."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def receive(self, batch: int) -> tuple[np.ndarray, np.ndarray]:
        """Read what follows POSDATA: cells, (batch, 3, 3), and positions, (batch, rows, 3)."""
        if batch == 1:
            start = self._connection.read(16)
            self._refuse_segment_names(start)
            cells = np.frombuffer(start + self._connection.read(128)).reshape(1, 2, 3, 3)
            rows = self._read_rows(batch)
        else:
            rows = self._read_rows(batch)
            start = self._connection.read(12)
            self._refuse_segment_names(start)
            rest = self._connection.read(144 * batch - 12)
            cells = np.frombuffer(start + rest).reshape(batch, 2, 3, 3)
        return cells[:, 0], self._connection.read_floats(batch, rows, 3)

    def pack(self, answers: Sequence[Answer]) -> list[bytes]:
        """Return what follows FORCEREADY."""
        return [
            *(struct.pack("d", answer.energy) for answer in answers),
            struct.pack("i", len(answers[0].forces)),
            *(answer.forces.tobytes() for answer in answers),
            *(answer.virial.tobytes() for answer in answers),
            *_extras(answers),
        ]

    def close(self) -> None:
        """Let go of whatever the transport holds besides the socket."""

    def _read_rows(self, batch: int) -> int:
        rows = self._connection.read_integer()
        if not 1 <= rows <= MOST_ROWS // batch:
            raise WireError(
                f"i-PI announced {batch} × {rows} positions, and a message may hold from 1 to "
                f"{MOST_ROWS}; lower batch_size, or {_MODE_ADVICE}"
            )
        return rows

    @staticmethod
    def _refuse_segment_names(start: bytes) -> None:
        # Such a message is shorter than the one expected here, so both ends would wait for ever.
        if start.endswith(b"ipi_shm_"):
            raise WireError("this socket's mode is shm; give the driver --shm")


class SharedMemory(Stream):
    """Arrays in six segments that i-PI owns, and names in its first message."""

    def __init__(self, connection: Connection) -> None:
        super().__init__(connection)
        self._segments: dict[str, shared_memory.SharedMemory] = {}

    def receive(self, batch: int) -> tuple[np.ndarray, np.ndarray]:
        rows = self._read_rows(batch)
        if not self._segments:
            for kind in _SEGMENTS:
                self._attach(kind, self._connection.read_text(_LONGEST_NAME, "a segment name"))
        return self._view("h", batch, 3, 3).copy(), self._view("pos", batch, rows, 3).copy()

    def pack(self, answers: Sequence[Answer]) -> list[bytes]:
        batch, rows = len(answers), len(answers[0].forces)
        self._view("pot", batch)[:] = [answer.energy for answer in answers]
        self._view("force", batch, rows, 3)[:] = [answer.forces for answer in answers]
        self._view("vir", batch, 3, 3)[:] = [answer.virial for answer in answers]
        return _extras(answers)

    def close(self) -> None:
        for segment in self._segments.values():
            segment.close()

    def _attach(self, kind: str, name: str) -> None:
        if not (name.startswith("ipi_shm_") and name.endswith(kind)):
            raise WireError(f"i-PI named no segment of shared memory; {_MODE_ADVICE}")
        try:
            segment = shared_memory.SharedMemory(name)
        except (OSError, ValueError) as error:
            raise WireError(
                f"cannot open the shared memory {name} ({error}); the driver must run on i-PI's "
                "node, as the same user"
            ) from error
        # Otherwise Python removes i-PI's segment when this process ends.
        resource_tracker.unregister(f"/{segment.name}", "shared_memory")
        self._segments[kind] = segment

    def _view(self, kind: str, *shape: int) -> np.ndarray:
        segment = self._segments[kind]
        if 8 * math.prod(shape) > segment.size:
            raise WireError(
                f"i-PI announced an array of shape {shape}, but its shared memory has "
                f"{segment.size} bytes; the systems on a shm socket must be equally large"
            )
        return np.ndarray(shape, np.float64, segment.buf)


def _extras(answers: Sequence[Answer]) -> list[bytes]:
    texts = [answer.extras.encode() for answer in answers]
    return [struct.pack("i", len(text)) + text for text in texts]
