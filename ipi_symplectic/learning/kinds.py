"""All that ``learn`` needs to know of a kind of model, and which kinds it tries."""

from typing import Protocol

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.errors import InputError
from ipi_symplectic.learning.explicit import Explicit
from ipi_symplectic.learning.implicit import Implicit
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.planning import Plan, Purpose
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import SolverSettings
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import FitSettings

#: In a step of a kind that solves for it.
USUAL_EVALUATIONS = 2.5


class Kind(Protocol):
    """A kind of built-in model."""

    #: The share of all calls for the labels of the first round.
    first_labels: float
    #: For steps that only find states to label, and so need not be exact.
    exploring_settings: SolverSettings

    def settings(self, purpose: Purpose, plan: Plan, new: bool) -> FitSettings | None:
        """Return how to fit new networks or earlier ones; ``None`` if there is nothing to do."""

    def level(self, model: ModelFile, pairs: Pairs) -> None:
        """Bring the basins of a fitted model to the energies of the labels."""

    def estimated_drift(self, model: ModelFile, stepper: Stepper, reference: Trajectory) -> float:
        """Return the model's drift in meV/atom/ps; 0 if the reference is too short to tell."""

    def step_cost(self, evaluations: float) -> float:
        """Return the cost of a step, in evaluations of a network of the usual size."""

    def cost_in_words(self, evaluations: float) -> str:
        """Return the same for the user."""

    def most_substeps(self, substeps: int, evaluations: float) -> int:
        """Return the longest step that is worth trying, after one with these figures."""


#: By the name that ``--kind`` takes; ``auto`` tries them in this order.
KINDS: dict[str, Kind] = {"explicit": Explicit(), "implicit": Implicit()}


def forecast_speed(kind: str, substeps: int, overhead: float) -> float:
    """Return the substeps for each evaluation of a network, with a step's overhead among those."""
    return substeps / (KINDS[kind].step_cost(USUAL_EVALUATIONS) + overhead)


def asked_kind(options: LearnOptions, start: ModelFile | None) -> str:
    """Return the kind of ``--kind`` or of the model from ``--from``, or ``auto``."""
    if options.kind != "auto" and options.kind not in KINDS:
        raise InputError(f"--kind must be auto or {' or '.join(KINDS)}, got {options.kind!r}")
    if start is None:
        return options.kind
    own = start.networks.architecture.kind
    if options.kind not in ("auto", own):
        raise InputError(
            f"{options.start} is an {own} model, and --from keeps its kind; drop --kind, or give "
            "its data with --data in place of --from"
        )
    return own
