"""One step of the motion: O · B_bias · cell · S³ · cell · B_bias · O."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
from ipi.engine.barostats import BaroSCR
from ipi.engine.motion.dynamics import DummyIntegrator
from ipi.utils.depend import dstrip

from ipi_symplectic import blas
from ipi_symplectic.data.harvest import Harvest
from ipi_symplectic.errors import InputError, ModelError, SymplecticError, WireError
from ipi_symplectic.io.ipi_units import (
    ACTION,
    ANGSTROM,
    DALTON,
    ELECTRONVOLT,
    FEMTOSECOND,
    KELVIN,
    MOMENTUM,
)
from ipi_symplectic.io.labels import atomic_numbers, elements_of_run
from ipi_symplectic.monitor.runaway import Runaway
from ipi_symplectic.monitor.stability import BiasStability, Unstable
from ipi_symplectic.monitor.supervisor import Supervisor
from ipi_symplectic.motion.cell import cell_motion
from ipi_symplectic.motion.metropolis import Metropolis
from ipi_symplectic.motion.options import Options
from ipi_symplectic.motion.potential import ForcesPotential
from ipi_symplectic.motion.record import Record
from ipi_symplectic.step import Baseline, Ring, Status, StepRequest, StepResult, all_finite

_LOG = logging.getLogger(__name__)
#: In atomic units: above what rounding leaves of a sum, and 1e-8 of a proton's momentum at 1 K.
_NEGLIGIBLE_MOMENTUM = 1e-9


class Splitting(DummyIntegrator):
    """The sub-steps in their order. The base class gives time steps and ``pconstraints``.

    Nothing here reads ``<forces>`` but a barostat's virial, a Metropolis test, an audit and a
    fallback, so i-PI calls the potential only when those, or an output, need it.
    """

    def bind(self, motion: Any) -> None:
        self.motion = motion
        self._block = max(motion.options.metropolis, 1)
        self._next_step = 0
        super().bind(motion)

    def get_tdt(self) -> float:
        """Return the time for which each O acts: half a step, or half a Metropolis block."""
        return 0.5 * self._block * self.dt

    def connect(self, take: Callable[..., StepResult]) -> None:
        """Finish binding, with the function that takes a learned step."""
        self._count = self.beads.nbeads
        # A product with it is the fastest sum over atoms.
        self._ones = np.ones(self._count * self.beads.natoms)
        self._free: np.ndarray | None = None
        if len(self.fixatoms_dof):
            free = np.ones((self.beads.natoms, 3), bool)
            free.flat[self.fixatoms_dof] = False
            self._free = np.tile(free, (self._count, 1))
        self.learned = LearnedStep(self.motion, take, self._free)
        self._cell = cell_motion(self.motion, self.learned.supervisor.reminders)
        self._coordinates = max(3 * len(self._ones) - self.motion.get_fixdof(), 1)
        self._runaway = Runaway(self.motion.record, self._coordinates)
        self._bias_stability = BiasStability(
            self.dt / FEMTOSECOND,
            tested=self.motion.options.metropolis > 0,
            insists=self.motion.options.on_failure == "warn",
            reminders=self.learned.supervisor.reminders,
        )
        self._metropolis = None
        if self.motion.options.metropolis:
            self._metropolis = Metropolis(self.motion, self._cell)
        else:
            self.motion.record.block_start = None

    def step(self, step: int | None = None) -> None:
        self._next_step = (self._next_step if step is None else step) + 1
        if self._metropolis is None:
            self._begin()
            self.propagate()
            self._end()
            return
        if not self._metropolis.in_block():
            self._begin()
            self._metropolis.begin()
        self.propagate()
        # Blocks end where i-PI's strides do, so that outputs can hold tested states alone.
        if self._next_step % self._block:
            self._metropolis.pause()
        else:
            self._metropolis.test()
            self._end()

    def explain(self, error: SymplecticError) -> SymplecticError:
        """Return the error of a step, with the barostat or the bias as its cause if one was."""
        cause = self._cell.instability() or self._bias_stability.instability()
        if cause is None or isinstance(error, Unstable | WireError):
            return error
        return Unstable(f"{cause} (what followed: {str(error).partition(';')[0]})")

    def thermalise(self) -> None:
        """O: the thermostats. What they give to fixed coordinates is taken out again as heat."""
        with blas.one_thread():
            if self.enstype != "nve":
                self.thermostat.step()
            if self._metropolis is not None:  # Otherwise the piston's is inside the step.
                self._cell.thermalise()
            if self._free is not None:
                self.pconstraints()
            elif self.fixcom:
                self._stop_centre_of_mass()

    def propagate(self) -> None:
        """The part of a step that is reversible and keeps phase-space volume."""
        self.learned.choose_virial(self._next_step)
        opening = self._kick_with_bias()
        self._cell.before_step(self.learned.gives_virial)
        impulse = self._take_learned_step()
        self._cell.after_step(impulse)
        self._kick_with_bias(opening)
        if not (all_finite(dstrip(self.beads.p)) and all_finite(self._cell.momenta)):
            raise InputError("the bias or the barostat put NaN or infinity in the momenta")

    def _stop_centre_of_mass(self) -> None:
        """As ``pconstraints`` does, but for no more than a sum where nothing has moved it."""
        momenta = dstrip(self.beads.p).reshape(-1, 3)
        total = math.hypot(*self._ones.dot(momenta).tolist())
        if total > _NEGLIGIBLE_MOMENTUM:
            self.ensemble.eens += 0.5 * total**2 / (self._count * self.beads[0].M)
            self.beads.p = self._constrained(momenta).reshape(self._count, -1)

    def _begin(self) -> None:
        target = 0.0 if self.enstype == "nve" else self.ensemble.temp / KELVIN
        self.learned.supervisor.auditor.target = target
        self._runaway.begin(self._temperature(), target, self._volume())
        self.thermalise()

    def _end(self) -> None:
        self.thermalise()
        self._runaway.end(self.learned.baseline, self._temperature(), self._volume())

    def _temperature(self) -> float:
        """In K. On i-PI's flat arrays, this takes half the time of ``kinetic_temperature``."""
        p = dstrip(self.beads.p)
        return blas.dot(p, p / dstrip(self.beads.m3)) / self._coordinates / self._count / KELVIN

    def _volume(self) -> float:
        """Return the volume per atom in Å³ if a barostat moves it, and otherwise 0."""
        if self.enstype in ("nve", "nvt"):
            return 0.0
        return float(self.motion.cell.V) / self.beads.natoms / ANGSTROM**3

    def _take_learned_step(self) -> np.ndarray | None:
        dq, dp, impulse = self.learned(self._next_step)
        if self._free is not None:
            dq = np.where(self._free, dq, 0.0)
        elif self.fixcom:
            dq = dq.ravel() - self._over_total_mass(_masses(self.beads), dq)
        self.beads.q = dstrip(self.beads.q) + dq.reshape(self._count, -1)
        self.beads.p = dstrip(self.beads.p) + self._constrained(dp).reshape(self._count, -1)
        return impulse

    def _kick_with_bias(self, opening: np.ndarray | None = None) -> np.ndarray | None:
        """B_bias(h/2). Return the forces and the positions, (2, 3n), if there is a bias.

        :param opening: what the first kick of this step returned, if this is the second.
        """
        if not self.ensemble.bcomp:
            return None
        forces = self._constrained(dstrip(self.bias.f).reshape(-1, 3)).ravel()
        now = np.array([forces, dstrip(self.beads.q)[0]])
        if opening is not None:
            (change, moved), masses = now - opening, dstrip(self.beads.m3)[0]
            self._bias_stability.observe(
                self._next_step,
                response=self.dt**2 * blas.dot(change, change / masses) / ELECTRONVOLT,
                work=blas.dot(change, moved) / ELECTRONVOLT,
                kick=self.dt**2 / 8 * blas.dot(forces, forces / masses) / ELECTRONVOLT,
            )
        self.beads.p = dstrip(self.beads.p) + 0.5 * self.dt * forces
        return now

    def _constrained(self, momenta: np.ndarray) -> np.ndarray:
        """Return momenta, (n, 3), less their part along ``fixatoms`` or ``fixcom``."""
        if self._free is not None:
            return np.where(self._free, momenta, 0.0)
        if self.fixcom:
            shares = dstrip(self.beads.m3).ravel() * self._over_total_mass(self._ones, momenta)
            return momenta - shares.reshape(-1, 3)
        return momenta

    def _over_total_mass(self, weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return a weighted sum of (n, 3) over the total mass, once for each atom, as (3n,).

        That is a few times faster than numpy's broadcasting over rows of three.
        """
        with blas.one_thread():
            mean = weights.dot(rows) / (self._count * self.beads[0].M)
        return mean[None].repeat(len(rows), axis=0).ravel()


class LearnedStep:
    """Asks a stepper for the change of one system over a step.

    :param take: sends a request to a driver, or to a model in this process.
    :param free: (n, 3), false for a fixed coordinate; ``None`` if all are free.

    :ivar baseline: that of the model which took the last step.
    :ivar gives_virial: whether the model drives the barostat.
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
        potential = ForcesPotential(motion)
        self.supervisor = self._supervisor(potential)
        self.gives_virial = self._options.virial == "action"
        # A further force may have a virial and no forces, as a tail correction does.
        self._undecided = (
            self._options.virial == "auto"
            and motion.enstype in ("npt", "nst")
            and not (isinstance(motion.barostat, BaroSCR) or potential.composite)
            and (self._options.repeat, self._options.iterations) == (1, None)
        )

    def choose_virial(self, step: int) -> None:
        """With ``virial`` = ``auto``, ask the model once whether it has learned the virial."""
        if self._undecided:
            result = self._take(replace(self._request(), impulse=True), gather=False)
            self.supervisor.pass_on(step, result)
            self.gives_virial, self._undecided = result.impulse is not None, False

    def __call__(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return Δq and Δp, (n, 3), and the integrated virial, (3, 3), in atomic units."""
        request = self._request()
        result = self._take(request)
        if request.impulse and result.impulse is None and result.status is not Status.NOT_FINITE:
            raise ModelError(
                "virial = action needs a model that was trained on the integrated virial, and this "
                "one was not; use virial = potential, or train on data from generate"
            )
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
        kelvin = self._motion.ensemble.temp / KELVIN
        return StepRequest(
            numbers=self._numbers,
            masses=_masses(beads) / DALTON,
            cell=h.T * self._to_lattice,
            positions=q.reshape(-1, 3) / ANGSTROM,
            momenta=p.reshape(-1, 3) / MOMENTUM,
            timestep=_femtoseconds(self._motion.dt),
            settings=options.settings,
            free=self._free,
            impulse=self.gives_virial,
            reversible=options.metropolis > 0,
            repeat=options.repeat,
            gaps=self.supervisor.novelty.wants_gaps(options.repeat),
            ring=Ring(beads.nbeads, float(kelvin)) if beads.nbeads > 1 else None,
        )

    def _read_labels(self) -> None:
        beads = self._motion.beads
        self._labels = dstrip(beads.names).copy()
        numbers = atomic_numbers(self._labels, dstrip(beads.m) / DALTON, self._elements)
        self._numbers = np.tile(numbers, beads.nbeads)

    def _supervisor(self, potential: ForcesPotential) -> Supervisor:
        motion, options, harvest = self._motion, self._options, None
        if options.harvest:
            harvest = Harvest(options.harvest, _femtoseconds(motion.dt / options.repeat))
        take = partial(self._take, gather=False)
        supervisor = Supervisor(options.checks, self._record, potential, take, harvest)
        supervisor.auditor.fixcom = motion.fixcom
        supervisor.announce()
        return supervisor


def _masses(beads: Any) -> np.ndarray:
    """Return those of one bead after the other."""
    return dstrip(beads.m) if beads.nbeads == 1 else np.tile(dstrip(beads.m), beads.nbeads)


@lru_cache(maxsize=8)
def _femtoseconds(time: float) -> float:
    """RESTART's nine digits must not turn 30 fs into another step."""
    return float(f"{time / FEMTOSECOND:.7g}")
