"""What the data says of an explicit model: its shape and scales, and what is familiar to it."""

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.graph import FAR
from ipi_symplectic.neighbours import find_pairs
from ipi_symplectic.training import calibration
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.units import KB

#: The pair forces reach this share of the network's cut-off.
_PAIR_SHARE = 0.82
#: The network's unit of energy is the work of a typical force over this share of the closest pair.
_WORK_LENGTH = 0.1
#: The closest approaches are taken from frames with about this many atoms in all.
_SEARCHED_ATOMS = 200_000
#: The familiar surroundings are those of about this many atoms.
_FAMILIAR_ATOMS = 30_000
#: Each invariant's variance is raised by this share, since some are nearly sums of others.
_RIDGE = 0.01
#: The limit is this many times the largest distance in the data, whose collisions have 14 kT.
_LIMIT_FACTOR = 4.0
#: It is at least this. A few atoms of a rare element say little about the largest distance.
_LEAST_LIMIT = 20.0
#: No atom may have this many kT of the hottest data. A thermal one has it once in 10¹⁴ steps.
_MOST_KINETIC = 35.0
_CPU = torch.device("cpu")


def closest_in_frames(pairs: Pairs, radius: float) -> Tensor:
    """Return the shortest distance in Å between each two species, (S, S), or else ``FAR``.

    The midpoints of steps, which serve the network, miss the turning points of collisions.
    Data that the model has learned before is left out.
    """
    numbers = pairs.numbers
    frames = [(t, q) for t in pairs.unlearned for q in t.positions]
    stride = -(-sum(len(q) for _, q in frames) // _SEARCHED_ATOMS)
    closest = np.full((len(numbers), len(numbers)), FAR, np.float32)
    for trajectory, positions in frames[::stride]:
        kinds = np.searchsorted(numbers, trajectory.numbers)
        first, second, distances = find_pairs(positions, trajectory.cell, radius, "ijd")
        np.minimum.at(closest, (kinds[first], kinds[second]), distances.astype(np.float32))
    return torch.from_numpy(np.minimum(closest, closest.T))


def new_networks(pairs: Pairs, closest: Tensor, shape: TrainingOptions) -> ExplicitNetworks:
    """Return untrained networks for these pairs. ``shape`` must give the cut-off."""
    assert shape.cutoff is not None
    radial, inner = calibration.radial_functions(shape.cutoff, closest, shape.radial, shape.spacing)
    pair_cutoff, width = round(_PAIR_SHARE * shape.cutoff, 2), shape.width or calibration.WIDTH
    networks = ExplicitNetworks(
        len(closest), Architecture(shape.cutoff, pair_cutoff, radial, width, kind="explicit")
    )
    batch, environment = pairs.sample(_CPU), networks.network.environment
    environment.calibrate(batch.graph, batch.velocities, calibration.started_together(inner))
    calibration.apply_priors(environment)
    networks.network.energy_scale.fill_(
        _WORK_LENGTH * closest.min() * calibration.typical_force(batch)
    )
    return networks


@torch.no_grad()
def learn_familiarity(networks: ExplicitNetworks, pairs: Pairs, device: torch.device) -> None:
    """Fit the distance from the data, and the limits beyond which a step fails."""
    hottest = max(trajectory.temperatures().mean() for trajectory in pairs.trajectories)
    networks.most_kinetic.fill_(_MOST_KINETIC * KB * hottest)
    size = np.mean([len(trajectory.numbers) for trajectory in pairs.trajectories])
    chosen = pairs.spread(int(np.clip(_FAMILIAR_ATOMS / size, 8, 2000)))
    batches = [pairs.sample(device), *pairs.batches(chosen, device)]  # The first has every species.
    environment, familiarity = networks.network.environment, networks.familiarity
    invariants = torch.cat([environment(b.graph, b.velocities)[0] for b in batches]).double()
    species = torch.cat([batch.graph.species for batch in batches])
    for kind, members in enumerate(species.T > 0):
        mean = invariants[members].mean(0)
        centred = invariants[members] - mean
        covariance = centred.T @ centred / len(centred)
        # Few atoms would make every direction that they happen to miss look strange.
        ridge = (_RIDGE + len(mean) / len(centred)) * covariance.diag() + 1e-6 * covariance.trace()
        variances, axes = torch.linalg.eigh(covariance + ridge.clamp(min=1e-12).diag())
        whitening = axes * variances.rsqrt()
        distances = (centred @ whitening).norm(dim=1)
        usual = distances.square().mean().sqrt().clamp(min=1e-6)
        familiarity.mean[kind], familiarity.whitening.weight[kind] = mean, whitening / usual
        familiarity.limit[kind] = (_LIMIT_FACTOR * distances.max() / usual).clamp(min=_LEAST_LIMIT)
