"""The potential of a task: its workers or clients, and whether a folder's labels are its own."""

from pathlib import Path
from typing import Any

import numpy as np

from ipi_symplectic.data.dataset import read_added
from ipi_symplectic.data.protocol import deformed
from ipi_symplectic.data.resuming import objection_to_resuming
from ipi_symplectic.learning.labelling import Budget
from ipi_symplectic.learning.survey import STRAIN
from ipi_symplectic.learning.task import Task
from ipi_symplectic.models.devices import available_cores, requested_threads
from ipi_symplectic.potentials.pool import CallCounter, Pool


def open_pool(task: Task, potential: str, device: str, jobs: int, counter: CallCounter) -> Pool:
    """Return the pool that makes all calls, for a ``with`` block."""
    start = task.hottest[0]
    trial = deformed(start.atoms, max(start.volumes), STRAIN, np.random.default_rng(0))
    threads = requested_threads() or available_cores()
    return Pool(potential, device, jobs, counter, trial=trial, threads=threads)


def objection_to_folder(
    folder: Path,
    task: Task,
    pool: Pool,
    budget: Budget,
    earlier: dict[str, Any],
    request: dict[str, Any],
) -> str | None:
    """Say why the folder that was started for ``earlier`` cannot be gone on with."""
    labels = (label for part in ("tests", "data") for _, label in read_added(folder / part))
    structures = task.structures or [start.atoms for start in task.starts]
    return objection_to_resuming(earlier, request, labels, structures, pool, None, budget.check)
