"""Says in the log which command to start when a socket has had no driver for a while."""

import logging
import select
import shlex
import threading
import time
from collections.abc import Collection
from typing import Any

from ipi.engine.forcefields import FFSocket

from ipi_symplectic.log import handled_by
from ipi_symplectic.motion.log import in_ipi_log

_LOG = logging.getLogger(__name__)
#: A driver that was started with i-PI needs a few seconds to load torch.
DRIVER_START_SECONDS = 5.0
_WATCH_SECONDS = 0.5


class Listener:
    """Stands in for a listening socket, and knows when i-PI is still accepting a client."""

    def __init__(self, interface: Any) -> None:
        self._server, self._update = interface.server, interface.pool_update
        self.accepting = False
        interface.server, interface.pool_update = self, self._pool_update

    def __getattr__(self, name: str) -> Any:
        return getattr(self._server, name)

    def accept(self) -> Any:
        self.accepting = True
        return self._server.accept()

    def _pool_update(self) -> None:
        try:
            self._update()
        finally:
            self.accepting = False


def has_client(socket: Any) -> bool:
    """Say whether a client has connected to an ``InterfaceSocket``.

    i-PI lets one in only when it has a request, and lists it only once it has answered.
    """
    try:
        connecting = bool(select.select([socket.server], [], [], 0)[0])
    except (OSError, ValueError):  # It has been closed.
        return True
    return connecting or getattr(socket.server, "accepting", False) or bool(socket.clients)


def watch_sockets(forcefields: Collection[Any], steppers: Collection[str]) -> None:
    """Watch the open sockets until they close.

    This needs a thread: a run usually waits first for the potential, inside i-PI's own code.
    """
    sockets = [ff for ff in forcefields if type(ff) is FFSocket and ff._doloop[0]]
    for ff in sockets:
        Listener(ff.socket)
    if sockets:
        threading.Thread(target=_watch, args=(sockets, steppers), daemon=True).start()


def driver_command(socket: Any, stepper: bool) -> str:
    """Return the command that serves an ``InterfaceSocket``, with a placeholder for the model."""
    if socket.mode == "inet":
        words = ["-a", socket.address, "-p", str(socket.port)]
    else:
        words = [*(["--shm"] if socket.mode == "shm" else []), "-u", "-a", socket.address]
        if socket.sockets_prefix != "/tmp/ipi_":
            words += ["-S", socket.sockets_prefix]
    source = "--model MODEL" if stepper else "--calculator SPEC --template FILE"
    return f"i-pi-driver-symplectic {shlex.join(words)} {source}"


@handled_by(in_ipi_log)
def _watch(sockets: list[Any], steppers: Collection[str]) -> None:
    waited = {ff.name: 0.0 for ff in sockets}
    while any(ff._doloop[0] for ff in sockets):
        for ff in sockets:
            stepper = ff.name in steppers
            if has_client(ff.socket) or not (stepper or ff.requests):
                waited[ff.name] = 0.0
                continue
            waited[ff.name] += _WATCH_SECONDS
            if waited[ff.name] == DRIVER_START_SECONDS:
                role = "one with" if stepper else "any i-PI client, such as"
                command = driver_command(ff.socket, stepper)
                _LOG.warning(f"the socket {ff.name!r} has no driver yet; start {role}: {command}")
        time.sleep(_WATCH_SECONDS)
