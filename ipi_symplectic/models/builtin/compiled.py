"""A network that runs as compiled code once that pays, and in plain torch if that is at fault."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ipi_symplectic.models.builtin import compiler
from ipi_symplectic.models.builtin.graph import Graph

#: A size of one is fixed in compiled code, where it cannot be told from broadcasting.
_FEWEST_ATOMS = 2
#: Launches set the time of a plain call on a GPU, whatever its size. At 10 µs each, they take as
#: long as a CPU does over this many atoms. It is an estimate, not a measurement.
_GPU_CALL_IN_ATOMS = 100
#: Compiled code is compared with plain torch on this many atoms at most.
_TRIAL_ATOMS = 512
#: They are shaken by up to this in Å, since the forces in a perfect crystal are all rounding error.
_TRIAL_SHAKE = 0.05
#: The largest relative difference in that trial. Rounding leaves about 1e-5 in float32.
_AGREEMENT = 1e-3
_LOG = logging.getLogger(__name__)


class Kernel:
    """Calls ``module(graph, *tensors)``, through compiled code once there is some.

    The weights are inputs of that code, so it serves every model of the same shape, and so are
    the numbers of atoms and of slots. No code is used before it has agreed with plain torch.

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
        self._runner: compiler.Function | None = None
        self._untried: compiler.Function | None = None
        #: The file of its compiled code, once that has been looked for.
        self.path: Path | None = None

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
        return self._plain(inputs)

    def _plain(self, inputs: list[Tensor]) -> Sequence[Tensor]:
        result = self._module(Graph(*inputs[:3]), *inputs[3:])
        return self._outputs(result, list(self._module.parameters()))

    def _outputs(self, result: Any, parameters: list[Tensor]) -> Sequence[Tensor]:
        if self._gradients:
            return [result.detach(), *torch.autograd.grad(result, parameters)]
        return [result] if isinstance(result, Tensor) else result

    def _prepare(self, inputs: list[Tensor]) -> None:
        on_cpu = inputs[0].device.type == "cpu"
        self._patience -= len(inputs[0]) if on_cpu else _GPU_CALL_IN_ATOMS
        due = self._mode == "on" or self._patience < 0
        try:
            if self._untried is None and (self.path is None or due):
                self._untried = self._find_code(self._weights + inputs, due)
            if self._untried is not None and self._agrees(self._untried, inputs):
                self._runner = self._untried
        except Exception as error:
            self._mode = "off"
            tools = "a C++ compiler" if on_cpu else "a C++ compiler, the CUDA toolkit"
            _LOG.warning(
                "%s runs uncompiled, with the same results but more slowly (%s). Compiling needs "
                "%s and a writable cache; delete %s if it is there.",
                type(self._module).__name__,
                str(error).strip().partition("\n")[0],
                *(tools, self.path),
            )

    def _find_code(self, inputs: list[Tensor], due: bool) -> compiler.Function | None:
        name = type(self._module).__name__
        axes = ["." * weight.dim() for weight in self._weights] + self._axes
        modules = {kind.__module__ for part in self._module.modules() for kind in type(part).mro()}
        # Functions that the networks call come from these, and from the networks' own files.
        modules |= {Graph.__module__, f"{__package__}.moments"}
        ours = [module for module in modules if not module.startswith(("torch.", "builtins"))]
        self.path = compiler.cache_path(name, ours, inputs, axes)
        if due and not self.path.exists():
            _LOG.warning("compiling %s; this takes about a minute, once", name)
            compiler.build(self._function(), inputs, axes, self.path)
        return compiler.load(self.path, inputs[0].device) if self.path.exists() else None

    def _function(self) -> compiler.Function:
        """Return the module as a function of one list: its weights, then its inputs."""
        names, count = list(self._module.state_dict()), len(self._weights)
        trained = [name for name, _ in self._module.named_parameters()] if self._gradients else []

        def function(flat: list[Tensor]) -> list[Tensor]:
            weights = dict(zip(names, flat[:count], strict=True))
            weights |= {name: weights[name].detach().requires_grad_() for name in trained}
            arguments = (Graph(*flat[count : count + 3]), *flat[count + 3 :])
            with torch.set_grad_enabled(self._gradients):
                result = torch.func.functional_call(self._module, weights, arguments)
                return list(self._outputs(result, [weights[name] for name in trained]))

        return function

    def _agrees(self, code: compiler.Function, inputs: list[Tensor]) -> bool:
        """Say true, or raise; say false if these inputs give NaN, and so cannot tell."""
        case = _trial(inputs, self._axes)
        expected = self._plain(case)
        if not all(x.isfinite().all() for x in expected):
            return False
        results = [code(self._weights + case), list(expected)]
        if self._gradients:  # One weight's gradient may be no more than rounding, but not all.
            results = [[x[0], torch.cat([part.flatten() for part in x[1:]])] for x in results]
        for found, wanted in zip(*results, strict=True):
            difference, size = float((found - wanted).norm()), float(wanted.norm())
            if not difference <= _AGREEMENT * size:
                raise ArithmeticError(
                    f"its compiled code differs from plain torch by {difference:.1e} in {size:.1e}"
                )
        return True


def _trial(inputs: list[Tensor], axes: list[str]) -> list[Tensor]:
    """Return a small case, made of the first atoms of these inputs."""
    atoms, case = min(len(inputs[0]), _TRIAL_ATOMS), []
    generator = torch.Generator().manual_seed(0)
    for k, (x, letters) in enumerate(zip(inputs, axes, strict=True)):
        if "N" in letters:
            x = x.narrow(letters.index("N"), 0, atoms)
            if not x.is_floating_point():
                x = x % atoms
            elif k != Graph._fields.index("species"):
                x = x + _TRIAL_SHAKE * torch.rand(x.shape, generator=generator, device="cpu").to(x)
        case.append(x.clone(memory_format=torch.contiguous_format))
    return case
