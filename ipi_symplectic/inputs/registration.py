"""Every change that this package makes to i-PI's classes.

:func:`register` adds the mode and its block to the motion inputs, and wraps their ``fetch`` and
``store``. Only once an input uses the mode are ``Simulation.bind``, and the sockets' ``recv_into``
and polling, changed.
"""

import functools
import importlib
import logging
import operator
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.inputs.schema import InputSymplectic
from ipi_symplectic.log import handled_by
from ipi_symplectic.motion.log import in_ipi_log
from ipi_symplectic.motion.options import MODE

_LOG = logging.getLogger(__name__)
TESTED_IPI = "3.3.1"
#: The internals that the motion relies on, by module.
_NEEDED = {
    "ipi.engine.simulation": "Simulation.bind Simulation.run_step",
    "ipi.engine.motion.dynamics": "Dynamics DummyIntegrator.get_tdt DummyIntegrator.pconstraints",
    "ipi.engine.barostats": "BaroBZP BaroMTK BaroRGB BaroSCR.prepare BaroSCR.finalize",
    "ipi.engine.forcefields": "FFSocket.queue FFSocket._poll_loop FFSocket.release ForceRequest",
    "ipi.engine.outputs": "CheckpointOutput.write",
    "ipi.interfaces.sockets": (
        "DriverSocket.recv_into Driver.dispatch_recv InterfaceSocket.pool_update InvalidSize "
        "MESSAGE NTIMEOUT Status UPDATEFREQ"
    ),
    "ipi.engine.forces": "Forces.clone ForceBead.queue",
    "ipi.utils.softexit": "softexit.cleanup softexit.hard_exit softexit.lock",
}
#: Between an idle socket's looks at whether i-PI is shutting down.
_IDLE_CHECK_SECONDS = 0.05


def register(module: Any) -> None:
    """Teach ``ipi.inputs.motion.motion`` the mode. A second call does nothing."""
    try:
        base = module.InputMotionBase
        modes, fields = base.attribs["mode"][1]["options"], base.fields
        native_fetch, native_store = base.fetch, base.store
    except (AttributeError, LookupError) as error:
        raise _unfit(f"its motion inputs have changed ({error})") from error
    if MODE in modes:
        return

    @functools.wraps(native_fetch)
    @handled_by(in_ipi_log)
    def fetch(self: Any) -> Any:
        if self.mode.fetch() == MODE:
            return _fetch_learned(self, native_fetch)
        if self.symplectic._explicit:
            _LOG.warning(f'<symplectic> has no effect unless its <motion> has mode="{MODE}"')
        return native_fetch(self)

    @functools.wraps(native_store)
    def store(self: Any, motion: Any) -> None:
        if getattr(motion, "mode", None) != MODE:
            native_store(self, motion)
            return
        super(base, self).store(motion)
        self.mode.store(MODE)
        self.fixcom.store(motion.fixcom)
        self.fixatoms_dof.store(motion.fixatoms_dof)
        self.dynamics.store(motion)
        self.symplectic.store(motion)

    modes.append(MODE)
    fields["symplectic"] = (InputSymplectic, {"default": {}})
    base.fetch, base.store = fetch, store
    _show_errors_plainly()


def _fetch_learned(inputs: Any, native_fetch: Any) -> Any:
    _require_fitting_ipi()
    from ipi_symplectic.motion.dynamics import SymplecticDynamics

    _wrap_simulation_bind()
    _survive_connection_resets()
    _let_long_messages_finish()
    _let_idle_sockets_sleep()
    if not inputs.dynamics.timestep._explicit:
        raise InputError(f'<motion mode="{MODE}"> needs <dynamics> with the model\'s <timestep>')
    used = ("fixcom", "fixatoms", "fixatoms_dof", "dynamics", "symplectic")
    unused = [n for n in inputs.instancefields if n not in used and getattr(inputs, n)._explicit]
    for name in unused + [name for name, _ in inputs.extra]:
        _LOG.warning(f'<{name}> has no effect in <motion mode="{MODE}">')
    options, record = inputs.symplectic.fetch()
    # i-PI reads <dynamics>, <fixcom> and <fixatoms> itself, by its own rules.
    inputs.mode.store("dynamics")
    try:
        return SymplecticDynamics(native_fetch(inputs), options, record)
    finally:
        inputs.mode.store(MODE)


@functools.cache
def _require_fitting_ipi() -> None:
    """Refuse an i-PI that lacks what the motion needs, and warn once of an untested one."""
    for module, names in _NEEDED.items():
        for name in names.split():
            try:
                operator.attrgetter(name)(importlib.import_module(module))
            except (ImportError, AttributeError):
                raise _unfit(f"it has no {module}.{name}") from None
    # Internals that keep their names may still change their meaning.
    if _ipi_version() != TESTED_IPI:
        _LOG.warning(
            f"{MODE} has been tested with i-PI {TESTED_IPI}, but this is i-PI {_ipi_version()}; "
            f"check it with `i-pi-symplectic doctor`, or install ipi=={TESTED_IPI}"
        )


