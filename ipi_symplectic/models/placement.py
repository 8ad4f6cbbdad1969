"""A built-in model on a machine with a GPU: which device takes a request, and with what code.

torch and Triton are imported when the first request goes to the GPU, and no sooner.
"""

import functools
import logging
import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ipi_symplectic.models.backends import is_cpu
from ipi_symplectic.models.devices import choose_device, gpu_count, is_automatic
from ipi_symplectic.models.gpu_check import (
    checked_on_gpu,
    in_one_line,
    require_agreement,
    require_same_charges,
    require_same_rings,
)
from ipi_symplectic.models.interface import Model, Place, SolvedStep
from ipi_symplectic.models.storage import StoredModel
from ipi_symplectic.step import StepRequest

if TYPE_CHECKING:
    import torch

#: An H100 takes about as long over a step of a small system as a core does over this many atoms,
#: and over the request as over this many more. ``benchmarks/gpu.py`` tests both.
_ATOMS_PER_STEP, _ATOMS_PER_REQUEST = 8, 28
#: In plain torch, an H100 is faster than its node's CPU from about this many atoms on.
_FEWEST_ATOMS_IN_TORCH = 64
_FEATURE_CHECKS = {"charges": require_same_charges, "beads": require_same_rings}
_LOG = logging.getLogger(__name__)


def paired_in_torch(
    stored: Sequence[StoredModel], device: "torch.device", dtype: str | None
) -> Model:
    """Return a built-in model in plain torch, with another's guess if two are given."""
    import torch

    from ipi_symplectic.models.builtin.kinds import in_torch
    from ipi_symplectic.models.builtin.storage import as_networks
    from ipi_symplectic.models.combined import CombinedModel

    precision = getattr(torch, dtype) if dtype else None
    action, *direct = (in_torch(as_networks(each), device, precision) for each in stored)
    return CombinedModel(action, *direct) if direct else action


class PlacedModel(Model):
    """Sends each batch to the CPU, or to a GPU once the code for its size has agreed with the CPU.

    :param stored: the S³ or explicit model, and another that guesses if there is one.
    :param cpu: the same model on the CPU.
    :param device: a GPU, which is then checked at once, or ``auto`` or ``auto:N``.
    :param kernels: whether the GPU runs those, and not plain torch in ``dtype``.
    """

    def __init__(
        self,
        stored: Sequence[StoredModel],
        cpu: Model,
        device: str,
        kernels: bool,
        dtype: str | None,
    ) -> None:
        self.info, self.backend, self.device = cpu.info, "auto", device
        self._stored, self._cpu, self._name = stored, cpu, device
        self._kernels, self._dtype, self._automatic = kernels, dtype, is_automatic(device)
        self._by_size: dict[int, Model] = {}
        self._by_tuning: dict[object, Model] = {}
        self._told: set[Model] = set()
        self._agreed: dict[tuple[Model, str], bool] = {}
        self._turn = threading.Lock()
        self._failed = False
        if not self._automatic:
            self._use(self._on_gpu(atoms=1))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._stored, self._cpu, self._name, self._kernels, self._dtype)

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        return self._for(requests, 1).advance(requests, closest)

    def advance_repeatedly(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep]:
        return self._for(requests, requests[0].repeat).advance_repeatedly(requests, closest)

    def advance_with_charges(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep] | None:
        model = self._for(requests, requests[0].repeat)
        agrees = model.backend == "triton" and self._agrees(model, "charges")
        return model.advance_with_charges(requests, closest) if agrees else None

    def place_of(self, requests: Sequence[StepRequest]) -> Place:
        return self._for(requests, 1).place_of(requests)

    def use_threads(self, threads: int) -> None:
        self._cpu.use_threads(threads)

    def useful_threads(self, atoms: int) -> int:
        return self._cpu.useful_threads(atoms)

    def _for(self, requests: Sequence[StepRequest], repeat: int) -> Model:
        size, model = len(requests[0].numbers), self._cpu
        atoms = size * len(requests)
        if not self._automatic or (not self._failed and self._gpu_is_faster(size, atoms, repeat)):
            model = self._on_gpu(size)
        if requests[0].ring and model.backend == "triton" and not self._agrees(model, "beads"):
            model = self._in_torch() or self._cpu
        if self._automatic and not self._failed and model not in self._told:
            self._told.add(model)
            _LOG.warning(
                f"the device auto picked {model.device} ({model.backend}), which is the faster for "
                f"{atoms} atoms with repeat = {repeat}"
            )
        return self._use(model)

    def _agrees(self, model: Model, feature: str) -> bool:
        """Compare the kernels for ``charges`` or ``beads`` with the CPU, at their first use."""
        with self._turn:
            if (model, feature) not in self._agreed:
                self._agreed[model, feature] = False
                try:
                    _FEATURE_CHECKS[feature](model, self._cpu)
                    self._agreed[model, feature] = True
                except Exception as error:
                    _LOG.warning(
                        f"the {feature} of {self.info.name} do without the GPU's kernels, which is "
                        f"far slower, because those failed ({in_one_line(error)})"
                    )
            return self._agreed[model, feature]

    def _gpu_is_faster(self, size: int, atoms: int, repeat: int) -> bool:
        if not self._kernels:  # Plain torch takes the systems of a batch in turn.
            return size >= _FEWEST_ATOMS_IN_TORCH
        fewest = _ATOMS_PER_STEP + _ATOMS_PER_REQUEST / repeat
        return self._cpu.backend != "native" or atoms > fewest

    def _use(self, model: Model) -> Model:
        self.backend, self.device = model.backend, model.device
        return model

    def _on_gpu(self, atoms: int) -> Model:
        """Return the model for systems of this size, or else the fastest thing that works."""
        with self._turn:
            if atoms not in self._by_size:
                self._failed |= not gpu_count()  # The node has a driver, but no card for this job.
                self._by_size[atoms] = self._in_kernels(atoms) or self._in_torch() or self._cpu
            return self._by_size[atoms]

    def _in_kernels(self, atoms: int) -> Model | None:
        if self._failed or not self._kernels:
            return None
        try:
            from ipi_symplectic.models.gpu.model import GpuModel
            from ipi_symplectic.models.gpu.tuning import tuning_for

            tuning = tuning_for(atoms)
            if tuning not in self._by_tuning:
                model = GpuModel(self._stored, self._gpu(), tuning)
                require_agreement(model, self._cpu)
                self._by_tuning[tuning] = model
        except Exception as error:  # Triton, its compilers and CUDA each have errors of their own.
            self._failed = True
            where = "on the CPU" if self._automatic else "in plain torch, which is far slower"
            _LOG.warning(
                f"{self.info.name} runs {where}, because the GPU's kernels failed "
                f"({in_one_line(error)}); i-pi-symplectic doctor tells more"
            )
            return None
        return self._by_tuning[tuning]

    def _in_torch(self) -> Model | None:
        """Plain torch on a GPU is slower than the native step, but a named GPU is never swapped."""
        if self._automatic and (self._kernels or self._failed):
            return None
        if None not in self._by_tuning:
            load = functools.partial(paired_in_torch, self._stored, dtype=self._dtype)
            self._by_tuning[None] = model = checked_on_gpu(load, self._gpu(), not self._automatic)
            self._failed |= is_cpu(model.device)
        return self._by_tuning[None]

    def _gpu(self) -> "torch.device":
        return choose_device(self._name.replace("auto", "cuda"))
