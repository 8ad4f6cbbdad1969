"""Where a fit runs, and on how many threads. Both follow from the atoms in its batches."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.devices import available_cores, gpu_count, requested_threads
from ipi_symplectic.models.interface import MOST_THREADS
from ipi_symplectic.training.pairs import MOST_STRUCTURES

#: A step of a fit takes 45 ms on an H100 at any size, all of it in launches. One core of its node
#: does this many atoms in that time, and the gain from more cores is the root of their number.
_ATOMS_OF_ONE_CORE = 350
#: A thread needs this many atoms of a batch. With 108 atoms, none but the first gained anything.
_ATOMS_PER_THREAD = 60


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
