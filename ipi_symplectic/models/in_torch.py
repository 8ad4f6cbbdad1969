"""What all models that step in torch share: their systems on a device, and torch's modes."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ipi_symplectic.models.arithmetic import exact_arithmetic
from ipi_symplectic.models.cells import completed
from ipi_symplectic.models.interface import MOST_THREADS, Model
from ipi_symplectic.step import StepRequest


@dataclass(frozen=True, eq=False)
class Systems:
    """A batch of b systems of n atoms each, at the start of a step.

    The arrays stay on the host for neighbour lists. The tensors are float64 on the model's device.

    :param numbers: (b, n).
    :param cells: lattice vectors in rows, (b, 3, 3) in Å; a row of zeros is an open direction.
    :param boxes: ``cells`` with unit vectors in the open directions.
    :param masses: (b, n, 1) in u.
    :param positions: (b, n, 3) in Å, possibly many cells away from the origin.
    :param momenta: (b, n, 3) in √(eV·u).
    :param free: (b, n, 3), 1 for a free coordinate and 0 for a fixed one; ``None`` if all are free.
        The solver holds the fixed ones still; a model may use this to guess better.
    """

    numbers: np.ndarray
    cells: np.ndarray
    boxes: Tensor
    masses: Tensor
    positions: Tensor
    momenta: Tensor
    free: Tensor | None = None


def gather_systems(requests: Sequence[StepRequest], device: torch.device) -> Systems:
    """Put requests of one size on a device. Fixed coordinates have no momentum."""

    def stacked(name: str) -> np.ndarray:
        return np.array([getattr(request, name) for request in requests], dtype=np.float64)

    cells, positions, momenta = stacked("cell"), stacked("positions"), stacked("momenta")
    masses, free = stacked("masses")[:, :, None], []
    if any(r.free is not None for r in requests):
        rows = [np.ones(momenta.shape[1:]) if r.free is None else r.free for r in requests]
        free = [np.array(rows, dtype=np.float64)]
        momenta *= free[0]
    numbers = np.array([request.numbers for request in requests])
    arrays = [completed(cells), masses, positions, momenta, *free]
    return Systems(numbers, cells, *(torch.as_tensor(array, device=device) for array in arrays))


def without_net_force(change: Tensor, systems: Systems, time: float) -> Tensor:
    """Make the centre of mass fly freely to float64's precision; ``change`` is (b, 2, n, 3).

    :param time: that the change takes, as in Δq = time·p/m.
    """
    if systems.free is not None:
        return change
    masses, total = systems.masses, systems.masses.sum(1, keepdim=True)
    excess_move = (masses * change[:, 0] - time * systems.momenta).sum(1, keepdim=True) / total
    net_kick = masses * change[:, 1].sum(1, keepdim=True) / total
    return torch.stack([change[:, 0] - excess_move, change[:, 1] - net_kick], 1)


class TorchModel(Model):
    """A model whose networks run in torch."""

    backend = "torch"
    device: torch.device

    @contextlib.contextmanager
    def stepping(self) -> Iterator[None]:
        """Put torch into the modes in which steps are taken."""
        on_gpu = self.device.type == "cuda"
        with (
            torch.cuda.device(self.device) if on_gpu else contextlib.nullcontext(),
            exact_arithmetic(self.device),
            torch.inference_mode(False),  # The forces come from autograd, whatever the caller set.
            torch.no_grad(),
        ):
            yield

    def use_threads(self, threads: int) -> None:
        torch.set_num_threads(threads)

    def useful_threads(self, atoms: int) -> int:
        return MOST_THREADS if self.device.type == "cpu" else 1
