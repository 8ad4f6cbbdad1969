"""The loss that keeps an explicit step from heating.

The network kicks once in a step. So the part of its energy that oscillates with the period of one
step does the same work step after step, and that work adds up. This loss measures that part along
the frames of a reference trajectory. It needs only the network's energies, and no labels.
"""

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.explicit.network_kick import KickNetwork
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.sorted_graph import sorted_graph
from ipi_symplectic.units import KB

#: The filter passes none of these frequencies, in units of that of the steps. The vibrations
#: themselves lie near them, and are thousands of times stronger than what is to be measured.
_NOTCHES = (0.0, 0.2, 0.45)
#: Its frames are about this share of a step apart. Closer ones would magnify rounding errors.
_SPACING = 0.23
#: Brings the loss to the size of a good model's error when the drift is near its default limit.
_SCALE = 30.0


def filter_weights(spacing: float) -> np.ndarray:
    """Return the weights of frames that are this share of a step apart, for a gain of 1 at 1/h."""
    weights = np.ones(1)
    for notch in 2 * np.cos(2 * np.pi * spacing * np.array(_NOTCHES)):
        weights = np.convolve(weights, [1, -notch, 1]) / (notch - 2 * np.cos(2 * np.pi * spacing))
    return weights


def frame_gap(trajectory: Trajectory, timestep: float) -> int:
    """Return how many frames apart the filter takes its own; 0 if there are too few."""
    substeps = trajectory.substeps(timestep)
    gap = max(1, round(_SPACING * substeps))
    return gap if substeps > 1 and 2 * len(_NOTCHES) * gap < len(trajectory.positions) else 0


def aliased_energy(
    network: KickNetwork, pairs: Pairs, rng: np.random.Generator, atoms: int
) -> Tensor:
    """Return the size of the atoms' energies at the frequency of the steps, over kT.

    :param atoms: about this many are followed.
    """
    graphs, kinds, weights, owners, followed = [], [], [], [], 0
    cutoff, device = float(network.environment.basis.cutoff), network.energy_scale.device
    for (pair,) in pairs.draw(rng, atoms):
        trajectory = pairs.trajectory_of(pair)
        substeps, count = trajectory.substeps(pairs.timestep), len(trajectory.numbers)
        if not (gap := frame_gap(trajectory, pairs.timestep)):
            continue
        span = 2 * len(_NOTCHES) * gap
        first = rng.integers(len(trajectory.positions) - span)
        frames = trajectory.positions[first : first + span + 1 : gap]
        own, middle = np.searchsorted(pairs.numbers, trajectory.numbers), frames[len(_NOTCHES)]
        graph = build_graph(0 * own, 1, trajectory.cell, middle, cutoff, torch.float32)
        graphs += [graph.moved(torch.from_numpy((q - middle).T).float()) for q in frames]
        kinds.append(np.tile(own, len(frames)))
        energy = KB * max(trajectory.temperatures().mean(), 1.0)
        weights.append(np.repeat(filter_weights(gap / substeps) / energy, count))
        owners.append(np.tile(followed + np.arange(count), len(frames)))
        followed += count
    if not graphs:
        return torch.zeros((), device=device)
    graph, rows = sorted_graph(graphs, np.concatenate(kinds), len(pairs.numbers), device)
    energies = network.energies(graph, graph.vectors.new_zeros(3, len(graph.index)))
    terms = energies[rows] * torch.from_numpy(np.concatenate(weights)).to(energies)
    index = torch.from_numpy(np.concatenate(owners)).to(device)
    aliased = terms.new_zeros(followed).index_add(0, index, terms)
    return _SCALE * (aliased.square().mean() + 1e-16).sqrt()


@torch.no_grad()
def atom_energies(model: ModelFile, trajectory: Trajectory, frames: int) -> np.ndarray:
    """Return each atom's energy in the network over the first frames, (frames, n) in eV."""
    networks, kinds = model.networks, np.searchsorted(model.info.numbers, trajectory.numbers)
    assert isinstance(networks, ExplicitNetworks)
    like, cutoff = networks.pairs.nearest, networks.architecture.cutoff
    energies = []
    for positions in trajectory.positions[:frames]:
        graph = build_graph(kinds, len(like), trajectory.cell, positions, cutoff, like.dtype)
        energies.append(networks.network.energies(graph, like.new_zeros(3, len(kinds))))
    return torch.stack(energies).double().numpy()
