"""Tracing the built-in networks into TorchScript."""

from typing import Any

import torch
from torch import Tensor, nn

from ipi_symplectic.errors import ModelError


def traced(network: nn.Module, like: Tensor, species: int, arrays: int = 2) -> nn.Module:
    """Trace a module of a graph's three parts and some arrays of (3, N), typed as ``like``.

    A trace keeps every device that the code names, and would then fail on any other. So a network
    must make its tensors from others, as ``ones_like`` does.
    """
    shape = (7, species, 5)
    sizes = [(3, *shape), shape[:2], *[(3, 7)] * arrays]
    example = (torch.zeros(shape, dtype=torch.int64), *(like.new_ones(size) for size in sizes))
    module: torch.jit.ScriptModule = torch.jit.trace(network, example, check_trace=False)
    graph: Any = module.inlined_graph  # Its nodes live only as long as it does.
    for constant in graph.findAllNodes("prim::Constant"):
        value = constant.output().toIValue()
        if isinstance(value, torch.device) or (isinstance(value, Tensor) and value.dim()):
            raise ModelError(
                f"the export would run on the CPU alone, since the trace of "
                f"{type(network).__name__} holds the constant {value!r}; please report this"
            )
    return module
