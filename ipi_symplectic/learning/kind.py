"""All that the loop needs to know of a kind of model: how it is fitted, and what a step costs.

How a step fails is told by ``StepResult.failure``, and how new its state is by ``StepResult.gap``.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning.planning import Plan
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import SolverSettings
from ipi_symplectic.training.distributed import ProcessGroup


class Purpose(enum.Enum):
    """What a fit is for."""

    ROUGH = "a quick model of the first labels, good enough to explore with"
    MAIN = "the long fit of the first round"
    FURTHER = "a later round's, to more labels and perhaps for another time step"
    FINISH = "whatever only the model that goes to a proof needs"


@dataclass(frozen=True, eq=False)
class FitJob:
    """One fit.

    :param earlier: the model to go on from, whose networks may be changed; ``None`` for new ones.
    :param data: all of which serves the ``timestep`` in fs.
    :param masses: in u by atomic number, in the order of the model's species.
    :param fine_tuning: whether the weights stem from ``--from``, and must keep what they know.
    :param seconds: the most that it may take.
    :param checkpoint: a file in which it can keep its progress through a kill.
    """

    purpose: Purpose
    plan: Plan
    earlier: ModelFile | None
    data: Sequence[Trajectory]
    timestep: float
    masses: dict[int, float]
    fine_tuning: bool
    seconds: float
    seed: int
    checkpoint: Path
    group: ProcessGroup


class Kind(Protocol):
    """A kind of built-in model."""

    #: As ``--kind`` takes it.
    name: str
    #: Goes before the names of its models, labels and results in the folder.
    prefix: str
    #: The length of the first round's step, of which 24 would make the fastest period.
    first_substeps: int
    #: For steps that only find states to label, and so need not be exact.
    exploring_settings: SolverSettings

    def fit(self, job: FitJob) -> ModelFile:
        """Return the fitted networks, with the range of the job's data."""

    def step_cost(self, evaluations: float) -> float:
        """Return the cost of a step, in evaluations of a network of the usual size."""

    def cost_in_words(self, evaluations: float) -> str:
        """Return the same for the user."""

    def most_substeps(self, substeps: int, evaluations: float) -> int:
        """Return the longest step that is worth trying, after one with these figures."""
