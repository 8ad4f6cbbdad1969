"""One small-step reference trajectory: Langevin equilibration, then velocity Verlet."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator, PropertyNotImplementedError
from scipy.linalg import eigvalsh_tridiagonal

from ipi_symplectic.data.dataset import Trajectory, read_arrays
from ipi_symplectic.errors import InputError, SymplecticError
from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.units import FS, KB

#: The most force calls that :func:`fastest_period` makes.
PERIOD_CALLS = 11
_CHECKPOINT_SECONDS = 20.0
#: Equilibration lasts this many of its thermostat's time constants.
_RELAXATION_TIMES = 8.0


class BadState(InputError):
    """The potential failed on one state, or its dynamics blew up; other states may be sound."""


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


class Potential:
    """Forces in eV/Å and the virial in eV (NaN where there is none) for one structure.

    :param on_call: is called before each evaluation.
    """

    def __init__(
        self, atoms: Atoms, calculator: BaseCalculator, on_call: Callable[[], None] = lambda: None
    ) -> None:
        self._atoms, self._on_call = atoms.copy(), on_call
        self._atoms.calc = calculator

    def energy(self, positions: np.ndarray) -> float:
        """Return the energy in eV."""
        self._on_call()
        self._atoms.positions = positions
        with self._explained():
            return float(self._atoms.get_potential_energy())

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self._on_call()
        atoms = self._atoms
        atoms.positions = positions
        virial = np.full((3, 3), np.nan)
        with self._explained():
            if atoms.pbc.all():
                try:
                    virial = -atoms.get_stress(voigt=False) * atoms.get_volume()
                except PropertyNotImplementedError:
                    virial = np.full((3, 3), np.nan)
            forces = atoms.get_forces().astype(np.float64)
        if not np.isfinite(forces).all():
            raise BadState(
                "the calculator returned NaN forces; look for overlapping atoms, lower the highest "
                "temperature or raise --substeps"
            )
        return forces, virial

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (SymplecticError, InterruptedError):
            raise
        except Exception as error:
            raise BadState(
                f"the calculator failed on {self._atoms.get_chemical_formula()}: "
                f"{type(error).__name__}: {error}"
            ) from error


def fastest_period(
    atoms: Atoms, calculator: BaseCalculator, on_call: Callable[[], None] = lambda: None
) -> float:
    """Return the period in fs of the stiffest mode, by Lanczos iteration on the Hessian."""
    potential, weight = Potential(atoms, calculator, on_call), atoms.get_masses()[:, None] ** -0.5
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
    calculator: BaseCalculator,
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
    potential, masses = Potential(atoms, calculator), atoms.get_masses()[:, None]

    def thermal_momenta(step: int) -> np.ndarray:
        noise = np.random.default_rng([*seed, step]).normal(size=(len(atoms), 3))
        momenta = noise * np.sqrt(masses * KB * temperature)
        return momenta - masses * momenta.sum(axis=0) / masses.sum()

    done, q, impulse = 0, atoms.positions, np.zeros((3, 3))
    p = thermal_momenta(0) if momenta is None else momenta
    frames: dict[str, list[np.ndarray]] = {"positions": [], "momenta": [], "impulses": []}
    if checkpoint.exists():
        saved = read_arrays(checkpoint)
        done, q, p, impulse = int(saved["done"]), saved["q"], saved["p"], saved["impulse"]
        frames = {name: list(saved[name]) for name in frames}
    forces, virial = potential(q)
    saved_at = time.monotonic()
    memory = math.exp(-_RELAXATION_TIMES / max(schedule.equilibration_steps, 1))

    while True:
        produced = done - schedule.equilibration_steps
        if produced >= 0 and produced == schedule.stride * len(frames["positions"]):
            for stored, value in zip(frames.values(), (q, p, impulse), strict=True):
                stored.append(value)
        if done == schedule.total:
            break
        step = schedule.step if produced >= 0 else 2 * schedule.step
        halfway = p + 0.5 * step * FS * forces
        q = q + step * FS * halfway / masses
        forces, new_virial = potential(q)
        p = halfway + 0.5 * step * FS * forces
        if produced >= 0:
            # This quadrature is the exact strain derivative of velocity Verlet's own action.
            impulse = impulse + step * (halfway.T @ (halfway / masses) + (virial + new_virial) / 2)
        else:
            p = memory * p + math.sqrt(1 - memory**2) * thermal_momenta(done + 1)
        virial, done = new_virial, done + 1
        _refuse_explosion(p, masses, temperature)
        on_step()
        if time.monotonic() - saved_at > _CHECKPOINT_SECONDS:
            with replacing(checkpoint) as temporary:
                np.savez(temporary, done=done, q=q, p=p, impulse=impulse, **frames)  # type: ignore[arg-type]
            saved_at = time.monotonic()

    return Trajectory(
        numbers=atoms.numbers,
        masses=masses[:, 0],
        cell=atoms.cell.array * atoms.pbc[:, None],
        interval=schedule.step * schedule.stride,
        positions=np.array(frames["positions"]),
        momenta=np.array(frames["momenta"]),
        impulse=np.array(frames["impulses"]) if np.isfinite(impulse).all() else None,
    )


def _refuse_explosion(momenta: np.ndarray, masses: np.ndarray, target: float) -> None:
    temperature = float((momenta**2 / masses).mean() / KB)
    if temperature > 20 * target + 20_000:
        raise BadState(
            f"a reference trajectory at {target:g} K blew up to {temperature:.3g} K; relax the "
            "structure, check its length unit (Å), or raise --substeps"
        )
