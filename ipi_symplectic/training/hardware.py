"""Where a fit runs: the device and the threads that suit its batches, and torchrun's processes."""

import contextlib
import logging
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
import torch.distributed as distributed
from tqdm import tqdm

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.devices import (
    available_cores,
    choose_device,
    gpu_count,
    requested_threads,
)
from ipi_symplectic.models.interface import MOST_THREADS
from ipi_symplectic.training.pairs import MOST_STRUCTURES

#: A step of a fit takes 45 ms on an H100 at any size, all of it in launches. One core of its node
#: does this many atoms in that time, and the gain from more cores is the root of their number.
_ATOMS_OF_ONE_CORE = 350
#: A thread needs this many atoms of a batch. With 108 atoms, none but the first gained anything.
_ATOMS_PER_THREAD = 60
_LOG = logging.getLogger(__name__)


def atoms_in_batch(trajectories: Sequence[Trajectory], asked: int) -> int:
    """Return the usual size of a batch, which holds whole structures, and only so many."""
    size = float(np.mean([len(trajectory.numbers) for trajectory in trajectories]))
    return round(size * min(math.ceil(asked / size), MOST_STRUCTURES))


def fitting_device(name: str, atoms: int) -> str:
    """Resolve ``auto`` for batches of this many atoms. A device that is named stays."""
    if name != "auto":
        return name
    return "cuda" if atoms >= _fewest_atoms_for_gpu() and gpu_count() else "cpu"


def reason_for_device(name: str, atoms: int) -> str | None:
    """Say why :func:`fitting_device` chose as it did; ``None`` if it had no choice."""
    if name != "auto" or not gpu_count():
        return None
    return (
        f"--device auto picked {fitting_device(name, atoms)}: a batch holds about {atoms} atoms, "
        f"and a GPU helps from {_fewest_atoms_for_gpu()} on"
    )


def use_fitting_threads(atoms: int) -> None:
    """Give torch the threads that such batches gain from, unless ``OMP_NUM_THREADS`` has."""
    useful = min(atoms // _ATOMS_PER_THREAD, MOST_THREADS, available_cores())
    torch.set_num_threads(max(1, requested_threads() or useful))


def _fewest_atoms_for_gpu() -> int:
    threads = requested_threads() or min(MOST_THREADS, available_cores())
    return round(_ATOMS_OF_ONE_CORE * math.sqrt(threads))


@dataclass(frozen=True)
class ProcessGroup:
    """This process's place among those that train. The first one reports and writes.

    :param quiet: show progress bars only on a terminal, and only while they run.
    """

    rank: int
    size: int
    device: torch.device
    quiet: bool = False

    def average(self, values: torch.Tensor) -> torch.Tensor:
        """Return the mean over all processes."""
        if self.size > 1:
            distributed.all_reduce(values)
            values /= self.size
        return values

    def progress(self, name: str, done: float) -> tqdm:
        """Return a bar that goes up to 1, once for the whole group."""
        layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
        hidden = self.rank > 0 or (self.quiet and None)
        return tqdm(desc=name, total=1.0, initial=done, bar_format=layout, mininterval=2,
                    disable=hidden, leave=not self.quiet)  # fmt: skip

    def say(self, text: str) -> None:
        """Note something once for the whole group."""
        if self.rank == 0:
            _LOG.info(text)


@contextlib.contextmanager
def join_process_group(device: str) -> Iterator[ProcessGroup]:
    """Join the group that torchrun describes in the environment, with one GPU for each process."""
    size, place = int(os.environ.get("WORLD_SIZE", "1")), choose_device(device)
    if size == 1:
        yield ProcessGroup(0, 1, place)
        return
    if place.type == "cuda":
        place = choose_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(place)
    distributed.init_process_group("nccl" if place.type == "cuda" else "gloo")
    try:
        yield ProcessGroup(distributed.get_rank(), size, place)
    finally:
        distributed.destroy_process_group()
