"""The learned step on i-PI's arrays: the one place where atomic units meet the package's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from ipi.utils.depend import dstrip
from ipi.utils.units import unit_to_internal

from ipi_symplectic.errors import InputError, SolverError
from ipi_symplectic.io.labels import atomic_numbers, parse_elements
from ipi_symplectic.motion.log import warn
from ipi_symplectic.motion.options import Options
from ipi_symplectic.motion.record import Record
from ipi_symplectic.step import Status, StepRequest, StepResult
from ipi_symplectic.units import FS

# The package's units, in i-PI's atomic units.
ANGSTROM = unit_to_internal("length", "angstrom", 1.0)
DALTON = unit_to_internal("mass", "dalton", 1.0)
FEMTOSECOND = unit_to_internal("time", "femtosecond", 1.0)
#: √(eV·u). Taken from i-PI's electronvolt, which is rounded apart from its other constants, it
#: would make a free atom's Δq differ from h·p/m.
MOMENTUM = DALTON * ANGSTROM * FS / FEMTOSECOND
#: eV·fs.
ACTION = MOMENTUM * ANGSTROM * FS

#: With ``on_failure`` = ``warn``, this many failures are logged, and then each power of two.
_LOGGED_FAILURES = 8


class LearnedStep:
    """Asks a stepper for the change of one system over a step.

    :param take: sends a request to a driver, or to a model in this process.
    :param free: (n, 3), false for a fixed coordinate; ``None`` if all are free.
    """

    def __init__(
        self,
        motion: Any,
        take: Callable[[StepRequest], StepResult],
        free: np.ndarray | None,
    ) -> None:
        self._motion = motion
        self._options: Options = motion.options
        self._record: Record = motion.record
        self._take = take
        self._free = free
        self._warned: set[str] = set()
        self._elements = parse_elements(self._options.elements)
        self._read_labels()
        unused = set(self._elements) - set(self._labels)
        if unused:
            warn(f"no atom has the label {', '.join(sorted(unused))}, which <elements> names")

    def __call__(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return Δq and Δp, (n, 3), and the integrated virial, (3, 3), in atomic units."""
        result = self._take(self._request())
        self._record.evaluations, self._record.residual = result.evaluations, result.residual
        for text in result.warnings:
            if text not in self._warned:
                self._warned.add(text)
                warn(text)
        if result.failure is not None:
            self._note_failure(result)
        impulse = None if result.impulse is None else result.impulse * ACTION
        return result.dq * ANGSTROM, result.dp * MOMENTUM, impulse

    def _request(self) -> StepRequest:
        beads, options = self._motion.beads, self._options
        if not np.array_equal(dstrip(beads.names), self._labels):  # as after an alchemical move
            self._read_labels()
        q, p, h = dstrip(beads.q), dstrip(beads.p), dstrip(self._motion.cell.h)
        for name, array in (("positions", q), ("momenta", p), ("cell", h)):
            if not np.isfinite(array).all():
                raise InputError(f"there is NaN or infinity in the {name}")
        return StepRequest(
            numbers=self._numbers,
            masses=dstrip(beads.m) / DALTON,
            cell=h.T * options.periodic_vectors[:, None] / ANGSTROM,
            positions=q.reshape(-1, 3) / ANGSTROM,
            momenta=p.reshape(-1, 3) / MOMENTUM,
            # RESTART's nine digits must not turn 30 fs into another step.
            timestep=float(f"{self._motion.dt / FEMTOSECOND:.7g}"),
            settings=options.settings,
            free=self._free,
            impulse=options.virial == "action",
            reversible=options.metropolis > 0,
        )

    def _read_labels(self) -> None:
        beads = self._motion.beads
        self._labels = dstrip(beads.names).copy()
        self._numbers = atomic_numbers(self._labels, dstrip(beads.m) / DALTON, self._elements)

    def _note_failure(self, result: StepResult) -> None:
        if self._options.on_failure == "stop" or result.status is Status.NOT_FINITE:
            raise SolverError(result.failure)
        self._record.failures += 1
        count = self._record.failures
        if count <= _LOGGED_FAILURES or count.bit_count() == 1:
            warn(f"failure {count}, going on with the best iterate: {result.failure}")
