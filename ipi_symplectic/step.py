"""What is asked of one long step and what comes back. Both sides of the socket share these."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ipi_symplectic.errors import InputError
from ipi_symplectic.units import KB

SOLVERS = ("preconditioned", "anderson", "fixed_point")
DEFAULT_TOLERANCE = 3e-4
#: Residuals are in units of the thermal momentum at 300 K, whatever the system's temperature.
REFERENCE_ENERGY = KB * 300.0


def all_finite(array: np.ndarray) -> bool:
    """Say whether an array is free of NaN and infinity, in one pass unless its squares overflow."""
    return math.isfinite(np.vdot(array, array)) or bool(np.isfinite(array).all())


@dataclass(frozen=True)
class SolverSettings:
    """How the implicit midpoint equation is solved.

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


@dataclass(frozen=True, eq=False)
class StepRequest:
    """One system at the start of a step, with all that is needed to advance it.

    :param numbers: atomic numbers, (n,).
    :param masses: (n,) in u.
    :param cell: lattice vectors in rows, (3, 3) in Å; a row of zeros is an open direction.
    :param positions: (n, 3) in Å, wrapped or not.
    :param momenta: (n, 3) in √(eV·u).
    :param timestep: in fs; it must be the model's.
    :param free: (n, 3) booleans, false for a fixed coordinate; ``None`` if all are free.
    :param impulse: also return :attr:`StepResult.impulse`; refused if the model never learned it.
    :param reversible: refuse a model whose map is not time-reversible and volume-preserving.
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


class Status(enum.IntEnum):
    """How a solve ended. The numbers are part of the wire format."""

    #: The tolerance was met, or the fixed number of corrections was made.
    SOLVED = 0
    #: ``max_iterations`` ran out; the result is the best iterate.
    NOT_CONVERGED = 1
    #: The model gave NaN or infinity; the result must not be used.
    NOT_FINITE = 2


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

    :param dq: Δq, (n, 3) in Å.
    :param dp: Δp, (n, 3) in √(eV·u).
    :param evaluations: the S³ evaluations that the step took.
    :param residual: that of the last evaluation, in the units of the tolerance; 0 with none.
    :param impulse: −∂S³/∂ε under q → (1 + ε)q, p → (1 + ε)⁻ᵀp, which is the integral of
        Σ p⊗p/m + W over the step; symmetric (3, 3) in eV·fs. ``None`` unless it was asked for.
    :param warnings: the ways in which the state lies outside the model's training range. A stepper
        reports each kind once.
    :param outside: the same by kind, in every step in which the range was checked.
    :param gap: the distance of the guess from the solution, as a share of the mass-weighted Δp; 0
        with the direct model alone.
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

    @property
    def failure(self) -> str | None:
        """What went wrong and what to do about it, or ``None`` for a solved step."""
        if self.status is Status.SOLVED:
            return None
        if self.status is Status.NOT_FINITE:
            return (
                "the model returned NaN or infinity; look for overlapping atoms, and check that "
                "the model was trained on states like this one"
            )
        return (
            f"the implicit solve did not converge: residual {self.residual:.2e} after "
            f"{self.evaluations} S³ evaluations; raise max_iterations or the tolerance, or use a "
            "model that was trained on states like this one"
        )
