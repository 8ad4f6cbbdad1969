"""The learned step on i-PI's arrays, and the checks on it."""

import logging
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from ipi.utils.depend import dstrip

from ipi_symplectic.data.harvest import Harvest
from ipi_symplectic.io.ipi_units import ACTION, ANGSTROM, DALTON, FEMTOSECOND, MOMENTUM
from ipi_symplectic.io.labels import atomic_numbers, elements_of_run
from ipi_symplectic.monitor.supervisor import Supervisor
from ipi_symplectic.motion.options import Options
from ipi_symplectic.motion.potential import ForcesPotential
from ipi_symplectic.motion.record import Record
from ipi_symplectic.step import Baseline, StepRequest, StepResult

_LOG = logging.getLogger(__name__)


class LearnedStep:
    """Asks a stepper for the change of one system over a step.

    :param take: sends a request to a driver, or to a model in this process.
    :param free: (n, 3), false for a fixed coordinate; ``None`` if all are free.

    :ivar baseline: that of the model which took the last step.
    """

    def __init__(
        self,
        motion: Any,
        take: Callable[..., StepResult],
        free: np.ndarray | None,
    ) -> None:
        self._motion = motion
        self._options: Options = motion.options
        self._record: Record = motion.record
        self._take = take
        self._free = free
        self._to_lattice = np.where(self._options.periodic_vectors, 1 / ANGSTROM, 0.0)[:, None]
        self._elements = elements_of_run(self._options.elements)
        self._read_labels()
        unused = set(self._elements) - set(self._labels)
        if unused:
            _LOG.warning(
                f"no atom has the label {', '.join(sorted(unused))}, which <elements> names"
            )
        self.baseline = Baseline()
        self.supervisor = self._supervisor()

    def __call__(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return Δq and Δp, (n, 3), and the integrated virial, (3, 3), in atomic units."""
        request = self._request()
        result = self._take(request)
        self._record.evaluations, self._record.residual = result.evaluations, result.residual
        self.baseline = result.baseline
        result = self.supervisor.review(step, request, result)
        impulse = None if result.impulse is None else result.impulse * ACTION
        return result.dq * ANGSTROM, result.dp * MOMENTUM, impulse

    def _request(self) -> StepRequest:
        beads, options = self._motion.beads, self._options
        if dstrip(beads.names).tobytes() != self._labels.tobytes():  # as after an alchemical move
            self._read_labels()
        q, p, h = dstrip(beads.q), dstrip(beads.p), dstrip(self._motion.cell.h)
        return StepRequest(
            numbers=self._numbers,
            masses=dstrip(beads.m) / DALTON,
            cell=h.T * self._to_lattice,
            positions=q.reshape(-1, 3) / ANGSTROM,
            momenta=p.reshape(-1, 3) / MOMENTUM,
            timestep=_femtoseconds(self._motion.dt),
            settings=options.settings,
            free=self._free,
            impulse=options.virial == "action",
            reversible=options.metropolis > 0,
            repeat=options.repeat,
        )

    def _read_labels(self) -> None:
        beads = self._motion.beads
        self._labels = dstrip(beads.names).copy()
        self._numbers = atomic_numbers(self._labels, dstrip(beads.m) / DALTON, self._elements)

    def _supervisor(self) -> Supervisor:
        motion, options, harvest = self._motion, self._options, None
        potential = ForcesPotential(motion)
        if options.harvest:
            harvest = Harvest(options.harvest, _femtoseconds(motion.dt / options.repeat))
        take = partial(self._take, gather=False)
        supervisor = Supervisor(options.checks, self._record, potential, take, harvest)
        supervisor.fixcom = motion.fixcom
        supervisor.announce()
        return supervisor


@lru_cache(maxsize=8)
def _femtoseconds(time: float) -> float:
    """RESTART's nine digits must not turn 30 fs into another step."""
    return float(f"{time / FEMTOSECOND:.7g}")
