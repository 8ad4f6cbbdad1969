"""The implicit kind: S³, the guess of its solution, and a cost that grows with the solve."""

from dataclasses import replace
from functools import partial

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning import heating
from ipi_symplectic.learning.planning import MOST_SUBSTEPS, Plan, Purpose
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import SolverSettings
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.levels import evaluate_action, level_basins
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import FitSettings

# These were tuned on BaTiO3, Li3PS4 and an alloy, with NEP89. The number of steps counts for more
# than their size, so batches are small. The errors of Δq and of the virial come down easily, and a
# high weight on them only adds noise to the fit of Δp.
_BASE = FitSettings(
    (0, 0, 0),
    rate=0.011,
    weight_decay=0.1,
    batch_atoms=100,
    position_weight=0.5,
    virial_weight=0.3,
    nonlinearity=0.6,
    variance_power=0.25,
)
SETTINGS = {
    "ROUGH": replace(_BASE, steps=(250, 80, 0)),
    "MAIN": replace(_BASE, steps=(2200, 100, 200), drift_from=0.75),
    "FURTHER": replace(_BASE, steps=(1000, 40, 100), rate=0.005, drift_from=0.45),
    # Without the drift loss, the same time buys more steps.
    "CLOSER": replace(_BASE, steps=(2200, 40, 100), rate=0.008, weight_decay=0.05),
    "FINISH": replace(_BASE, steps=(0, 100, 300)),
}
#: The guess and the neighbours cost about this many evaluations of S³.
_COST_BESIDE_SOLVE = 2
#: Beyond this many evaluations of S³ in a step, a longer step would need more still, and not pay.
_MOST_EVALUATIONS = 3.5


class Implicit:
    """See :class:`Kind`."""

    first_labels = 0.22
    exploring_settings = SolverSettings(tolerance=2e-3, max_iterations=20)

    def settings(self, purpose: Purpose, plan: Plan, new: bool) -> FitSettings | None:
        closer = purpose is Purpose.FURTHER and not plan.drift_weight
        own = SETTINGS["CLOSER" if closer else purpose.name]
        if purpose.thorough:
            own = replace(own, drift_weight=plan.drift_weight)
        if plan.smooth:  # This leaves about half as much error again.
            own = replace(own, position_weight=1.5, nonlinearity=0.0, variance_power=0.0)
            own = replace(own, rate=1.3 * own.rate)
        return own

    def level(self, model: ModelFile, pairs: Pairs) -> None:
        assert isinstance(model.networks, Networks)
        level_basins(model.networks.action, partial(evaluate_action, model.networks.action), pairs)

    def estimated_drift(self, model: ModelFile, stepper: Stepper, reference: Trajectory) -> float:
        return heating.drift_by_errors(stepper, reference)

    def step_cost(self, evaluations: float) -> float:
        return evaluations + _COST_BESIDE_SOLVE

    def cost_in_words(self, evaluations: float) -> str:
        return f"{evaluations:.1f} S³ evaluations per step"

    def most_substeps(self, substeps: int, evaluations: float) -> int:
        return substeps if evaluations > _MOST_EVALUATIONS else MOST_SUBSTEPS
