"""ASE dynamics that take long steps with a learned model."""

import logging
import math
import shlex
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms, FixCartesian, FixCom
from ase.md.md import MolecularDynamics

from ipi_symplectic import blas
from ipi_symplectic.data.harvest import Harvest
from ipi_symplectic.errors import InputError, ModelError, SymplecticError
from ipi_symplectic.io.mends import Mend, MendFiles, failed_state
from ipi_symplectic.log import handled_by, on_terminal
from ipi_symplectic.mechanics.thermal import kinetic_energy, langevin_step, thermal_spread
from ipi_symplectic.models.interface import Model
from ipi_symplectic.models.loading import load_model
from ipi_symplectic.models.storage import read_stored
from ipi_symplectic.monitor.runaway import Runaway
from ipi_symplectic.monitor.supervisor import Checks, Lapse, Supervisor, require_rare_mends
from ipi_symplectic.monitor.tally import Tally
from ipi_symplectic.potentials.audited import CalculatorPotential
from ipi_symplectic.step import SolverSettings, StepRequest, StepResult, require_repeat
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.units import FS, KB

__all__ = ["SymplecticBussi", "SymplecticLangevin", "SymplecticNVE"]

_LOG = logging.getLogger(__name__)


def _as_python_warning(level: int, text: str) -> None:
    if level == logging.WARNING:
        warnings.warn(text, stacklevel=1)
    else:
        on_terminal(level, text)


