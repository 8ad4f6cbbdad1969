"""The start of a fit, for ``train`` and ``learn`` alike: networks that suit the data."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.training import calibration
from ipi_symplectic.training.descent import Checkpoint
from ipi_symplectic.training.distributed import ProcessGroup
from ipi_symplectic.training.explicit.calibration import new_networks as new_explicit
from ipi_symplectic.training.explicit.stages import ExplicitFit
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import FitSettings, fit_networks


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
        settings = replace(settings, new=self._new and not checkpoint.weights_only)
        if isinstance(self._trained, ExplicitFit):
            self._trained.run(settings, group, checkpoint)
        else:
            fit_networks(self._trained, self._pairs, settings, group, checkpoint)
