"""The stages of an explicit model's fit: the pair forces alone, and then the whole step."""

import numpy as np
import torch
from torch import Tensor, nn

from ipi_symplectic.models.arithmetic import exact_arithmetic
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.training.calibration import typical_force
from ipi_symplectic.training.descent import Checkpoint, Stage, descend
from ipi_symplectic.training.distributed import ProcessGroup
from ipi_symplectic.training.explicit import calibration
from ipi_symplectic.training.explicit.aliasing import aliased_energy
from ipi_symplectic.training.explicit.loss import step_loss
from ipi_symplectic.training.explicit.splines import (
    SplineChanges,
    SplineDetails,
    add_core,
    closest_so_far,
)
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.sharing import shared_weights
from ipi_symplectic.training.stages import FitSettings

#: For a new model. These were tuned on aluminium, BaTiO3, Li3PS4 and water, with NEP89.
SETTINGS = FitSettings(
    (1400, 200, 0),
    rate=0.011,
    weight_decay=0.1,
    batch_atoms=100,
    position_weight=0.5,
    virial_weight=0.3,
    drift_from=0.4,
    variance_power=0.25,
)
#: The pair forces alone learn at this rate. At a sixth of it, argon kept three times the error.
_PAIR_RATE = 0.25
#: They get this share of a time limit.
_PAIR_TIME = 0.08
#: Each stage draws its batches from a random stream of its own.
_STREAMS = {"pairs": 1, "step": 2}
#: The drift loss costs twice as much as the other, so it joins only one step in this many.
_DRIFT_STRIDE = 2


class ExplicitFit(nn.Module):
    """One fit of some networks. Its state, which a checkpoint keeps, includes theirs."""

    def __init__(self, networks: ExplicitNetworks, pairs: Pairs) -> None:
        super().__init__()
        self.networks, self._pairs = networks, pairs
        sample = pairs.sample(torch.device("cpu"))
        self._force = typical_force(sample)
        closest = calibration.closest_in_frames(pairs, float(networks.pairs.cutoff))
        self._closest = torch.minimum(closest, closest_so_far(networks.pairs).cpu())
        self.changes = SplineChanges(networks.pairs, self._closest, self._force)
        self.details = SplineDetails(networks.pairs, sample.graph, self._force)

    def control_points(self) -> Tensor:
        """Return those of the pair forces, with all that this fit has changed."""
        return self.networks.pairs.control_points + self.changes() + self.details()

    def run(self, settings: FitSettings, group: ProcessGroup, checkpoint: Checkpoint) -> None:
        """Run the stages, or what a checkpoint has left of them, and finish the networks.

        The first two of the settings' steps are those of the whole step and of the pair forces.
        """
        whole, alone = settings.steps[:2]
        with exact_arithmetic(group.device):
            if alone:
                self._descend("pairs", alone, _PAIR_TIME, settings, group, checkpoint)
            if whole:
                self._descend("step", whole, 1 - _PAIR_TIME, settings, group, checkpoint)
            self.requires_grad_(False)
            self.networks.pairs.control_points.copy_(self.control_points())
            add_core(self.networks.pairs, self._closest, self._force)
            calibration.learn_familiarity(self.networks, self._pairs, group.device)

    def _descend(
        self,
        name: str,
        steps: float,
        time_share: float,
        settings: FitSettings,
        group: ProcessGroup,
        checkpoint: Checkpoint,
    ) -> None:
        networks, pairs, whole = self.networks, self._pairs, name == "step"
        self.requires_grad_(False)
        modules = [self.changes, self.details, networks.network] if whole else [self.changes]
        new = settings.new and whole and name not in checkpoint.stages
        shared = shared_weights(modules, pairs, group.device, new)
        weighting = settings.weighting(group.device)

        def gradients(step: int) -> list[Tensor]:
            rng = np.random.default_rng([settings.seed, group.rank, _STREAMS[name], step])
            batch = pairs.batch(pairs.draw(rng, settings.batch_atoms), group.device)
            loss = step_loss(networks, self.control_points(), batch, weighting, whole)
            late = whole and checkpoint.stages[name]["done"] >= settings.drift_from
            if late and settings.drift_weight and step % _DRIFT_STRIDE == 0:
                aliased = aliased_energy(networks.network, pairs, rng, settings.batch_atoms)
                loss = loss + _DRIFT_STRIDE * settings.drift_weight * aliased
            return [loss.detach(), *torch.autograd.grad(loss, shared.weights)]

        seconds = time_share * settings.seconds
        stage = Stage(name, shared, gradients, _PAIR_RATE, steps, seconds)
        if whole:
            rest = (settings.weight_decay, settings.variance_power)
            stage = Stage(name, shared, gradients, settings.rate, steps, seconds, *rest)
        descend(stage, group, checkpoint)
