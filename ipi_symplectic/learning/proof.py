"""Prove: fresh states of the whole range, and hot runs that the true potential judges."""

import dataclasses
import functools
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.analysis.statistics import Estimate, drift
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.campaign import Campaign
from ipi_symplectic.learning.comparison import Comparison, compare
from ipi_symplectic.learning.exploring import explore
from ipi_symplectic.learning.labelling import Label, is_sound
from ipi_symplectic.learning.planning import Plan
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import StepRequest
from ipi_symplectic.training.stepping import Score, rms_error, score
from ipi_symplectic.units import KB

_RUNS = 2
#: A drift d comes with a random walk of the energy, which leaves an error of √(2·kT·d/(N·t)) on
#: it. So N·t = 16·kT/limit tells half the limit from the limit by two errors.
_ATOM_TIME = 16.0
#: This many atoms times steps take a minute or two.
_MOST_ATOM_STEPS = 5e6
#: The runs go on in segments, and end after the first that gives a clear answer.
_MOST_SEGMENTS = 8
_FEWEST_SEGMENT_STEPS = 100
_MOST_SEGMENT_STEPS = 6000
_EQUILIBRATION_STEPS = 150
#: The true energies in each segment of a run.
_SAMPLES = 16
#: The parts of each segment that are compared with reference trajectories.
_PARTS = 4
_PART_STEPS = 24
#: The single steps that are labelled, over the whole range and again in each trial.
_FRESH_STATES = 16
_MOST_FRESH_RUNS = 8
_TIMED_STEPS = 50
#: Under a time limit, the runs take this share of the time that is left.
_TIME_SHARE = 0.5

_Segment = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Trial:
    """What the runs at constant energy from one hot state have shown.

    :param drift: and its ``limit`` are in meV/atom/ps.
    :param energies: for each run, times in ps and the true energy in meV/atom, (2, samples).
    :param broken: whether a run ended with a failed step, or with its temperature running away.
    :param cost: of a step, in words.
    :param labels: the fresh reference trajectories, from which a later round can learn.
    :param reached: the last states of the runs that broke, or else of all.
    """

    start: Start
    drift: Estimate
    limit: float
    energies: list[np.ndarray]
    broken: bool
    cost: str
    scores: list[Score]
    comparisons: list[Comparison]
    labels: list[Trajectory]
    reached: list[Start]


@dataclass(frozen=True, eq=False)
class Proof:
    """All that was measured of one model.

    :param scores: on fresh states at all temperatures.
    :param step_seconds: of one of its steps, and ``call_seconds`` of the potential on those atoms.
    :param small_step: of the labels, in fs.
    """

    scores: list[Score]
    trials: list[Trial]
    step_seconds: float
    call_seconds: float
    small_step: float

    @property
    def groups(self) -> list[list[Score]]:
        """The scores over the whole range, and those of each trial."""
        return [group for group in (self.scores, *(t.scores for t in self.trials)) if group]

    @property
    def error(self) -> float:
        """The Δp error of the worst group."""
        return max(map(rms_error, self.groups))


def prove(campaign: Campaign, name: str, model: ModelFile, plan: Plan) -> Proof:
    """Measure a model. ``name`` tells its results in the journal from those of others."""
    step, hottest = campaign.long_step(plan.substeps), campaign.survey.hottest
    seconds, call = campaign.journal.value(f"{name} seconds", lambda: _timing(campaign, model))
    scores, trials = _fresh_scores(campaign, name, model, step), []
    for k, start in enumerate(hottest):
        runs = _Runs(campaign, f"{name}-{k}", model, step, start, share=1 / (len(hottest) - k))
        trials.append(runs.trial(seconds * len(start.atoms) / len(hottest[0].atoms)))
    return Proof(scores, trials, seconds, call, campaign.survey.small_step)


def _timing(campaign: Campaign, model: ModelFile) -> tuple[float, float]:
    """Time a step and a call of the potential on one structure, and under the same load."""
    start, stepper = campaign.survey.hottest[0], campaign.stepper(model)
    ((_, call),) = campaign.labeller.periods([start.atoms])
    run = Rollout.thermal(stepper, start.atoms, start.temperature, campaign.rng("timing"))
    times = [time.perf_counter() for _ in run.steps(_TIMED_STEPS)]
    return float(np.diff(times).mean()) if len(times) > 1 else call, call


