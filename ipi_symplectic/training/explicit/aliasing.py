"""The loss that keeps an explicit step from heating.

The network kicks once in a step. So the part of its energy that oscillates with the period of one
step does the same work step after step, and that work adds up. This loss measures that part along
the frames of a reference trajectory. It needs only the network's energies, and no labels.
"""

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.builtin.explicit.network_kick import KickNetwork
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.sorted_graph import sorted_graph
from ipi_symplectic.units import KB

#: The filter passes none of these frequencies, in units of that of the steps. The vibrations
#: themselves lie near them, and are thousands of times stronger than what is to be measured.
NOTCHES = [0.0, 0.2, 0.45]
#: Its frames are about this share of a step apart. Closer ones would magnify rounding errors.
_SPACING = 0.23
#: Brings the loss to the size of a good model's error when the drift is near its default limit.
_SCALE = 30.0
POWER = 2.0


def filter_weights(spacing: float) -> np.ndarray:
    """Return the weights of frames that are this share of a step apart, for a gain of 1 at 1/h."""
    weights = np.ones(1)
    for notch in 2 * np.cos(2 * np.pi * spacing * np.array(NOTCHES)):
        weights = np.convolve(weights, [1, -notch, 1]) / (notch - 2 * np.cos(2 * np.pi * spacing))
    return weights


def aliased_energy(
    network: KickNetwork, pairs: Pairs, rng: np.random.Generator, atoms: int, device: torch.device
) -> Tensor:
    """Return the size of the atoms' energies at the frequency of the steps, over kT.

    :param atoms: about this many are followed.
    """
    graphs, kinds, weights, owners, followed = [], [], [], [], 0
    cutoff = float(network.environment.basis.cutoff)
    for (pair,) in pairs.draw(rng, atoms):
        trajectory = pairs.trajectory_of(pair)
        substeps, count = trajectory.substeps(pairs.timestep), len(trajectory.numbers)
        gap = max(1, round(_SPACING * substeps))
        span = 2 * len(NOTCHES) * gap
        if substeps < 2 or span >= len(trajectory.positions):
            continue
        first = rng.integers(len(trajectory.positions) - span)
        frames = trajectory.positions[first : first + span + 1 : gap]
        own, middle = np.searchsorted(pairs.numbers, trajectory.numbers), frames[len(NOTCHES)]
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
    energies = network.energies(graph, graph.vectors.new_zeros(3, len(graph.index)))[rows]
    terms = energies * torch.from_numpy(np.concatenate(weights)).to(energies)
    index = torch.from_numpy(np.concatenate(owners)).to(device)
    aliased = terms.new_zeros(followed).index_add(0, index, terms)
    return _SCALE * (aliased.square() + 1e-16).pow(POWER / 2).mean().pow(1 / POWER)
