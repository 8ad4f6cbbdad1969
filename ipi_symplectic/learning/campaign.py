"""What the stages after the survey share, while they learn one kind of model."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch

from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.journal import Journal
from ipi_symplectic.learning.kind import Kind
from ipi_symplectic.learning.labelling import Labeller
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.survey import FEWEST_FRAMES, Survey
from ipi_symplectic.learning.task import Task
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.stepping import runnable

#: A step of fewer atoms than this takes no less time, as that of Python then rules.
FEWEST_ATOMS = 25
#: In a step of a kind that solves for it.
_USUAL_EVALUATIONS = 2.5
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Campaign:
    """The material, the potential, the journal, and the means to run a model.

    :param attempt: goes before the names of all results but those of the survey.
    """

    task: Task
    options: LearnOptions
    survey: Survey
    labeller: Labeller
    journal: Journal
    device: torch.device
    kind: Kind
    attempt: str = ""

    def name(self, name: str) -> str:
        """Return the name in the folder of a model, a label or a result of this campaign."""
        return self.attempt + self.kind.prefix + name

    def step_work(self, atoms: int) -> float:
        """Return the cost of a step, in atoms times evaluations of a network."""
        return max(atoms, FEWEST_ATOMS) * self.kind.step_cost(_USUAL_EVALUATIONS)

    def speed(self, substeps: int) -> float:
        """Forecast the substeps per cost. Only a cell can grow until a step's overhead is lost."""
        atoms = self.survey.hottest[0].atoms
        overhead = 0 if atoms.pbc.any() else FEWEST_ATOMS / len(atoms)
        return substeps / (self.kind.step_cost(_USUAL_EVALUATIONS) + overhead)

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

    def rng(self, *words: object) -> np.random.Generator:
        """Return the stream of this name. A resumed run must draw the cells that it drew before."""
        return np.random.default_rng([self.options.seed, *repr(words).encode()])

    def long_step(self, substeps: int) -> Schedule:
        """Return a reference trajectory of one long step."""
        frames = substeps * math.ceil(FEWEST_FRAMES / substeps)
        return Schedule(self.survey.small_step * substeps / frames, 0, frames, 1)

    def say(self, text: str) -> None:
        """Print a line of progress."""
        minutes, seconds = divmod(round(self.journal.seconds), 60)
        calls = int(self.labeller.budget.tally)
        print(f"[{minutes}:{seconds:02d}, {calls} calls] {text}", flush=True)
