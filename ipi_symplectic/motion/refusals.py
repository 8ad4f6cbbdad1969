"""The inputs that the motion cannot honour, each refused or flagged by name before a run starts."""

import logging
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from ipi.engine import barostats, thermostats
from ipi.engine.forcefields import FFSocket
from ipi.engine.motion import Motion, PressureRamp, TemperatureRamp
from ipi.engine.outputs import CheckpointOutput
from ipi.engine.smotion import Smotion

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.sampling import not_canonical
from ipi_symplectic.motion.options import MODE, Options
from ipi_symplectic.motion.ring_refusals import check_ring

_LOG = logging.getLogger(__name__)
_BAROSTATS = (barostats.BaroBZP, barostats.BaroMTK, barostats.BaroSCR, barostats.BaroRGB)
_NO_MTS = f"{MODE} does not support multiple time stepping, since one learned step spans all forces"
#: The ω·h of the vibrations that a model spans. The fastest of aluminium has 1.8 at 30 fs.
_PHASES = np.linspace(0.05, 2.0, 40)
_LARGEST_MEMORY_ERROR = 0.05


def members(group: Any, name: str = "mlist") -> Iterator[Any]:
    """Yield the leaves of a motion, super-motion or thermostat of mode ``multi``, or itself."""
    if hasattr(group, name):
        for member in getattr(group, name):
            yield from members(member, name)
    elif group is not None:
        yield group


def check_dynamics(native: Any, options: Options) -> None:
    """Check ``<dynamics>`` against ``<symplectic>``."""
    ensemble, barostat = native.enstype, native.barostat
    if ensemble not in ("nve", "nvt", "npt", "nst"):
        raise InputError(
            f'{MODE} does not support <dynamics mode="{ensemble}">; it runs nve, nvt, npt and nst'
        )
    if native.splitting != "obabo":
        raise InputError(
            f'{MODE} does not support splitting="{native.splitting}" (BAOAB), since a learned step '
            'has no middle to put a thermostat in; use "obabo"'
        )
    if list(native.nmts) != [1]:
        raise InputError(f"{_NO_MTS}; remove <nmts>")
    moving_cell = ensemble in ("npt", "nst")
    if moving_cell and type(barostat) not in _BAROSTATS:
        raise InputError(
            f"{ensemble} needs a <barostat> of mode isotropic, flexible or stochastic-rescaling "
            "for npt, or anisotropic for nst"
        )
    if moving_cell and options.periodic == "none":
        raise InputError(f"{ensemble} needs a periodic cell, but <periodic> is none")
    if options.virial == "action" and not moving_cell:
        raise InputError(f"virial = action drives a barostat, and {ensemble} has none; drop it")
    if moving_cell and isinstance(barostat, barostats.BaroSCR):
        if options.virial == "action":
            raise InputError(
                "virial = action kicks a piston, and the stochastic-rescaling barostat has none; "
                "use the isotropic one, or virial = potential"
            )
        if options.metropolis:
            raise InputError(
                "metropolis needs a deterministic step, and the stochastic-rescaling barostat "
                "draws a random volume in each; use the isotropic one"
            )
    if moving_cell and options.repeat > 1:
        _check_repeated_barostat(barostat, options)
    _flag_unused(native, options, moving_cell)


def _check_repeated_barostat(barostat: Any, options: Options) -> None:
    """The cell is strained at once for all the repeated steps, against the virial of that instant.

    A piston that is kicked by that same virial pays for the work. One that is kicked by the mean
    over the steps does not, and nor does the second half of a stochastic rescaling.
    """
    heats = f"would heat the system with repeat = {options.repeat}"
    if options.virial == "action":
        raise InputError(
            f"virial = action {heats}; use virial = potential, which calls the potential just once "
            "for all the repeated steps, or drop repeat"
        )
    if isinstance(barostat, barostats.BaroSCR):
        raise InputError(
            f"the stochastic-rescaling barostat {heats}; use the isotropic one, or drop repeat"
        )


def _flag_unused(native: Any, options: Options, moving_cell: bool) -> None:
    if native.enstype == "nve" and type(native.thermostat) is not thermostats.Thermostat:
        _LOG.warning('<thermostat> has no effect with <dynamics mode="nve">')
    if not moving_cell and type(native.barostat) is not barostats.Barostat:
        _LOG.warning(f'<barostat> has no effect with <dynamics mode="{native.enstype}">')
    for name in ("tolerance", "max_iterations"):
        if options.iterations is not None and getattr(options, name) is not None:
            _LOG.warning(f"<{name}> has no effect, since <iterations> fixes the count")


def check_system(simulation: Any, system: Any, motion: Any) -> None:
    """Check the rest of a system, before i-PI binds it."""
    bosons = system.nm.bosons
    if len(bosons[0] if isinstance(bosons, tuple) else bosons):
        raise InputError(
            f"{MODE} does not support <bosons>, whose springs join different atoms; use "
            '<motion mode="dynamics">'
        )
    if system.beads.nbeads > 1:
        coloured = [bath for bath in _baths(motion) if _own_covariance(bath) is not None]
        check_ring(system, motion, coloured)
    for force in [*system.fcomp, *system.ensemble.bcomp]:
        if list(force.mts_weights) not in ([], [1]):
            raise InputError(f"{_NO_MTS}; remove <mts_weights> from the force {force.ffield!r}")
    if np.any(np.asarray(system.ensemble.hweights) != 1):
        raise InputError(
            f"{MODE} does not support <hamiltonian_weights> other than 1, since a model steps the "
            "one potential that it was trained on; put the difference in a <bias>"
        )
    if system.ensemble.bcomp and motion.options.repeat > 1:
        raise InputError(
            f"a <bias> would kick the atoms only once in repeat = {motion.options.repeat} steps, "
            "which resonates with their vibrations and heats the system; drop repeat"
        )
    needs_stress = motion.enstype == "npt" and isinstance(motion.barostat, barostats.BaroRGB)
    if needs_stress and np.isnan(np.asarray(system.ensemble.stressext)).any():
        raise InputError("the anisotropic barostat needs a <stress>; use flexible for a pressure")
    if motion.options.forcefield:
        _check_socket(simulation, motion.options.forcefield)
    if motion.options.metropolis:
        _check_thermostats(motion, system.ensemble.temp)
        _check_blocks(simulation, system, motion)
    if motion.enstype != "nve":
        for bath in _baths(motion):
            _check_memory(bath, motion.dt, motion.options.repeat)


