"""Labelling: reference trajectories are run into a data set, each once, whatever the kills."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms

from ipi_symplectic.data.dataset import DatasetWriter
from ipi_symplectic.data.reference import Schedule, run_reference
from ipi_symplectic.potentials.guard import BadState, Guard
from ipi_symplectic.potentials.pool import Job


@dataclass(frozen=True, eq=False)
class Order:
    """A reference trajectory to run. The finished one is a *label*.

    :param momenta: to start with; ``None`` draws them at ``temperature``.
    """

    atoms: Atoms
    temperature: float
    schedule: Schedule
    momenta: np.ndarray | None = None


def label_jobs(
    folder: Path, writer: DatasetWriter, orders: Mapping[str, Order], seed: int
) -> dict[str, Job[BadState | None]]:
    """Return a job for each key that the set lacks. It stores its label, or returns the fault.

    Each calls the potential once more than its schedule has steps.
    """
    done = writer.keys()
    return {
        key: functools.partial(_label, folder, writer, key, order, (seed, number))
        for number, (key, order) in enumerate(orders.items())
        if key not in done
    }


def _label(
    folder: Path,
    writer: DatasetWriter,
    key: str,
    order: Order,
    seed: tuple[int, int],
    calculator: Guard,
    on_call: Callable[[], None],
) -> BadState | None:
    checkpoint, fault = folder / f"unfinished-trajectory-{key}.npz", None
    try:
        on_call()
        label = run_reference(
            order.atoms,
            calculator,
            order.temperature,
            order.schedule,
            seed=seed,
            checkpoint=checkpoint,
            on_step=on_call,
            momenta=order.momenta,
        )
        writer.append(label, key)
    except BadState as error:
        fault = error
    checkpoint.unlink(missing_ok=True)
    return fault
