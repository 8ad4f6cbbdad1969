"""What is asked of one long step and what comes back. Both sides of the socket share these."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ipi_symplectic import blas
from ipi_symplectic.errors import InputError
from ipi_symplectic.units import KB

SOLVERS = ("preconditioned", "anderson", "fixed_point")
DEFAULT_TOLERANCE = 3e-4
#: A request cannot be interrupted, and no check looks inside one.
MOST_REPEAT = 100_000
#: The flights of a ring polymer cost as the square of its beads.
MOST_BEADS = 512
#: Residuals are in units of the thermal momentum at 300 K, whatever the system's temperature.
REFERENCE_ENERGY = KB * 300.0


def all_finite(array: np.ndarray) -> bool:
    """Say whether an array is free of NaN and infinity, in one pass unless its squares overflow."""
    return math.isfinite(blas.dot(array, array)) or bool(np.isfinite(array).all())


@dataclass(frozen=True)
class SolverSettings:
    """How the implicit midpoint equation is solved. An explicit model has no use for these.

    :param solver: ``preconditioned``, or the paper's ``anderson`` or ``fixed_point``.
    :param tolerance: the root mean square of the mass-weighted residual per degree of freedom,
        in units of the thermal momentum at 300 K.
    :param max_iterations: the most S³ evaluations that a step may take.
    :param iterations: a fixed number of S³ evaluations instead of a tolerance; 0 is the direct
        model alone.
    :param mixing: the share of each update that is applied; ``None`` is the solver's own default.
    :param history: the earlier iterates that Anderson mixing combines; ``None`` likewise.
    """

    solver: str = "preconditioned"
    tolerance: float = DEFAULT_TOLERANCE
    max_iterations: int = 50
    iterations: int | None = None
    mixing: float | None = None
    history: int | None = None

    def __post_init__(self) -> None:
        if self.solver not in SOLVERS:
            raise InputError(f"solver must be one of {', '.join(SOLVERS)}, got {self.solver!r}")
        if not 0 < self.tolerance < math.inf:
            raise InputError(f"tolerance must be a positive number, got {self.tolerance}")
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, got {self.max_iterations}")
        if self.iterations is not None and self.iterations < 0:
            raise InputError(f"iterations must be 0 or more, got {self.iterations}")
        if self.mixing is not None and not 0 < self.mixing <= 1:
            raise InputError(f"mixing must be above 0 and at most 1, got {self.mixing}")
        if self.history is not None and not 1 <= self.history <= 100:
            raise InputError(f"history must be from 1 to 100, got {self.history}")
        if self.history is not None and self.solver == "fixed_point":
            raise InputError("the fixed_point solver keeps no history: drop it, or use anderson")


@dataclass(frozen=True)
class Ring:
    """The springs of a path integral, which join each atom's beads into a ring polymer.

    :param temperature: in K. It sets the springs. The beads' momenta are ``beads`` times as hot.
    """

    beads: int
    temperature: float

    def __post_init__(self) -> None:
        if not (isinstance(self.beads, (int, np.integer)) and 2 <= self.beads <= MOST_BEADS):
            raise InputError(f"a ring polymer has 2 to {MOST_BEADS} beads, got {self.beads!r}")
        if not 0 < self.temperature < math.inf:
            raise InputError(f"beads need a temperature above 0 K, got {self.temperature}")

    @property
    def bead_temperature(self) -> float:
        """That of the beads' momenta, in K."""
        return self.beads * self.temperature


@dataclass(frozen=True, eq=False)
class StepRequest:
    """One system at the start of a step, with all that is needed to advance it.

    :param numbers: atomic numbers, (n,).
    :param masses: (n,) in u.
    :param cell: lattice vectors in rows, (3, 3) in Å; a row of zeros is an open direction.
    :param positions: (n, 3) in Å, wrapped or not.
    :param momenta: (n, 3) in √(eV·u).
    :param timestep: in fs; it must be ``repeat`` times the model's.
    :param free: (n, 3) booleans, false for a fixed coordinate; ``None`` if all are free.
    :param impulse: also return :attr:`StepResult.impulse`; refused if the model never learned it.
    :param reversible: refuse a model whose map is not time-reversible and volume-preserving.
    :param repeat: the number of the model's steps to take, one after the other.
    :param gaps: also return :attr:`StepResult.gaps`, and fail the step if two atoms overlap.
    :param ring: for a path integral. Each array then holds all atoms of one bead after the other.
    """

    numbers: np.ndarray
    masses: np.ndarray
    cell: np.ndarray
    positions: np.ndarray
    momenta: np.ndarray
    timestep: float
    settings: SolverSettings = field(default_factory=SolverSettings)
    free: np.ndarray | None = None
    impulse: bool = False
    reversible: bool = False
    repeat: int = 1
    gaps: bool = False
    ring: Ring | None = None

    @property
    def beads(self) -> int:
        """Those of each atom; 1 for classical ones."""
        return self.ring.beads if self.ring else 1

    @property
    def coordinates(self) -> int:
        """The number that are free to move."""
        return 3 * len(self.numbers) if self.free is None else int(np.count_nonzero(self.free))