def _check_socket(simulation: Any, name: str) -> None:
    socket = simulation.fflist.get(name)
    if type(socket) is not FFSocket:
        names = [key for key, value in simulation.fflist.items() if type(value) is FFSocket]
        raise InputError(
            f'<symplectic forcefield="{name}"> must name an <ffsocket>; the input has '
            + (", ".join(names) or "none")
        )
    carries = f"the stepper's socket {name!r} carries momenta as well as positions"
    if socket.dopbc:
        raise InputError(f'{carries}, which pbc="true" would wrap into the cell; set pbc="false"')
    if list(socket.active) != [-1]:
        raise InputError(f"{carries}, so it takes no <activelist>; hold atoms with <fixatoms>")
    if socket.offset != 0:
        raise InputError(f"the stepper's socket {name!r} returns no energy; remove its <offset>")
    for system in simulation.syslist:
        if any(force.ffield == name for force in [*system.fcomp, *system.ensemble.bcomp]):
            raise InputError(
                f"the stepper's socket {name!r} is also used as a force, but it returns steps; "
                "give <forces> and <bias> a forcefield of their own"
            )


def _baths(motion: Any) -> list[Any]:
    return [*members(motion.thermostat, "tlist"), *members(motion.barostat.thermostat, "tlist")]


def _own_covariance(bath: Any) -> np.ndarray | None:
    """Return the ``<C>`` of a generalised Langevin equation, if the input gave one."""
    return np.asarray(bath.C) if hasattr(bath, "_C") and bath._C._func is None else None


def _check_memory(bath: Any, timestep: float, repeat: int) -> None:
    """A GLE with its own ``<C>`` gives each frequency a temperature, which a long step shifts.

    Any other thermostat keeps the Maxwell distribution whatever the step.
    """
    if (covariance := _own_covariance(bath)) is None:
        return
    shape = covariance.shape[-2:]
    drift, covariance = timestep * np.reshape(bath.A, shape), covariance.reshape(shape)
    error = max(_memory_error(drift, covariance, phase) for phase in repeat * _PHASES)
    if not error <= _LARGEST_MEMORY_ERROR:
        raise InputError(
            "the step is too long for the memory of this gle thermostat with its own <C>: the "
            f"temperature of a vibration would be off by up to {error:.0%}; remove <C> to sample "
            'the classical ensemble, or use <motion mode="dynamics"> with a short step'
        )


def _memory_error(drift: np.ndarray, covariance: np.ndarray, phase: float) -> float:
    """Return the relative error that O·Φ·O makes in ⟨q²⟩ or ⟨p²⟩ of a harmonic oscillator.

    :param drift: the thermostat's A times the step.
    :param phase: ω times the step.
    """
    from scipy.linalg import expm, solve_continuous_lyapunov, solve_discrete_lyapunov

    a, c = (np.pad(matrix, (1, 0)) for matrix in (drift, covariance))  # on (ωq, p, s)
    rotation = np.zeros_like(a)
    rotation[0, 1], rotation[1, 0] = phase, -phase
    true = solve_continuous_lyapunov(a - rotation, a @ c + c @ a.T)
    half = expm(-a / 2)
    noise, rest = c - half @ c @ half.T, half @ expm(rotation)
    split = solve_discrete_lyapunov(rest @ half, rest @ noise @ rest.T + noise)
    return float(np.abs(split.diagonal()[:2] / true.diagonal()[:2] - 1).max())


def _check_thermostats(motion: Any, temperature: float) -> None:
    baths = list(members(motion.thermostat, "tlist"))
    if motion.enstype == "nve" or all(type(bath) is thermostats.Thermostat for bath in baths):
        raise InputError(
            "metropolis samples at a temperature; use nvt, npt or nst with a <thermostat>"
        )
    for bath in _baths(motion):
        mode = type(bath).__name__.removeprefix("Thermo").lower()
        given = _own_covariance(bath)
        if name := not_canonical(mode, temperature, getattr(bath, "pilect", 0.0), matrix=given):
            raise InputError(
                f"metropolis needs thermostats that keep the Maxwell distribution, and {name} "
                "does not; use langevin or svr"
            )


def _check_blocks(simulation: Any, system: Any, motion: Any) -> None:
    """Inside a block the state is a proposal, which no other move may take for a sample."""
    block = motion.options.metropolis
    harmless = (Motion, Smotion, TemperatureRamp, PressureRamp)
    for other in [*members(system.motion), *members(simulation.smotion)]:
        if block > 1 and other is not motion and type(other) not in harmless:
            raise InputError(
                f"{type(other).__name__} would act on states that the metropolis test has not "
                f"accepted yet; set metropolis to 1, not {block}"
            )
    for output in simulation.outtemplate:
        if not isinstance(output, CheckpointOutput) and output.stride % block:
            raise InputError(
                f"the output {output.filename!r} would hold proposals that the metropolis test has "
                f"not accepted yet; set its stride to a multiple of {block}, such as "
                f"{block * math.ceil(output.stride / block)}"
            )