def _ipi_version() -> str:
    return getattr(sys.modules.get("ipi"), "__version__", "of unknown version")


def _unfit(reason: str) -> InputError:
    return InputError(
        f"{MODE} cannot run in i-PI {_ipi_version()}: {reason}; install ipi=={TESTED_IPI}, or a "
        "newer ipi-symplectic"
    )


@functools.cache
def _wrap_simulation_bind() -> None:
    """A motion's own ``bind`` sees neither the other systems nor the output properties."""
    from ipi.engine.simulation import Simulation

    from ipi_symplectic.motion.dynamics import bind_simulation

    native_bind = Simulation.bind

    @functools.wraps(native_bind)
    def bind(self: Any, *arguments: Any, **named: Any) -> None:
        bind_simulation(self, lambda: native_bind(self, *arguments, **named))

    Simulation.bind = bind


@functools.cache
def _survive_connection_resets() -> None:
    """Make a broken connection read as a closed one, whose request i-PI gives to another driver.

    A driver that is killed with bytes unread resets its connection. That error would end i-PI's
    polling thread, and the run would wait for ever.
    """
    from ipi.interfaces.sockets import DriverSocket

    native_recv_into = DriverSocket.recv_into

    def recv_into(self: Any, *arguments: Any) -> int:
        try:
            return native_recv_into(self, *arguments)
        except OSError as error:
            if isinstance(error, TimeoutError) and error.errno is None:
                raise  # The socket's own short time-out, after which i-PI tries again.
            return 0

    DriverSocket.recv_into = recv_into


@functools.cache
def _let_long_messages_finish() -> None:
    """Make a socket's time-out of 0.1 s limit each pause in a message, and not the whole of it.

    The request of a million atoms takes longer than that, and i-PI would cut it off in the middle.
    A message may pause as often in a row as i-PI allows one that it receives.
    """
    from ipi.interfaces.sockets import NTIMEOUT, DriverSocket

    def sendall(self: Any, data: Any) -> None:
        rest, pauses = memoryview(data).cast("B"), 0
        while rest:
            try:
                rest, pauses = rest[self.send(rest) :], 0
            except TimeoutError:
                pauses += 1
                if pauses > NTIMEOUT:
                    raise

    DriverSocket.sendall = sendall


@functools.cache
def _let_idle_sockets_sleep() -> None:
    """Make a socket with nothing to do wait for its ``request_queued``, an event that requests set.

    i-PI's own loop wakes every ``latency``, 0.1 ms. Beside a learned step the potential's socket is
    nearly always idle, and that polling takes time from the step. A socket that is marked
    ``gathered`` gets all the requests of a step at once, so it does not wait for more. One that is
    ``self_served`` is polled by the thread that asks, under the lock ``polling``.
    """
    from ipi.engine.forcefields import FFSocket

    native_queue = FFSocket.queue

    @functools.wraps(native_queue)
    def queue(self: Any, *arguments: Any, **named: Any) -> Any:
        request = native_queue(self, *arguments, **named)
        self.request_queued.set()
        return request

    def poll_loop(self: Any) -> None:
        while self._doloop[0]:
            if self.self_served:
                time.sleep(_IDLE_CHECK_SECONDS)
                continue
            idle = all(request["status"] == "Done" for request in self.requests[:])
            if idle:
                self.request_queued.wait(_IDLE_CHECK_SECONDS)
                self.request_queued.clear()
            if not (idle and self.gathered):
                time.sleep(self.latency)
            if self.requests:
                self.poll()
        with self.polling:  # i-PI closes the socket once this thread has ended.
            pass

    FFSocket.request_queued = _one_for_each("_request_queued", threading.Event)
    FFSocket.polling = _one_for_each("_polling", threading.Lock)
    FFSocket.gathered = FFSocket.self_served = False
    FFSocket.queue, FFSocket._poll_loop = queue, poll_loop


def _one_for_each(name: str, make: Callable[[], Any]) -> property:
    """Return an attribute for objects that may exist already, which threads cannot make twice."""
    return property(lambda self: vars(self).get(name) or vars(self).setdefault(name, make()))


def _show_errors_plainly() -> None:
    """Make the ``i-pi`` command, but no script, print this package's errors with no traceback."""
    if not sys.argv or Path(sys.argv[0]).name != "i-pi":
        return
    previous = sys.excepthook

    @handled_by(in_ipi_log)
    def excepthook(kind: Any, error: BaseException, traceback: Any) -> None:
        if isinstance(error, SymplecticError):
            _LOG.error(error)
        else:
            previous(kind, error, traceback)

    sys.excepthook = excepthook
