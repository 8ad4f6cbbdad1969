"""Training pairs (q, p) → (q′, p′), seen from their midpoints and gathered into batches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.graph import Graph, build_graph, concatenate
from ipi_symplectic.units import FS

#: A batch holds at most this many structures; compiled code needs one fixed number.
MOST_STRUCTURES = 8
_CACHE_BYTES = 1 << 30
#: Overlapping pairs are much alike, so a trajectory's fresh start is worth this many long steps.
_START_WORTH = 5
#: The pairs of a triple start about this share of a step apart, and at most twice as far.
_TRIPLE_GAP = 1 / 6


class Batch(NamedTuple):
    """Pairs with N atoms in all. Velocities are u = h·p/m, in Å.

    :param graph: at the midpoints.
    :param velocities: at the midpoints, (3, N).
    :param change: Δq and Δu, (2, 3, N).
    :param mobility: h²/m, (3, N) in Å²/eV.
    :param weight: (N,) in 1/Å; makes an error in Δu a share of the mass-weighted Δp that is
        typical of the atom's trajectory, so that cold and hot states count alike.
    :param members: 1 where an atom belongs to a structure, (MOST_STRUCTURES, N).
    :param virial: the step's mean of Σ p⊗p/m + W, less Σ p̄⊗p̄/m, (3, 3, MOST_STRUCTURES) in eV.
    :param has_virial: 1 where that is known, (MOST_STRUCTURES,).
    :param around: the same atom in the earlier and in the later pair of a triple, (2, N).
    :param gain: (N,); turns the second difference over a triple into the amplitude of a signal
        whose period is one step. It is 0 except in the middle of a triple.
    """

    graph: Graph
    velocities: Tensor
    change: Tensor
    mobility: Tensor
    weight: Tensor
    members: Tensor
    virial: Tensor
    has_virial: Tensor
    around: Tensor
    gain: Tensor


class Pairs:
    """Every pair of frames that lie one long step apart in some trajectories."""

    def __init__(
        self,
        trajectories: Sequence[Trajectory],
        timestep: float,
        numbers: Sequence[int],
        radius: float,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.trajectories, self.timestep = trajectories, timestep
        self._numbers, self._radius, self._dtype = numbers, radius, dtype
        self._lags = [trajectory.lag(timestep) for trajectory in trajectories]
        self._starts = [
            (k, frame)
            for k, trajectory in enumerate(trajectories)
            for frame in range(len(trajectory.positions) - self._lags[k])
        ]
        owners = np.array([k for k, _ in self._starts], dtype=int)
        counts, lags = np.bincount(owners)[owners], np.array(self._lags)[owners]
        self._chances = np.cumsum(1 / lags + _START_WORTH / counts)
        self._typical = [
            np.sqrt(np.mean((t.momenta[lag:] - t.momenta[:-lag]) ** 2 / t.masses[:, None])) + 1e-6
            for t, lag in zip(trajectories, self._lags, strict=True)
        ]
        self._graphs: dict[int, Graph] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self._starts)

    def trajectory_of(self, pair: int) -> Trajectory:
        """Return the trajectory that a pair is from."""
        return self.trajectories[self._starts[pair][0]]

    def triple(self, pair: int) -> list[int]:
        """Return a pair between its neighbours in time, or alone if its trajectory lacks them."""
        k, start = self._starts[pair]
        lag = self._lags[k]
        gap = max(1, round(_TRIPLE_GAP * lag))
        last = len(self.trajectories[k].positions) - lag - 1
        if gap > 2 * _TRIPLE_GAP * lag or not gap <= start <= last - gap:
            return [pair]
        return [pair - gap, pair, pair + gap]

    def draw(self, rng: np.random.Generator, atoms: int, triples: bool = False) -> list[int]:
        """Choose pairs at random, or triples of them, until they hold about this many atoms."""
        chosen: list[int] = []
        while atoms > 0 and len(chosen) + (3 if triples else 1) <= MOST_STRUCTURES:
            pair = int(self._chances.searchsorted(rng.uniform(0, self._chances[-1])))
            group = self.triple(pair) if triples else [pair]
            chosen += group
            atoms -= len(group) * len(self.trajectory_of(pair).numbers)
        return chosen

    def spread(self, count: int) -> list[int]:
        """Return up to ``count`` pairs that are evenly spread over all trajectories."""
        return np.unique(np.linspace(0, len(self) - 1, count).astype(int)).tolist()

    def batch(self, chosen: Sequence[int], device: torch.device) -> Batch:
        """Gather at most ``MOST_STRUCTURES`` pairs."""
        step, columns = self.timestep * FS, []
        virial, has_virial = np.zeros((3, 3, MOST_STRUCTURES)), np.zeros(MOST_STRUCTURES)
        for slot, pair in enumerate(chosen):
            k, start = self._starts[pair]
            trajectory, end = self.trajectories[k], start + self._lags[k]
            masses = trajectory.masses[:, None]
            q, p = trajectory.positions, trajectory.momenta
            middle = 0.5 * (p[start] + p[end])
            rows = [step * middle / masses, q[end] - q[start], step * (p[end] - p[start]) / masses]
            rows += [np.repeat(step**2 / masses, 3, 1), masses**0.5 / (step * self._typical[k])]
            rows += [np.tile(np.arange(MOST_STRUCTURES) == slot, (len(masses), 1))]
            columns.append(np.hstack(rows))
            if trajectory.impulse is not None:
                mean = (trajectory.impulse[end] - trajectory.impulse[start]) / self.timestep
                virial[:, :, slot], has_virial[slot] = mean - middle.T @ (middle / masses), 1

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(array)).to(device, self._dtype)

        table = tensor(np.vstack(columns).T).split([3, 6, 3, 1, MOST_STRUCTURES])
        graph = concatenate([self._graph(pair) for pair in chosen]).to(device)
        around, gain = self._stencils(list(chosen))
        return Batch(
            *(graph, table[0], table[1].view(2, 3, -1), table[2], table[3][0], table[4]),
            *(tensor(virial), tensor(has_virial), torch.from_numpy(around).to(device)),
            tensor(gain),
        )

    def _stencils(self, chosen: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``around`` and ``gain`` for the triples among these pairs."""
        sizes = [len(self.trajectory_of(pair).numbers) for pair in chosen]
        gains = np.zeros(len(chosen))
        for slot, pair in enumerate(chosen[1:-1], start=1):
            if chosen[slot - 1 : slot + 2] == self.triple(pair):
                share = (chosen[slot + 1] - pair) / self._lags[self._starts[pair][0]]
                gains[slot] = (2 * np.sin(np.pi * share)) ** -2
        offsets = np.repeat(sizes * (gains > 0), sizes)
        return np.arange(sum(sizes)) + np.stack([-offsets, offsets]), np.repeat(gains, sizes)

    def _graph(self, pair: int) -> Graph:
        if pair in self._graphs:
            return self._graphs[pair]
        k, start = self._starts[pair]
        trajectory = self.trajectories[k]
        middle = 0.5 * (trajectory.positions[start] + trajectory.positions[start + self._lags[k]])
        kinds = np.searchsorted(self._numbers, trajectory.numbers)
        graph = build_graph(
            kinds, len(self._numbers), trajectory.cell, middle, self._radius, self._dtype
        )
        if self._cached_bytes < _CACHE_BYTES:
            self._graphs[pair] = graph
            self._cached_bytes += graph.index.nbytes + graph.vectors.nbytes
        return graph
