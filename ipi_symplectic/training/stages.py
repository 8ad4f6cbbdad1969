"""A fit of either kind of model, for ``train`` and ``learn`` alike."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ipi_symplectic.models.arithmetic import exact_arithmetic
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.training import calibration
from ipi_symplectic.training.descent import Checkpoint, Descent, FitSettings
from ipi_symplectic.training.explicit.calibration import new_networks as new_explicit
from ipi_symplectic.training.explicit.stages import ExplicitFit
from ipi_symplectic.training.hardware import ProcessGroup
from ipi_symplectic.training.losses import action_loss, guess_loss
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs

#: The share of a time limit that the springs get.
_SPRING_TIME = 0.08
#: The same for the corrector.
_CORRECTOR_TIME = 0.17
#: The direct model learns at this rate; unlike S³, it need not be smooth.
_GUESS_RATE = 0.02


class Fit:
    """One fit of either kind of model to some pairs.

    :param masses: in u by atomic number, in the order of the model's species.
    :param shape: the kind, the cut-off and the sizes of new networks.
    :param earlier: the model to go on from instead, whose networks are changed.
    :ivar model: the networks as they are now, with the range of the data.
    """

    def __init__(
        self,
        pairs: Pairs,
        masses: dict[int, float],
        shape: TrainingOptions,
        earlier: ModelFile | None,
    ) -> None:
        closest = calibration.closest_approaches(pairs)
        if earlier is None:
            new = new_explicit if shape.kind == "explicit" else calibration.new_networks
            networks = new(pairs, closest, shape)
        elif not isinstance(networks := earlier.networks, ExplicitNetworks):
            # Velocities enter as h·p/m, so they keep their meaning if their scale follows the step.
            for network in (networks.action, networks.corrector):
                network.environment.velocity_scale.mul_(pairs.timestep / earlier.info.timestep)
        explicit = isinstance(networks, ExplicitNetworks)
        info = replace(calibration.describe("", pairs, masses, closest), explicit=explicit)
        info = replace(info, charges=pairs.charges)
        self.model = ModelFile(networks, info, {})
        self._pairs, self._new = pairs, earlier is None
        self._trained = (
            ExplicitFit(networks, pairs) if isinstance(networks, ExplicitNetworks) else networks
        )

    def checkpoint(self, path: Path, request: dict[str, Any], group: ProcessGroup) -> Checkpoint:
        """Move to the group's device, and take up the progress that ``path`` holds, if any."""
        checkpoint = Checkpoint(path, request, self._trained.to(group.device))
        checkpoint.restore(group.device)
        return checkpoint

    def run(self, settings: FitSettings, group: ProcessGroup, checkpoint: Checkpoint) -> None:
        """Run the stages, or what the checkpoint has left of them."""
        descent = Descent(self._pairs, settings, group, checkpoint, self._new)
        self._trained.requires_grad_(False)
        with exact_arithmetic(group.device):
            if isinstance(self._trained, ExplicitFit):
                self._trained.run(descent)
            else:
                _fit_implicit(self._trained, descent)


def _fit_implicit(networks: Networks, descent: Descent) -> None:
    """Fit S³, and then the springs and the corrector that guess its solutions."""
    settings, group, readout = descent.settings, descent.group, networks.action.readout
    weighting, generator = settings.weighting(group.device), torch.Generator()

    def of_action() -> Tensor:
        return action_loss(networks.action, descent.batch(runs=descent.with_drift), weighting)

    def of_guess(springs: bool) -> Tensor:
        generator.manual_seed(descent.step * group.size + group.rank)
        return guess_loss(networks, descent.batch(), generator, springs)

    action, springs, corrector = settings.steps
    hidden = readout.first.weight, max(1.0, settings.nonlinearity / readout.gain)
    share = 1 - _SPRING_TIME - _CORRECTOR_TIME
    descent.stage("S³", [networks.action], of_action, action, share, hidden=hidden)
    for name, module, steps, share in (
        ("springs", networks.predictor, springs, _SPRING_TIME),
        ("corrector", networks.corrector, corrector, _CORRECTOR_TIME),
    ):
        loss = partial(of_guess, springs=module is networks.predictor)
        descent.stage(name, [module], loss, steps, share, _GUESS_RATE)
