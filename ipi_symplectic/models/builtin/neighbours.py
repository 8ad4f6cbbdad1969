"""From the systems of a step to what the networks take: a graph, and arrays of (3, N)."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.builtin.graph import Graph, build_graph, concatenate
from ipi_symplectic.models.in_torch import Systems


def graph_at(
    systems: Systems, shift: Tensor, radius: float, numbers: Sequence[int], dtype: torch.dtype
) -> Graph:
    """Search on the CPU for the pairs within ``radius`` in Å, and return them on the device.

    :param shift: of the atoms from their positions, (b, n, 3) in Å.
    :param numbers: the atomic numbers of the model's species.
    """
    kinds, positions = np.searchsorted(numbers, systems.numbers), (systems.positions + shift).cpu()
    graphs = [
        build_graph(own_kinds, len(numbers), cell, own_positions, radius, dtype)
        for own_kinds, cell, own_positions in zip(
            kinds, systems.cells, positions.numpy(), strict=True
        )
    ]
    return concatenate(graphs).to(shift.device)


def columns(rows: Tensor, dtype: torch.dtype) -> Tensor:
    """Turn (b, n, 3) in float64 into the networks' (3, b·n)."""
    return rows.reshape(-1, 3).T.to(dtype, memory_format=torch.contiguous_format)
