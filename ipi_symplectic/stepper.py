"""A model and the solver together: from the state of a system to its change over one step."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from ipi_symplectic.errors import SolverError
from ipi_symplectic.models import validity
from ipi_symplectic.models.interface import Model, ModelInfo, SolvedStep
from ipi_symplectic.monitor import ranges
from ipi_symplectic.step import Baseline, SolverSettings, Status, StepRequest, StepResult

#: The most systems that are remembered as suitable for the model.
_REMEMBERED = 64
_DEFAULT_SETTINGS = SolverSettings()


class Stepper:
    """Takes long steps with a model from :func:`load_model`.

    A result depends on its request alone, so any stepper of the same model can take any step.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self._baseline = _baseline(model.info)
        self._batches = 0
        self._suitable: list[tuple[object, ...]] = []
        self._warned: set[str] = set()

    def step(self, request: StepRequest) -> StepResult:
        """Take one step, which spans ``request.repeat`` of the model's.

        :raises ModelError: if the model was not made for this time step, element or mass.
        :raises SolverError: if the step fails.
        """
        (result,) = self.step_batch([request])
        if result.failure is not None:
            raise SolverError(result.failure)
        return result

    def step_batch(self, requests: Sequence[StepRequest]) -> list[StepResult]:
        """Step several systems; those of one size and settings are evaluated together.

        A step that fails raises nothing here: look at each result's ``status``.
        """
        groups: dict[Hashable, list[int]] = {}
        for k, request in enumerate(requests):
            validity.require_well_formed(request)
            self._require_suitable(request)
            key = len(request.numbers), request.settings, request.repeat, request.beads
            groups.setdefault(key, []).append(k)
        if any(request.gaps for request in requests):  # A run sets the beat, whatever its audits.
            self._batches = 0
        check_range = self._batches % ranges.RANGE_STRIDE == 0
        results: dict[int, StepResult] = {}
        for members in groups.values():
            batch, model = [requests[k] for k in members], self.model
            advance = model.advance if batch[0].repeat == 1 else model.advance_repeatedly
            solved = advance(batch, check_range)
            for k, step in zip(members, solved, strict=True):
                results[k] = self._result(requests[k], step, check_range)
        self._batches += 1
        return [results[k] for k in range(len(requests))]

    def _require_suitable(self, request: StepRequest) -> None:
        """A run asks for the same atoms and options in every step, so they are checked once."""
        atoms = np.asarray(request.numbers).tobytes(), np.asarray(request.masses, float).tobytes()
        options = request.settings, request.impulse, request.reversible, request.repeat
        key = (*atoms, request.timestep, request.beads, *options)
        # A list compares the bytes, which is ten times faster than a set would hash them.
        if key not in self._suitable:
            validity.require_suitable(self.model.info, request)
            self._suitable = [key, *self._suitable[: _REMEMBERED - 1]]

    def _result(self, request: StepRequest, step: SolvedStep, check_range: bool) -> StepResult:
        outside, info, gaps = {}, self.model.info, step.measured_gaps(request)
        # An implicit step may be solved while its atoms overlap.
        if (
            request.gaps
            and step.status is Status.SOLVED
            and _has_collapsed(info, request, step.closest)
        ):
            atom = step.atom if gaps is None else int(gaps.argmax())
            step = replace(step, status=Status.UNTRUSTED, atom=atom)
        if check_range or step.status is not Status.SOLVED:
            outside = _outside(self.model.info, request, step.closest)
        if request.ring:
            outside |= ranges.beads_outside(
                info.name, request.ring, info.states.ring if info.states else None
            )
        found = outside
        if self.model.info.explicit and request.settings != _DEFAULT_SETTINGS:
            unused = (
                f"the solver's options have no effect, since {self.model.info.name} is explicit"
            )
            found = outside | {"settings": unused}
        new: tuple[str, ...] = ()
        if found:
            new = tuple(text for kind, text in found.items() if kind not in self._warned)
            self._warned.update(found)
        return StepResult(
            dq=step.change[0],
            dp=step.change[1],
            status=step.status,
            evaluations=step.evaluations,
            residual=step.residual,
            impulse=step.impulse,
            warnings=new,
            outside=outside,
            gap=step.measured_gap(request),
            baseline=self._baseline,
            atom=step.atom,
            strangeness=step.strangeness,
            gaps=gaps,
            beads=request.beads,
        )


def _has_collapsed(info: ModelInfo, request: StepRequest, closest: np.ndarray | None) -> bool:
    if info.states is None or closest is None:
        return False
    return ranges.has_collapsed(info.numbers, closest, info.states.closest, request.beads)


def _outside(info: ModelInfo, request: StepRequest, closest: np.ndarray | None) -> dict[str, str]:
    if info.states is None:
        return {}
    found = ranges.temperature_outside(info.name, request, trained=info.states.temperature)
    found |= ranges.volume_outside(info.name, request, trained=info.states.volume)
    if closest is not None:
        found |= ranges.pairs_outside(
            info.name,
            info.numbers,
            closest,
            trained=info.states.closest,
            cutoff=info.cutoff,
            beads=request.beads,
        )
    return found


def _baseline(info: ModelInfo) -> Baseline:
    hottest = info.states.temperature[1] if info.states else 0.0
    volumes = (info.states and info.states.volume) or (0.0, 0.0)
    return Baseline(info.held_out.dp, info.held_out.guess, hottest, *volumes)
