"""What all models that step in torch share: their systems on a device, and torch's modes.

An implicit one is bound to the systems of a step, makes a guess, and solves.
"""

import abc
import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.arithmetic import exact_arithmetic
from ipi_symplectic.models.cells import completed
from ipi_symplectic.models.interface import MOST_THREADS, Model, SolvedStep
from ipi_symplectic.solver.equation import MidpointEquation
from ipi_symplectic.solver.midpoint import Solution, solve
from ipi_symplectic.step import REFERENCE_ENERGY, SolverSettings, Status, StepRequest
from ipi_symplectic.units import FS

_MOST_NEIGHBOUR_LISTS = 4


@dataclass(frozen=True, eq=False)
class Systems:
    """A batch of b systems of n atoms each, at the start of a step.

    The arrays stay on the host for neighbour lists. The tensors are float64 on the model's device.

    :param numbers: (b, n).
    :param cells: lattice vectors in rows, (b, 3, 3) in Å; a row of zeros is an open direction.
    :param boxes: ``cells`` with unit vectors in the open directions.
    :param masses: (b, n, 1) in u.
    :param positions: (b, n, 3) in Å, possibly many cells away from the origin.
    :param momenta: (b, n, 3) in √(eV·u).
    :param free: (b, n, 3), 1 for a free coordinate and 0 for a fixed one; ``None`` if all are free.
        The solver holds the fixed ones still; a model may use this to guess better.
    """

    numbers: np.ndarray
    cells: np.ndarray
    boxes: Tensor
    masses: Tensor
    positions: Tensor
    momenta: Tensor
    free: Tensor | None = None


def gather_systems(requests: Sequence[StepRequest], device: torch.device) -> Systems:
    """Put requests of one size on a device. Fixed coordinates have no momentum."""

    def stacked(name: str) -> np.ndarray:
        return np.array([getattr(request, name) for request in requests], dtype=np.float64)

    cells, positions, momenta = stacked("cell"), stacked("positions"), stacked("momenta")
    masses, free = stacked("masses")[:, :, None], []
    if any(r.free is not None for r in requests):
        rows = [np.ones(momenta.shape[1:]) if r.free is None else r.free for r in requests]
        free = [np.array(rows, dtype=np.float64)]
        momenta *= free[0]
    numbers = np.array([request.numbers for request in requests])
    arrays = [completed(cells), masses, positions, momenta, *free]
    return Systems(numbers, cells, *(torch.as_tensor(array, device=device) for array in arrays))


def without_net_force(change: Tensor, systems: Systems, time: float) -> Tensor:
    """Make the centre of mass fly freely to float64's precision; ``change`` is (b, 2, n, 3).

    :param time: that the change takes, as in Δq = time·p/m.
    """
    if systems.free is not None:
        return change
    masses, total = systems.masses, systems.masses.sum(1, keepdim=True)
    excess_move = (masses * change[:, 0] - time * systems.momenta).sum(1, keepdim=True) / total
    net_kick = masses * change[:, 1].sum(1, keepdim=True) / total
    return torch.stack([change[:, 0] - excess_move, change[:, 1] - net_kick], 1)


class TorchModel(Model):
    """A model whose networks run in torch."""

    backend = "torch"
    device: torch.device

    @contextlib.contextmanager
    def stepping(self) -> Iterator[None]:
        """Put torch into the modes in which steps are taken."""
        on_gpu = self.device.type == "cuda"
        with (
            torch.cuda.device(self.device) if on_gpu else contextlib.nullcontext(),
            exact_arithmetic(self.device),
            torch.inference_mode(False),  # The forces come from autograd, whatever the caller set.
            torch.no_grad(),
        ):
            yield

    def use_threads(self, threads: int) -> None:
        torch.set_num_threads(threads)

    def useful_threads(self, atoms: int) -> int:
        return MOST_THREADS if self.device.type == "cpu" else 1


class StepMap(abc.ABC):
    """A model bound to the systems of one step.

    A *phase* tensor is float64, (b, 2, n, 3): a change of position in Å, then a change of momentum
    in √(eV·u).
    """

    @abc.abstractmethod
    def guess(self) -> Tensor:
        """Return the direct model's (Δq, Δp), or free flight without one."""

    def restart(self) -> Tensor | None:
        """Return a rougher but safer guess, for a solve that gets lost, if there is one."""
        return None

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


class ImplicitModel(TorchModel):
    """A model whose networks and solver run in torch."""

    @abc.abstractmethod
    def bind(self, systems: Systems) -> StepMap:
        """Prepare one step of these systems."""

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        with self.stepping():
            systems = gather_systems(requests, self.device)
            step_map = self.bind(systems)
            equation = midpoint_equation(step_map, systems, self.info.timestep)
            guess = step_map.guess()
            solution = _solve_with_all_pairs(step_map, equation, guess, requests[0].settings)
            wanted = any(request.impulse for request in requests)
            impulses = _array(step_map.impulse()) if wanted else None
            distances = step_map.closest() if closest or solution.status.any() else None
        changes, guesses = _array(solution.change), _array(guess)
        return [
            SolvedStep(
                change=changes[k],
                guess=guesses[k],
                status=Status(int(solution.status[k])),
                evaluations=int(solution.evaluations[k]),
                residual=float(solution.residual[k]),
                impulse=impulses[k] if impulses is not None and request.impulse else None,
                closest=None if distances is None else _array(distances),
            )
            for k, request in enumerate(requests)
        ]


def midpoint_equation(step_map: StepMap, systems: Systems, timestep: float) -> MidpointEquation:
    """Return the equation of a step of ``timestep`` fs."""
    return MidpointEquation(
        increments=step_map.increments,
        masses=systems.masses,
        timestep=timestep * FS,
        energy=REFERENCE_ENERGY,
        precondition=step_map.precondition,
        free=systems.free,
    )


def _solve_with_all_pairs(
    step_map: StepMap, equation: MidpointEquation, guess: Tensor, settings: SolverSettings
) -> Solution:
    """Solve, and solve again in the rare case that the midpoint outran its neighbour list."""
    step_map.prepare(0.5 * guess)
    solution = solve(equation, guess, settings, step_map.restart())
    # A step with a fixed count is not exact anyway, and another solve would exceed the count.
    if settings.iterations is not None:
        return solution
    for _ in range(_MOST_NEIGHBOUR_LISTS):
        midpoint = 0.5 * solution.change.nan_to_num(0.0, 0.0, 0.0)
        if step_map.covers(midpoint) or solution.status.all():
            return solution
        again = solve(equation, solution.change, settings)
        solution = dataclasses.replace(again, evaluations=solution.evaluations + again.evaluations)
    return dataclasses.replace(solution, status=solution.status.clamp(min=Status.NOT_CONVERGED))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.double().cpu().numpy()
