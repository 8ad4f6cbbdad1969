"""The explicit kind: pair kicks and one network kick, at a cost that is always the same."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning import heating
from ipi_symplectic.learning.planning import FIRST_DRIFT_WEIGHT, Plan, Purpose
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import SolverSettings
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.explicit import stages
from ipi_symplectic.training.explicit.loss import evaluate_step
from ipi_symplectic.training.levels import level_basins
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import FitSettings

SETTINGS = {
    "ROUGH": replace(stages.SETTINGS, steps=(200, 200, 0)),
    "MAIN": stages.SETTINGS,
    "FURTHER": replace(stages.SETTINGS, steps=(700, 0, 0), rate=0.006),
}
#: With no weight at all on the aliased energy, BaTiO3 drifts forty times as fast as with a weight
#: of 1. So a plan with no drift weight gets this one.
_LEAST_DRIFT_WEIGHT = 0.35
#: A step costs about as much as this many evaluations of S³.
_COST = 1.3
#: One kick in a step is resonant at a third of the fastest period, which is 8 substeps.
_MOST_SUBSTEPS = 7


class Explicit:
    """See :class:`Kind`."""

    #: Fewer than for S³, which has velocities to learn. That pays for the proof of a longer step.
    first_labels = 0.19
    exploring_settings = SolverSettings()

    def settings(self, purpose: Purpose, plan: Plan, new: bool) -> FitSettings | None:
        if purpose is Purpose.FINISH:
            return None
        own = SETTINGS[purpose.name]
        if not new:  # Its pair forces, if fitted alone, would learn again what its network holds.
            own = replace(own, steps=(own.steps[0], 0, 0), drift_from=0.0)
        # The drift falls about as 1/weight here, which is twice as steeply as a plan expects.
        weight = max(math.sqrt(plan.drift_weight / FIRST_DRIFT_WEIGHT), _LEAST_DRIFT_WEIGHT)
        return replace(own, drift_weight=weight)

    def level(self, model: ModelFile, pairs: Pairs) -> None:
        assert isinstance(model.networks, ExplicitNetworks)
        level_basins(model.networks.network, partial(evaluate_step, model.networks), pairs)

    def estimated_drift(self, model: ModelFile, stepper: Stepper, reference: Trajectory) -> float:
        assert isinstance(model.networks, ExplicitNetworks)
        network, cutoff = model.networks.network, model.networks.architecture.cutoff
        kinds, scale = np.searchsorted(model.info.numbers, reference.numbers), network.energy_scale
        system = (kinds, len(model.info.numbers), reference.cell)

        @torch.no_grad()
        def energies_at(positions: np.ndarray) -> np.ndarray:
            graph = build_graph(*system, positions, cutoff, scale.dtype).to(scale.device)
            return network.energies(graph, scale.new_zeros(3, len(kinds))).double().cpu().numpy()

        return heating.drift_by_kicks(energies_at, model.info.timestep, reference)

    def step_cost(self, evaluations: float) -> float:
        return _COST

    def cost_in_words(self, evaluations: float) -> str:
        return "explicit, with one evaluation per step"

    def most_substeps(self, substeps: int, evaluations: float) -> int:
        return _MOST_SUBSTEPS
