"""Compiling a network ahead of time, with a cache on disk and a way back to plain torch."""

import ast
import functools
import hashlib
import inspect
import logging
import os
import platform
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ipi_symplectic.io.atomic import replacing
from ipi_symplectic.models.builtin.graph import Graph

#: A size of one is fixed in compiled code, where it cannot be told from broadcasting.
_FEWEST_ATOMS = 2
_LOG = logging.getLogger(__name__)


class Kernel:
    """Calls ``module(graph, *tensors)``, through compiled code once there is some.

    The weights are inputs of that code, so it serves every model of the same shape, and so are
    the numbers of atoms and of slots.

    :param axes: a letter for each axis of each tensor: N atoms, K slots, ``.`` a fixed size.
    :param mode: ``on`` compiles at the first call. ``auto`` takes cached code, or else compiles
        after ``patience`` atoms have gone through, when that has cost about as much as compiling.
    :param gradients: the module returns a loss; return it with its gradient for each parameter.
    """

    def __init__(
        self,
        module: nn.Module,
        axes: Sequence[str],
        mode: str,
        patience: float,
        gradients: bool = False,
    ) -> None:
        self._module, self._mode, self._patience = module, mode, patience
        self._axes, self._gradients = ["N.K", ".N.K", "N.", *axes], gradients
        self._weights = [w.detach() for w in module.state_dict().values()]
        self._runner: Callable[[list[Tensor]], list[Tensor]] | None = None
        self._path: Path | None = None

    def compiled_for(self, atoms: int) -> bool:
        """Say whether calls with this many atoms go through compiled code."""
        return self._runner is not None and atoms >= _FEWEST_ATOMS

    def __call__(self, graph: Graph, *tensors: Tensor) -> Sequence[Tensor]:
        inputs = [*graph, *tensors]
        if self._mode != "off" and len(graph.index) >= _FEWEST_ATOMS:
            if self._runner is None:
                self._prepare(inputs)
            if self._runner is not None:
                return self._runner(self._weights + [x.contiguous() for x in inputs])
        return self._outputs(self._module(graph, *tensors), list(self._module.parameters()))

    def _outputs(self, result: Any, parameters: list[Tensor]) -> Sequence[Tensor]:
        if self._gradients:
            return [result.detach(), *torch.autograd.grad(result, parameters)]
        return [result] if isinstance(result, Tensor) else result

    def _prepare(self, inputs: list[Tensor]) -> None:
        self._patience -= len(inputs[0])
        due = self._mode == "on" or (self._patience < 0 and inputs[0].device.type == "cpu")
        if self._path is not None and not due:
            return
        name = type(self._module).__name__
        try:
            self._path = _cache_folder() / f"{name}-{self._key(inputs)}.pt2"
            if due and not self._path.exists():
                _LOG.warning("compiling %s; this takes about a minute, once", name)
                with replacing(self._path) as temporary:
                    self._compile(inputs, temporary)
            if self._path.exists():
                loader = torch._C._aoti.AOTIModelPackageLoader  # type: ignore[attr-defined]
                self._runner = loader(str(self._path), "model", False, 1, -1).run
        except Exception as error:
            self._mode = "off"
            reason = str(error).strip().partition("\n")[0]
            _LOG.warning(
                "%s runs uncompiled, with the same results but more slowly (%s). Compiling needs "
                "a C++ compiler and a writable cache; delete %s if it is there.",
                *(name, reason, self._path),
            )

    def _key(self, inputs: list[Tensor]) -> str:
        shapes = [
            [size if letter == "." else letter for size, letter in zip(x.shape, axes, strict=True)]
            for x, axes in zip(inputs, self._axes, strict=True)
        ]
        modules = {type(part).__module__ for part in self._module.modules()} | {Graph.__module__}
        facts = [
            torch.__version__,
            torch.get_num_threads(),
            _hardware(inputs[0].device),
            inputs[1].dtype,
            shapes,
            [tuple(weight.shape) for weight in self._weights],
            [_code(name) for name in sorted(modules) if not name.startswith("torch.")],
        ]
        return hashlib.sha256(repr(facts).encode()).hexdigest()[:20]

    def _compile(self, inputs: list[Tensor], path: Path) -> None:
        from torch._inductor import aoti_compile_and_package
        from torch.fx.experimental.proxy_tensor import make_fx

        names, count = list(self._module.state_dict()), len(self._weights)
        trained = [name for name, _ in self._module.named_parameters()] if self._gradients else []

        def function(flat: list[Tensor]) -> list[Tensor]:
            weights = dict(zip(names, flat[:count], strict=True))
            weights |= {name: weights[name].detach().requires_grad_() for name in trained}
            arguments = (Graph(*flat[count : count + 3]), *flat[count + 3 :])
            with torch.set_grad_enabled(self._gradients):
                result = torch.func.functional_call(self._module, weights, arguments)
                return list(self._outputs(result, [weights[name] for name in trained]))

        # Sizes that no fixed axis shares, so that tracing cannot mistake one for another.
        sizes = {"N": 211, "K": 104}
        examples = [weight.clone() for weight in self._weights] + [
            x.new_zeros([sizes.get(letter, n) for n, letter in zip(x.shape, axes, strict=True)])
            for x, axes in zip(inputs, self._axes, strict=True)
        ]
        free = {"N": torch.export.Dim.DYNAMIC, "K": torch.export.Dim.DYNAMIC}
        shapes: list[Any] = [None] * count
        shapes += [{k: free[c] for k, c in enumerate(axes) if c in free} for axes in self._axes]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            # Tracing first turns the backward pass into ordinary operations, which export accepts.
            traced = make_fx(function, tracing_mode="symbolic")(examples)
            program = torch.export.export(traced, (examples,), dynamic_shapes=(shapes,))
            aoti_compile_and_package(program, package_path=str(path))


def _cache_folder() -> Path:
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
