"""The explicit kind: pair kicks and one network kick, at a cost that is always the same."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning import heating
from ipi_symplectic.learning.kind import FitJob, Purpose
from ipi_symplectic.learning.planning import FIRST_DRIFT_WEIGHT
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import SolverSettings
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training import calibration
from ipi_symplectic.training.descent import Checkpoint
from ipi_symplectic.training.explicit import stages
from ipi_symplectic.training.explicit.calibration import new_networks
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

    name = "explicit"
    prefix = "explicit-"
    first_substeps = 5
    #: Fewer than for S³, which has velocities to learn. That pays for the proof of a longer step.
    first_labels = 0.19
    exploring_settings = SolverSettings()
    _pairs: Pairs | None = None

    def fit(self, job: FitJob) -> ModelFile:
        if job.earlier is not None and job.purpose is Purpose.FINISH:
            return job.earlier
        cutoff = job.cutoff()
        pairs = job.pairs(cutoff).keeping(self._pairs)
        self._pairs, closest = pairs, calibration.closest_approaches(pairs)
        shape = job.shape(cutoff)
        networks = job.earlier.networks if job.earlier else new_networks(pairs, closest, shape)
        assert isinstance(networks, ExplicitNetworks)
        fit = stages.ExplicitFit(networks, pairs).to(job.group.device)
        checkpoint = Checkpoint(job.checkpoint, {}, fit)
        checkpoint.restore(job.group.device)
        fit.run(_settings(job), job.group, checkpoint)
        if job.purpose.thorough:
            level_basins(networks.network, partial(evaluate_step, networks), pairs)
        info = calibration.describe("", pairs, job.masses, closest)
        return ModelFile(networks, replace(info, explicit=True), {})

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


def _settings(job: FitJob) -> FitSettings:
    own = SETTINGS[job.purpose.name]
    if job.earlier:  # Its pair forces, if fitted alone, would learn again what its network holds.
        own = replace(own, steps=(own.steps[0], 0, 0), drift_from=0.0)
    # The drift falls about as 1/weight here, which is twice as steeply as a plan expects.
    weight = max(math.sqrt(job.plan.drift_weight / FIRST_DRIFT_WEIGHT), _LEAST_DRIFT_WEIGHT)
    return job.adapted(replace(own, drift_weight=weight))
