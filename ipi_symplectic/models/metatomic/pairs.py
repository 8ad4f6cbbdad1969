"""The pairs of one system as a list of edges, found once for a whole solve."""

import functools

import numpy as np
import torch
from metatensor.torch import Labels, TensorBlock
from metatomic.torch import NeighborListOptions
from torch import Tensor

from ipi_symplectic.neighbours import find_pairs

#: The springs that matter join an atom to at most about twice this many neighbours.
_NEAR_PAIRS = 10
_SAMPLES = ["first_atom", "second_atom", "cell_shift_a", "cell_shift_b", "cell_shift_c"]


@functools.cache
def axis(name: str, size: int, device: torch.device) -> Labels:
    """Return ``Labels.range`` on a device; making it anew for each evaluation is slow."""
    return Labels.range(name, size).to(device)


class Edges:
    """Each pair within the cut-off and the skin of ``positions``, (n, 3), taken once; all in Å.

    :ivar near: the indices of the shortest pairs, which are no longer than ``near_radius``.
    """

    def __init__(self, positions: Tensor, cell: np.ndarray, cutoff: float, skin: float) -> None:
        *found, distances = find_pairs(
            positions.cpu().numpy(), cell, cutoff + skin, "PSd", threads=torch.get_num_threads()
        )
        pairs, shifts = (array.astype(np.int32) for array in found)
        self.positions, self._skin, self.near_radius = positions, skin, cutoff
        if len(distances) > (most := _NEAR_PAIRS * len(positions)):
            self.near_radius = min(cutoff, float(np.partition(distances, most)[most]))
        near = np.flatnonzero(distances < self.near_radius)
        arrays = [
            near,
            pairs.T.astype(np.int64, order="C"),
            np.hstack([pairs, shifts]),
            shifts @ cell,
        ]
        self.near, ends, self._samples, self._offsets = (
            torch.as_tensor(array, device=positions.device) for array in arrays
        )
        self.first, self.second = ends.unbind()

    def vectors(self, positions: Tensor) -> Tensor:
        """Return the vector of each pair, (pairs, 3) in Å."""
        starts, ends = (positions.index_select(0, k) for k in (self.first, self.second))
        return ends - starts + self._offsets

    def cover(self, positions: Tensor) -> bool:
        """Say whether no other pair can have come within the cut-off."""
        return not 2 * float((positions - self.positions).norm(dim=1).max()) > self._skin

    def block(
        self, positions: Tensor, options: NeighborListOptions, dtype: torch.dtype
    ) -> TensorBlock:
        """Return the neighbour list that a model asked for."""
        vectors, samples = self.vectors(positions), self._samples
        # The length of a pruned list depends on the data, so a GPU must report it to the host.
        if options.strict or vectors.device.type == "cpu":
            inside = (vectors.norm(dim=1) < options.cutoff).nonzero()[:, 0]
            vectors, samples = vectors.index_select(0, inside), samples.index_select(0, inside)
        if options.full_list:
            mirrored = torch.cat([samples[:, :2].flip(1), -samples[:, 2:]], 1)
            vectors, samples = torch.cat([vectors, -vectors]), torch.cat([samples, mirrored])
        return TensorBlock(
            vectors.to(dtype)[:, :, None],
            Labels(_SAMPLES, samples, assume_unique=True),
            [axis("xyz", 3, vectors.device)],
            axis("distance", 1, vectors.device),
        )
