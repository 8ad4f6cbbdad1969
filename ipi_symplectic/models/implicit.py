"""The step of any implicit model that runs in torch: bind it to the systems, guess, and solve."""

import abc
import dataclasses
import enum
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ipi_symplectic.models.in_torch import Systems, TorchModel, gather_systems
from ipi_symplectic.models.interface import SolvedStep
from ipi_symplectic.models.transfer import to_host
from ipi_symplectic.solver.equation import MidpointEquation
from ipi_symplectic.solver.midpoint import Solution, solve
from ipi_symplectic.step import REFERENCE_ENERGY, Status, StepRequest
from ipi_symplectic.units import FS

_MOST_NEIGHBOUR_LISTS = 4


class Coverage(enum.Enum):
    """What the gauges of a step say of its neighbour lists."""

    #: They held every pair, from the guess to the solution.
    COMPLETE = enum.auto()
    #: They were right for the guess; :meth:`StepMap.covers` must be asked about the solution.
    DOUBTFUL = enum.auto()
    #: They lacked pairs from the start. They are mended now, and the step must begin again.
    MENDED = enum.auto()


class StepMap(abc.ABC):
    """A model bound to the systems of one step.

    A *phase* tensor is float64, (b, 2, n, 3): a change of position in Å, then a change of momentum
    in √(eV·u). Inside a solve, :meth:`increments` and :meth:`precondition` stay on the device.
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

    def gauges(self, shift: Tensor) -> list[Tensor]:
        """Return numbers that go to the host with the result, so that no check has to wait."""
        return []

    def review(self, gauges: list[np.ndarray]) -> Coverage:
        """Judge the neighbour lists by those numbers."""
        return Coverage.DOUBTFUL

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
        with self.stepping(requests):
            return _Step(self, requests, closest).take()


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


class _Step:
    """One step of a batch. As a rule it makes one copy to the device and one from it."""

    def __init__(
        self, model: ImplicitModel, requests: Sequence[StepRequest], closest: bool
    ) -> None:
        self._requests, self._settings, self._closest = requests, requests[0].settings, closest
        systems = gather_systems(requests, model.device)
        self._map = model.bind(systems)
        self._equation = midpoint_equation(self._map, systems, model.info.timestep)

    def take(self) -> list[SolvedStep]:
        coverage = Coverage.MENDED
        while coverage is Coverage.MENDED:  # Lists that were mended are complete, so this ends.
            self._guess = self._map.guess()
            self._map.prepare(0.5 * self._guess)
            solution = solve(self._equation, self._guess, self._settings, self._map.restart())
            steps, gauges = self._fetch(solution)
            coverage = self._map.review(gauges)
        # A step with a fixed count is not exact anyway, and another solve would exceed the count.
        if coverage is Coverage.DOUBTFUL and self._settings.iterations is None:
            steps = self._with_all_pairs(solution, steps)
        if not self._closest and any(step.status for step in steps):
            closest = self._map.closest()
            distances = None if closest is None else to_host([closest])[0]
            steps = [dataclasses.replace(step, closest=distances) for step in steps]
        return steps

    def _with_all_pairs(self, solution: Solution, steps: list[SolvedStep]) -> list[SolvedStep]:
        """Solve again in the rare case that the midpoint outran its neighbour list."""
        for _ in range(_MOST_NEIGHBOUR_LISTS):
            if self._map.covers(_midpoint(solution)) or all(step.status for step in steps):
                return steps
            again = solve(self._equation, solution.change, self._settings)
            evaluations = solution.evaluations + again.evaluations
            solution = dataclasses.replace(again, evaluations=evaluations)
            steps, _ = self._fetch(solution)
        return [dataclasses.replace(s, status=max(s.status, Status.NOT_CONVERGED)) for s in steps]

    def _fetch(self, solution: Solution) -> tuple[list[SolvedStep], list[np.ndarray]]:
        """Bring the steps and the map's gauges to the host together."""
        nothing = solution.residual[:0]
        wanted = any(request.impulse for request in self._requests)
        closest = self._map.closest() if self._closest else None
        changes, guesses, statuses, evaluations, residuals, impulses, distances, *gauges = to_host(
            [
                *(solution.change, self._guess),
                *(solution.status, solution.evaluations, solution.residual),
                self._map.impulse() if wanted else nothing,
                nothing if closest is None else closest,
                *self._map.gauges(_midpoint(solution)),
            ]
        )
        steps = [
            SolvedStep(
                change=changes[k],
                guess=guesses[k],
                status=Status(int(statuses[k])),
                evaluations=int(evaluations[k]),
                residual=float(residuals[k]),
                impulse=impulses[k] if request.impulse else None,
                closest=None if closest is None else distances,
            )
            for k, request in enumerate(self._requests)
        ]
        return steps, gauges


def _midpoint(solution: Solution) -> Tensor:
    return 0.5 * solution.change.nan_to_num(0.0, 0.0, 0.0)
