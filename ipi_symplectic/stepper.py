"""A model and the solver together: from the state of a system to its change over one step."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np
import torch

from ipi_symplectic.errors import SolverError
from ipi_symplectic.models import validity
from ipi_symplectic.models.interface import Model, StepMap, Systems
from ipi_symplectic.solver.midpoint import MidpointEquation, Solution, solve
from ipi_symplectic.step import SolverSettings, Status, StepRequest, StepResult
from ipi_symplectic.units import FS, KB

#: Residuals are in units of the thermal momentum at 300 K, whatever the system's temperature.
REFERENCE_ENERGY = KB * 300.0
#: The training range is checked in one step of this many.
_RANGE_STRIDE = 11
_MOST_NEIGHBOUR_LISTS = 4


class Stepper:
    """Takes long steps with a model from :func:`load_model`.

    A result depends on its request alone, so any stepper of the same model can take any step.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._batches = 0
        self._warned: set[str] = set()

    def step(self, request: StepRequest) -> StepResult:
        """Take one step.

        :raises ModelError: if the model was not made for this time step, element or mass.
        :raises SolverError: if the solve fails.
        """
        (result,) = self.step_batch([request])
        if result.failure is not None:
            raise SolverError(result.failure)
        return result

    def step_batch(self, requests: Sequence[StepRequest]) -> list[StepResult]:
        """Step several systems; those of one size and settings are evaluated together.

        A solve that fails raises nothing here: look at each result's ``status``.
        """
        groups: dict[Hashable, list[int]] = {}
        for k, request in enumerate(requests):
            validity.require_well_formed(request)
            validity.require_suitable(self.model.info, request)
            groups.setdefault((len(request.numbers), request.settings), []).append(k)
        results: dict[int, StepResult] = {}
        for members in groups.values():
            atoms = len(members) * len(requests[members[0]].numbers)
            with torch.inference_mode(not self.model.needs_autograd(atoms)), torch.no_grad():
                solved = self._step_together([requests[k] for k in members])
            results.update(zip(members, solved, strict=True))
        self._batches += 1
        return [results[k] for k in range(len(requests))]

    def _step_together(self, requests: list[StepRequest]) -> list[StepResult]:
        systems = gather_systems(requests, self.model.device)
        step_map = self.model.bind(systems)
        equation = midpoint_equation(step_map, systems, self.model.info.timestep)
        solution = _solve_with_all_pairs(step_map, equation, requests[0].settings)
        changes = solution.change.cpu().numpy()
        outcomes = [solution.status, solution.evaluations, solution.residual]
        statuses, evaluations, residuals = torch.stack([x.double() for x in outcomes]).tolist()
        wanted = any(request.impulse for request in requests)
        impulses = step_map.impulse().cpu().numpy() if wanted else np.empty(0)
        check_range = self._batches % _RANGE_STRIDE == 0 or any(statuses)
        closest = step_map.closest() if check_range else None
        distances = None if closest is None else closest.cpu().numpy()
        return [
            StepResult(
                dq=changes[k, 0],
                dp=changes[k, 1],
                status=Status(int(statuses[k])),
                evaluations=int(evaluations[k]),
                residual=residuals[k],
                impulse=impulses[k] if request.impulse else None,
                warnings=self._new_warnings(request, distances) if check_range else (),
            )
            for k, request in enumerate(requests)
        ]

    def _new_warnings(self, request: StepRequest, distances: np.ndarray | None) -> tuple[str, ...]:
        found = validity.range_warnings(self.model.info, request, distances)
        new = tuple(text for kind, text in found.items() if kind not in self._warned)
        self._warned.update(found)
        return new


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
    step_map: StepMap, equation: MidpointEquation, settings: SolverSettings
) -> Solution:
    """Solve, and solve again in the rare case that the midpoint outran its neighbour list."""
    guess = step_map.guess()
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
