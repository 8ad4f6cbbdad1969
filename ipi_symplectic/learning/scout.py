"""Where a model explores, which of its states are labelled, and how a round is measured."""

import dataclasses
import functools
import itertools
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning import exploring
from ipi_symplectic.learning.collisions import with_close_pairs, with_collisions
from ipi_symplectic.learning.journal import Journal
from ipi_symplectic.learning.labelling import Label, Labeller, is_sound
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.survey import HOT_MARGIN, Survey
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training import heating
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stepping import Score, request_at, runnable, score

_FEWEST_WALKS, _MOST_WALKS, _MOST_FRESH_WALKS = 16, 48, 8
#: The walks offer this many states for each one that is labelled.
_OFFERED = 1.7
#: In every other label, the first share of the atoms is sent into a hard collision. In each of the
#: others, up to the second is moved close to a neighbour.
_COLLIDING, _CLOSE = 0.05, 0.08
#: The share of all calls for the trajectories on which the rounds are measured.
_TEST_CALLS = 0.1
_FRESH_STATES, _SCORED_STEPS, _SCORED_LABELS, _TIMED_STEPS = 16, 12, 40, 50

Tests = list[tuple[Start, Trajectory]]


@dataclass(frozen=True, eq=False)
class Scout:
    """Runs models on the material, and has the potential label what they find."""

    survey: Survey
    labeller: Labeller
    journal: Journal
    options: LearnOptions
    device: torch.device

    @property
    def threads(self) -> int:
        """The runs that go on at once."""
        return self.options.jobs if self.device.type == "cpu" else 1

    def stepper(self, model: ModelFile) -> Stepper:
        """Return a stepper for one thread."""
        stepper = runnable(model, self.device, self.options.backend)
        if stepper.model.backend == "native":
            stepper.model.use_threads(1)
        return stepper

    def new_data(
        self, name: str, model: ModelFile, step: Schedule, share: float, reached: list[Start]
    ) -> list[Trajectory]:
        """Explore, and spend a share of all calls on labels of a little over two long steps.

        :param reached: states from the long runs of a failed proof. A material may change slowly,
            as when its ions begin to hop, and short walks from its first structure never see that.
        """
        schedule = dataclasses.replace(step, production_steps=2 * step.production_steps + 2)
        count = self.journal.value(
            f"{name} count", lambda: max(2, self.labeller.allowance(share) // (schedule.total + 1))
        )
        walks = self._walks(name)
        for turn, k in enumerate(k for k in range(len(walks)) if reached and k % 4):
            start = reached[turn % len(reached)]
            walks[k] = Start(start.atoms, HOT_MARGIN * start.temperature)
        labels = self._explored(name, model, walks, count, schedule)
        rng = self._rng(name, "collisions")
        close = with_close_pairs([label.atoms for label in labels], _CLOSE, rng)
        for k, label in enumerate(labels):
            if k % 2 == 0:
                labels[k] = dataclasses.replace(label, atoms=close[k])
                continue
            assert label.momenta is not None
            momenta = with_collisions(
                label.atoms, label.momenta, label.temperature, _COLLIDING, rng
            )
            labels[k] = dataclasses.replace(label, momenta=momenta)
        found = zip(self.labeller.label("data", name, labels), labels, strict=True)
        return [t for t, label in found if t and is_sound(t, label.temperature)]

    def fresh_scores(self, name: str, model: ModelFile, step: Schedule) -> list[Score]:
        """Score a model on states of its own from the whole range."""
        affordable = self.labeller.remaining(1 / 6) // (step.total + 1)
        count = self.journal.value(f"{name} count", lambda: max(2, min(affordable, _FRESH_STATES)))
        starts, rng = self.survey.starts, self._rng(name)
        chosen = [
            starts[k] for k in rng.permutation(max(len(starts), _MOST_FRESH_WALKS)) % len(starts)
        ]
        walks = [
            Start(self.survey.variant(start, k, rng), start.temperature)
            for k, start in enumerate(chosen[:_MOST_FRESH_WALKS])
        ]
        found = self.labeller.label("tests", name, self._explored(name, model, walks, count, step))
        stepper = self.stepper(model)
        return [score(stepper, trajectory) for trajectory in found if trajectory]

    def usual_error(self, model: ModelFile, labels: list[Trajectory]) -> float:
        """Return the median error of Δp on the first steps of some labels; 1 if there are none."""
        stepper, stride = self.stepper(model), max(1, len(labels) // _SCORED_LABELS)
        errors = [min(score(stepper, label).error, 1) for label in labels[::stride]]
        return float(np.median(errors or [1]))

    def tests(self, model: ModelFile, longest_lag: int) -> Tests:
        """Label trajectories that no fit will see; the hot ones can give the drift."""
        starts = (2 * self.survey.hottest)[: max(2, len(self.survey.hottest))]
        each = self.journal.value(
            "test calls", lambda: self.labeller.allowance(_TEST_CALLS) // len(starts)
        )
        steps = max(2 * longest_lag, min((heating.WINDOW_STEPS + 2) * longest_lag, each - 1))
        lengths = [steps] * len(starts)
        # A force's error is a larger share of a cold step, so the coldest state is tested too.
        starts = [*starts, min(self.survey.starts, key=lambda start: start.temperature)]
        labels = []
        for k, (start, length) in enumerate(
            zip(starts, [*lengths, min(steps, 4 * longest_lag)], strict=True)
        ):
            walk = Start(self.survey.shuffled(start.atoms, self._rng("test", k)), start.temperature)
            schedule = Schedule(self.survey.small_step, 0, length, 1)
            labels += self._explored(f"test{k}", model, [walk], 1, schedule)
        found = zip(starts, self.labeller.label("tests", "test", labels), strict=True)
        return [(start, trajectory) for start, trajectory in found if trajectory]

    def measure(self, model: ModelFile, tests: Tests) -> tuple[float, float, float]:
        """Return the error, the drift over its limit (0 if unknown), and the evaluations per step.

        The first two are those of the worst start.
        """
        stepper, timestep = self.stepper(model), model.info.timestep
        networks, evaluations = model.networks.to(self.device), []
        found: dict[Start, list[tuple[float, float]]] = {}
        for start, trajectory in tests:
            pairs = Pairs([trajectory], timestep, model.info.numbers, networks.architecture.cutoff)
            scores = [score(stepper, trajectory, frame) for frame in pairs.spread(_SCORED_STEPS)]
            evaluations += [each.evaluations for each in scores]
            squared, drift = float(np.mean([min(each.error, 1) ** 2 for each in scores])), 0.0
            if heating.can_estimate(trajectory, timestep):
                limit = self.options.drift_limit(trajectory.temperatures().mean())
                drift = heating.estimated_drift(networks, pairs, self.device) / limit
            found.setdefault(start, []).append((squared, drift))
        squared, drift = np.max([np.mean(own, axis=0) for own in found.values()], axis=0)
        return math.sqrt(squared), drift, float(np.mean(evaluations))

    def seconds(self, model: ModelFile, tests: Tests) -> tuple[float, float]:
        """Time a step and a call of the potential on one structure, and under the same load."""
        (start, trajectory), stepper = tests[0], self.stepper(model)
        ((_, call),) = self.labeller.periods([start.atoms])
        state = request_at(trajectory, 0, model.info.timestep)
        run = itertools.islice(
            exploring.steps(stepper, state, start.temperature, None), _TIMED_STEPS
        )
        times = [*(time.perf_counter() for _ in run), time.perf_counter()]
        return (times[-1] - times[0]) / max(len(times) - 2, 1) or call, call

    def _rng(self, *words: object) -> np.random.Generator:
        return np.random.default_rng([self.options.seed, *repr(words).encode()])

    def _walks(self, name: str) -> list[Start]:
        """Return structures to explore from; a third of them are hotter than any run will be."""
        survey, rng = self.survey, self._rng(name)
        hot = [
            dataclasses.replace(s, temperature=HOT_MARGIN * s.temperature) for s in survey.hottest
        ]
        starts = [survey.starts[k] for k in rng.permutation(len(survey.starts))]
        walks = []
        for k in range(int(np.clip(3 * len(starts) // 2, _FEWEST_WALKS, _MOST_WALKS))):
            among, turn = (starts, k - k // 3) if k % 3 < 2 else (hot, k // 3)
            start = among[turn % len(among)]
            walks.append(Start(survey.variant(start, turn // len(among), rng), start.temperature))
        return walks

    def _explored(
        self, name: str, model: ModelFile, walks: list[Start], count: int, schedule: Schedule
    ) -> list[Label]:
        """Return ``count`` labels to run, from the states that the model visits on these walks."""
        walks = walks[: max(count, 3)]

        def explore() -> dict[str, Any]:
            offered = math.ceil(_OFFERED * count / len(walks))
            work = functools.partial(self._walk, name, model, walks, offered)
            found = exploring.in_threads(work, range(len(walks)), self.threads)
            visits = [(k, visit) for k, own in enumerate(found) for visit in own]
            novelties = np.array([visit.novelty for _, visit in visits])
            chosen = [visits[k] for k in exploring.choose(novelties, count, self._rng(name))]
            frames = [np.stack([visit.state.positions, visit.state.momenta]) for _, visit in chosen]
            return {"walks": [k for k, _ in chosen], "frames": np.concatenate(frames, axis=1)}

        found, labels = self.journal.arrays(name, explore), []
        ends = np.cumsum([len(walks[k].atoms) for k in found["walks"]])
        for k, (q, p) in zip(found["walks"], np.split(found["frames"], ends[:-1], 1), strict=True):
            labels.append(
                Label(exploring.placed(walks[k].atoms, q), walks[k].temperature, schedule, p)
            )
        return labels

    def _walk(
        self, name: str, model: ModelFile, walks: list[Start], count: int, k: int
    ) -> list[exploring.Visit]:
        start, check = walks[k], self.labeller.budget.check
        rng, stepper = self._rng(name, k), self.stepper(model)
        return exploring.walk(stepper, start.atoms, start.temperature, count, rng, check)
