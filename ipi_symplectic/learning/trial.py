"""The trial of a model at one hot state: runs at constant energy, judged by the true potential."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm import tqdm

from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.analysis.statistics import Estimate, drift, standard_error
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.bias import Bias, judge_bias
from ipi_symplectic.learning.campaign import FEWEST_ATOMS, Campaign
from ipi_symplectic.learning.comparison import Comparison, compare
from ipi_symplectic.learning.labelling import Label, is_sound
from ipi_symplectic.learning.novelty import Novelty, judge_novelty, lasting_gaps
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT
from ipi_symplectic.step import StepRequest
from ipi_symplectic.training.stepping import Score, score
from ipi_symplectic.units import KB

#: Each run keeps the energy that it drew, and a small system's drift depends much on that. So one
#: of fewer atoms than this runs in many copies, whose scatter also gives the error.
_SMALL_SYSTEM = 30
_COPIES = 8
_RUNS = 2
#: A drift d comes with a random walk of the energy, which leaves an error of √(2·kT·d/(N·t)) on
#: it. So N·t = 16·kT/limit tells half the limit from the limit by two errors.
_ATOM_TIME = 16.0
#: This many atoms times steps take a minute or two.
_MOST_ATOM_STEPS = 5e6
#: The runs go on in segments, and end after the first that gives a clear answer.
_MOST_SEGMENTS = 8
#: While the limit is within the error, this many more follow, each as long as all of those.
_EXTENSIONS = 2
_FEWEST_SEGMENT_STEPS = 100
_EQUILIBRATION_STEPS = 150
#: The true energies in each segment, of all runs together.
_SAMPLES = 32
#: The parts of each segment that are compared with reference trajectories.
_PARTS = 4
_PART_STEPS = 24
_REFERENCES = 2
#: The single steps that are labelled.
FRESH_STATES = 16
#: Under a time limit, the runs take this share of the time that is left.
_TIME_SHARE = 0.5

_Segment = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Trial:
    """What the runs from one hot state have shown.

    :param drift: and its ``limit`` are in meV/atom/ps.
    :param energies: for each run, times in ps and the true energy in meV/atom, (2, samples).
    :param broken: whether a run ended with a failed step, or with its temperature running away.
    :param cost: of a step, in words.
    :param labels: the fresh reference trajectories, from which a later round can learn.
    :param reached: the last states of the runs that broke, or novel states, or else the last.
    :param missing: what was not measured, since the potential failed.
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
    novelty: Novelty = Novelty()
    missing: tuple[str, ...] = ()
    bias: Bias = Bias()


