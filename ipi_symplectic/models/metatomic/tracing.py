"""Tracing the built-in networks into TorchScript."""

import torch
from torch import Tensor, nn


def traced(network: nn.Module, like: Tensor, species: int, arrays: int = 2) -> nn.Module:
    """Trace a module of a graph's three parts and some arrays of (3, N), typed as ``like``."""
    shape = (7, species, 5)
    sizes = [(3, *shape), shape[:2], *[(3, 7)] * arrays]
    example = (torch.zeros(shape, dtype=torch.int64), *(like.new_ones(size) for size in sizes))
    module: nn.Module = torch.jit.trace(network, example, check_trace=False)
    return module
