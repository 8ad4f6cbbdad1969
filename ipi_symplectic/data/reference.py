"""One small-step reference trajectory: Langevin equilibration, then velocity Verlet."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from scipy.linalg import eigvalsh_tridiagonal

from ipi_symplectic.data.dataset import Trajectory, read_arrays
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.mechanics.thermal import (
    kinetic_energy,
    kinetic_temperature,
    langevin_step,
    thermal_momenta,
)
from ipi_symplectic.mechanics.verlet import VerletState, verlet_step
from ipi_symplectic.monitor.runaway import too_hot
from ipi_symplectic.potentials.evaluator import BadState, Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.potentials.identity import difference
from ipi_symplectic.units import FS

#: The most force calls that :func:`fastest_period` makes.
PERIOD_CALLS = 11
_CHECKPOINT_SECONDS = 20.0
_FRAME_ARRAYS = ("positions", "momenta", "impulses")
#: Equilibration lasts this many of its thermostat's time constants.
_RELAXATION_TIMES = 8.0
#: Energies belong to their forces if the total varies by less than this share of its kinetic part.
#: Verlet's own error gives 0.02.
_CONSERVED = 0.2
#: In K: the heat that a structure may release as it relaxes, before a thermostat takes it away.
_UNRELAXED = 10_000.0


@dataclass(frozen=True)
class Schedule:
    """The small steps of a trajectory.

    :param step: of velocity Verlet, in fs. Equilibration takes steps twice as long.
    :param stride: small steps from one stored frame to the next.
    """

    step: float
    equilibration_steps: int
    production_steps: int
    stride: int

    @property
    def total(self) -> int:
        """The number of steps, which is also that of the force calls."""
        return self.equilibration_steps + self.production_steps


def fastest_period(
    atoms: Atoms, calculator: BaseCalculator | Guard, on_call: Callable[[], None] = lambda: None
) -> float:
    """Return the period in fs of the stiffest mode, by Lanczos iteration on the Hessian."""
    potential, weight = Evaluator(atoms, calculator, on_call), atoms.get_masses()[:, None] ** -0.5
    forces, _ = potential(atoms.positions)
    vector = np.random.default_rng(0).normal(size=forces.shape)
    vector, previous, length = vector / np.linalg.norm(vector), np.zeros_like(vector), 0.0
    diagonal, off_diagonal = [], []
    for _ in range(min(PERIOD_CALLS - 1, forces.size)):
        scale = 0.003 / np.abs(weight * vector).max()
        image = weight * (forces - potential(atoms.positions + scale * weight * vector)[0]) / scale
        diagonal.append(np.vdot(image, vector))
        image -= diagonal[-1] * vector + length * previous
        length = float(np.linalg.norm(image))
        if length <= 1e-2 * max(np.abs(diagonal)):
            break
        off_diagonal.append(length)
        vector, previous = image / length, vector
    largest = eigvalsh_tridiagonal(diagonal, off_diagonal[: len(diagonal) - 1]).max()
    return 2 * math.pi / math.sqrt(largest) / FS if largest > 0 else math.inf


def run_reference(
    atoms: Atoms,
    calculator: BaseCalculator | Guard,
    temperature: float,
    schedule: Schedule,
    seed: tuple[int, ...],
    checkpoint: Path,
    on_step: Callable[[], None],
    momenta: np.ndarray | None = None,
) -> Trajectory:
    """Run, or go on from ``checkpoint``; an interruption does not change the result.

    :param momenta: to start with, (n, 3) in √(eV·u); by default, thermal ones are drawn.
    """
    potential, masses = Evaluator(atoms, calculator), atoms.get_masses()[:, None]

    def noise(step: int) -> np.ndarray:
        return thermal_momenta(masses[:, 0], temperature, np.random.default_rng([*seed, step]))

    frames: list[tuple[np.ndarray, ...]] = []
    energies: list[float] = []
    saved = _saved(checkpoint, atoms, schedule)
    if saved is not None and (resumed := _resumed(saved, potential)) is not None:
        done, state = int(saved["done"]), resumed
        frames = list(zip(*(saved[name] for name in _FRAME_ARRAYS), strict=True))
        energies = list(saved.get("energies", np.full(len(frames), np.nan)))
    else:
        q, p = atoms.positions, noise(0) if momenta is None else momenta
        done, state = 0, VerletState(q, p, *potential(q), np.zeros((3, 3)))
    saved_at = time.monotonic()
    damping = _RELAXATION_TIMES / max(schedule.equilibration_steps, 1)

    while True:
        produced = done - schedule.equilibration_steps
        if produced == schedule.stride * len(frames):
            frames.append((state.positions, state.momenta, state.impulse))
            energies.append(potential.guard.last_energy())
        if done == schedule.total:
            break
        done += 1
        if produced >= 0:
            state = verlet_step(state, masses, schedule.step, potential)
        else:
            state = verlet_step(state, masses, 2 * schedule.step, potential)
            p = langevin_step(state.momenta, noise(done), damping)
            state = state._replace(momenta=p, impulse=np.zeros((3, 3)))
        _refuse_explosion(state.momenta, masses[:, 0], temperature)
        on_step()
        if time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
            arrays = {name: [frame[k] for frame in frames] for k, name in enumerate(_FRAME_ARRAYS)}
            now = {"q": state.positions, "p": state.momenta, "impulse": state.impulse}
            now |= {"forces": state.forces, "energies": np.array(energies)}
            now |= {"begun": _beginning(atoms, schedule)}
            with replacing(checkpoint) as temporary:
                np.savez(temporary, done=done, **now, **arrays)  # type: ignore[arg-type]
            saved_at = time.monotonic()

    cell, interval = periodic_cell(atoms), schedule.step * schedule.stride
    found = Trajectory.from_frames(
        atoms.numbers, masses[:, 0], cell, interval, frames, potential.attributes
    )
    return replace(found, energy=_conserved_energy(found, np.array(energies)))


def _conserved_energy(trajectory: Trajectory, potential: np.ndarray) -> float | None:
    """Return the total energy in eV, given the potential energy of each frame, if it is kept."""
    kinetic = kinetic_energy(trajectory.momenta, trajectory.masses)
    total = kinetic + potential
    return float(total.mean()) if total.std() < _CONSERVED * kinetic.std() else None


def _beginning(atoms: Atoms, schedule: Schedule) -> np.ndarray:
    return np.concatenate([atoms.numbers, atoms.cell.array.ravel(), astuple(schedule)])


def _saved(checkpoint: Path, atoms: Atoms, schedule: Schedule) -> dict[str, np.ndarray] | None:
    """Return the arrays of a checkpoint, unless it is damaged, or of another cell or schedule."""
    beginning = _beginning(atoms, schedule)
    with contextlib.suppress(InputError):
        saved = read_arrays(checkpoint)
        begun = saved.get("begun", beginning)
        if begun.shape == beginning.shape and np.allclose(begun, beginning, rtol=1e-9):
            return saved
    return None


def _resumed(saved: dict[str, np.ndarray], potential: Evaluator) -> VerletState | None:
    """Return the state of a checkpoint, unless another potential has led to it."""
    q = saved["q"]
    forces, virial = potential(q)
    if difference(saved.get("forces", forces), lambda x: potential(x)[0], q, found=forces):
        return None
    return VerletState(q, saved["p"], forces, virial, saved["impulse"])


def _refuse_explosion(momenta: np.ndarray, masses: np.ndarray, target: float) -> None:
    temperature = kinetic_temperature(momenta, masses)
    if temperature > too_hot(target + _UNRELAXED, momenta.size):
        raise BadState(
            f"a reference trajectory at {target:g} K blew up to {temperature:.3g} K; relax the "
            "structure, and check its length unit (Å)"
        )