@dataclass(eq=False)
class Runs:
    """The runs of one trial.

    :param step: one long step of the reference.
    :param basins: states of one structure and temperature, from which the runs start in turn.
    :param share: of the calls and of the time that are left, which they may take.
    """

    campaign: Campaign
    name: str
    model: ModelFile
    step: Schedule
    basins: list[Start]
    share: float

    def __post_init__(self) -> None:
        self._start = self.basins[0]
        self._limit = self.campaign.options.drift_limit(self._start.temperature)
        #: By segment, and then by run.
        self._segments: list[list[_Segment]] = []
        #: For each run, the steps at which it was sampled and its true energies in meV/atom.
        self._sampled, self._energies = np.empty(0, int), np.empty((0, 0))

    def trial(self, step_seconds: float, usual_gap: float) -> Trial:
        """Measure the drift, and then label fresh states of the runs."""
        journal = self.campaign.journal
        size = journal.value(f"{self.name} size", lambda: self._size(step_seconds))
        # The first format has two runs, and no extensions.
        planned, steps, samples, calls, runs, extensions = [*size, _RUNS, 0][:6]
        estimate = self._run([steps] * planned, [steps * planned] * extensions, samples, runs)
        every = [segment for own in self._segments for segment in own]
        broken = [segment for segment in every if segment["broken"]]
        ends = [segment["end"] for segment in broken or self._segments[-1]]
        counts = np.concatenate([segment["evaluations"] for segment in every])
        cost = self.campaign.kind.cost_in_words(counts.mean() if len(counts) else math.nan)
        novelty, novel = (Novelty(), []) if broken else self._novelty(usual_gap)
        scores, comparisons, labels, missing = self._against_references(every, ends, calls)
        if not broken and np.isnan(self._energies).mean() > 0.5:
            missing.append("drift")
        bias = Bias() if broken else self._bias(scores)
        return Trial(
            *(self._start, estimate, self._limit, self._curves(), bool(broken), cost),
            *(scores, comparisons, labels, [self._start.at(q) for q, _ in novel or ends]),
            *(novelty, tuple(missing), bias),
        )

    def _bias(self, scores: list[Score]) -> Bias:
        frames = np.concatenate([[s["samples"] for s in own] for own in self._segments], axis=1)
        stepper = self.campaign.stepper(self.model)
        return judge_bias(stepper, self._start, frames, self._energies, scores)

    def _size(self, step_seconds: float) -> tuple[int, ...]:
        """Return the segments, their steps and samples, the calls left, the runs and extensions."""
        campaign, start, atoms = self.campaign, self._start, len(self._start.atoms)
        calls = campaign.labeller.remaining(self.share)
        runs = _COPIES if atoms < _SMALL_SYSTEM and calls >= 3 * _SAMPLES else _RUNS
        femtoseconds = _ATOM_TIME * 1e6 * KB * start.temperature / self._limit / atoms
        wanted = femtoseconds / self.model.info.timestep
        wanted = min(wanted, _MOST_ATOM_STEPS / max(atoms, FEWEST_ATOMS)) / runs
        seconds = _TIME_SHARE * self.share * campaign.labeller.budget.seconds
        affordable = seconds / step_seconds * min(campaign.threads, runs) / runs
        steps = min(wanted, affordable - _EQUILIBRATION_STEPS)
        count = min(steps / _FEWEST_SEGMENT_STEPS, calls / 3 / _SAMPLES)
        count = int(np.clip(count, 1, _MOST_SEGMENTS))
        samples = int(np.clip(calls / 3, _SAMPLES / 2, _SAMPLES)) // runs
        each = samples * math.ceil(max(steps / count, _FEWEST_SEGMENT_STEPS) / samples)
        extensions = _EXTENSIONS if calls >= 3 * _EXTENSIONS * runs * samples else 0
        left = calls - (count + extensions) * runs * samples
        return count, each, samples, left, runs, extensions

    def _run(self, planned: list[int], extensions: list[int], samples: int, runs: int) -> Estimate:
        """Take segments of these lengths until the drift is clearly below or above its limit."""
        journal, budget = self.campaign.journal, self.campaign.labeller.budget
        reserve = (1 - _TIME_SHARE * self.share) * budget.seconds
        estimate, done, pace = Estimate(math.nan, math.nan), 0, 0.0
        self._energies = np.empty((runs, 0))
        for number, steps in enumerate(planned + extensions):
            name, before = f"{self.name}-leg{number}", budget.seconds
            margin = (2 if number < len(planned) else 1) * estimate.error
            if abs(abs(estimate.value) - self._limit) >= margin:
                break
            if number and before - pace * steps < reserve and not journal.has(name):
                break
            self._segments.append(self._next_segments(name, steps, samples, runs))
            if any(segment["broken"] for segment in self._segments[-1]):
                return Estimate(math.nan, math.nan)
            found = journal.value(name, self._true_energies)
            self._energies = np.hstack([self._energies, found])
            self._sampled = np.append(self._sampled, done + steps // samples * np.arange(samples))
            done, estimate = done + steps, _pooled(self._curves())
            pace = (before - budget.seconds) / steps if math.isfinite(before) else 0.0
        return estimate

    def _curves(self) -> list[np.ndarray]:
        """Return each run's times in ps and its energies, less those that the potential failed."""
        times = self._sampled * self.model.info.timestep / 1000
        curves = [np.stack([times, own])[:, np.isfinite(own)] for own in self._energies]
        return [curve - [[0], [curve[1, :8].mean()]] for curve in curves if curve.shape[1] > 1]

    def _next_segments(self, name: str, steps: int, samples: int, runs: int) -> list[_Segment]:
        with tqdm(desc="proving", total=steps * runs, leave=False, disable=None) as bar:

            def go_on(k: int) -> _Segment:
                compute = functools.partial(self._segment, k, steps, samples, bar)
                return self.campaign.journal.arrays(f"{name}-{k}", compute)

            return self.campaign.in_threads(go_on, runs)

    def _segment(self, number: int, steps: int, samples: int, bar: tqdm) -> dict[str, Any]:
        """Return a segment's ``samples``, ``parts`` and ``end``, as frames of (2, n, 3)."""
        campaign, rng = self.campaign, self.campaign.rng(self.name, number)
        atoms = campaign.survey.shuffled(self.basins[-1 - number % len(self.basins)].atoms, rng)
        run = Rollout.thermal(campaign.stepper(self.model), atoms, self._start.temperature, rng)
        if self._segments:
            positions, momenta = self._segments[-1][number]["end"]
            run.state = dataclasses.replace(run.state, positions=positions, momenta=momenta)
            recent = [run.state]
        else:
            recent = [run.state, *(state for state, _ in run.steps(_EQUILIBRATION_STEPS, rng))]
        kept: dict[str, list[Any]] = {"samples": [], "parts": [], "evaluations": [], "gaps": []}
        for k, (state, result) in enumerate(run.steps(steps)):
            campaign.labeller.budget.check()
            recent = [*recent[-2:], state]
            kept["evaluations"].append(result.evaluations)
            kept["gaps"].append(result.gap)
            if k % (steps // samples) == 0:
                kept["samples"].append(_frame(state))
            if k % (steps // _PARTS) <= _PART_STEPS and k // (steps // _PARTS) < _PARTS:
                kept["parts"].append(_frame(state))
            bar.update()
        end = recent[-3:][0] if run.failure else run.state
        return kept | {"end": _frame(end), "broken": run.failure is not None}

    def _true_energies(self) -> list[list[float]]:
        frames = np.array([segment["samples"] for segment in self._segments[-1]])
        structures = [self._start.at(positions).atoms for own in frames for positions, _ in own]
        potential = np.reshape(self.campaign.labeller.energies(structures), frames.shape[:2])
        masses = self._start.atoms.get_masses()
        kinetic = (frames[:, :, 1] ** 2 / masses[:, None]).sum(axis=(2, 3)) / 2
        return (1000 * (potential + kinetic) / len(masses)).tolist()

    def _novelty(self, usual_gap: float) -> tuple[Novelty, list[np.ndarray]]:
        """Also return the frames to learn from, if the runs have met states that need it."""
        runs = list(zip(*self._segments, strict=True))
        if not usual_gap or any("gaps" not in segment for run in runs for segment in run):
            return Novelty(), []
        ratios = [
            lasting_gaps(np.concatenate([s["gaps"] for s in run])) / usual_gap for run in runs
        ]
        sampled = np.array(ratios)[:, self._sampled]
        in_kt = len(self._start.atoms) / (1000 * KB * self._start.temperature)
        novelty = judge_novelty(ratios, list(sampled), list(in_kt * self._energies))
        if not (novelty.stayed or novelty.jumped):
            return novelty, []
        frames = np.concatenate([segment["samples"] for run in runs for segment in run])
        lowest = min(NOVELTY_LIMIT, np.quantile(sampled, 0.8))
        return novelty, list(frames[sampled.ravel() >= lowest])

    def _against_references(
        self, segments: list[_Segment], ends: list[np.ndarray], calls: int
    ) -> tuple[list[Score], list[Comparison], list[Trajectory], list[str]]:
        """Spend half of the calls on single steps, and half on trajectories from the ends."""
        substeps, start = self.step.production_steps, self._start
        frames = [frame for segment in segments for frame in segment["samples"]]
        count = min(int(np.clip(calls / 2 / (substeps + 1), 2, FRESH_STATES)), len(frames))
        chosen = [frames[k] for k in np.linspace(0, len(frames) - 1, count).astype(int)]
        length = int(np.clip((calls / 2 / _REFERENCES - 1) // substeps, 2, _PART_STEPS))
        longer = dataclasses.replace(self.step, production_steps=length * substeps)
        labels = [
            Label(start.at(q).atoms, start.temperature, schedule, p)
            for schedule, own in ((self.step, chosen), (longer, ends[:_REFERENCES]))
            for q, p in own
        ]
        found = self.campaign.labeller.label("tests", self.name, labels, required=False)
        stepper = self.campaign.stepper(self.model)
        scores = [score(stepper, trajectory) for trajectory in found if trajectory]
        sound = [t for t in found if t and is_sound(t, start.temperature)]
        if any(segment["broken"] for segment in segments):
            return scores, [], sound, []
        missing = ["Δp error"] if 2 * len(scores) < len(labels) else []
        references = [_thinned(t, substeps) for t in found[count:] if t]
        if not references:
            return scores, [], sound, [*missing, "species temperatures", "g(r)", "spectrum"]
        windows = np.concatenate([segment["parts"] for segment in segments])
        parts = [
            dataclasses.replace(references[0], positions=part[:, 0], momenta=part[:, 1])
            for part in windows.reshape(-1, _PART_STEPS + 1, *windows.shape[1:])[:, : length + 1]
        ]
        chosen_parts = [parts[k] for k in np.linspace(0, len(parts) - 1, 16).astype(int)]
        return scores, compare(list(dict.fromkeys(chosen_parts)), references), sound, missing


def _pooled(curves: list[np.ndarray]) -> Estimate:
    """Return the mean drift of some runs."""
    if not curves:
        return Estimate(math.nan, math.nan)
    slopes, errors = np.array([dataclasses.astuple(drift(*curve)) for curve in curves]).T
    # An error from eight values is itself uncertain; this is Student's factor at two errors.
    scatter = 1.2 * standard_error(slopes)
    error = scatter if len(curves) > _RUNS else math.hypot(*errors) / len(curves)
    return Estimate(float(slopes.mean()), float(error))


def _frame(state: StepRequest) -> np.ndarray:
    return np.stack([state.positions, state.momenta])


def _thinned(trajectory: Trajectory, stride: int) -> Trajectory:
    frames = {name: getattr(trajectory, name)[::stride] for name in ("positions", "momenta")}
    return dataclasses.replace(trajectory, interval=trajectory.interval * stride, **frames)
