"""The proof of a model at one hot state: runs at constant energy, judged by the true potential."""

import dataclasses
import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from ipi_symplectic.analysis.statistics import Estimate, drift
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning import exploring
from ipi_symplectic.learning.comparison import Comparison, compare
from ipi_symplectic.learning.labelling import Label
from ipi_symplectic.learning.scout import Scout
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import StepRequest
from ipi_symplectic.training.stepping import Score, score
from ipi_symplectic.units import KB

_RUNS = 2
#: A drift d comes with a random walk of the energy, which leaves an error of √(2·kT·d/(N·t)) on
#: it. So N·t = 16·kT/limit tells half the limit from the limit by two errors. The runs go on in
#: this many legs until the answer is clear, but for no more atoms times steps than the last number.
_ATOM_TIME, _MOST_LEGS, _MOST_ATOM_STEPS = 16.0, 8, 5e6
_FEWEST_LEG_STEPS, _MOST_LEG_STEPS = 100, 6000
_EQUILIBRATION_STEPS = 150
#: In each leg of a run: the true energies, and the parts that are kept for comparison.
_SAMPLES, _PARTS = 16, 4
#: The steps of a reference trajectory, and the single steps that are labelled.
_PART_STEPS, _FRESH_STATES = 24, 16
#: Under a time limit, the runs take this share of the time that is left.
_TIME_SHARE = 0.5

Leg = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Proof:
    """What was measured at one state.

    :param drift: and its ``limit`` are in meV/atom/ps.
    :param energies: for each run, times in ps and the true energy in meV/atom, (2, samples).
    :param broken: whether a run ended with a failed solve, or with its temperature running away.
    :param labels: the fresh reference trajectories, from which a later round can learn.
    :param reached: the last states of the runs that broke, or else of all.
    """

    start: Start
    drift: Estimate
    limit: float
    energies: list[np.ndarray]
    broken: bool
    evaluations: float
    scores: list[Score]
    comparisons: list[Comparison]
    labels: list[Trajectory]
    reached: list[Start] = dataclasses.field(default_factory=list)

    @property
    def picoseconds(self) -> float:
        """The length of all runs together."""
        return sum(float(np.ptp(run[0])) for run in self.energies)


