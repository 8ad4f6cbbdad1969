"""Says in the log which command to start when a socket has had no driver for a while."""

import shlex
import threading
import time
from collections.abc import Collection
from typing import Any

from ipi.engine.forcefields import FFSocket

from ipi_symplectic.motion.log import warn

#: Seconds. A driver that was started with i-PI needs a few to load torch.
_PATIENCE = 5.0
_INTERVAL = 0.5


def watch_sockets(forcefields: Collection[Any], steppers: Collection[str]) -> None:
    """Watch the open sockets until they close.

    This needs a thread: a run usually waits first for the potential, inside i-PI's own code.
    """
    sockets = [ff for ff in forcefields if type(ff) is FFSocket]
    if sockets:
        threading.Thread(target=_watch, args=(sockets, steppers), daemon=True).start()


def driver_command(socket: Any, stepper: bool) -> str:
    """Return the command that serves an ``InterfaceSocket``, with a placeholder for the model."""
    if socket.mode == "inet":
        words = ["-a", socket.address, "-p", str(socket.port)]
    else:
        words = ["--shm"] * (socket.mode == "shm") + ["-u", "-a", socket.address]
        if socket.sockets_prefix != "/tmp/ipi_":
            words += ["-S", socket.sockets_prefix]
    source = "--model MODEL" if stepper else "--calculator SPEC --template FILE"
    return f"i-pi-driver-symplectic {shlex.join(words)} {source}"


def _watch(sockets: list[Any], steppers: Collection[str]) -> None:
    waited = {ff.name: 0.0 for ff in sockets}
    while any(ff._doloop[0] for ff in sockets):
        for ff in sockets:
            stepper = ff.name in steppers
            if ff.socket.clients or not (stepper or ff.requests):
                waited[ff.name] = 0.0
                continue
            waited[ff.name] += _INTERVAL
            if waited[ff.name] == _PATIENCE:
                role = "one with" if stepper else "any i-PI client, such as"
                command = driver_command(ff.socket, stepper)
                warn(f"the socket {ff.name!r} has no driver yet; start {role}: {command}")
        time.sleep(_INTERVAL)
