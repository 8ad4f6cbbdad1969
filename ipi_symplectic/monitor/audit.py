"""Taking a long step in short ones with the true potential, and judging a learned step by it."""

import abc
import math
from typing import NamedTuple

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.mechanics.thermal import kinetic_temperature
from ipi_symplectic.mechanics.verlet import VerletState, verlet_step
from ipi_symplectic.step import REFERENCE_ENERGY, StepRequest
from ipi_symplectic.units import FS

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

#: The largest error of Δp that ``learn`` calls fit by default, as a share. A run that can mend its
#: model keeps it below this too.
FIT_ERROR = 0.05
#: Any other run ends above this.
BEARABLE_ERROR = 0.1
#: Over the held-out error. al-emt-30fs has up to 1.1 times that in a crystal, 1.6 in a melt.
_LIMIT_OVER_HELD_OUT = 1.4
#: Below this, the short steps' own error would be a good part of what is measured.
_LOWEST_LIMIT = 0.02
#: In K. Atoms that rest in a minimum have hardly any Δp, so that a small error is a large share.
_REST_TEMPERATURE = 10.0
#: An error is put down to an ignored force only if it points along that force, with this cosine.
_LEAST_COSINE = 0.7
#: It must also be this share of the kick. The response to a steady force is 0.7 in aluminium.
_MISSING_SHARE = 0.4


class Term(NamedTuple):
    """One of the potentials whose weighted sum is the true one."""

    name: str
    weight: float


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
    def is_present(self) -> bool:
        """Say whether a call would be answered."""

    @abc.abstractmethod
    def evaluate(
        self, request: StepRequest, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the forces and the virial for the request's atoms and cell at other positions.

        :param positions: (n, 3) in Å.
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
        self, potential: Potential, request: StepRequest, substeps: int, fixcom: bool
    ) -> None:
        self.potential, self._fixcom = potential, fixcom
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
        forces, virial = finite_forces(self.potential, self.request, positions)
        self._term_forces.append(self.constrained(forces))
        return self._term_forces[-1].sum(axis=0), virial


def finite_forces(
    potential: Potential, request: StepRequest, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return :meth:`Potential.evaluate`, or refuse it."""
    forces, virial = potential.evaluate(request, positions)
    if not np.isfinite(forces).all():
        raise InputError(
            f"{potential.name} returned NaN or infinity in the short steps of an audit or a "
            "fallback; look for overlapping atoms"
        )
    return forces, virial


def true_step(
    potential: Potential, request: StepRequest, substeps: int, fixcom: bool
) -> ShortSteps:
    """Take a long step in short ones, and take it again if its forces show that they were too long.

    :param substeps: the number to try first; 0 if none is known.
    """
    steps = ShortSteps(potential, request, substeps or _FIRST_SUBSTEPS, fixcom)
    while steps.phase > _LARGEST_PHASE and steps.substeps < _MOST_SUBSTEPS:
        steps = ShortSteps(potential, request, steps.fitting_substeps, fixcom)
    return steps


def _phase(pushes: np.ndarray) -> float:
    """A vibration's second difference is (ω·δt)² times itself; h·F/√m is (frames, n, 3)."""
    curvature = np.mean(np.diff(pushes, 2, axis=0) ** 2)
    return float(curvature / (np.mean(pushes[1:-1] ** 2) + _NOISE**2 * REFERENCE_ENERGY)) ** 0.25


def error_limits(held_out: float) -> tuple[float, float]:
    """Return the error that deserves a warning, and the one that ends a run."""
    poor = max(_LIMIT_OVER_HELD_OUT * held_out, _LOWEST_LIMIT) if held_out else BEARABLE_ERROR
    return poor, max(poor, BEARABLE_ERROR)


def scatter(coordinates: int) -> float:
    """Return the factor by which the error of one step of so few atoms may exceed its mean."""
    return 1 + 2 / math.sqrt(max(coordinates, 1))


def warmth(truth: ShortSteps, target: float) -> float:
    """Return the step's momenta as a share of those that a thermostat of ``target`` K will give.

    Atoms that have only begun to move have hardly any Δp, so that a small error is a large share.
    """
    temperature = _highest_temperature(truth)
    return 0.0 if _at_rest(truth) else math.sqrt(temperature / max(temperature, target))


def ignored_part(
    potential: Potential, dp: np.ndarray, limit: float, truth: ShortSteps
) -> str | None:
    """Name a term or a weight of the potential that the learned Δp lacks, if there is one.

    A wall that holds one atom of a thousand hardly shows in the whole error. So each part is
    looked for on the atoms where it acts.
    """
    if _at_rest(truth):
        return None
    scale = np.asarray(truth.request.masses)[:, None] ** -0.5
    lack, typical = scale * (truth.dp - dp), np.mean((scale * truth.dp) ** 2)
    for term, kick in zip(potential.terms, scale * truth.kicks, strict=True):
        if len(potential.terms) > 1 and _explains(kick, lack, limit**2 * typical):
            return f"the force {term.name!r}"
        if term.weight != 1 and _explains((1 - 1 / term.weight) * kick, lack, limit**2 * typical):
            return f"the weight of {term.weight:g} on the force {term.name!r}"
    return None


def _explains(kick: np.ndarray, lack: np.ndarray, smallest_square: float) -> bool:
    """Say whether ``lack`` is large, and is mostly ``kick``, where that acts; both are (n, 3)."""
    weights = np.square(kick)
    if not weights.any():
        return False
    size, overlap, missing = (
        np.average(product, weights=weights) for product in (weights, kick * lack, lack * lack)
    )
    aligned = overlap > max(_LEAST_COSINE * math.sqrt(size * missing), _MISSING_SHARE * size)
    return bool(aligned and missing > smallest_square)


def _at_rest(truth: ShortSteps) -> bool:
    return _highest_temperature(truth) < _REST_TEMPERATURE


def _highest_temperature(truth: ShortSteps) -> float:
    momenta = np.array([frame.momenta for frame in truth.frames])
    masses, coordinates = np.asarray(truth.request.masses), truth.request.coordinates
    return float(kinetic_temperature(momenta, masses, max(coordinates, 1)).max())
