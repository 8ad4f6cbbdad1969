"""The pairs of one system as a list of edges, found once for a whole solve."""

import numpy as np
import torch
import vesin
from metatensor.torch import Labels, TensorBlock
from metatomic.torch import NeighborListOptions
from torch import Tensor

from ipi_symplectic.models.graph import completed

#: The search reaches this far beyond the cut-off in Å.
SKIN = 1.0
_SAMPLES = ["first_atom", "second_atom", "cell_shift_a", "cell_shift_b", "cell_shift_c"]


class Edges:
    """Each pair within the cut-off and the skin of ``positions``, (n, 3) in Å, taken once."""

    def __init__(self, positions: Tensor, cell: np.ndarray, cutoff: float) -> None:
        search = vesin.NeighborList(cutoff=cutoff + SKIN, full_list=False)
        found = search.compute(positions.cpu().numpy(), completed(cell), cell.any(axis=1), "PS")
        pairs, shifts = (array.astype(np.int32) for array in found)
        self.positions = positions
        self.first, self.second = torch.from_numpy(pairs).to(positions.device).long().unbind(1)
        self._samples = torch.from_numpy(np.hstack([pairs, shifts])).to(positions.device)
        self._offsets = torch.from_numpy(shifts @ cell).to(positions)

    def vectors(self, positions: Tensor) -> Tensor:
        """Return the vector of each pair, (pairs, 3) in Å."""
        return positions[self.second] - positions[self.first] + self._offsets

    def cover(self, positions: Tensor) -> bool:
        """Say whether no other pair can have come within the cut-off."""
        return not 2 * float((positions - self.positions).norm(dim=1).max()) > SKIN

    def block(
        self, positions: Tensor, options: NeighborListOptions, dtype: torch.dtype
    ) -> TensorBlock:
        """Return the neighbour list that a model asked for."""
        vectors, samples = self.vectors(positions), self._samples
        if options.strict:
            # The length of such a list depends on the data, so a GPU must report it to the host.
            inside = vectors.square().sum(1) < options.cutoff**2
            vectors, samples = vectors[inside], samples[inside]
        if options.full_list:
            mirrored = torch.cat([samples[:, :2].flip(1), -samples[:, 2:]], 1)
            vectors, samples = torch.cat([vectors, -vectors]), torch.cat([samples, mirrored])
        return TensorBlock(
            vectors.to(dtype)[:, :, None],
            Labels(_SAMPLES, samples, assume_unique=True),
            [Labels.range("xyz", 3).to(vectors.device)],
            Labels.range("distance", 1).to(vectors.device),
        )
