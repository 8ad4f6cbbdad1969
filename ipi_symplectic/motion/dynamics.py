"""The motion behind ``<motion mode="symplectic_ml">``."""

from collections.abc import Callable
from typing import Any

from ipi.engine.motion import Dynamics

from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.motion import refusals
from ipi_symplectic.motion.log import flush_outputs, stop_run, tell, warn
from ipi_symplectic.motion.options import MODE, Options
from ipi_symplectic.motion.record import Record
from ipi_symplectic.motion.splitting import Splitting
from ipi_symplectic.step import StepResult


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

    def prepare(
        self, simulation: Any, take: Callable[..., StepResult], label: str, first: bool
    ) -> None:
        """Give the motion its simulation, and the function that takes a learned step.

        :param label: goes after each message, to tell this system from others.
        :param first: whether this motion looks after the outputs of the whole simulation.
        """
        self._label, self._first = label, first
        self._simulation = simulation
        self._take = take

    def bind(self, *parts: Any) -> None:
        """Bind as ``Dynamics`` does, whose refusals of an input become plain errors."""
        try:
            super().bind(*parts)
        except ValueError as error:
            raise InputError(str(error)) from error
        self.integrator.connect(self._take)

    def step(self, step: int | None = None) -> None:
        if self._first:
            flush_outputs(self._simulation)
        try:
            super().step(step)
        except SymplecticError as error:
            error = self.integrator.explain(error)
            stop_run(self._simulation, type(error)(f"{error}{self._label}"))

    def warn(self, text: str) -> None:
        """Log a warning about this system."""
        warn(text + self._label)

    def sum_up(self) -> None:
        """Log what the checks have found: as a warning, if they gave any."""
        supervisor = self.integrator.learned.supervisor
        log = warn if supervisor.reminders.said else tell
        log(f"summary: {supervisor.summary()}{self._label}")
