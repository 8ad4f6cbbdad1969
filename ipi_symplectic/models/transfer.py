"""Moving several arrays between the host and a device in one copy.

A GPU takes about as long over a small copy as over a large one, and the host waits for each.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

#: Each array starts at a multiple of this many bytes, as compiled code assumes.
_ALIGNMENT = 64


def to_device(arrays: Sequence[np.ndarray], device: torch.device) -> list[Tensor]:
    """Return tensors of the same shapes and types."""
    sizes = [-(-array.nbytes // _ALIGNMENT) * _ALIGNMENT for array in arrays]
    starts = list(itertools.accumulate(sizes, initial=0))
    packet = torch.empty(starts[-1], dtype=torch.uint8, device="cpu")
    memory = packet.numpy()
    for array, start in zip(arrays, starts, strict=False):
        np.ndarray(array.shape, array.dtype, memory, start)[...] = array
    packet = packet.to(device)
    return [
        packet[start : start + array.nbytes]
        .view(getattr(torch, array.dtype.name))
        .view(array.shape)
        for array, start in zip(arrays, starts, strict=False)
    ]


def to_host(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """Return float64 arrays of the same shapes."""
    packet = torch.cat([tensor.flatten().double() for tensor in tensors]).cpu().numpy()
    parts = np.split(packet, np.cumsum([tensor.numel() for tensor in tensors[:-1]], dtype=int))
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]
