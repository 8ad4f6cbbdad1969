"""A long step taken with the true potential, in short steps of velocity Verlet."""

import abc
import math
from typing import NamedTuple

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.step import REFERENCE_ENERGY, StepRequest
from ipi_symplectic.units import FS

#: The phase ω·δt by which the forces should turn in a short step. The Δp of aluminium and of water
#: is then right to 0.4 %. Above the second value the step is taken again.
_PHASE, _LARGEST_PHASE = 0.2, 0.3
_FIRST_SUBSTEPS, _FEWEST_SUBSTEPS, _MOST_SUBSTEPS = 8, 4, 256
#: Forces that move less than this share of the thermal momentum in a long step may be rounding.
_NOISE = 1e-2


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

    :ivar positions: one (n, 3) array in Å for each frame.
    :ivar momenta: likewise, in √(eV·u).
    :ivar impulses: the integral of Σ p⊗p/m + W up to each frame, (3, 3) in eV·fs, or NaN.
    :ivar kicks: the momentum that each term gave over the long step, (terms, n, 3).
    :ivar phase: ω·δt for the mean frequency of the forces.
    """

    def __init__(
        self, potential: Potential, request: StepRequest, substeps: int, fixcom: bool, wait: bool
    ) -> None:
        self._potential, self._fixcom, self._wait = potential, fixcom, wait
        self._masses = np.asarray(request.masses)[:, None]
        self.request, self.substeps = request, substeps
        self.interval = request.timestep / substeps
        free = True if request.free is None else request.free
        self.positions, self.momenta = [np.array(request.positions)], [request.momenta * free]
        self.impulses = [np.zeros((3, 3))]
        self._forces, self._virial = self._evaluate(self.positions[0])
        self.kicks = np.zeros_like(self._forces)
        totals = [self._forces.sum(axis=0)]
        for _ in range(substeps):
            before = self._forces
            self.advance()
            self.kicks += 0.5 * self.interval * FS * (before + self._forces)
            totals.append(self._forces.sum(axis=0))
        self.phase = _phase(np.array(totals) * request.timestep * FS / np.sqrt(self._masses))

    @property
    def dq(self) -> np.ndarray:
        """The change of the positions over the long step."""
        return self.positions[self.substeps] - self.positions[0]

    @property
    def dp(self) -> np.ndarray:
        """The change of the momenta over the long step."""
        return self.momenta[self.substeps] - self.momenta[0]

    @property
    def fitting_substeps(self) -> int:
        """The number of short steps that suits this state."""
        wanted = math.ceil(self.substeps * self.phase / _PHASE)
        return min(max(wanted, _FEWEST_SUBSTEPS), _MOST_SUBSTEPS)

    def advance(self) -> None:
        """Add a frame."""
        step, virial = self.interval * FS, self._virial
        halfway = self.momenta[-1] + 0.5 * step * self._forces.sum(axis=0)
        velocities = halfway / self._masses
        self.positions.append(self.positions[-1] + step * velocities)
        self._forces, self._virial = self._evaluate(self.positions[-1])
        self.momenta.append(halfway + 0.5 * step * self._forces.sum(axis=0))
        stress = halfway.T @ velocities + 0.5 * (virial + self._virial)
        self.impulses.append(self.impulses[-1] + self.interval * stress)

    def constrained(self, pushes: np.ndarray) -> np.ndarray:
        """Return forces or kicks, (..., n, 3), less the part that the run's constraints take."""
        if self.request.free is not None:
            return pushes * self.request.free
        if self._fixcom:
            return pushes - self._masses * pushes.sum(axis=-2, keepdims=True) / self._masses.sum()
        return pushes

    def _evaluate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        forces, virial = self._potential.evaluate(self.request, positions, self._wait)
        if not np.isfinite(forces).all():
            raise InputError(
                f"{self._potential.name} returned NaN or infinity in the short steps of an audit "
                "or a fallback; look for overlapping atoms"
            )
        return self.constrained(forces), virial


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