@dataclass(frozen=True, eq=False)
class Prover:
    """Proves one model. ``name`` tells its results in the journal from those of others.

    :param schedule: of one long step of the reference.
    :param share: of the calls and of the time that are left, which this proof may take.
    """

    name: str
    model: ModelFile
    schedule: Schedule
    scout: Scout
    share: float

    @property
    def _timestep(self) -> float:
        return self.model.info.timestep

    def prove(self, start: Start, step_seconds: float) -> Proof:
        """Run until the drift is clearly below or above its limit, and then label fresh states."""
        journal, budget = self.scout.journal, self.scout.labeller.budget
        limit = self.scout.options.drift_limit(start.temperature)
        size = journal.value(f"{self.name} size", lambda: self._size(start, limit, step_seconds))
        most_legs, steps, samples, calls = size
        reserve = (1 - _TIME_SHARE * self.share) * budget.seconds
        legs: list[Leg] = []
        energies, curves = np.empty((_RUNS, 0)), []
        estimate = Estimate(math.nan, math.nan)
        for name in (f"{self.name}-leg{number}" for number in range(most_legs)):
            if legs and budget.seconds < reserve and not journal.has(name):
                break
            legs += self._next_legs(name, start, legs[-_RUNS:], steps, samples)
            if any(leg["broken"] for leg in legs):
                break
            found = journal.value(name, functools.partial(self._energies, start, legs[-_RUNS:]))
            energies = np.hstack([energies, found])
            times = np.arange(energies.shape[1]) * (steps // samples) * self._timestep / 1000
            curves = [np.stack([times, own - own[:samples].mean()]) for own in energies]
            estimate = _pooled([drift(*curve) for curve in curves])
            if not abs(abs(estimate.value) - limit) < 2 * estimate.error:
                break
        broken = any(leg["broken"] for leg in legs)
        counts = np.concatenate([leg["evaluations"] for leg in legs])
        evaluations = float(counts.mean()) if len(counts) else math.nan
        rest = self._against_references(start, legs, calls)
        reached = [
            Start(exploring.placed(start.atoms, q), start.temperature) for q, _ in _ends(legs)
        ]
        return Proof(start, estimate, limit, curves, broken, evaluations, *rest, reached)

    def _next_legs(
        self, name: str, start: Start, last: list[Leg], steps: int, samples: int
    ) -> list[Leg]:
        """Take each run one leg further."""
        with tqdm(desc="proving", total=steps * _RUNS, leave=False, disable=None) as bar:

            def go_on(run: int) -> Leg:
                before = last[run] if last else None
                compute = functools.partial(self._leg, start, run, before, (steps, samples), bar)
                return self.scout.journal.arrays(f"{name}-{run}", compute)

            return exploring.in_threads(go_on, range(_RUNS), self.scout.threads)

    def _size(self, start: Start, limit: float, step_seconds: float) -> tuple[int, int, int, int]:
        """Return the most legs, the steps and samples in each, and the calls for references."""
        budget = self.scout.labeller.budget
        atom_steps = _ATOM_TIME * 1e6 * KB * start.temperature / limit / self._timestep
        steps = min(atom_steps, _MOST_ATOM_STEPS) / len(start.atoms) / _RUNS
        affordable = _TIME_SHARE * self.share * budget.seconds / step_seconds
        steps = min(
            steps, affordable * min(self.scout.threads, _RUNS) / _RUNS - _EQUILIBRATION_STEPS
        )
        calls = self.scout.labeller.remaining(self.share)
        legs = int(
            np.clip(min(steps / _FEWEST_LEG_STEPS, calls / 3 / _RUNS / _SAMPLES), 1, _MOST_LEGS)
        )
        samples = int(np.clip(calls / 3 / _RUNS, _SAMPLES / 2, _SAMPLES))
        each = np.clip(steps / legs, _FEWEST_LEG_STEPS, _MOST_LEG_STEPS)
        return legs, samples * math.ceil(each / samples), samples, calls - legs * _RUNS * samples

    def _leg(
        self,
        start: Start,
        run: int,
        before: Leg | None,
        size: tuple[int, int],
        bar: tqdm,
    ) -> dict[str, Any]:
        """Return a leg's ``samples``, ``parts`` and ``end``, as frames of (2, n, 3)."""
        stepper, kelvin, (steps, samples) = self.scout.stepper(self.model), start.temperature, size
        rng = np.random.default_rng([run, *self.name.encode()])
        state = exploring.thermal_state(
            self.scout.survey.shuffled(start.atoms, rng), kelvin, self._timestep, rng
        )
        recent, settled = [state], True
        if before is None:
            warming = itertools.islice(
                exploring.steps(stepper, state, kelvin, rng), _EQUILIBRATION_STEPS
            )
            recent += [visited for visited, _ in warming]
            state, settled = recent[-1], len(recent) > _EQUILIBRATION_STEPS
        else:
            state = dataclasses.replace(state, positions=before["end"][0], momenta=before["end"][1])
        kept: dict[str, list[Any]] = {"samples": [], "parts": [], "evaluations": []}
        visits = itertools.islice(
            exploring.steps(stepper, state, kelvin, None), settled * (steps + 1)
        )
        for k, (state, result) in enumerate(visits):
            self.scout.labeller.budget.check()
            recent = [*recent[-2:], state]
            kept["evaluations"].append(result.evaluations)
            if k < steps and k % (steps // samples) == 0:
                kept["samples"].append(_frame(state))
            if k % (steps // _PARTS) <= _PART_STEPS and k // (steps // _PARTS) < _PARTS:
                kept["parts"].append(_frame(state))
            bar.update(k < steps)
        broken = len(kept["evaluations"]) <= steps
        return kept | {"end": _frame(recent[-3:][0] if broken else state), "broken": broken}

    def _energies(self, start: Start, legs: list[Leg]) -> list[list[float]]:
        frames, masses = np.array([own["samples"] for own in legs]), start.atoms.get_masses()
        structures = [exploring.placed(start.atoms, frame[0]) for own in frames for frame in own]
        potential = np.reshape(self.scout.labeller.energies(structures), frames.shape[:2])
        kinetic = (frames[:, :, 1] ** 2 / masses[:, None]).sum(axis=(2, 3)) / 2
        return (1000 * (potential + kinetic) / len(masses)).tolist()

    def _against_references(
        self, start: Start, legs: list[Leg], calls: int
    ) -> tuple[list[Score], list[Comparison], list[Trajectory]]:
        substeps, kelvin = self.schedule.production_steps, start.temperature
        frames = [frame for own in legs for frame in own["samples"]]
        count = int(np.clip(calls / 2 / (substeps + 1), 2, _FRESH_STATES))
        chosen = [
            frames[k]
            for k in np.unique(np.linspace(0, len(frames) - 1, count).astype(int))
            if frames
        ]
        labels = [
            Label(exploring.placed(start.atoms, q), kelvin, self.schedule, p) for q, p in chosen
        ]
        length = int(np.clip((calls / 2 / _RUNS - 1) // substeps, 2, _PART_STEPS))
        longer = dataclasses.replace(self.schedule, production_steps=length * substeps)
        labels += [
            Label(exploring.placed(start.atoms, q), kelvin, longer, p) for q, p in _ends(legs)
        ]
        found = self.scout.labeller.label("tests", self.name, labels)
        stepper, sound = self.scout.stepper(self.model), list(filter(None, found))
        scores = [score(stepper, trajectory) for trajectory in sound]
        references = [_thinned(t, substeps) for t in found[len(chosen) :] if t]
        if not references or any(own["broken"] for own in legs):
            return scores, [], sound
        windows = np.concatenate([own["parts"] for own in legs])
        parts = [
            dataclasses.replace(references[0], positions=part[:, 0], momenta=part[:, 1])
            for part in windows.reshape(-1, _PART_STEPS + 1, *windows.shape[1:])[:, : length + 1]
        ]
        return scores, compare(parts[:: max(1, len(parts) // 16)], references), sound


def _ends(legs: list[Leg]) -> list[np.ndarray]:
    return [leg["end"] for leg in [leg for leg in legs if leg["broken"]] or legs[-_RUNS:]]


def _pooled(estimates: list[Estimate]) -> Estimate:
    error = math.hypot(*(estimate.error for estimate in estimates)) / len(estimates)
    return Estimate(float(np.mean([estimate.value for estimate in estimates])), error)


def _frame(state: StepRequest) -> np.ndarray:
    return np.stack([state.positions, state.momenta])


def _thinned(trajectory: Trajectory, stride: int) -> Trajectory:
    frames = {name: getattr(trajectory, name)[::stride] for name in ("positions", "momenta")}
    return dataclasses.replace(trajectory, interval=trajectory.interval * stride, **frames)
