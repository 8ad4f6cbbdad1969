"""The stages of an explicit model's fit: the pair forces alone, and then the whole step."""

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.training.calibration import typical_force
from ipi_symplectic.training.descent import Descent, FitSettings
from ipi_symplectic.training.explicit import calibration
from ipi_symplectic.training.explicit.aliasing import aliased_energy
from ipi_symplectic.training.explicit.loss import mismatch
from ipi_symplectic.training.explicit.splines import (
    SplineChanges,
    SplineDetails,
    add_core,
    closest_so_far,
)
from ipi_symplectic.training.losses import fitting_error
from ipi_symplectic.training.pairs import Pairs

#: For a new model. These were tuned on aluminium, BaTiO3, Li3PS4 and water, with NEP89. At
#: twice this rate, an alloy of five elements kept 5.4 % of error in the place of 4.1. With half
#: this weight on Δq, aluminium ran 0.2 % too cold, which slows its hops by 2 %.
SETTINGS = FitSettings(
    (1400, 200, 0),
    rate=0.005,
    weight_decay=0.1,
    batch_atoms=100,
    position_weight=1.0,
    virial_weight=0.3,
    drift_from=0.4,
    variance_power=0.25,
)
#: The pair forces alone learn at this rate. At a sixth of it, argon kept three times the error.
_PAIR_RATE = 0.25
#: They get this share of a time limit.
_PAIR_TIME = 0.08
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

    def run(self, descent: Descent) -> None:
        """Run the stages, or what a checkpoint has left of them, and finish the networks."""
        networks, settings, device = self.networks, descent.settings, descent.group.device
        weighting, (whole, alone, _) = settings.weighting(device), settings.steps

        def of_pairs(with_network: bool = False) -> Tensor:
            batch = descent.batch()
            found = mismatch(networks, self.control_points(), batch, with_network)
            return fitting_error(*found, batch, weighting)

        def of_step() -> Tensor:
            loss = of_pairs(with_network=True)
            if descent.with_drift and descent.step % _DRIFT_STRIDE == 0:
                aliased = aliased_energy(
                    networks.network, self._pairs, descent.rng, settings.batch_atoms
                )
                loss = loss + _DRIFT_STRIDE * settings.drift_weight * aliased
            return loss

        descent.stage("pairs", [self.changes], of_pairs, alone, _PAIR_TIME, _PAIR_RATE)
        modules = [self.changes, self.details, networks.network]
        descent.stage("step", modules, of_step, whole, 1 - _PAIR_TIME)
        networks.pairs.control_points.copy_(self.control_points())
        add_core(networks.pairs, self._closest, self._force)
        calibration.learn_familiarity(networks, self._pairs, device)
