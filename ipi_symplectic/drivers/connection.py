"""Reaching an i-PI server, and reading whole messages from it."""

import logging
import math
import socket
import sys
import time
from dataclasses import dataclass

import numpy as np

from ipi_symplectic.errors import InputError, WireError
from ipi_symplectic.io.sockets import require_short_path, tune_tcp

_LOG = logging.getLogger(__name__)
DEFAULT_PREFIX = "/tmp/ipi_"
_RETRY_INTERVAL = 0.05
_TCP_CONNECT_TIMEOUT = 5.0


class Disconnected(Exception):
    """i-PI has gone, or has dropped this driver."""


@dataclass(frozen=True)
class Endpoint:
    """Where i-PI listens. ``mode`` is that of its ``<ffsocket>``: unix, inet or shm."""

    mode: str
    address: str
    port: int = 12345
    prefix: str = DEFAULT_PREFIX

    @property
    def path(self) -> str | None:
        """The socket's file; ``None`` for TCP."""
        return None if self.mode == "inet" else self.prefix + self.address

    def __str__(self) -> str:
        return self.path or f"{self.address}:{self.port}"

    def require_usable(self) -> None:
        """Refuse a UNIX socket whose path does not fit the system's address."""
        require_short_path(self.path or "", "the address or the prefix (-S)")

    def flags(self) -> list[str]:
        """Return the options that lead a driver here."""
        if self.mode == "inet":
            return [f"--address={self.address}", f"--port={self.port}"]
        kind = "--shm" if self.mode == "shm" else "--unix"
        return [kind, f"--address={self.address}", f"--sockets_prefix={self.prefix}"]


class Connection:
    """A connected socket. Whatever the fragments, a read returns all that was asked for."""

    def __init__(self, connected: socket.socket) -> None:
        self._socket = connected
        self._reader = connected.makefile("rb", buffering=1 << 16)

    def read(self, size: int) -> bytes:
        """Read ``size`` bytes; the caller has checked that number."""
        try:
            data = self._reader.read(size)
        except OSError as error:
            raise Disconnected from error
        if len(data) < size:
            raise Disconnected
        return data

    def read_floats(self, *shape: int) -> np.ndarray:
        """Read a float64 array, which cannot be written to."""
        return np.frombuffer(self.read(8 * math.prod(shape))).reshape(shape)

    def read_integer(self) -> int:
        """Read an int32."""
        return int.from_bytes(self.read(4), sys.byteorder, signed=True)

    def read_text(self, limit: int, name: str) -> str:
        """Read a length, and then a string of that many bytes."""
        length = self.read_integer()
        if not 0 <= length <= limit:
            raise WireError(
                f"i-PI announced {name} of {length} bytes, and the limit is {limit}; check that "
                "--shm is given if, and only if, the socket's mode is shm"
            )
        return self.read(length).decode(errors="replace")

    def send(self, *parts: bytes) -> None:
        """Send in one piece: i-PI drops a client whose header arrives in two."""
        try:
            self._socket.sendall(b"".join(parts))
        except OSError as error:
            raise Disconnected from error

    def limit_silence(self, seconds: float) -> None:
        """Take it for a disconnection if i-PI says nothing for this long."""
        self._socket.settimeout(max(seconds, _RETRY_INTERVAL))

    def close(self) -> None:
        self._reader.close()
        self._socket.close()


def connect(endpoint: Endpoint, patience: float) -> Connection:
    """Connect, waiting up to ``patience`` seconds for a server that is not up yet."""
    endpoint.require_usable()
    deadline, told = time.monotonic() + patience, False
    while True:
        try:
            return Connection(_open(endpoint))
        except (FileNotFoundError, ConnectionError, TimeoutError):
            pass
        except OSError as error:
            raise InputError(
                f"cannot connect to {endpoint}: {error.strerror or error}; check -a, -p and -S, "
                "and give -u for a UNIX socket"
            ) from error
        if time.monotonic() >= deadline:
            raise InputError(
                f"no i-PI listened on {endpoint} within {patience:g} s; start it, check that -u, "
                "-a, -p and -S match its <ffsocket>, or raise --wait"
            )
        if not told:
            _LOG.info("waiting for i-PI on %s", endpoint)
            told = True
        time.sleep(_RETRY_INTERVAL)


def _open(endpoint: Endpoint) -> socket.socket:
    opened = socket.socket(socket.AF_UNIX if endpoint.path else socket.AF_INET)
    try:
        if endpoint.path:
            opened.connect(endpoint.path)
            return opened
        opened.settimeout(_TCP_CONNECT_TIMEOUT)
        opened.connect((endpoint.address, endpoint.port))
        opened.settimeout(None)
        # Retrying a local port long enough ends with the kernel choosing it for this end too.
        if opened.getsockname() == opened.getpeername():
            raise ConnectionRefusedError
        tune_tcp(opened)
        return opened
    except BaseException:
        opened.close()
        raise
