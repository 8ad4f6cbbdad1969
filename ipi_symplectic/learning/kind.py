"""All that the loop needs to know of a kind of model: how it is fitted, and what a step costs.

How a step fails is told by ``StepResult.failure``, and how new its state is by ``StepResult.gap``.
"""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Protocol

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning.planning import Plan
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import SolverSettings
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.calibration import default_cutoff
from ipi_symplectic.training.distributed import ProcessGroup
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import FitSettings

_FINE_TUNING_RATE = 0.006
_SPACING = 0.11
_LARGE_WIDTH = 96
_LARGE_CUTOFF_FACTOR = 1.13


class Purpose(enum.Enum):
    """What a fit is for."""

    ROUGH = "a quick model of the first labels, good enough to explore with"
    MAIN = "the long fit of the first round"
    FURTHER = "a later round's, to more labels and perhaps for another time step"
    FINISH = "whatever only the model that goes to a proof needs"

    @property
    def thorough(self) -> bool:
        """Whether the fit makes the step itself as good as it can."""
        return self in (Purpose.MAIN, Purpose.FURTHER)


@dataclass(frozen=True, eq=False)
class FitJob:
    """One fit.

    :param earlier: the model to go on from, whose networks may be changed; ``None`` for new ones.
    :param data: all of which serves the ``timestep`` in fs.
    :param masses: in u by atomic number, in the order of the model's species.
    :param fine_tuning: whether the weights stem from ``--from``, and must keep what they know.
    :param seconds: the most that it may take.
    :param checkpoint: a file in which it can keep its progress through a kill.
    :param weights: on the chance that a pair of a trajectory is drawn; 1 for those not named.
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
    weights: Mapping[Trajectory, float] = field(default_factory=dict)

    def pairs(self, cutoff: float) -> Pairs:
        """Return what the fit draws from."""
        return Pairs(self.data, self.timestep, tuple(self.masses), cutoff, weights=self.weights)

    def cutoff(self) -> float:
        """Return the cut-off in Å: the earlier model's, or the one that suits the data."""
        if self.earlier is not None:
            return self.earlier.networks.architecture.cutoff
        factor = _LARGE_CUTOFF_FACTOR if self.plan.large else 1
        return round(factor * default_cutoff(self.data), 1)

    def shape(self, cutoff: float) -> TrainingOptions:
        """Return the shape of new networks."""
        width = _LARGE_WIDTH if self.plan.large else None
        return TrainingOptions(spacing=_SPACING, cutoff=cutoff, width=width)

    def adapted(self, settings: FitSettings) -> FitSettings:
        """Return a kind's settings with this job's time, seed and limit on the rate."""
        rate = min(settings.rate, _FINE_TUNING_RATE) if self.fine_tuning else settings.rate
        new = self.earlier is None
        return replace(settings, rate=rate, seconds=self.seconds, new=new, seed=self.seed)


class Kind(Protocol):
    """A kind of built-in model."""

    #: As ``--kind`` takes it.
    name: str
    #: Goes before the names of its models, labels and results in the folder.
    prefix: str
    #: The length of the first round's step, of which 24 would make the fastest period.
    first_substeps: int
    #: The share of all calls for the labels of the first round.
    first_labels: float
    #: For steps that only find states to label, and so need not be exact.
    exploring_settings: SolverSettings

    def fit(self, job: FitJob) -> ModelFile:
        """Return the fitted networks, with the range of the job's data."""

    def estimated_drift(self, model: ModelFile, stepper: Stepper, reference: Trajectory) -> float:
        """Return the model's drift in meV/atom/ps; 0 if the reference is too short to tell."""

    def step_cost(self, evaluations: float) -> float:
        """Return the cost of a step, in evaluations of a network of the usual size."""

    def cost_in_words(self, evaluations: float) -> str:
        """Return the same for the user."""

    def most_substeps(self, substeps: int, evaluations: float) -> int:
        """Return the longest step that is worth trying, after one with these figures."""
