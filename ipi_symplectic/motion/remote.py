"""Steps from drivers, through the queue of a stock ``<ffsocket>``."""

import sys
import threading
import time
from typing import Any

import numpy as np
from ipi.engine.forcefields import ForceRequest
from ipi.interfaces.sockets import InvalidSize
from ipi.utils.softexit import softexit

from ipi_symplectic import wire
from ipi_symplectic.errors import WireError
from ipi_symplectic.step import StepRequest, StepResult

#: Between looks at whether i-PI is shutting down. An answer ends the wait at once.
_EXIT_CHECK_SECONDS = 0.1
#: After this a request goes without the others, as when a script steps one system.
_GATHERING_SECONDS = 2.0


class RemoteStepper:
    """One socket for all the systems that name it, each calling from its own thread.

    i-PI hands out no request while a driver is at work. So the requests of a step enter its queue
    at once; one by one, the first would go alone, and other drivers and the batch would stay idle.

    :param together: the number of systems that step at the same time.
    :param alone: whether just one thread takes steps. It then polls the socket itself, which spares
        each step two changes of thread.
    :param atoms: the size of the largest, to which all requests are padded.
    """

    def __init__(self, forcefield: Any, together: int, alone: bool, atoms: int) -> None:
        self._forcefield = forcefield
        forcefield.gathered, forcefield.self_served = True, alone
        self._together = together
        self._atoms = atoms
        self._gathered: list[ForceRequest] = []
        self._lock = threading.Lock()
        # ForceField.queue builds this for a force, but it queues one request at a time.
        self._template = {
            "active": np.arange(3 * wire.rows_for(atoms)),
            "cell": wire.carrier_cell(),
            "pars": " " + "".join(f"{key} : {value} , " for key, value in forcefield.pars.items()),
            "result": None,
            "status": "Queued",
            "start": -1,
            "t_dispatched": 0,
            "t_finished": 0,
        }

    def take(self, request: StepRequest, identity: int, gather: bool = True) -> StepResult:
        """Wait for a driver to take a step. i-PI keeps requests of one identity on one driver.

        :param gather: whether the other systems make a request now too.
        """
        rows = wire.encode_request(request, self._atoms)
        job = ForceRequest(self._template, id=identity, pos=rows, t_queued=time.time())
        try:
            if self._forcefield.self_served:
                self._serve(job)
            else:
                self._wait(job, self._together if gather else 1)
        finally:
            self._forcefield.release(job)
        try:
            return wire.decode_result(job["result"], len(request.numbers))
        except WireError as error:
            if f"wire version {wire.REPEAT_VERSION} and" not in str(error):
                raise
            raise WireError(f"the driver is too old for <repeat>; {error}") from None

    def _serve(self, job: ForceRequest) -> None:
        forcefield = self._forcefield
        forcefield.requests.append(job)
        while True:
            with forcefield.polling:
                if job["status"] == "Exit" or softexit.triggered:
                    break
                try:
                    forcefield.poll()
                except InvalidSize:
                    raise WireError(wire.NOT_A_STEPPER) from None
            if job["status"] == "Done" or job._event_done.wait(forcefield.latency):
                return
        _abandon_step()

    def _wait(self, job: ForceRequest, together: int) -> None:
        with self._lock:
            self._gathered.append(job)
        self._submit(at_least=together)
        while not job._event_done.wait(_EXIT_CHECK_SECONDS):
            if job["status"] == "Exit" or softexit.triggered:
                _abandon_step()
            if time.time() - job["t_queued"] > _GATHERING_SECONDS:
                self._submit(at_least=1)

    def _submit(self, at_least: int) -> None:
        with self._lock, self._forcefield._threadlock:
            if len(self._gathered) >= at_least:
                self._forcefield.requests.extend(sorted(self._gathered, key=lambda job: job["id"]))
                self._gathered.clear()
                self._forcefield.request_queued.set()


def _abandon_step() -> None:
    """End this thread, as i-PI's forces do; its soft exit saves the step before."""
    softexit.trigger(message=" @symplectic: leaving a step that no driver has answered.")
    while softexit.exiting:
        time.sleep(_EXIT_CHECK_SECONDS)
    sys.exit()
