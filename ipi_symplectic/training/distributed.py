"""The processes that train together under torchrun, or one alone."""

import contextlib
import logging
import os
from collections.abc import Iterator
from dataclasses import dataclass

import torch
import torch.distributed as distributed

from ipi_symplectic.models.devices import choose_device

_LOG = logging.getLogger(__name__)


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
