"""What the data says before any fitting: the range of states, cut-offs and scales."""

import itertools
from collections.abc import Sequence

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.errors import InputError
from ipi_symplectic.models.architecture import Architecture
from ipi_symplectic.models.builtin.environment import Environment
from ipi_symplectic.models.builtin.graph import FAR, build_graph
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.interface import ModelInfo, StateRange
from ipi_symplectic.monitor.ranges import pair_name
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Batch, Pairs
from ipi_symplectic.training.priors import expected_sizes

#: The default cut-off holds this many neighbours: three shells of a close-packed solid.
_NEIGHBOURS = 45
_SPACING = 0.13
#: Radial functions inside the closest approach. Their tails fit the repulsion, so that it goes on
#: rising; without them the energy turns over just there, and a hard collision falls into the hole.
_INSIDE = 2
#: Pairs whose radial functions would start within this factor of one another start together.
_ALIKE = 1.1
#: The springs reach this share of the cut-off, which is the first shell of a dense system.
_SPRING_SHARE = 0.72
WIDTH = 64
_CPU = torch.device("cpu")


def default_cutoff(trajectories: Sequence[Trajectory]) -> float:
    """Return a radius in Å that holds enough neighbours, between 4.5 and 8.5 Å."""
    radii = []
    for trajectory in trajectories[:: max(1, len(trajectories) // 12)]:
        kinds = np.zeros_like(trajectory.numbers)
        graph = build_graph(kinds, 1, trajectory.cell, trajectory.positions[0], 8.5, torch.float32)
        distances = graph.vectors.norm(dim=0).flatten().sort().values
        # A small molecule never has that many; it needs no more than its own size.
        inside = distances[distances < FAR]
        wanted = _NEIGHBOURS * len(kinds)
        reached = len(inside) > wanted or trajectory.cell.any()
        radii.append(float(inside[:wanted][-1]) if len(inside) and reached else 6.0)
    return round(float(np.clip(np.median(radii), 4.5, 8.5)), 1)


def radial_functions(
    cutoff: float, closest: torch.Tensor, count: int | None, spacing: float | None
) -> tuple[int, torch.Tensor]:
    """Return a number of radial functions, and where they start for each pair of species in Å.

    They are never much closer than ``spacing`` in log r. Narrower ones fit the forces better, but
    a rougher S³ drifts several times faster.
    """
    if count is not None and spacing is None:
        return count, closest
    spacing = spacing or _SPACING
    if count is None:
        closest = closest * np.exp(-_INSIDE * spacing)
        count = int(np.clip(round(1 + np.log(cutoff / float(closest.min())) / spacing), 9, 12))
    return count, closest.clamp(max=1.06 * cutoff * np.exp(-spacing * (count - 1)))


def closest_approaches(pairs: Pairs) -> torch.Tensor:
    """Return the shortest distance in Å between each two species, in a sample of the pairs."""
    found = [pairs.batch([[k]], _CPU).graph.closest() for k in pairs.spread(400)]
    closest = torch.stack(found).amin(0)
    if not closest.min() < FAR:
        raise InputError(
            "no two atoms are within the cut-off; check that the lengths are in Å, and any "
            "cut-off that you have set"
        )
    return closest


def describe(name: str, pairs: Pairs, masses: dict[int, float], closest: torch.Tensor) -> ModelInfo:
    """Return what a model that is trained on these pairs is made for."""
    trajectories = pairs.trajectories
    temperatures = [float(trajectory.temperatures().mean()) for trajectory in trajectories]
    volumes = [abs(np.linalg.det(t.cell)) / len(t.numbers) for t in trajectories]
    distances = {
        pair_name(first, second): round(float(closest[row, column]), 3)
        for (row, first), (column, second) in itertools.product(enumerate(masses), repeat=2)
        if closest[row, column] < FAR
    }
    states = StateRange(
        temperature=(round(min(temperatures), 1), round(max(temperatures), 1)),
        volume=(round(min(volumes), 3), round(max(volumes), 3)) if min(volumes) > 0 else None,
        closest=distances,
    )
    has_impulse = all(trajectory.impulse is not None for trajectory in trajectories)
    return ModelInfo(
        name, pairs.timestep, tuple(masses), masses, has_impulse=has_impulse, states=states
    )


def new_networks(pairs: Pairs, closest: torch.Tensor, shape: TrainingOptions) -> Networks:
    """Return untrained networks for these pairs. ``shape`` must give the cut-off."""
    assert shape.cutoff is not None
    radial, inner = radial_functions(shape.cutoff, closest, shape.radial, shape.spacing)
    # Pair forces leave 10 to 20 % of a step in a compound, of which gates remove hardly any.
    corrector = shape.corrector or ("gated" if len(closest) == 1 else "gradient")
    architecture = Architecture(
        shape.cutoff,
        round(_SPRING_SHARE * shape.cutoff, 2),
        radial,
        width=shape.width or WIDTH,
        layers=shape.layers or 1,
        corrector=corrector,
    )
    networks = Networks(len(closest), architecture)
    calibrate(networks, pairs, started_together(inner))
    return networks


def started_together(inner: torch.Tensor) -> torch.Tensor:
    """Give pairs that are alike the same radial functions, so that they can share weights."""
    return torch.where(inner < _ALIKE * inner.min(), inner.min(), inner)


def apply_priors(environment: Environment) -> None:
    """Scale each kind of moment of a calibrated environment to its expected size."""
    for mixer, sizes in zip(environment.mixers, expected_sizes(environment), strict=True):
        mixer.get_buffer("scale").mul_(sizes.repeat(len(environment.pair_force)))


def typical_force(batch: Batch) -> float:
    """Return the root mean square of a component of a step's mean force, in eV/Å."""
    return float((batch.change[1] / batch.mobility)[:, batch.weight > 0].square().mean().sqrt())


def calibrate(networks: Networks, pairs: Pairs, closest: torch.Tensor) -> None:
    """Scale new networks so that their inputs and outputs are of order one on this data."""
    batch = pairs.sample(_CPU)
    graph, velocities, mobility = batch.graph, batch.velocities, batch.mobility
    force = torch.tensor(typical_force(batch))
    for network in (networks.action, networks.corrector):
        network.environment.calibrate(graph, velocities, closest)
    apply_priors(networks.action.environment)
    networks.predictor.basis.set_closest(closest)
    length = (0.1 if networks.architecture.layers == 1 else 0.03) * closest.min()
    networks.action.energy_scale.copy_(length * force)
    networks.corrector.force_scale.copy_(0.01 * force)
    stiffness = 1 / mobility.max()
    networks.predictor.scales.copy_(torch.stack([3 * force, 2 * stiffness, 0.2 * stiffness]))
