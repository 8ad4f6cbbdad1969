"""Training pairs (q, p) → (q′, p′), seen from their midpoints and gathered into batches."""

import bisect
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.data.dataset import Trajectory, triple_gap
from ipi_symplectic.models.builtin.graph import Graph, build_graph
from ipi_symplectic.models.interface import Charges
from ipi_symplectic.training.charges import inner_step
from ipi_symplectic.training.sorted_graph import sorted_graph
from ipi_symplectic.units import FS

#: A batch holds at most this many structures.
MOST_STRUCTURES = 8
_SAMPLE_ATOMS = 3000
_CACHE_BYTES = 1 << 30
#: Overlapping pairs are much alike, so a trajectory's fresh start is worth this many long steps.
_START_WORTH = 5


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
    :param middle: the same atom in the middle pair of a run of overlapping pairs, (N,).
    :param gain: (N,); the weights of a second difference over that run, which gives the amplitude
        of a signal whose period is one step. They are 0 for a pair that is alone.
    """

    graph: Graph
    velocities: Tensor
    change: Tensor
    mobility: Tensor
    weight: Tensor
    members: Tensor
    virial: Tensor
    has_virial: Tensor
    middle: Tensor
    gain: Tensor


class _Pair(NamedTuple):
    """A graph, the rows of a :class:`Batch` from ``velocities`` to ``weight``, and the virial."""

    graph: Graph
    rows: np.ndarray
    virial: np.ndarray | None


class Pairs:
    """Every pair of frames that lie one long step apart in some trajectories.

    :param weights: on the chance that a pair of a trajectory is drawn; 1 for those not named.
    :param charges: of the model. A pair is then the part of its step between their kicks.
        Only a trajectory that the model has learned before gets one.
    :ivar unlearned: the others.
    """

    def __init__(
        self,
        trajectories: Sequence[Trajectory],
        timestep: float,
        numbers: Sequence[int],
        radius: float,
        dtype: torch.dtype = torch.float32,
        weights: Mapping[Trajectory, float] | None = None,
        charges: Charges | None = None,
    ) -> None:
        self.trajectories, self.timestep, self.charges = trajectories, timestep, charges
        self.unlearned = [each for each in trajectories if each not in (weights or {})]
        self.numbers, self._radius, self._dtype = numbers, radius, dtype
        self._substeps = [trajectory.substeps(timestep) for trajectory in trajectories]
        self._starts = [
            (k, frame)
            for k, trajectory in enumerate(trajectories)
            for frame in range(len(trajectory.positions) - self._substeps[k])
        ]
        owners = np.array([k for k, _ in self._starts], dtype=int)
        counts, substeps = np.bincount(owners)[owners], np.array(self._substeps)[owners]
        own = np.array([(weights or {}).get(trajectory, 1.0) for trajectory in trajectories])
        self._chances = np.cumsum(own[owners] * (1 / substeps + _START_WORTH / counts))
        self._typical = [
            np.sqrt(np.mean((t.momenta[n:] - t.momenta[:-n]) ** 2 / t.masses[:, None])) + 1e-6
            for t, n in zip(trajectories, self._substeps, strict=True)
        ]
        self._kinds = [np.searchsorted(numbers, t.numbers) for t in trajectories]
        self._cache: dict[int, _Pair] = {}
        self._cached_bytes = 0

    def __len__(self) -> int:
        return len(self._starts)

    def trajectory_of(self, pair: int) -> Trajectory:
        """Return the trajectory that a pair is from."""
        return self.trajectories[self._starts[pair][0]]

    def frames_of(self, pair: int) -> tuple[int, int]:
        """Return the frames of that trajectory at which a pair starts and ends."""
        k, start = self._starts[pair]
        return start, start + self._substeps[k]

    def run_of(self, pair: int) -> list[int]:
        """Return three overlapping pairs around one, or that one if its trajectory is too short."""
        k, start = self._starts[pair]
        gap = triple_gap(self._substeps[k])
        last = len(self.trajectories[k].positions) - self._substeps[k] - 1
        if not 0 < 2 * gap <= last:
            return [pair]
        middle = pair - start + min(max(start, gap), last - gap)
        return [middle - gap, middle, middle + gap]

    def has_runs(self) -> bool:
        """Say whether any trajectory serves the drift loss."""
        return any(
            len(self.run_of(k)) > 1 for k, (_, start) in enumerate(self._starts) if not start
        )

    def draw(self, rng: np.random.Generator, atoms: int, runs: bool = False) -> list[list[int]]:
        """Choose pairs at random, or runs of them, until they hold about this many atoms."""
        chosen: list[list[int]] = []
        room = MOST_STRUCTURES
        while atoms > 0 and room >= (3 if runs else 1):
            pair = int(self._chances.searchsorted(rng.uniform(0, self._chances[-1])))
            chosen.append(self.run_of(pair) if runs else [pair])
            room -= len(chosen[-1])
            atoms -= len(chosen[-1]) * len(self.trajectory_of(pair).numbers)
        return chosen

    def spread(self, count: int) -> list[int]:
        """Return up to ``count`` pairs that are evenly spread over all trajectories."""
        return np.unique(np.linspace(0, len(self) - 1, count).astype(int)).tolist()

    def spread_over(self, trajectory: int, count: int) -> list[int]:
        """Return ``count`` pairs of one trajectory, evenly spread; a short one repeats some."""
        first, end = (
            bisect.bisect_left(self._starts, (k, 0)) for k in (trajectory, trajectory + 1)
        )
        return np.linspace(first, end - 1, count).round().astype(int).tolist()

    def sample(self, device: torch.device) -> Batch:
        """Return a large batch from all over the data to take statistics from."""
        size = max(len(trajectory.numbers) for trajectory in self.trajectories)
        atoms = min(_SAMPLE_ATOMS, 8 * _SAMPLE_ATOMS // len(self.numbers))
        chosen = self.spread(max(4, atoms // size))
        # Every species must be in it, however rare.
        firsts = [pair for pair, (_, start) in enumerate(self._starts) if start == 0]
        seen = {z for pair in chosen for z in self.trajectory_of(pair).numbers.tolist()}
        for pair in firsts if len(seen) < len(self.numbers) else ():
            if not seen.issuperset(own := self.trajectory_of(pair).numbers.tolist()):
                chosen.append(pair)
                seen.update(own)
        return self.batch([[pair] for pair in chosen], device)

    def batches(self, chosen: Sequence[int], device: torch.device) -> Iterator[Batch]:
        """Yield some pairs in turn, in full batches."""
        for first in range(0, len(chosen), MOST_STRUCTURES):
            yield self.batch([[pair] for pair in chosen[first : first + MOST_STRUCTURES]], device)

    def batch(self, runs: Sequence[Sequence[int]], device: torch.device) -> Batch:
        """Gather runs of pairs."""
        chosen = [pair for run in runs for pair in run]
        pairs = [self._pair(pair) for pair in chosen]
        kinds = np.concatenate([self._kinds[self._starts[pair][0]] for pair in chosen])
        graphs = [pair.graph for pair in pairs]
        graph, rows = sorted_graph(graphs, kinds, len(self.numbers), device)
        room = max(MOST_STRUCTURES, len(pairs))
        virial, has_virial = np.zeros((3, 3, room)), np.zeros(room)
        for slot, pair in enumerate(pairs):
            if pair.virial is not None:
                virial[:, :, slot], has_virial[slot] = pair.virial, 1
        # The rows that only fill the graph up have no weight, and belong to no structure.
        table, middle = np.zeros((14 + room, len(graph.index))), np.arange(len(graph.index))
        table[:13, rows] = np.hstack([pair.rows for pair in pairs])
        middles, table[13, rows] = self._differences(runs)
        middle[rows] = rows[middles]
        table[14 + np.repeat(np.arange(len(pairs)), [len(g.index) for g in graphs]), rows] = 1

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(device, self._dtype)

        velocities, change, mobility, weight, gain, members = tensor(table).split(
            [3, 6, 3, 1, 1, room]
        )
        same = torch.from_numpy(middle).to(device)
        return Batch(graph, velocities, change.view(2, 3, -1), mobility, weight[0], members,
                     tensor(virial), tensor(has_virial), same, gain[0])  # fmt: skip

    def _differences(self, runs: Sequence[Sequence[int]]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``middle`` and ``gain``, with the atoms in the order of the pairs."""
        middles, gains, start = [], [], 0
        for run in runs:
            size = len(self.trajectory_of(run[0]).numbers)
            middles.append(np.tile(start + size * (len(run) // 2) + np.arange(size), len(run)))
            weights = np.zeros(1)
            if len(run) == 3:
                share = (run[1] - run[0]) / self._substeps[self._starts[run[0]][0]]
                weights = np.array([1, -2, 1]) / (2 * np.sin(np.pi * share)) ** 2
            gains.append(np.repeat(weights, size))
            start += size * len(run)
        return np.concatenate(middles), np.concatenate(gains)

    def _pair(self, pair: int) -> _Pair:
        if pair in self._cache:
            return self._cache[pair]
        k, start = self._starts[pair]
        trajectory, end, step = self.trajectories[k], start + self._substeps[k], self.timestep * FS
        q, p, impulse, _ = inner_step(trajectory, start, end, self.charges)
        middle, masses, virial = 0.5 * (p[0] + p[1]), trajectory.masses[:, None], None
        rows = [step * middle / masses, q[1] - q[0], step * (p[1] - p[0]) / masses]
        rows += [np.repeat(step**2 / masses, 3, 1), masses**0.5 / (step * self._typical[k])]
        if impulse is not None:
            virial = impulse / self.timestep - middle.T @ (middle / masses)
        centre = 0.5 * (q[0] + q[1])
        graph = build_graph(
            0 * self._kinds[k], 1, trajectory.cell, centre, self._radius, self._dtype
        )
        found = _Pair(graph, np.hstack(rows).T, virial)
        if self._cached_bytes < _CACHE_BYTES:
            self._cache[pair] = found
            self._cached_bytes += graph.index.nbytes + graph.vectors.nbytes + found.rows.nbytes
        return found
