"""What holds for both ends of a socket."""

import os
import socket
import sys

from ipi_symplectic.errors import InputError

#: The size of ``sun_path``, less its closing zero.
_LONGEST_PATH = 107 if sys.platform == "linux" else 103


def require_short_path(path: str, parts: str) -> None:
    """Refuse a UNIX socket whose path does not fit an address; ``parts`` is what to shorten."""
    if (length := len(os.fsencode(path))) > _LONGEST_PATH:
        raise InputError(
            f"the socket name is too long: {path} has {length} bytes and the system allows "
            f"{_LONGEST_PATH}; shorten {parts}"
        )


def tune_tcp(opened: socket.socket) -> None:
    """Send at once, and notice within two minutes that a node has died, which closes nothing."""
    opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in (("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 10), ("TCP_KEEPCNT", 6)):
        if hasattr(socket, name):
            opened.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
