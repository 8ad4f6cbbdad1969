"""What the stepper needs from a model, whatever its architecture or file format."""

import abc
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class StateRange:
    """The states that a model was trained on.

    :param temperature: lowest and highest kinetic temperature in K.
    :param volume: smallest and largest volume per atom in Å³; ``None`` without a periodic cell.
    :param closest: the shortest distance seen in Å, by sorted pair of symbols, as in ``"H-O"``.
    """

    temperature: tuple[float, float]
    volume: tuple[float, float] | None
    closest: dict[str, float]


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


@dataclass(frozen=True, eq=False)
class Systems:
    """A batch of b systems of n atoms each, at the start of a step.

    The arrays stay on the host for neighbour lists. The tensors are float64 on the model's device.

    :param numbers: (b, n).
    :param cells: lattice vectors in rows, (b, 3, 3) in Å; a row of zeros is an open direction.
    :param masses: (b, n, 1) in u.
    :param positions: (b, n, 3) in Å, possibly many cells away from the origin.
    :param momenta: (b, n, 3) in √(eV·u).
    :param free: (b, n, 3), 1 for a free coordinate and 0 for a fixed one; ``None`` if all are free.
        The solver holds the fixed ones still; a model may use this to guess better.
    """

    numbers: np.ndarray
    cells: np.ndarray
    masses: Tensor
    positions: Tensor
    momenta: Tensor
    free: Tensor | None = None


class StepMap(abc.ABC):
    """A model bound to the systems of one step.

    A *phase* tensor is float64, (b, 2, n, 3): a change of position in Å, then a change of momentum
    in √(eV·u). Inside a solve, :meth:`increments` and :meth:`precondition` stay on the device.
    """

    @abc.abstractmethod
    def guess(self) -> Tensor:
        """Return the direct model's (Δq, Δp), or free flight without one."""

    def prepare(self, shift: Tensor) -> None:  # noqa: B027
        """Get ready for a solve that starts at this midpoint, whichever model guessed it."""

    @abc.abstractmethod
    def increments(self, shift: Tensor) -> Tensor:
        """Return (∂S³/∂p̄, −∂S³/∂q̄) at the midpoint (q̄, p̄) = (q, p) + ``shift``."""

    @abc.abstractmethod
    def covers(self, shift: Tensor) -> bool:
        """Say whether the neighbour list held every pair at this midpoint; renew it if not."""

    def precondition(self, residual: Tensor) -> Tensor | None:
        """Return an estimate of Newton's update for a residual, or ``None`` for free flight's."""
        return None

    def impulse(self) -> Tensor:
        """Return −∂S³/∂ε at the last :meth:`increments`, (b, 3, 3) in eV·fs."""
        raise NotImplementedError

    def closest(self) -> Tensor | None:
        """Return the shortest distance in Å by pair of ``info.numbers``, if it is at hand."""
        return None


class Model(abc.ABC):
    """A direct network, an S³ network, or both."""

    info: ModelInfo
    device: torch.device

    @abc.abstractmethod
    def bind(self, systems: Systems) -> StepMap:
        """Prepare one step of these systems."""

    def needs_autograd(self, atoms: int) -> bool:
        """Say whether a step of this many atoms may; without it, every operation is cheaper."""
        return True
