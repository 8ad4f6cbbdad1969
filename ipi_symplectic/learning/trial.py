"""The trial of a model at one hot state: runs at constant energy, judged by the true potential."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from ipi_symplectic.analysis.rollout import drift_of_runs, frame_of
from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.data import protocol
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.labelling import Order
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.bias import Bias, judge_bias
from ipi_symplectic.learning.comparison import Comparison, compare
from ipi_symplectic.learning.context import FEWEST_ATOMS, Context
from ipi_symplectic.learning.novelty import Novelty, judge_novelty, lasting_gaps
from ipi_symplectic.learning.state import Trial
from ipi_symplectic.learning.task import Start
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT
from ipi_symplectic.training.stepping import Score, score
from ipi_symplectic.units import KB

#: Each is followed by a reference trajectory from its end.
_RUNS = 2
#: Each run keeps the energy that it drew, and a small system's drift depends much on that. So it
#: runs in this many copies, whose scatter also gives the error.
_COPIES = 8
#: A drift d comes with a random walk of the energy, which leaves an error of √(2·kT·d/(N·t)) on
#: it. So N·t = 16·kT/limit tells half the limit from the limit by two errors.
_ATOM_TIME = 16.0
#: This many atoms times steps take a minute or two.
_MOST_ATOM_STEPS = 5e6
#: The runs go on in segments, and end after the first that gives a clear answer.
_MOST_SEGMENTS = 8
#: While the limit is within the error, this many more follow, each as long as all of those.
_EXTENSIONS = 2
_EQUILIBRATION_STEPS = 150
#: The single steps that are labelled.
FRESH_STATES = 16
#: The true energies in each segment, of all runs together.
_SAMPLES = 2 * FRESH_STATES
#: The parts of each segment that are compared with reference trajectories, and their frames.
_PARTS = 4
_PART_FRAMES = 25
#: Under a time limit, the runs take this share of the time that is left.
_TIME_SHARE = 0.5

_Segment = dict[str, np.ndarray]


@dataclass(eq=False)
class TrialRuns:
    """The runs of one trial. Frames are (count, 2, n, 3).

    :param step: one long step of the reference.
    :param basins: states of one structure and temperature, from which the runs start in turn.
    :param share: of the calls and of the time that are left, which they may take.
    :ivar times: of the samples in ps, and ``energies`` the true ones in meV/atom, (runs, samples).
    :ivar reached: the last frames of the runs that broke, or novel ones, or else the last.
    :ivar labels: the fresh ones, from which a later round can learn, and ``scores`` on them.
    """

    context: Context
    number: int
    model: ModelFile
    step: Schedule
    basins: list[Start]
    share: float

    def __post_init__(self) -> None:
        self._start = self.basins[0]
        self.limit = self.context.options.drift_limit(self._start.temperature)
        #: By segment, and then by run.
        self._segments: list[list[_Segment]] = []
        self._sampled, self.times, self.energies = np.empty(0, int), np.empty(0), np.empty((0, 0))
        self.reached: list[np.ndarray] = []
        self.labels: list[Trajectory] = []
        self.scores: list[Score] = []
        self.comparisons: list[Comparison] = []

    def trial(self, step_seconds: float, usual_gap: float) -> Trial:
        """Measure the drift, and then label fresh states of the runs."""
        start = self._start
        size = self.context.kept(f"{self.number}", lambda: self._size(step_seconds))
        lengths = (size["planned"].tolist(), size["extensions"].tolist())
        drift = self._run(*lengths, samples=int(size["samples"]), runs=int(size["runs"]))
        every = [segment for own in self._segments for segment in own]
        broken = [segment for segment in every if segment["broken"]]
        self.reached = [segment["end"] for segment in broken or self._segments[-1]]
        references, ordered = self._label(every, int(size["calls"]))
        evaluations = np.concatenate([segment["evaluations"] for segment in every])
        trial = Trial(
            structure=str(start),
            temperature=start.temperature,
            width=float(protocol.widths(self.context.task.widened(start).atoms).min()),
            picoseconds=len(self.energies) * float(self.times.max(initial=0)),
            drift=drift,
            broken=bool(broken),
            evaluations=float(evaluations.mean()) if len(evaluations) else math.nan,
            errors=[each.error for each in self.scores],
        )
        if broken:
            return trial
        self.comparisons = self._compare(every, references) if references else []
        missing = ["Δp error"] if 2 * len(self.scores) < ordered else []
        missing += [] if references else ["species temperatures", "g(r)", "spectrum"]
        missing += ["drift"] if np.isnan(self.energies).mean() > 0.5 else []
        return replace(
            trial,
            differences={c.name: (c.difference, c.limit) for c in self.comparisons},
            novelty=self._novelty(usual_gap) if usual_gap else Novelty(),
            bias=self._bias(),
            missing=missing,
        )

    def _size(self, step_seconds: float) -> dict[str, Any]:
        """Return the steps of the segments, the samples in each, and the calls that are left."""
        budget, atoms = self.context.labeller.budget, len(self._start.atoms)
        calls, fewest = int(self.share * budget.remaining), _PARTS * _PART_FRAMES
        runs = _COPIES if atoms < protocol.FEWEST_ATOMS and calls >= 3 * _SAMPLES else _RUNS
        femtoseconds = _ATOM_TIME * 1e6 * KB * self._start.temperature / self.limit / atoms
        wanted = femtoseconds / self.model.info.timestep
        wanted = min(wanted, _MOST_ATOM_STEPS / max(atoms, FEWEST_ATOMS)) / runs
        seconds = _TIME_SHARE * self.share * budget.seconds
        affordable = seconds / step_seconds * min(self.context.threads, runs) / runs
        steps = min(wanted, affordable - _EQUILIBRATION_STEPS)
        count = int(np.clip(min(steps / fewest, calls / 3 / _SAMPLES), 1, _MOST_SEGMENTS))
        samples = int(np.clip(calls / 3, _SAMPLES / 2, _SAMPLES)) // runs
        each = samples * math.ceil(max(steps / count, fewest) / samples)
        extensions = _EXTENSIONS if calls >= 3 * _EXTENSIONS * runs * samples else 0
        return {
            "planned": [each] * count,
            "extensions": [each * count] * extensions,
            "samples": samples,
            "runs": runs,
            "calls": calls - (count + extensions) * runs * samples,
        }

    def _run(self, planned: list[int], extensions: list[int], samples: int, runs: int) -> Estimate:
        """Take segments of these lengths until the drift is clearly below or above its limit."""
        budget = self.context.labeller.budget
        reserve = (1 - _TIME_SHARE * self.share) * budget.seconds
        drift, done, pace = Estimate(math.nan, math.nan), 0, 0.0
        self.energies = np.empty((runs, 0))
        for number, steps in enumerate(planned + extensions):
            margin, before = (2 if number < len(planned) else 1) * drift.error, budget.seconds
            clear = abs(abs(drift.value) - self.limit) >= margin
            if clear or (number and before - pace * steps < reserve):
                break
            self._segments.append(self._next_segments(steps, samples, runs))
            if any(segment["broken"] for segment in self._segments[-1]):
                return Estimate(math.nan, math.nan)
            found = self.context.kept(f"{self.number}-{number}", self._true_energies)["energies"]
            self.energies = np.hstack([self.energies, found])
            self._sampled = np.append(self._sampled, done + steps // samples * np.arange(samples))
            self.times = self._sampled * self.model.info.timestep / 1000
            done, drift = done + steps, drift_of_runs(self.times, self.energies)
            pace = (before - budget.seconds) / steps if math.isfinite(before) else 0.0
        return drift

    def _next_segments(self, steps: int, samples: int, runs: int) -> list[_Segment]:
        name = f"{self.number}-{len(self._segments)}"
        with tqdm(desc="proving", total=steps * runs, leave=False, disable=None) as bar:

            def go_on(k: int) -> _Segment:
                return self.context.kept(
                    f"{name}-{k}", lambda: self._segment(k, steps, samples, bar)
                )

            return self.context.in_threads(go_on, runs)

    def _segment(self, copy: int, steps: int, samples: int, bar: tqdm) -> dict[str, Any]:
        context, rng = self.context, self.context.rng(self.number, copy)
        basin = self.basins[-1 - copy % len(self.basins)]
        run = context.run(context.stepper(self.model), basin.shuffled(rng), rng)
        if self._segments:
            positions, momenta = self._segments[-1][copy]["end"]
            run = replace(run, state=replace(run.state, positions=positions, momenta=momenta))
        else:
            run.settle(_EQUILIBRATION_STEPS, rng)

        def watch() -> None:
            bar.update()
            context.labeller.budget.check()

        run.watch = watch
        sampled = np.arange(0, steps, steps // samples)
        parts = steps // _PARTS * np.arange(_PARTS)[:, None] + np.arange(_PART_FRAMES)
        frames, evaluations, gaps = run.sample(steps, at={*sampled, *parts.ravel()})
        numbers = np.union1d(sampled, parts)[: len(frames)]
        return {
            "samples": frames[np.isin(numbers, sampled)],
            "parts": frames[np.isin(numbers, parts)],
            "evaluations": evaluations,
            "gaps": gaps,
            "end": frame_of(run.last_sound),
            "broken": run.failure is not None,
        }

    def _true_energies(self) -> dict[str, np.ndarray]:
        frames = np.array([segment["samples"] for segment in self._segments[-1]])
        structures = [self._start.at(positions).atoms for own in frames for positions, _ in own]
        potential = np.reshape(self.context.labeller.energies(structures), frames.shape[:2])
        kinetic = kinetic_energy(frames[:, :, 1], self._start.atoms.get_masses())
        return {"energies": 1000 * (potential + kinetic) / len(self._start.atoms)}

    def _joined(self, name: str) -> np.ndarray:
        """Return an array of all segments, by run."""
        return np.concatenate([[each[name] for each in own] for own in self._segments], axis=1)

    def _bias(self) -> Bias:
        stepper = self.context.stepper(self.model)
        return judge_bias(stepper, self._start, self._joined("samples"), self.energies, self.scores)

    def _novelty(self, usual_gap: float) -> Novelty:
        ratios = np.array([lasting_gaps(gaps) for gaps in self._joined("gaps")]) / usual_gap
        sampled = ratios[:, self._sampled]
        in_kt = len(self._start.atoms) / (1000 * KB * self._start.temperature)
        novelty = judge_novelty(list(ratios), list(sampled), list(in_kt * self.energies))
        if novelty.stayed or novelty.jumped:
            lowest = min(NOVELTY_LIMIT, np.quantile(sampled, 0.8))
            self.reached = list(self._joined("samples")[sampled >= lowest])
        return novelty

    def _label(self, segments: list[_Segment], calls: int) -> tuple[list[Trajectory], int]:
        """Spend half of the calls on single steps, and half on references from the ends.

        :return: those references, and the number of labels that were ordered.
        """
        context, substeps, start = self.context, self.step.production_steps, self._start
        frames = [frame for segment in segments for frame in segment["samples"]]
        count = min(int(np.clip(calls / 2 / (substeps + 1), 2, FRESH_STATES)), len(frames))
        chosen = [frames[k] for k in np.linspace(0, len(frames) - 1, count).astype(int)]
        length = int(np.clip((calls / 2 / _RUNS - 1) // substeps, 2, _PART_FRAMES - 1))
        longer = replace(self.step, production_steps=length * substeps)
        orders = [
            Order(start.at(q).atoms, start.temperature, schedule, p)
            for schedule, own in ((self.step, chosen), (longer, self.reached[:_RUNS]))
            for q, p in own
        ]
        name, stepper = f"{context.name}-{self.number}", context.stepper(self.model)
        found = context.labeller.label("tests", name, orders, required=False)
        self.labels = [label for label in found if label]
        self.scores = [score(stepper, label) for label in self.labels]
        return [_thinned(label, substeps) for label in found[count:] if label], len(orders)

    @staticmethod
    def _compare(segments: list[_Segment], references: list[Trajectory]) -> list[Comparison]:
        frames = np.concatenate([segment["parts"] for segment in segments])
        parts = frames.reshape(-1, _PART_FRAMES, *frames.shape[1:])[:, : len(references[0].momenta)]
        chosen = parts[np.unique(np.linspace(0, len(parts) - 1, FRESH_STATES).astype(int))]
        own = [replace(references[0], positions=part[:, 0], momenta=part[:, 1]) for part in chosen]
        return compare(own, references)


def _thinned(trajectory: Trajectory, stride: int) -> Trajectory:
    frames = {name: getattr(trajectory, name)[::stride] for name in ("positions", "momenta")}
    return replace(trajectory, interval=trajectory.interval * stride, **frames)