class SymplecticNVE(MolecularDynamics):
    """Constant-energy dynamics. A calculator is called only for output, audits and fallbacks.

    :param timestep: in ASE's units, as in ``30 * ase.units.fs``; it must be ``repeat`` times the
        model's.
    :param model: a name or path for :func:`ipi_symplectic.load_model`, or what that returns.
    :param repeat: the model's steps in one step of this class, which is what all strides count.
    :param audit: steps between comparisons with the calculator, in the place of doubling
        intervals; 0 is off.
    :param on_failure: when a step fails: ``stop``, ``warn``, ``verlet`` to use the calculator, or
        ``mend`` to learn the new states from it. A mended model's file is named after the
        ``trajectory`` or the ``logfile``, or else ``md.mended-N.safetensors``.
    :param harvest: a folder: audited and fallback steps are added to it as a data set.
    :param allow_unfit: as in :func:`ipi_symplectic.load_model`.
    :param options: those of ASE's ``MolecularDynamics``, such as ``trajectory`` and ``logfile``.

    :ivar result: the last step's :class:`~ipi_symplectic.StepResult`.
    :ivar heat: the energy in eV that a thermostat has taken out. Added to the total energy, it
        gives the conserved quantity.
    :ivar tally: what the checks have found, such as ``error``, ``novelty`` and ``fallbacks``.
    :ivar mends: each with its ``step``, its ``cause``, the new ``model`` and its ``calls``.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        model: str | Path | Model,
        *,
        settings: SolverSettings | None = None,
        repeat: int = 1,
        audit: int | None = None,
        on_failure: str = "stop",
        harvest: str | Path | None = None,
        allow_unfit: bool = False,
        **options: Any,
    ) -> None:
        if not isinstance(model, Model):
            model = load_model(model, allow_unfit=allow_unfit)
        self.stepper = Stepper(model)
        self.settings = settings or SolverSettings()
        require_repeat(repeat)
        self.repeat = repeat
        self.result: StepResult | None = None
        self.heat, self._taken = 0.0, 0
        self.tally, self.mends = Tally(), list[Mend]()
        self._checks = Checks(audit, on_failure)
        _free_coordinates(atoms)
        self._runaway = Runaway(self.tally, _coordinates(atoms))
        store = None if harvest is None else Harvest(harvest, self.stepper.model.info.timestep)
        potential = CalculatorPotential(atoms, stress=store is not None)
        self._supervisor = Supervisor(self._checks, self.tally, potential, self._take, store)
        named = [options.get(name) for name in ("trajectory", "logfile")]
        paths = [Path(each) for each in named if isinstance(each, str | Path) and each != "-"]
        self._files = MendFiles(paths[0].with_suffix("") if paths else Path("md"))
        super().__init__(atoms, timestep, **options)

    @handled_by(_as_python_warning)
    def step(self, forces: np.ndarray | None = None) -> None:
        """Take the step O · S³ · O, which needs no ``forces``. If it fails, the atoms stay put."""
        while True:
            try:
                return self._step()
            except SymplecticError as error:
                lapse = self._supervisor.lapse
                if lapse is None or not self.stepper.model.info.origin:
                    raise
                if self._checks.on_failure != "mend":
                    advice = 'With on_failure="mend", the run learns such states and goes on'
                    raise type(error)(f"{error}. {advice}") from None
            self._mend(lapse)

    def _mend(self, lapse: Lapse) -> None:
        """Observers have seen the steps so far, so the run goes on from before the failed one."""
        from ipi_symplectic.learning.mending import mend, mend_options

        began, failure = time.monotonic(), f"step {lapse.step} failed: {lapse.gist}"
        require_rare_mends([each.step for each in self.mends], lapse.step, self.repeat, failure)
        _LOG.info(f"Mend {len(self.mends) + 1}: {failure}.")
        _, earlier, source, name = shlex.split(self.stepper.model.info.origin)
        name = name if source == "--calculator" else type(self.atoms.calc).__name__
        options = mend_options(start=earlier, temperatures=tuple(lapse.temperatures))
        state = failed_state(lapse, self.atoms)
        output = self._files.next_model(resuming=self._files.write_failure(state))
        with handled_by(on_terminal):
            verdict = mend(state, name, output, options, self.atoms.calc)
        if not verdict.fit:
            raise ModelError(f"{failure}, and the model could not be mended. {verdict.text}")
        _LOG.info(verdict.text)
        self.stepper = Stepper(load_model(output, device=str(self.stepper.model.device)))
        cost = {"calls": read_stored(output).training["calls"], "seconds": time.monotonic() - began}
        self.mends.append(Mend(lapse.step, self._taken, lapse.gist, earlier, str(output), **cost))
        self._supervisor.begin_anew()

    def _step(self) -> None:
        atoms, free = self.atoms, _free_coordinates(self.atoms)
        self._supervisor.lapse = None
        self._prepare_checks()
        self.masses = atoms.get_masses()[:, None]  # A swap of atoms may have changed them.
        before = self._constrained(atoms.get_momenta())
        start = self._thermostat(before)
        request = StepRequest(
            numbers=atoms.numbers,
            masses=self.masses[:, 0],
            cell=np.where(atoms.pbc[:, None], atoms.cell.array, 0.0),
            positions=atoms.positions,
            momenta=start,
            timestep=self.dt / FS,
            settings=self.settings,
            free=free,
            repeat=self.repeat,
            gaps=self._supervisor.novelty.wants_gaps(self.repeat),
        )
        step = max(self.nsteps, self._taken) + 1  # A script may call step() by itself.
        result = self._supervisor.review(step, request, self._take(request))
        end = start + result.dp
        after = self._thermostat(end)
        kinetic = [float(kinetic_energy(p, request.masses)) for p in (before, start, end, after)]
        to_kelvin = 2 / (KB * _coordinates(atoms))
        self._runaway.begin(to_kelvin * kinetic[0], self._target())
        self._runaway.end(result.baseline, to_kelvin * kinetic[3])
        self.result, self._taken = result, step
        self.heat += kinetic[0] - kinetic[1] + kinetic[2] - kinetic[3]
        with blas.one_thread():  # FixCom takes matrix products.
            atoms.set_positions(atoms.positions + result.dq)
            atoms.set_momenta(after)

    def irun(self, steps: int = 50) -> Iterator[bool]:
        """Yield after each step, as ASE's own does, but without its force call for each."""
        self.max_steps = self.nsteps + steps
        said = self._supervisor.reminders.said
        if self.nsteps == 0:
            self._observe()
        yield self.nsteps == self.max_steps
        while self.nsteps < self.max_steps:
            self.step()
            self.nsteps += 1
            self._observe()
            yield self.nsteps == self.max_steps
        if self._supervisor.reminders.said > said:
            with handled_by(_as_python_warning):
                _LOG.warning("summary: %s", self.summary())

    def summary(self) -> str:
        """Return what the checks have found so far, in one line."""
        return self._supervisor.summary()

    def get_timestep(self) -> float:
        """Return the time step in ASE's units."""
        return self.dt

    def set_timestep(self, timestep: float) -> None:
        """Set the time step. The next step refuses any but ``repeat`` times the model's."""
        self.dt = timestep

    def _take(self, request: StepRequest) -> StepResult:
        return self.stepper.step_batch([request])[0]

    def _prepare_checks(self) -> None:
        """A calculator and constraints may be attached after the dynamics is made."""
        if self._checks.need_potential and self.atoms.calc is None:
            raise InputError(
                "audit, and on_failure='verlet' or 'mend', need the true potential; set atoms.calc"
            )
        auditor = self._supervisor.auditor
        auditor.fixcom = any(isinstance(c, FixCom) for c in self.atoms.constraints)
        auditor.target = self._target()
        if self.result is None:
            self._supervisor.announce()

    def _observe(self) -> None:
        # A trajectory stores energies and forces only if they have been computed already.
        intervals = [interval for _, interval, *_ in self.observers]
        due = any(self.nsteps % n == 0 if n > 0 else self.nsteps == -n for n in intervals)
        if due and self.atoms.calc is not None:
            self.atoms.get_forces()
        self.call_observers()

    def _thermostat(self, momenta: np.ndarray) -> np.ndarray:
        """Return the momenta after half a step of the thermostat."""
        return momenta

    def _target(self) -> float:
        """Return the thermostat's temperature in K, or 0."""
        return 0.0

    def _constrained(self, momenta: np.ndarray) -> np.ndarray:
        for constraint in self.atoms.constraints:
            with blas.one_thread():
                constraint.adjust_momenta(self.atoms, momenta)
        return momenta


