"""Count what sets the speed of a torch step on a GPU: operations, blocking reads and copies.

python benchmarks/operations.py [--compile on] [--steps 50] [--model al-emt-30fs-explicit]

The counts are taken on a CPU, where the same calls are made.
"""

import argparse
import re
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from ase.build import bulk
from ase.units import kB
from record import record
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from ipi_symplectic import Stepper, StepRequest, load_model

KERNELS = ("predictor", "corrector", "action", "preconditioner", "composition")
#: These only describe memory, and launch nothing.
FREE = {"empty", "_unsafe_view", "lift_fresh", "_local_scalar_dense"}


class Operations(TorchDispatchMode):
    """Counts the operations that a GPU would launch, and notes the shapes of their results."""

    def __init__(self, counts: Counter, shapes: set) -> None:
        super().__init__()
        self.counts, self.shapes = counts, shapes

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        # In inference mode, torch would hand over composite operations whole.
        with self:
            result = function.decompose(*args, **kwargs or {})
        if result is not NotImplemented:
            return result
        result = function(*args, **kwargs or {})
        view = function.is_view or function.overloadpacket.__name__ in FREE
        self.counts["views" if view else "operations"] += 1
        if isinstance(result, torch.Tensor) and result.dim() == 4:
            self.shapes.add(result.shape)
        return result


class Transfers(TorchFunctionMode):
    """Counts the calls that would copy an array to or from a GPU, or wait for one number."""

    def __init__(self, counts: Counter) -> None:
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        if name in ("__bool__", "__int__", "__float__", "item"):
            self.counts["blocking reads"] += 1
        elif name in ("cpu", "tolist"):
            self.counts["copies out"] += 1
        elif name == "to" and any(isinstance(x, torch.device) for x in args):
            self.counts["copies in"] += 1
        return function(*args, **kwargs or {})


class CountedKernel:
    """Adds the launches inside compiled code, which torch's dispatcher does not show."""

    def __init__(self, kernel, counts: Counter) -> None:
        self.kernel, self.counts, self.compiled_for = kernel, counts, kernel.compiled_for
        self.launches = launches(kernel.path)

    def __call__(self, *inputs):
        before = self.counts.copy()
        outputs = self.kernel(*inputs)
        self.counts["operations"] = before["operations"] + self.launches
        return outputs


def launches(package: Path) -> int:
    """Count the library calls and the nests of loops in the C++ that a compiled file holds.

    For a CPU, several nests share one function. On a GPU, each would be a kernel of its own.
    """
    with zipfile.ZipFile(package) as archive:
        wrapper, loops = (
            "".join(archive.read(n).decode() for n in archive.namelist() if n.endswith(ending))
            for ending in ("wrapper.cpp", "kernel.cpp")
        )
    calls = re.findall(r"\baoti_torch_cpu_\w+\(", wrapper.partition("::run_impl(")[2])
    return len(calls) + len(re.findall(r"(?m)^    \{$", loops))


def advance(stepper: Stepper, state: StepRequest) -> tuple[StepRequest, int]:
    """Return the state after a step, and the evaluations of S³ that it took."""
    result = stepper.step(state)
    q, p = state.positions + result.dq, state.momenta + result.dp
    return replace(state, positions=q, momenta=p), result.evaluations


def count(name: str, compile: str, steps: int) -> dict[str, float]:
    """Return the mean counts per step for 108 aluminium atoms at 300 K."""
    model = load_model(name, device="cpu", compile=compile, backend="torch")
    stepper, atoms = Stepper(model), bulk("Al", a=4.02, cubic=True).repeat(3)
    # Half of this kinetic energy becomes potential energy.
    momenta = np.random.default_rng(0).normal(size=(108, 3)) * (kB * 600 * 26.98) ** 0.5
    cell, masses = atoms.cell.array, atoms.get_masses()
    state = StepRequest(atoms.numbers, masses, cell, atoms.positions, momenta, 30.0)
    for _ in range(30):
        state, _ = advance(stepper, state)
    counts: Counter = Counter()
    for part in KERNELS if compile == "on" else ():
        if hasattr(model, part):
            setattr(model, part, CountedKernel(getattr(model, part), counts))
    shapes: set = set()
    last_widths = None
    for _ in range(steps):
        shapes.clear()
        with Operations(counts, shapes), Transfers(counts):
            state, evaluations = advance(stepper, state)
        counts["evaluations"] += evaluations
        widths = {shape[-1] for shape in shapes if shape[:3] == (3, 108, 1)}
        counts["changes of shape"] += last_widths not in (None, widths)
        last_widths = widths
    return {name: total / steps for name, total in sorted(counts.items())}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compile", choices=("on", "off"), default="off")
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--model", default="al-emt-30fs", help="of aluminium, for 30 fs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    found = count(arguments.model, arguments.compile, arguments.steps)
    record("operations", f"{arguments.model}, compile {arguments.compile}", found)
    for name, mean in found.items():
        print(f"{name:<20}{mean:8.2f} per step")
