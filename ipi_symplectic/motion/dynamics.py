"""The motion behind ``<motion mode="symplectic_ml">``, and how it joins a simulation."""

import logging
import os
from collections.abc import Callable
from functools import partial
from typing import Any

from ipi.engine.motion import Dynamics
from ipi.utils.softexit import softexit

from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.io.mends import MENDING_VARIABLE
from ipi_symplectic.log import handled_by
from ipi_symplectic.monitor.supervisor import Supervisor
from ipi_symplectic.motion import refusals
from ipi_symplectic.motion.log import flush_outputs, in_ipi_log, stop_run
from ipi_symplectic.motion.options import MODE, Options
from ipi_symplectic.motion.record import Record, property_table
from ipi_symplectic.motion.setback import Vouched, leave_setback
from ipi_symplectic.motion.splitting import Splitting
from ipi_symplectic.motion.steppers import LocalStepper, RemoteStepper, stepper_for
from ipi_symplectic.motion.watch import watch_sockets

_LOG = logging.getLogger(__name__)


class SymplecticDynamics(Dynamics):
    """i-PI's dynamics with a learned step in the place of velocity Verlet.

    As a ``Dynamics``, it is open to all that looks for a thermostat or a barostat, such as replica
    exchange, and i-PI keeps the conserved quantity.

    :param native: the unbound motion that the same input gives with ``mode="dynamics"``.
    """

    mode = MODE

    def __init__(self, native: Dynamics, options: Options, record: Record) -> None:
        refusals.check_dynamics(native, options)
        super().__init__(
            timestep=native.dt,
            mode=native.enstype,
            thermostat=native.thermostat,
            barostat=native.barostat,
            fixcom=native.fixcom,
            fixatoms_dof=native.fixatoms_dof,
        )
        self.options = options
        self.record = record
        self.integrator = Splitting()
        self.vouched: Vouched | None = None

    def prepare(
        self, simulation: Any, stepper: LocalStepper | RemoteStepper, identity: int, suffix: str
    ) -> None:
        """Give the motion its simulation, and what takes its learned steps.

        :param identity: its number among these motions. The first looks after all the outputs.
        :param suffix: goes after each message, to tell this system from others.
        """
        self._simulation, self._stepper = simulation, stepper
        self._identity, self._suffix = identity, suffix

    @property
    def supervisor(self) -> Supervisor:
        """What reviews its steps, once it is bound."""
        return self.integrator.learned.supervisor

    def bind(self, *parts: Any) -> None:
        """Bind as ``Dynamics`` does, whose refusals of an input become plain errors."""
        try:
            super().bind(*parts)
        except ValueError as error:
            raise InputError(str(error)) from error
        with handled_by(self._in_log):
            self.integrator.connect(partial(self._stepper.take, identity=self._identity))

    def step(self, step: int | None = None) -> None:
        if self._identity == 0:
            flush_outputs(self._simulation)
        try:
            with handled_by(self._in_log):
                super().step(step)
        except SymplecticError as error:
            cause = self.integrator.explain(error)
            advise = self._leave_setback if cause is error else str
            stop_run(self._simulation, type(cause)(f"{cause}{self._suffix}"), advise)

    def sum_up(self) -> None:
        """Log what the checks have found: as a warning, if they gave any."""
        level = logging.WARNING if self.supervisor.reminders.said else logging.INFO
        with handled_by(self._in_log):
            _LOG.log(level, "summary: %s", self.supervisor.summary())

    def _leave_setback(self) -> str:
        lapse, origin = self.supervisor.lapse, self._stepper.origin
        if lapse is None or not origin:
            return ""
        try:
            return leave_setback(self._simulation, lapse, origin, self.vouched)
        except InputError as error:  # A full disk must not hide why the run has stopped.
            return f"Its state was not kept for a mend ({error})"

    def _in_log(self, level: int, text: str) -> None:
        in_ipi_log(level, text + self._suffix)


@handled_by(in_ipi_log)
def bind_simulation(simulation: Any, bind: Callable[[], None]) -> None:
    """Check and connect each learned motion, and call ``bind``, which is i-PI's own.

    All that can be refused is refused before ``bind`` opens sockets and output files.
    """
    ours = [
        (system, motion)
        for system in simulation.syslist
        for motion in refusals.members(system.motion)
        if isinstance(motion, SymplecticDynamics)
    ]
    for system, motion in ours:
        refusals.check_system(simulation, system, motion)
    steppers: dict[object, LocalStepper | RemoteStepper] = {}
    for identity, (system, motion) in enumerate(ours):
        source = motion.options.source
        if source not in steppers:
            users = [user for user, other in ours if other.options.source == source]
            steppers[source] = stepper_for(simulation, motion.options, users)
        suffix = f" [system {system.prefix or identity}]" if len(simulation.syslist) > 1 else ""
        motion.prepare(simulation, steppers[source], identity, suffix)
        for name, entry in property_table(motion.record).items():
            system.properties.property_dict.setdefault(name, entry)
    bind()
    mending = [motion for _, motion in ours if motion.options.checks.on_failure == "mend"]
    if mending and simulation.chk and len(steppers) == 1 and MENDING_VARIABLE in os.environ:
        vouched = Vouched(simulation, mending)
        for motion in mending:
            motion.vouched = vouched
    for _, motion in ours:
        softexit.register_function(motion.sum_up)
    if ours:
        names = {motion.options.forcefield for _, motion in ours if motion.options.forcefield}
        watch_sockets(simulation.fflist.values(), names)
