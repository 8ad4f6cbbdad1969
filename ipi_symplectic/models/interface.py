"""What the stepper needs from a model, whatever its architecture or file format."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.monitor.novelty import relative_error
from ipi_symplectic.step import Ring, Status, StepRequest, first_step, next_step

#: Only a large native step takes more threads than this without being asked to.
MOST_THREADS = 8


@dataclass(frozen=True)
class StateRange:
    """The states that a model was trained on.

    :param temperature: lowest and highest kinetic temperature in K.
    :param volume: smallest and largest volume per atom in Å³; ``None`` without a periodic cell.
    :param closest: the shortest distance seen in Å, by sorted pair of symbols, as in ``"H-O"``.
    :param ring: the most beads and the lowest temperature that it was proven for, if any.
    """

    temperature: tuple[float, float]
    volume: tuple[float, float] | None
    closest: dict[str, float]
    ring: Ring | None = None


@dataclass(frozen=True)
class HeldOut:
    """Errors on data that training did not see, as shares of the mass-weighted Δp; 0 if unknown.

    :param dp: of the solved step, from the true one.
    :param guess: of the direct model, from the solved step.
    """

    dp: float = 0.0
    guess: float = 0.0


@dataclass(frozen=True)
class Charges:
    """The Gaussian charges whose Coulomb force is a part of a model's step.

    :param values: in e by atomic number, as the electrons have screened them.
    :param width: in Å; two charges interact by erf(r/(√2·width))/r.
    :param strength: the factor on the kicks, just below 1, which gives long waves their frequency.
    """

    values: dict[int, float]
    width: float
    strength: float = 1.0

    def __post_init__(self) -> None:
        if not (np.isfinite([*self.values.values()]).all() and self.width > 0 < self.strength):
            raise ValueError(f"the charges must be finite, with a width and a strength, got {self}")

    def __str__(self) -> str:
        return ", ".join(f"{chemical_symbols[z]} {q:+.3f}" for z, q in self.values.items())

    def of(self, numbers: np.ndarray) -> np.ndarray:
        """Return those of some atoms, (n,)."""
        table = np.zeros(max(self.values) + 1)
        table[list(self.values)] = list(self.values.values())
        return np.asarray(table[np.asarray(numbers, int)])


@dataclass(frozen=True)
class ModelInfo:
    """What a model was made for.

    :param timestep: in fs.
    :param numbers: the atomic numbers that it knows.
    :param masses: in u by atomic number; empty if the model does not record them.
    :param has_action: whether there is an S³ network.
    :param has_direct: whether there is a direct network.
    :param has_impulse: whether the strain derivative of S³ was trained.
    :param irreversible: why the map is not time-reversible and symplectic; ``None`` if it is.
    :param explicit: whether the step has no guess and no solve, and so ignores solver settings.
    :param cutoff: in Å, within which training recorded ``states.closest``; 0 if unknown.
    :param objections: the reasons for which it is not fit to run.
    :param origin: the options by which ``mend`` goes on from it; empty if it cannot.
    :param charges: ``None`` if its forces end at the cut-off.
    """

    name: str
    timestep: float
    numbers: tuple[int, ...]
    masses: dict[int, float] = field(default_factory=dict)
    has_action: bool = True
    has_direct: bool = True
    has_impulse: bool = False
    irreversible: str | None = None
    states: StateRange | None = None
    held_out: HeldOut = field(default=HeldOut(), compare=False)
    explicit: bool = False
    cutoff: float = field(default=0.0, compare=False)
    objections: tuple[str, ...] = field(default=(), compare=False)
    origin: str = field(default="", compare=False)
    charges: Charges | None = None


@dataclass(frozen=True, eq=False)
class SolvedStep:
    """One system's step as a model returns it.

    :param change: (Δq, Δp), (2, n, 3) in Å and √(eV·u).
    :param guess: the direct model's estimate of ``change``, from which the solve started. An
        explicit model is its own direct model.
    :param impulse: as in :class:`StepResult`; ``None`` unless the request asked for it.
    :param closest: the shortest distance in Å by pair of ``info.numbers``, (S, S), if it is known.
    :param gap: as in :class:`StepResult`; ``None`` for the distance of ``guess`` from ``change``.
    :param atom: as in :class:`StepResult`, and so is ``strangeness``.
    :param gaps: an explicit model's ``gap`` of each atom, (n,), if the request asked for them.
    """

    change: np.ndarray
    guess: np.ndarray
    status: Status
    evaluations: int
    residual: float
    impulse: np.ndarray | None = None
    closest: np.ndarray | None = None
    gap: float | None = None
    atom: int = -1
    strangeness: float = 0.0
    gaps: np.ndarray | None = None

    def measured_gap(self, request: StepRequest) -> float:
        """Return :attr:`StepResult.gap`, for the request that this step answers."""
        if self.status is Status.NOT_FINITE or not self.evaluations:
            return 0.0
        if self.gap is not None:
            return self.gap
        return relative_error(self._guessed_dp(request), self.change[1], np.asarray(request.masses))

    def measured_gaps(self, request: StepRequest) -> np.ndarray | None:
        """Return :attr:`StepResult.gaps` likewise."""
        if not (request.gaps and (gap := self.measured_gap(request))):
            return None
        if self.gaps is not None:
            return self.gaps
        squares = np.square(self._guessed_dp(request) - self.change[1]).sum(axis=1) / request.masses
        return gap * np.sqrt(squares / squares.mean()) if squares.any() else None

    def _guessed_dp(self, request: StepRequest) -> np.ndarray:
        return self.guess[1] if request.free is None else np.where(request.free, self.guess[1], 0)

    def followed_by(self, later: "SolvedStep") -> "SolvedStep":
        """Join two steps in a row, by the rules of :class:`StepResult`, but for the gap."""
        sound = self.status is Status.SOLVED
        fails = sound and later.status is not Status.SOLVED
        stranger = later if fails or (sound and later.strangeness > self.strangeness) else self
        return SolvedStep(
            change=self.change + later.change,
            guess=self.change + later.guess,
            status=later.status if sound or later.status is Status.NOT_FINITE else self.status,
            evaluations=self.evaluations + later.evaluations,
            residual=max(self.residual, later.residual),
            impulse=None if self.impulse is None else self.impulse + later.impulse,
            closest=later.closest if fails else self.closest,
            atom=stranger.atom,
            strangeness=stranger.strangeness,
            gaps=later.gaps,
        )


class Place(NamedTuple):
    """A device, and the native threads that work there."""

    device: str = "cpu"
    threads: int = 1


ONE_CORE = Place()


class Model(abc.ABC):
    """An explicit step; or a direct network, an S³ network or both, with their solver."""

    info: ModelInfo
    #: ``native``, ``triton`` or ``torch``; ``auto`` until a request has decided it.
    backend: str
    #: Where it runs. As text this is ``cpu``, ``cuda`` or ``cuda:N``, or likewise ``auto``.
    device: object

    @abc.abstractmethod
    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        """Step systems of one size and one set of solver settings, which have been validated.

        :param closest: whether to measure the shortest distances even if every solve succeeds.
        """

    def advance_repeatedly(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep]:
        """As :meth:`advance`, for requests that also share a ``repeat``: take that many steps.

        A system goes on after a failed step, for ``on_failure`` = ``warn``, unless that gave NaN.
        """
        states = [first_step(request) for request in requests]
        latest = self.advance(states, closest)
        totals = list(latest)
        for _ in range(requests[0].repeat - 1):
            going = [k for k, step in enumerate(latest) if step.status is not Status.NOT_FINITE]
            if not going:
                break
            for k in going:
                states[k] = next_step(states[k], *latest[k].change)
            for k, step in zip(going, self.advance([states[k] for k in going], False), strict=True):
                latest[k], totals[k] = step, totals[k].followed_by(step)
        return [
            replace(total, gap=step.measured_gap(request))
            for request, total, step in zip(requests, totals, latest, strict=True)
        ]

    def advance_with_charges(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep] | None:
        """Take requests whole, with their ``repeat`` and the Coulomb kicks; or else ``None``."""
        return None

    def place_of(self, requests: Sequence[StepRequest]) -> Place:
        """Return where :meth:`advance` takes these."""
        return Place(str(self.device))

    @abc.abstractmethod
    def use_threads(self, threads: int) -> None:
        """Set the number of threads that a step may use on the CPU."""

    @abc.abstractmethod
    def useful_threads(self, atoms: int) -> int:
        """Return the most threads that a step of this many atoms gains from."""
