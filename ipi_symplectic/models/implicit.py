"""The step of any model that runs in torch: bind it to the systems, guess, and solve."""

import abc
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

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


class TorchModel(Model):
    """A model whose networks and solver run in torch."""

    backend = "torch"
    device: torch.device

    @abc.abstractmethod
    def bind(self, systems: Systems) -> StepMap:
        """Prepare one step of these systems."""

    def needs_autograd(self, atoms: int) -> bool:
        """Say whether a step of this many atoms may; without it, every operation is cheaper."""
        return True

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        atoms = len(requests) * len(requests[0].numbers)
        with torch.inference_mode(not self.needs_autograd(atoms)), torch.no_grad():
            return self._advance(requests, closest)

    def use_threads(self, threads: int) -> None:
        torch.set_num_threads(threads)

    def useful_threads(self, atoms: int) -> int:
        return MOST_THREADS if self.device.type == "cpu" else 1

    def _advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        systems = gather_systems(requests, self.device)
        step_map = self.bind(systems)
        equation = midpoint_equation(step_map, systems, self.info.timestep)
        guess = step_map.guess()
        solution = _solve_with_all_pairs(step_map, equation, guess, requests[0].settings)
        changes, guesses = torch.stack([solution.change, guess]).cpu().numpy()
        outcomes = [solution.status, solution.evaluations, solution.residual]
        statuses, evaluations, residuals = torch.stack([x.double() for x in outcomes]).tolist()
        wanted = any(request.impulse for request in requests)
        impulses = step_map.impulse().cpu().numpy() if wanted else np.empty(0)
        distances = step_map.closest() if closest or any(statuses) else None
        return [
            SolvedStep(
                change=changes[k],
                guess=guesses[k],
                status=Status(int(statuses[k])),
                evaluations=int(evaluations[k]),
                residual=residuals[k],
                impulse=impulses[k] if request.impulse else None,
                closest=None if distances is None else distances.cpu().numpy(),
            )
            for k, request in enumerate(requests)
        ]


def gather_systems(requests: Sequence[StepRequest], device: torch.device) -> Systems:
    """Put requests of one size on a device. Fixed coordinates have no momentum."""

    def tensor(arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.array(arrays, dtype=np.float64)).to(device)

    momenta, free = tensor([r.momenta for r in requests]), None
    if any(r.free is not None for r in requests):
        free = tensor([np.ones_like(r.momenta) if r.free is None else r.free for r in requests])
    return Systems(
        numbers=np.array([r.numbers for r in requests]),
        cells=np.array([r.cell for r in requests], dtype=np.float64),
        masses=tensor([r.masses for r in requests])[:, :, None],
        positions=tensor([r.positions for r in requests]),
        momenta=momenta if free is None else momenta * free,
        free=free,
    )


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
    solution = solve(equation, guess, settings)
    if settings.iterations is not None:
        # Such a step is not exact anyway, and another solve would exceed the count.
        return solution
    for _ in range(_MOST_NEIGHBOUR_LISTS):
        solved = solution.status == Status.SOLVED
        if step_map.covers(0.5 * solution.change.nan_to_num(0.0, 0.0, 0.0)) or not solved.any():
            return solution
        again = solve(equation, solution.change, settings)
        solution = dataclasses.replace(again, evaluations=solution.evaluations + again.evaluations)
    return dataclasses.replace(solution, status=solution.status.clamp(min=Status.NOT_CONVERGED))