class _Thermostatted(SymplecticNVE):
    def _couple(self, temperature: float, rng: np.random.Generator | None) -> None:
        self.set_temperature(temperature_K=temperature)
        self.rng = np.random.default_rng() if rng is None else rng

    def set_temperature(self, *, temperature_K: float) -> None:
        """Set the thermostat's temperature in K."""
        self.temperature_K = _not_negative("the temperature", temperature_K)

    def get_temperature(self) -> float:
        """Return the thermostat's temperature in K."""
        return self.temperature_K

    @property
    def temp(self) -> float:
        """The thermostat's kT in eV."""
        return KB * self.temperature_K

    @temp.setter
    def temp(self, energy: float) -> None:
        self.set_temperature(temperature_K=energy / KB)

    @property
    def transferred_energy(self) -> float:
        """The energy in eV that the thermostat has put in."""
        return -self.heat

    def todict(self) -> dict[str, Any]:
        return super().todict() | {"temperature_K": self.temperature_K}

    def _target(self) -> float:
        return self.temperature_K

    def _shared(self, noise: np.ndarray) -> np.ndarray:
        """Give every rank of a parallel calculator the first one's random numbers."""
        self.comm.broadcast(noise, 0)
        return noise


class SymplecticLangevin(_Thermostatted):
    """Langevin dynamics.

    :param friction: in inverse ASE time units, as in ``0.01 / ase.units.fs``; one number, or one
        for each atom, (n, 1).
    :param fixcm: whether to hold the centre of mass, by giving the atoms a ``FixCom``.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        model: str | Path | Model,
        *,
        temperature_K: float,
        friction: float | np.ndarray,
        rng: np.random.Generator | None = None,
        fixcm: bool = False,
        **options: Any,
    ) -> None:
        self._couple(temperature_K, rng)
        self.set_friction(friction)
        # Fixed atoms hold the system already.
        if fixcm and not atoms.constraints:
            atoms.set_constraint(FixCom())
        super().__init__(atoms, timestep, model, **options)

    def set_friction(self, friction: float | np.ndarray) -> None:
        """Set the friction."""
        self.fr = _not_negative("the friction", friction)

    def todict(self) -> dict[str, Any]:
        return super().todict() | {"friction": self.fr}

    def _thermostat(self, momenta: np.ndarray) -> np.ndarray:
        spread = thermal_spread(self.masses[:, 0], self.temperature_K)
        thermal = spread * self._shared(self.rng.standard_normal(momenta.shape))
        return self._constrained(langevin_step(momenta, thermal, damping=0.5 * self.dt * self.fr))


class SymplecticBussi(_Thermostatted):
    """Canonical sampling through stochastic velocity rescaling (Bussi, Donadio and Parrinello).

    :param taut: the thermostat's time constant, in ASE's units.
    """

    def __init__(
        self,
        atoms: Atoms,
        timestep: float,
        model: str | Path | Model,
        *,
        temperature_K: float,
        taut: float,
        rng: np.random.Generator | None = None,
        **options: Any,
    ) -> None:
        self._couple(temperature_K, rng)
        self.set_taut(taut)
        super().__init__(atoms, timestep, model, **options)

    def set_taut(self, taut: float) -> None:
        """Set the thermostat's time constant."""
        if not taut > 0:
            raise InputError(f"taut must be positive, got {taut}")
        self.taut = taut

    def get_taut(self) -> float:
        """Return the thermostat's time constant."""
        return self.taut

    def todict(self) -> dict[str, Any]:
        return super().todict() | {"taut": self.taut}

    def _thermostat(self, momenta: np.ndarray) -> np.ndarray:
        kinetic = kinetic_energy(momenta, self.masses[:, 0])
        if kinetic == 0:
            raise InputError("this thermostat scales the momenta, which are all zero; set some")
        kept = math.exp(-0.5 * self.dt / self.taut)
        share = (1 - kept) * 0.5 * KB * self.temperature_K / kinetic
        # The component of the noise along the momenta, and the square of all the others.
        shape = (_coordinates(self.atoms) - 1) / 2
        noise = np.array([self.rng.standard_normal(), 2 * self.rng.standard_gamma(shape)])
        parallel, others = self._shared(noise)
        along = math.sqrt(kept) + math.sqrt(share) * parallel
        return math.copysign(math.sqrt(along**2 + share * others), along) * momenta


def _not_negative(name: str, value: Any) -> Any:
    if not np.all((np.asarray(value) >= 0) & np.isfinite(value)):
        raise InputError(f"{name} must be finite and must not be negative, got {value}")
    return value


def _coordinates(atoms: Atoms) -> int:
    return max(atoms.get_number_of_degrees_of_freedom(), 1)


def _free_coordinates(atoms: Atoms) -> np.ndarray | None:
    free = np.ones((len(atoms), 3), dtype=bool)
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            free[constraint.index] = False
        elif isinstance(constraint, FixCartesian):
            free[constraint.index] &= ~np.asarray(constraint.mask)
        elif type(constraint) is not FixCom or len(atoms.constraints) > 1:
            raise InputError(
                f"a learned step cannot keep the constraint {type(constraint).__name__}; use "
                "FixAtoms and FixCartesian, or FixCom alone"
            )
    return None if free.all() else free
