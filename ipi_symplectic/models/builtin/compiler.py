"""Compiling a function of tensors ahead of time with torch's inductor, and the cache on disk."""

import ast
import functools
import hashlib
import inspect
import os
import platform
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from ipi_symplectic.io.atomic import replacing

Function = Callable[[list[Tensor]], list[Tensor]]

#: The axes whose size is free, with sizes that no fixed axis shares, so that tracing cannot mistake
#: one for another. Any other letter marks a fixed size.
_FREE = {"N": 211, "K": 104}


def cache_path(
    name: str, modules: Iterable[str], inputs: Sequence[Tensor], axes: Sequence[str]
) -> Path:
    """Return the place of the code for these inputs, from the sources of these Python modules.

    :param axes: a letter for each axis of each input.
    """
    facts = [
        torch.__version__,
        torch.get_num_threads(),
        torch.are_deterministic_algorithms_enabled(),
        _hardware(inputs[0].device),
        [(x.dtype, _example_shape(x, letters)) for x, letters in zip(inputs, axes, strict=True)],
        [_code(module) for module in sorted(modules)],
    ]
    return cache_folder() / f"{name}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:20]}.pt2"


def build(function: Function, inputs: Sequence[Tensor], axes: Sequence[str], path: Path) -> None:
    """Compile ``function`` for inputs like these, whatever the sizes of their free axes."""
    from torch._inductor import aoti_compile_and_package
    from torch.fx.experimental.proxy_tensor import make_fx

    examples = [x.new_zeros(_example_shape(x, a)) for x, a in zip(inputs, axes, strict=True)]
    shapes = [{k: torch.export.Dim.DYNAMIC for k, c in enumerate(a) if c in _FREE} for a in axes]
    with warnings.catch_warnings(action="ignore"), replacing(path) as temporary:
        # Tracing first turns the backward pass into ordinary operations, which export accepts.
        traced = make_fx(function, tracing_mode="symbolic")(examples)
        program = torch.export.export(traced, (examples,), dynamic_shapes=(shapes,))
        aoti_compile_and_package(program, package_path=str(temporary))


def load(path: Path, device: torch.device) -> Function:
    """Load compiled code for a tensor's device. Without the index it would go to the first GPU."""
    from torch._inductor import aoti_load_package

    with warnings.catch_warnings(action="ignore"):
        index = -1 if device.index is None else device.index
        return aoti_load_package(str(path), device_index=index)


def _example_shape(tensor: Tensor, axes: str) -> list[int]:
    return [_FREE.get(letter, size) for size, letter in zip(tensor.shape, axes, strict=True)]


def cache_folder() -> Path:
    """Return the folder that holds compiled code."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ipi-symplectic"


@functools.cache
def _code(module: str) -> str:
    """Return a module's source without its comments, docstrings and layout."""
    code = ast.unparse(ast.parse(inspect.getsource(sys.modules[module])))
    return re.sub(r'""".*?"""', "", code, flags=re.DOTALL)


def _hardware(device: torch.device) -> str:
    """Name the instruction set: nodes of one cluster may share a cache but not a processor."""
    description = Path("/proc/cpuinfo")
    lines = description.read_text().splitlines() if description.exists() else []
    flags = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    accelerator = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    return f"{platform.machine()} {platform.libc_ver()} {flags} {accelerator}"