def require_repeat(repeat: object) -> None:
    """Refuse what is no number of steps."""
    if isinstance(repeat, bool) or not (isinstance(repeat, (int, np.integer)) and repeat >= 1):
        raise InputError(f"repeat must be a whole number of steps, 1 or more, got {repeat!r}")
    if repeat > MOST_REPEAT:
        raise InputError(f"repeat may be at most {MOST_REPEAT:,}, got {repeat:,}; take more steps")


def first_step(request: StepRequest) -> StepRequest:
    """Return the request for the first of the model's steps that a request spans."""
    return replace(request, timestep=request.timestep / request.repeat, repeat=1)


def next_step(request: StepRequest, dq: np.ndarray, dp: np.ndarray) -> StepRequest:
    """Return the same request from the state that this change, each (n, 3), leads to."""
    return replace(request, positions=request.positions + dq, momenta=request.momenta + dp)


class Status(enum.IntEnum):
    """How a step ended. The numbers are part of the wire format."""

    #: The step is sound. A solve met its tolerance, or made its fixed number of corrections.
    SOLVED = 0
    #: ``max_iterations`` ran out; the result is the best iterate.
    NOT_CONVERGED = 1
    #: The model gave NaN or infinity; the result must not be used.
    NOT_FINITE = 2
    #: The model cannot vouch for its step. The result is finite, but may be wrong.
    UNTRUSTED = 3


class Baseline(NamedTuple):
    """What a model's training saw, for a run to compare itself with; 0 where it is not known.

    :param error: the held-out error of Δp, as a share of the mass-weighted Δp.
    :param gap: the held-out value of :attr:`StepResult.gap`.
    :param temperature: the highest in K.
    :param smallest_volume: per atom in Å³.
    """

    error: float = 0.0
    gap: float = 0.0
    temperature: float = 0.0
    smallest_volume: float = 0.0
    largest_volume: float = 0.0


@dataclass(frozen=True, eq=False)
class StepResult:
    """The change of one system over a step.

    With ``repeat``, the changes, ``evaluations`` and ``impulse`` are sums over the model's steps,
    ``residual`` is the largest and ``gap`` the last. ``status`` and ``atom`` are those of the first
    step that failed, unless a later one gave NaN; if none failed, ``atom`` is the strangest of all.

    :param dq: Δq, (n, 3) in Å.
    :param dp: Δp, (n, 3) in √(eV·u).
    :param evaluations: of S³, or of an explicit model's network, which needs one for a step.
    :param residual: that of the last evaluation, in the units of the tolerance; 0 with no solve.
    :param impulse: −∂S³/∂ε under q → (1 + ε)q, p → (1 + ε)⁻ᵀp, which is the integral of
        Σ p⊗p/m + W over the step; symmetric (3, 3) in eV·fs. ``None`` unless it was asked for.
        In a ring polymer, the strain acts on the centroids alone.
    :param warnings: the ways in which the state lies outside the model's training range, and
        settings that have no effect. A stepper reports each kind once.
    :param outside: the former by kind, in every step in which the range was checked.
    :param gap: how new the state is to the model, to compare with its value on held-out data. For
        an implicit model, the distance of the guess from the solution as a share of the
        mass-weighted Δp, and 0 with the direct model alone.
    :param atom: the one that is strangest to an explicit model, counted from 0; otherwise −1.
    :param strangeness: that atom's, in units of the model's limit: above 1 the status is
        ``UNTRUSTED``. It is 0 for an implicit model.
    :param gaps: each atom's own ``gap``, (n,). ``None`` unless it was asked for and is known.
    :param beads: those of the request, through all of which ``atom`` counts.
    """

    dq: np.ndarray
    dp: np.ndarray
    status: Status
    evaluations: int
    residual: float
    impulse: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    outside: Mapping[str, str] = field(default_factory=dict)
    gap: float = 0.0
    baseline: Baseline = field(default=Baseline(), repr=False)
    atom: int = -1
    strangeness: float = 0.0
    gaps: np.ndarray | None = None
    beads: int = 1

    @property
    def bead_and_atom(self) -> tuple[int, int]:
        """Where ``atom`` is, each counted from 0; (0, −1) if there is none."""
        return divmod(self.atom, len(self.dq) // self.beads) if self.atom >= 0 else (0, -1)

    @property
    def failure(self) -> str | None:
        """What went wrong and what to do about it, or ``None`` for a sound step."""
        if self.status is Status.SOLVED:
            return None
        if self.status is Status.NOT_FINITE:
            return (
                "the model returned NaN or infinity; look for overlapping atoms, and check that "
                "the model was trained on states like this one"
            )
        if self.status is Status.UNTRUSTED:
            cause = "some atoms move too far or come too close within it"
            if self.strangeness > 1:
                cause = (
                    f"atom {self.bead_and_atom[1]} (counted from 0) is in a state unlike any in "
                    f"training, {self.strangeness:.3g} times as strange as the limit"
                )
            return (
                f"the model cannot vouch for this step: {cause}; set on_failure to verlet to go on "
                "with the true potential, or use a model that was trained on states like this one"
            )
        return (
            f"the implicit solve did not converge: residual {self.residual:.2e} after "
            f"{self.evaluations} S³ evaluations; raise max_iterations or the tolerance, or use a "
            "model that was trained on states like this one"
        )