def _fresh_scores(campaign: Campaign, name: str, model: ModelFile, step: Schedule) -> list[Score]:
    survey, labeller, rng = campaign.survey, campaign.labeller, campaign.rng(name)
    affordable = labeller.remaining(1 / 6) // (step.total + 1)
    count = campaign.journal.value(f"{name} count", lambda: max(2, min(affordable, _FRESH_STATES)))
    order = rng.permutation(max(len(survey.starts), _MOST_FRESH_RUNS)) % len(survey.starts)
    chosen = [survey.starts[k] for k in order[:_MOST_FRESH_RUNS]]
    starts = [Start(survey.variant(s, k, rng), s.temperature) for k, s in enumerate(chosen)]
    found = labeller.label("tests", name, explore(campaign, name, model, starts, count, step))
    stepper = campaign.stepper(model)
    return [score(stepper, trajectory) for trajectory in found if trajectory]


@dataclass(frozen=True, eq=False)
class _Runs:
    """The runs of one trial.

    :param step: one long step of the reference.
    :param share: of the calls and of the time that are left, which they may take.
    """

    campaign: Campaign
    name: str
    model: ModelFile
    step: Schedule
    start: Start
    share: float

    def trial(self, step_seconds: float) -> Trial:
        """Run until the drift is clearly below or above its limit, and then label fresh states."""
        journal, budget = self.campaign.journal, self.campaign.labeller.budget
        limit = self.campaign.options.drift_limit(self.start.temperature)
        size = journal.value(f"{self.name} size", lambda: self._size(limit, step_seconds))
        most_segments, steps, samples, calls = size
        interval = steps // samples * self.model.info.timestep / 1000
        reserve = (1 - _TIME_SHARE * self.share) * budget.seconds
        segments: list[_Segment] = []
        energies, curves = np.empty((_RUNS, 0)), []
        estimate = Estimate(math.nan, math.nan)
        for name in (f"{self.name}-leg{number}" for number in range(most_segments)):
            if segments and budget.seconds < reserve and not journal.has(name):
                break
            segments += self._next_segments(name, segments[-_RUNS:], steps, samples)
            if any(segment["broken"] for segment in segments):
                estimate = Estimate(math.nan, math.nan)
                break
            found = journal.value(name, functools.partial(self._energies, segments[-_RUNS:]))
            energies = np.hstack([energies, found])
            times = interval * np.arange(energies.shape[1])
            curves = [np.stack([times, own - own[:samples].mean()]) for own in energies]
            estimate = _pooled([drift(*curve) for curve in curves])
            if not abs(abs(estimate.value) - limit) < 2 * estimate.error:
                break
        broken = [segment for segment in segments if segment["broken"]]
        ends = [segment["end"] for segment in broken or segments[-_RUNS:]]
        counts = np.concatenate([segment["evaluations"] for segment in segments])
        cost = self.campaign.kind.cost_in_words(counts.mean() if len(counts) else math.nan)
        rest = self._against_references(segments, ends, calls)
        reached = [self.start.at(positions) for positions, _ in ends]
        return Trial(self.start, estimate, limit, curves, bool(broken), cost, *rest, reached)

    def _size(self, limit: float, step_seconds: float) -> tuple[int, int, int, int]:
        """Return the most segments, the steps and samples in each, and the calls for references."""
        campaign, start = self.campaign, self.start
        atom_steps = _ATOM_TIME * 1e6 * KB * start.temperature / limit / self.model.info.timestep
        wanted = min(atom_steps, _MOST_ATOM_STEPS) / len(start.atoms) / _RUNS
        seconds = _TIME_SHARE * self.share * campaign.labeller.budget.seconds
        affordable = seconds / step_seconds * min(campaign.threads, _RUNS) / _RUNS
        steps = min(wanted, affordable - _EQUILIBRATION_STEPS)
        calls = campaign.labeller.remaining(self.share)
        energies = calls / 3 / _RUNS
        count = min(steps / _FEWEST_SEGMENT_STEPS, energies / _SAMPLES)
        count = int(np.clip(count, 1, _MOST_SEGMENTS))
        samples = int(np.clip(energies, _SAMPLES / 2, _SAMPLES))
        each = np.clip(steps / count, _FEWEST_SEGMENT_STEPS, _MOST_SEGMENT_STEPS)
        return count, samples * math.ceil(each / samples), samples, calls - count * _RUNS * samples

    def _next_segments(
        self, name: str, last: list[_Segment], steps: int, samples: int
    ) -> list[_Segment]:
        with tqdm(desc="proving", total=steps * _RUNS, leave=False, disable=None) as bar:

            def go_on(k: int) -> _Segment:
                before = last[k] if last else None
                compute = functools.partial(self._segment, k, before, steps, samples, bar)
                return self.campaign.journal.arrays(f"{name}-{k}", compute)

            return self.campaign.in_threads(go_on, _RUNS)

    def _segment(
        self, number: int, before: _Segment | None, steps: int, samples: int, bar: tqdm
    ) -> dict[str, Any]:
        """Return a segment's ``samples``, ``parts`` and ``end``, as frames of (2, n, 3)."""
        campaign, rng = self.campaign, self.campaign.rng(self.name, number)
        atoms = campaign.survey.shuffled(self.start.atoms, rng)
        run = Rollout.thermal(campaign.stepper(self.model), atoms, self.start.temperature, rng)
        if before is None:
            recent = [run.state, *(state for state, _ in run.steps(_EQUILIBRATION_STEPS, rng))]
        else:
            positions, momenta = before["end"]
            run.state = dataclasses.replace(run.state, positions=positions, momenta=momenta)
            recent = [run.state]
        kept: dict[str, list[Any]] = {"samples": [], "parts": [], "evaluations": []}
        for k, (state, result) in enumerate(run.steps(steps)):
            campaign.labeller.budget.check()
            recent = [*recent[-2:], state]
            kept["evaluations"].append(result.evaluations)
            if k % (steps // samples) == 0:
                kept["samples"].append(_frame(state))
            if k % (steps // _PARTS) <= _PART_STEPS and k // (steps // _PARTS) < _PARTS:
                kept["parts"].append(_frame(state))
            bar.update()
        end = recent[-3:][0] if run.failure else run.state
        return kept | {"end": _frame(end), "broken": run.failure is not None}

    def _energies(self, segments: list[_Segment]) -> list[list[float]]:
        frames = np.array([segment["samples"] for segment in segments])
        structures = [self.start.at(positions).atoms for own in frames for positions, _ in own]
        potential = np.reshape(self.campaign.labeller.energies(structures), frames.shape[:2])
        masses = self.start.atoms.get_masses()
        kinetic = (frames[:, :, 1] ** 2 / masses[:, None]).sum(axis=(2, 3)) / 2
        return (1000 * (potential + kinetic) / len(masses)).tolist()

    def _against_references(
        self, segments: list[_Segment], ends: list[np.ndarray], calls: int
    ) -> tuple[list[Score], list[Comparison], list[Trajectory]]:
        """Spend half of the calls on single steps, and half on trajectories from the ends."""
        substeps, kelvin = self.step.production_steps, self.start.temperature
        frames = [frame for segment in segments for frame in segment["samples"]]
        count = min(int(np.clip(calls / 2 / (substeps + 1), 2, _FRESH_STATES)), len(frames))
        chosen = [frames[k] for k in np.linspace(0, len(frames) - 1, count).astype(int)]
        length = int(np.clip((calls / 2 / _RUNS - 1) // substeps, 2, _PART_STEPS))
        longer = dataclasses.replace(self.step, production_steps=length * substeps)
        labels = [Label(self.start.at(q).atoms, kelvin, self.step, p) for q, p in chosen]
        labels += [Label(self.start.at(q).atoms, kelvin, longer, p) for q, p in ends]
        found = self.campaign.labeller.label("tests", self.name, labels)
        stepper = self.campaign.stepper(self.model)
        scores = [score(stepper, trajectory) for trajectory in found if trajectory]
        sound = [trajectory for trajectory in found if trajectory and is_sound(trajectory, kelvin)]
        references = [_thinned(t, substeps) for t in found[count:] if t]
        if not references or any(segment["broken"] for segment in segments):
            return scores, [], sound
        windows = np.concatenate([segment["parts"] for segment in segments])
        parts = [
            dataclasses.replace(references[0], positions=part[:, 0], momenta=part[:, 1])
            for part in windows.reshape(-1, _PART_STEPS + 1, *windows.shape[1:])[:, : length + 1]
        ]
        return scores, compare(parts[:: max(1, len(parts) // 16)], references), sound


def _pooled(estimates: list[Estimate]) -> Estimate:
    error = math.hypot(*(estimate.error for estimate in estimates)) / len(estimates)
    return Estimate(float(np.mean([estimate.value for estimate in estimates])), error)


def _frame(state: StepRequest) -> np.ndarray:
    return np.stack([state.positions, state.momenta])


def _thinned(trajectory: Trajectory, stride: int) -> Trajectory:
    frames = {name: getattr(trajectory, name)[::stride] for name in ("positions", "momenta")}
    return dataclasses.replace(trajectory, interval=trajectory.interval * stride, **frames)
