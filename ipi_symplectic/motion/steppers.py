"""Where a motion's steps come from: a model inside i-PI, or drivers on a stock ``<ffsocket>``."""

import logging
import sys
import threading
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from ipi.engine.forcefields import ForceRequest
from ipi.interfaces.sockets import InvalidSize
from ipi.utils.softexit import softexit

import ipi_symplectic
from ipi_symplectic import wire
from ipi_symplectic.errors import WireError
from ipi_symplectic.motion.options import Options
from ipi_symplectic.motion.shortcut import Shortcut
from ipi_symplectic.step import StepRequest, StepResult

_LOG = logging.getLogger(__name__)
#: Between looks at whether i-PI is shutting down. An answer ends the wait at once.
_EXIT_CHECK_SECONDS = 0.1
#: After this a request goes without the others, as when a script steps one system.
_GATHERING_SECONDS = 2.0


class LocalStepper:
    """One model for all the systems that name it, whose threads take turns."""

    def __init__(self, options: Options) -> None:
        model = ipi_symplectic.load_model(
            options.model or None,
            direct=options.direct or None,
            device=options.device or "auto",
            dtype=options.dtype,
            symmetrize=options.symmetrize is not False,
            backend=options.backend or "auto",
            allow_unfit=bool(options.allow_unfit),
        )
        self._stepper = ipi_symplectic.Stepper(model)
        self._turn, self.origin = threading.Lock(), model.info.origin

    def take(self, request: StepRequest, identity: int, gather: bool = True) -> StepResult:
        """Take a step; a failed one is only a ``status``."""
        if request.impulse and not self._stepper.model.info.has_impulse:
            request = replace(request, impulse=False)  # The motion decides what follows.
        with self._turn:
            return self._stepper.step_batch([request])[0]


class RemoteStepper:
    """One socket for all the systems that name it, each calling from its own thread.

    i-PI hands out no request while a driver is at work. So the requests of a step enter its queue
    at once; one by one, the first would go alone, and other drivers and the batch would stay idle.

    :param together: the number of systems that step at the same time.
    :param alone: whether just one thread takes steps. It then polls the socket itself, which spares
        each step two changes of thread.
    :param atoms: the size of the largest, to which all requests are padded.
    :ivar origin: that of the drivers' model, which each sends with its first reply.
    """

    def __init__(self, forcefield: Any, together: int, alone: bool, atoms: int) -> None:
        self._forcefield = forcefield
        forcefield.gathered, forcefield.self_served = True, alone
        self._together = together
        self._atoms, self.origin = atoms, ""
        self._gathered: list[ForceRequest] = []
        self._lock = threading.Lock()
        self._shortcut = Shortcut(forcefield.socket, wire.rows_for(atoms))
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
        if self._forcefield.self_served:
            reply = self._serve(rows, identity)
        else:
            reply = self._wait(self._job(rows, identity), self._together if gather else 1)
        self.origin = reply[3].get("origin", self.origin)
        return wire.decode_result(reply, len(request.numbers), request.beads)

    def _job(self, rows: np.ndarray, identity: int) -> ForceRequest:
        return ForceRequest(self._template, id=identity, pos=rows, t_queued=time.time())

    def _serve(self, rows: np.ndarray, identity: int) -> Sequence[Any]:
        forcefield, shortcut = self._forcefield, self._shortcut
        with forcefield.polling:
            client = None if softexit.triggered else shortcut.send(rows)
            if client is not None and (forces := shortcut.receive(client)) is not None:
                return 0.0, forces, None, {}
            job = self._job(rows, identity)
            if client is not None:
                shortcut.hand_over(client, job)
        forcefield.requests.append(job)
        try:
            while job["status"] != "Done":
                self._poll(job)
        finally:
            forcefield.release(job)
        return job["result"]

    def _poll(self, job: ForceRequest) -> None:
        with self._forcefield.polling:
            leaving = job["status"] == "Exit" or softexit.triggered
            try:
                if not leaving:
                    self._forcefield.poll()
            except InvalidSize:
                raise WireError(wire.NOT_A_STEPPER) from None
        if leaving:
            _abandon_step()
        job._event_done.wait(self._forcefield.latency)

    def _wait(self, job: ForceRequest, together: int) -> Sequence[Any]:
        with self._lock:
            self._gathered.append(job)
        try:
            self._submit(at_least=together)
            while not job._event_done.wait(_EXIT_CHECK_SECONDS):
                if job["status"] == "Exit" or softexit.triggered:
                    _abandon_step()
                if time.time() - job["t_queued"] > _GATHERING_SECONDS:
                    self._submit(at_least=1)
        finally:
            self._forcefield.release(job)
        return job["result"]

    def _submit(self, at_least: int) -> None:
        with self._lock, self._forcefield._threadlock:
            if len(self._gathered) >= at_least:
                self._forcefield.requests.extend(sorted(self._gathered, key=lambda job: job["id"]))
                self._gathered.clear()
                self._forcefield.request_queued.set()


def stepper_for(
    simulation: Any, options: Options, systems: list[Any]
) -> LocalStepper | RemoteStepper:
    """Return the stepper that these systems share."""
    if not options.forcefield:
        return LocalStepper(options)
    socket = simulation.fflist[options.forcefield]
    if len(systems) > 1 and not simulation.threading:
        _LOG.warning(
            'with threading="false" the systems step in turn, with one driver and no batches'
        )
    # A system with mode="multi" may take several learned steps in one of i-PI's.
    steps = Counter(systems)
    in_step = simulation.threading and len(set(steps.values())) == 1
    return RemoteStepper(
        socket,
        together=len(steps) if in_step else 1,
        alone=len(steps) == 1 or not simulation.threading,
        atoms=max(system.beads.natoms * system.beads.nbeads for system in systems),
    )


def _abandon_step() -> None:
    """End this thread, as i-PI's forces do; its soft exit saves the step before."""
    softexit.trigger(message=" @symplectic: leaving a step that no driver has answered.")
    while softexit.exiting:
        time.sleep(_EXIT_CHECK_SECONDS)
    sys.exit()
