"""All that ``learn`` needs to know of each kind of model."""

import enum
import math
from dataclasses import dataclass, replace

from ipi_symplectic.learning.planning import MOST_SUBSTEPS
from ipi_symplectic.learning.state import FIRST_DRIFT_WEIGHT, Plan
from ipi_symplectic.step import SolverSettings
from ipi_symplectic.training.descent import FitSettings
from ipi_symplectic.training.explicit.stages import SETTINGS
from ipi_symplectic.training.fit import LATE_DRIFT

#: For steps that only find states to label, and so need not be solved exactly.
EXPLORING = SolverSettings(tolerance=2e-3, max_iterations=20)
#: With no weight at all on the aliased energy, BaTiO3 drifts forty times as fast as with a weight
#: of 1. So an explicit model gets this one from a plan with no drift weight.
_LEAST_DRIFT_WEIGHT = 0.35
#: Beyond this many evaluations of S³ in a step, a longer step would need more still, and not pay.
_MOST_EVALUATIONS = 3.5


class Purpose(enum.Enum):
    """What a fit is for."""

    ROUGH = "a quick model of the first labels, good enough to explore with"
    MAIN = "the long fit of the first round"
    FURTHER = "a later round's, to more labels and perhaps for another time step"
    CLOSER = "the same without the drift loss, so that the same time buys more steps"
    THOROUGH = "a far longer one, which buys accuracy at no cost to a run's speed"
    FINISH = "the guess of the solution, which only a model that goes to a proof needs"


@dataclass(frozen=True)
class Kind:
    """A kind of built-in model. Costs are in evaluations of a network of the usual size.

    :param first_labels: the share of all calls for the labels of the first round.
    :param evaluations: that a step usually takes, and ``other_cost`` that of all else in it.
    """

    explicit: bool
    fits: dict[Purpose, FitSettings]
    first_labels: float
    evaluations: float
    other_cost: float
    most_substeps: int

    def settings(self, purpose: Purpose, plan: Plan, new: bool) -> FitSettings:
        """Return how to fit new networks, or earlier ones."""
        own = self.fits[purpose]
        if self.explicit:
            if not new:  # Its pair forces, if fitted alone, would learn what its network holds.
                own = replace(own, steps=(own.steps[0], 0, 0), drift_from=0.0)
            # The drift falls about as 1/weight here, which is twice as steeply as a plan expects.
            weight = math.sqrt(plan.drift_weight / FIRST_DRIFT_WEIGHT)
            return replace(own, drift_weight=max(weight, _LEAST_DRIFT_WEIGHT))
        if purpose is Purpose.FURTHER and not plan.drift_weight:
            own = self.fits[Purpose.CLOSER]
        if plan.smooth:  # This leaves about half as much error again.
            own = replace(own, position_weight=1.5, nonlinearity=0.0, variance_power=0.0)
            own = replace(own, rate=1.3 * own.rate)
        return replace(own, drift_weight=0.0 if purpose is Purpose.ROUGH else plan.drift_weight)

    def step_cost(self, evaluations: float | None = None) -> float:
        """Return the cost of a step with these evaluations, or else with the usual ones."""
        return (evaluations or self.evaluations) + self.other_cost

    def cost_in_words(self, evaluations: float) -> str:
        """Return the same for the user."""
        if self.explicit:
            return "explicit, with one evaluation per step"
        return f"{evaluations:.1f} S³ evaluations per step"

    def longest_after(self, substeps: int, evaluations: float) -> int:
        """Return the most substeps that are worth trying, after a step with these figures."""
        return substeps if evaluations > _MOST_EVALUATIONS else self.most_substeps


# S³'s fits were tuned on BaTiO3, Li3PS4 and an alloy, with NEP89. The number of steps counts for
# more than their size, so batches are small. The errors of Δq and of the virial come down easily,
# and a high weight on them only adds noise to the fit of Δp.
_OF_S3 = replace(SETTINGS, rate=0.011, position_weight=0.5, nonlinearity=0.6)

#: By the name that ``--kind`` takes; ``auto`` tries them in this order.
KINDS = {
    "explicit": Kind(
        explicit=True,
        fits={
            Purpose.ROUGH: replace(SETTINGS, steps=(200, 200, 0), rate=0.011),
            Purpose.MAIN: SETTINGS,
            Purpose.FURTHER: replace(SETTINGS, steps=(700, 0, 0), rate=0.003),
            Purpose.THOROUGH: replace(SETTINGS, steps=(4200, 200, 0), rate=0.003),
        },
        first_labels=0.19,  # It has no velocities to learn, which pays for another proof.
        evaluations=1.0,
        other_cost=0.3,
        most_substeps=7,  # One kick in a step is resonant at a third of the fastest period.
    ),
    "implicit": Kind(
        explicit=False,
        fits={
            Purpose.ROUGH: replace(_OF_S3, steps=(250, 80, 0)),
            Purpose.MAIN: replace(_OF_S3, steps=(2200, 100, 200), drift_from=LATE_DRIFT),
            Purpose.FURTHER: replace(_OF_S3, steps=(1000, 40, 100), rate=0.005, drift_from=0.45),
            Purpose.CLOSER: replace(_OF_S3, steps=(2200, 40, 100), rate=0.008, weight_decay=0.05),
            Purpose.THOROUGH: replace(
                _OF_S3, steps=(4400, 100, 200), rate=0.006, drift_from=LATE_DRIFT
            ),
            Purpose.FINISH: replace(_OF_S3, steps=(0, 100, 300)),
        },
        first_labels=0.22,
        evaluations=2.5,
        other_cost=2.0,
        most_substeps=MOST_SUBSTEPS,
    ),
}
