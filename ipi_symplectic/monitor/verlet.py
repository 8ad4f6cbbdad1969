"""A long step taken with the true potential, in short steps of velocity Verlet."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.step import REFERENCE_ENERGY, StepRequest
from ipi_symplectic.units import FS, KB

#: The phase ω·δt by which the forces should turn in a short step. The Δp of aluminium and of water
#: is then right to 0.4 %.
_PHASE = 0.2
#: Above this phase the step is taken again.
_LARGEST_PHASE = 0.3
#: Suits a long step of a quarter of the fastest period.
_FIRST_SUBSTEPS = 8
#: The phase is read from second differences, which need a few frames.
_FEWEST_SUBSTEPS = 4
#: Forces that need more are not smooth.
_MOST_SUBSTEPS = 256
#: Forces that move less than this share of the thermal momentum in a long step may be rounding.
_NOISE = 1e-2


class VerletState(NamedTuple):
    """Positions in Å, momenta in √(eV·u) and forces in eV/Å, each (n, 3), and the virial W in eV.

    :param impulse: the integral of Σ p⊗p/m + W so far, (3, 3) in eV·fs; NaN if W is.
    """

    positions: np.ndarray
    momenta: np.ndarray
    forces: np.ndarray
    virial: np.ndarray
    impulse: np.ndarray


def thermal_momenta(masses: np.ndarray, kelvin: float, rng: np.random.Generator) -> np.ndarray:
    """Draw momenta, (n, 3) in √(eV·u), that add up to zero."""
    momenta = rng.normal(size=(len(masses), 3)) * np.sqrt(KB * kelvin * masses)[:, None]
    return momenta - masses[:, None] * momenta.sum(axis=0) / masses.sum()


def verlet_step(
    state: VerletState,
    masses: np.ndarray,
    step: float,
    evaluate: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
) -> VerletState:
    """Take ``step`` fs with masses (n, 1) in u. ``evaluate`` gives the forces and the virial."""
    halfway = state.momenta + 0.5 * step * FS * state.forces
    positions = state.positions + step * FS * halfway / masses
    forces, virial = evaluate(positions)
    # This quadrature is the exact strain derivative of velocity Verlet's own action.
    impulse = state.impulse + step * (halfway.T @ (halfway / masses) + (state.virial + virial) / 2)
    return VerletState(positions, halfway + 0.5 * step * FS * forces, forces, virial, impulse)


class Term(NamedTuple):
    """One of the potentials whose weighted sum is the true one."""

    name: str
    weight: float


class Unavailable(Exception):
    """Nothing serves the potential, and the caller did not want to wait."""


class Potential(abc.ABC):
    """The true potential, evaluated beside a run without touching it."""

    #: What the user knows it as.
    name: str
    #: The end of the sentence "A force that the model has not learned ...".
    advice: str
    #: The ``info`` and the per-atom arrays of its structure, as a data set stores them.
    attributes = ""

    @property
    @abc.abstractmethod
    def terms(self) -> list[Term]:
        """Those with a weight other than zero."""

    @property
    def composite(self) -> bool:
        """Whether it is more than one plain potential, so that a model may know only a part."""
        return [term.weight for term in self.terms] != [1]

    @abc.abstractmethod
    def evaluate(
        self, request: StepRequest, positions: np.ndarray, wait: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the forces and the virial for the request's atoms and cell at other positions.

        :param positions: (n, 3) in Å.
        :param wait: whether to wait for a client, or else to raise :class:`Unavailable`.
        :return: each term's weighted forces, (terms, n, 3) in eV/Å, and the whole virial, (3, 3)
            in eV, which is NaN if it is not known.
        """


class ShortSteps:
    """Constant-energy dynamics in a fixed cell from a request's state, with every frame kept.

    :param substeps: short steps in one long step.
    :param fixcom: whether the centre of mass is held against a net force.

    :ivar frames: the state at the start and after each short step.
    :ivar kicks: the momentum that each term gave over the long step, (terms, n, 3).
    :ivar phase: ω·δt for the mean frequency of the forces.
    """

    def __init__(
        self, potential: Potential, request: StepRequest, substeps: int, fixcom: bool, wait: bool
    ) -> None:
        self.potential, self._fixcom, self._wait = potential, fixcom, wait
        self._masses = np.asarray(request.masses)[:, None]
        self.request, self.substeps = request, substeps
        self.interval = request.timestep / substeps
        positions, free = np.array(request.positions), request.free
        momenta = request.momenta if free is None else np.where(free, request.momenta, 0.0)
        self._term_forces: list[np.ndarray] = []
        forces, virial = self._evaluate(positions)
        self.frames = [VerletState(positions, momenta, forces, virial, np.zeros((3, 3)))]
        for _ in range(substeps):
            self.advance()
        forces = np.array(self._term_forces)
        self.kicks = 0.5 * self.interval * FS * (forces[:-1] + forces[1:]).sum(axis=0)
        self.phase = _phase(forces.sum(axis=1) * request.timestep * FS / np.sqrt(self._masses))

    @property
    def dq(self) -> np.ndarray:
        """The change of the positions over the long step."""
        return self.frames[self.substeps].positions - self.frames[0].positions

    @property
    def dp(self) -> np.ndarray:
        """The change of the momenta over the long step."""
        return self.frames[self.substeps].momenta - self.frames[0].momenta

    @property
    def fitting_substeps(self) -> int:
        """The number of short steps that suits this state."""
        wanted = math.ceil(self.substeps * self.phase / _PHASE)
        return min(max(wanted, _FEWEST_SUBSTEPS), _MOST_SUBSTEPS)

    def advance(self) -> None:
        """Add a frame."""
        self.frames += [verlet_step(self.frames[-1], self._masses, self.interval, self._evaluate)]

    def constrained(self, pushes: np.ndarray) -> np.ndarray:
        """Return forces or kicks, (..., n, 3), less the part that the run's constraints take."""
        if self.request.free is not None:
            return np.where(self.request.free, pushes, 0.0)
        if self._fixcom:
            return pushes - self._masses * pushes.sum(axis=-2, keepdims=True) / self._masses.sum()
        return pushes

    def _evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        forces, virial = self.potential.evaluate(self.request, positions, self._wait)
        if not np.isfinite(forces).all():
            raise InputError(
                f"{self.potential.name} returned NaN or infinity in the short steps of an audit "
                "or a fallback; look for overlapping atoms"
            )
        self._term_forces.append(self.constrained(forces))
        return self._term_forces[-1].sum(axis=0), virial


def true_step(
    potential: Potential, request: StepRequest, substeps: int, fixcom: bool, wait: bool
) -> ShortSteps:
    """Take a long step in short ones, and take it again if its forces show that they were too long.

    :param substeps: the number to try first; 0 if none is known.
    """
    steps = ShortSteps(potential, request, substeps or _FIRST_SUBSTEPS, fixcom, wait)
    while steps.phase > _LARGEST_PHASE and steps.substeps < _MOST_SUBSTEPS:
        steps = ShortSteps(potential, request, steps.fitting_substeps, fixcom, wait)
    return steps


def _phase(pushes: np.ndarray) -> float:
    """A vibration's second difference is (ω·δt)² times itself; h·F/√m is (frames, n, 3)."""
    curvature = np.mean(np.diff(pushes, 2, axis=0) ** 2)
    return float(curvature / (np.mean(pushes[1:-1] ** 2) + _NOISE**2 * REFERENCE_ENERGY)) ** 0.25
