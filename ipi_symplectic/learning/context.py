"""What every action works with."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch

from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.data.dataset import Trajectory, read_arrays
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.folder import UNFINISHED, Folder
from ipi_symplectic.learning.kinds import KINDS, Kind
from ipi_symplectic.learning.labeller import Labeller
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.planning import FEWEST_FRAMES
from ipi_symplectic.learning.state import Attempt, Survey
from ipi_symplectic.learning.task import HOT_MARGIN, Start, Task
from ipi_symplectic.models.builtin.storage import ModelFile, read_model
from ipi_symplectic.monitor.runaway import too_hot
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.stepping import Score, runnable, spread_scores
from ipi_symplectic.units import HBAR, KB

#: A step of fewer atoms than this takes no less time, as that of Python then rules.
FEWEST_ATOMS = 25
#: The steps on which a model is scored.
_SCORED_STEPS = 100
_LOG = logging.getLogger(__name__)
_Result = TypeVar("_Result")


@dataclass(eq=False)
class Context:
    """The task, the folder with its state, the potential, and the means to run a model.

    :param name: of the running action. Its files, labels and random streams are named after it.
    :param effort: the share of their usual work that fits and excursions do.
    """

    task: Task
    options: LearnOptions
    folder: Folder
    labeller: Labeller
    device: torch.device
    name: str = ""
    effort: float = 1.0

    @property
    def attempt(self) -> Attempt:
        """The present one."""
        return self.folder.state.attempts[-1]

    @property
    def kind(self) -> Kind:
        """That of the present attempt."""
        return KINDS[self.attempt.kind]

    @property
    def survey(self) -> Survey:
        """Its findings, once it has been taken."""
        assert self.folder.state.survey is not None
        return self.folder.state.survey

    @functools.cached_property
    def starts(self) -> list[Start]:
        """Those of the task, as the survey's warm-up has left them."""
        tests = self.labeller.stored("tests")
        warm = {
            id(start.atoms): start.at(label.positions[-1]).atoms
            for k, start in enumerate(self.task.hottest)
            if (label := tests.get(f"warm-{k:04d}"))
        }
        return [
            replace(s, atoms=warm.get(id(s.atoms), s.atoms), alloyed=self.survey.alloyed)
            for s in self.task.starts
        ]

    @property
    def hottest(self) -> list[Start]:
        """Those of them at which a model is proven."""
        return [self.starts[self.task.starts.index(start)] for start in self.task.hottest]

    def labels(self, rough: bool = False) -> list[Trajectory]:
        """Return all there is to learn from, or only what a rough model is fitted to.

        A label that is far too hot began in a state that the material never visits.
        """
        hottest = HOT_MARGIN * max(start.temperature for start in self.task.starts)
        if self.task.beads > 1:  # A bead's label turns a part of its zero-point energy into heat.
            hottest += math.pi * HBAR / (KB * self.survey.period) / 4
        first, later = list(self.task.data), []
        for key, label in sorted(self.labeller.stored("data").items()):
            if key.startswith("seed"):
                first.append(label)
            elif label.temperatures().mean() < too_hot(hottest, 3 * len(label.numbers)):
                later.append(label)
        return first if rough else first + later

    def model(self, name: str | None) -> ModelFile:
        """Read a model that the state names."""
        assert name is not None
        return read_model(self.folder.path / name)

    def kept(self, name: str, compute: Callable[[], dict[str, Any]]) -> dict[str, np.ndarray]:
        """Return some arrays, which the running action computes only once in spite of kills."""
        name = f"{UNFINISHED}/{self.name}-{name}.npz"
        with contextlib.suppress(InputError):
            return read_arrays(self.folder.path / name)
        return read_arrays(self.folder.path / self.folder.write_arrays(name, compute()))

    def allowance(self, share: float) -> int:
        """Return a share of all the calls that the limits allow, the same after a kill."""
        return int(share * self.kept("calls", lambda: {"all": self.labeller.budget.allowed})["all"])

    @property
    def threads(self) -> int:
        """The runs that go on at once."""
        return self.options.jobs if self.device.type == "cpu" else 1

    def in_threads(self, work: Callable[[int], _Result], count: int) -> list[_Result]:
        """Map a function over a range. The native step lets other threads run while it works."""
        if self.threads == 1:
            return [work(k) for k in range(count)]
        threads = ThreadPoolExecutor(self.threads)
        try:
            return list(threads.map(work, range(count)))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def stepper(self, model: ModelFile) -> Stepper:
        """Return a stepper for one thread."""
        stepper = runnable(model, self.device, self.options.backend)
        if stepper.model.backend == "native":
            stepper.model.use_threads(1)
        return stepper

    def run(self, stepper: Stepper, start: Start, rng: np.random.Generator) -> Rollout:
        """Return a run with thermal momenta, which the time limit ends."""
        run = Rollout.thermal(stepper, start.atoms, start.temperature, rng)
        return replace(run, watch=self.labeller.budget.check)

    def scores(self, model: ModelFile, labels: Sequence[Trajectory]) -> list[Score]:
        """Score steps that are spread over those of the labels which serve a model."""
        labels = [label for label in labels if label.serves(model.info.timestep)]
        return spread_scores(self.stepper(model), labels, _SCORED_STEPS) if labels else []

    def rng(self, *words: object) -> np.random.Generator:
        """Return a stream of the running action, which draws the same after a kill."""
        return np.random.default_rng([self.options.seed, *repr((self.name, *words)).encode()])

    def long_step(self, substeps: int) -> Schedule:
        """Return a reference trajectory of one long step."""
        frames = substeps * math.ceil(FEWEST_FRAMES / substeps)
        return Schedule(self.survey.small_step * substeps / frames, 0, frames, 1)

    def say(self, text: str) -> None:
        """Note the progress."""
        minutes, seconds = divmod(round(self.folder.seconds), 60)
        _LOG.info(f"[{minutes}:{seconds:02d}, {int(self.labeller.budget.used)} calls] {text}")
