"""Making a data set: many reference trajectories, in parallel, resumable."""

import contextlib
import dataclasses
import functools
import json
import logging
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from tqdm import tqdm

from ipi_symplectic.data import dataset
from ipi_symplectic.data.labelling import Order, label_jobs
from ipi_symplectic.data.protocol import Protocol, prepared
from ipi_symplectic.data.reference import fastest_period
from ipi_symplectic.data.resuming import describe, objection_to_resuming
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import refuse_to_replace, writing
from ipi_symplectic.models.devices import available_cores, requested_threads
from ipi_symplectic.potentials.guard import BadState
from ipi_symplectic.potentials.pool import CallCounter, Pool

_LOG = logging.getLogger(__name__)
#: S³ diverges at half the fastest period; warn from this share of that period on.
_NEAR_CAUSTIC = 0.38
#: The default number of workers, if there are as many cores.
_MOST_JOBS = 8
#: The seconds that a socket waits for another client when its last one has left.
_PATIENCE = 20.0
_REMEDY = (
    "repeat that command to resume it, choose another output (train accepts several data sets), "
    "or give --force to replace it"
)


def generate(
    structures: list[Atoms],
    potential: str,
    protocol: Protocol,
    folder: Path,
    jobs: int | None = 1,
    device: str = "cpu",
    force: bool = False,
) -> None:
    """Fill ``folder`` with reference trajectories, keeping those that it already holds.

    :param potential: a ``--calculator`` name, or ``socket://ADDRESS`` for i-PI clients.
    :param jobs: the worker processes; ``None`` for one on each core, or one on a GPU.
    :param force: replace a file or another data set that is in the way.
    """
    structures = prepared(structures, potential)
    request = json.loads(json.dumps(describe(structures, potential) | dataclasses.asdict(protocol)))
    starts = protocol.starts(structures)
    with tempfile.TemporaryDirectory() as scratch:
        counter = CallCounter(Path(scratch, "calls"))
        workers = min(jobs or min(available_cores(), _MOST_JOBS), len(starts))
        with Pool(
            potential,
            device,
            workers,
            counter,
            patience=_PATIENCE,
            trial=max((atoms for atoms, _ in starts), key=lambda a: _deformation(a, structures[0])),
            threads=requested_threads() or available_cores(),
            share_gpu=jobs is not None,
        ) as pool:
            pool.prepare()
            origin = _earlier_origin(folder, force)
            if origin is not None:
                small = protocol.schedule(origin.get("fastest_period", math.inf)).step
                labels = (label for _, label in dataset.read_added(folder))
                if reason := objection_to_resuming(
                    origin, request, labels, structures, pool, small
                ):
                    _clear(folder, force, f"{folder} {reason}; {_REMEDY}")
                    origin = None
            if origin is None:
                densest = min(starts, key=lambda start: start[0].cell.volume / len(start[0]))[0]
                origin = request | {"fastest_period": min(_period(densest, pool), 1e9)}
            period = origin["fastest_period"]
            schedule = protocol.schedule(period, max(map(len, structures)))
            orders = {f"{k:04d}": Order(*start, schedule) for k, start in enumerate(starts)}
            _fill(folder, orders, protocol, origin, pool)


def _fill(
    folder: Path, orders: dict[str, Order], protocol: Protocol, origin: dict[str, Any], pool: Pool
) -> None:
    writer = dataset.DatasetWriter(folder, protocol.timestep, origin)
    jobs, period = label_jobs(folder, writer, orders, protocol.seed), origin["fastest_period"]
    sizes = " or ".join(sorted({str(len(order.atoms)) for order in orders.values()}))
    schedule = next(iter(orders.values())).schedule
    _LOG.info(
        f"{len(orders)} trajectories ({len(orders) - len(jobs)} done) of {sizes} atoms; "
        f"small step {schedule.step:.3g} fs; fastest period {period:.3g} fs"
    )
    warned = _warn_of_caustic(protocol.timestep, period)
    total, before = (schedule.total + 1) * len(jobs), int(pool.counter)
    with tqdm(total=total, unit=" force calls", mininterval=1) as bar:
        faults = pool.run([*jobs.values()], lambda: bar.update(int(pool.counter) - before - bar.n))
    _tell_failures([*filter(None, faults)], len(orders), pool.counter)
    finished = [key for key, fault in zip(jobs, faults, strict=True) if fault is None]
    if finished and not warned:
        # Collisions in a hot state can be much stiffer than the structure that was given.
        key = max(finished, key=lambda k: (orders[k].temperature, -orders[k].atoms.cell.volume))
        atoms = orders[key].atoms.copy()
        atoms.positions = dataset.read_trajectory(
            dataset.trajectory_path(folder, int(key))
        ).positions[-1]
        with contextlib.suppress(BadState):
            _warn_of_caustic(protocol.timestep, _period(atoms, pool))


def _tell_failures(faults: list[BadState], wanted: int, counter: CallCounter) -> None:
    for fault in faults:
        counter.note_loss(str(fault))
    advice = (
        f"{len(faults)} of {wanted} trajectories failed, and the same command tries those again. "
        "Lower --temperatures, or more --substeps, may help"
    )
    if 2 * len(faults) > wanted:
        raise InputError(f"{faults[0]}. {advice}")
    if failures := counter.failures:
        _LOG.warning(f"{failures}. {advice}." if faults else str(failures))


def _deformation(atoms: Atoms, given: Atoms) -> tuple[float, float]:
    """Return how far a cell is tilted, and how far it is from the one that was given."""
    tilt = np.abs(atoms.cell.angles() - 90).sum().round(6)
    return float(tilt), float(np.abs(atoms.cell.array - given.cell.array).sum())


def _period(atoms: Atoms, pool: Pool) -> float:
    return pool.run([functools.partial(fastest_period, atoms)], lambda: None)[0]


def _warn_of_caustic(timestep: float, period: float) -> bool:
    near = timestep > _NEAR_CAUSTIC * period
    if near:
        _LOG.warning(
            f"a step of {timestep:g} fs is {'past' if timestep > period / 2 else 'near'} "
            f"the first caustic at {period / 2:.3g} fs (half the fastest period), where S³ "
            f"diverges; expect failed solves and drift. Use about {0.28 * period:.2g} fs or less."
        )
    return near


def _earlier_origin(folder: Path, force: bool) -> dict[str, Any] | None:
    """Return the record of the data set in the folder, if there is one."""
    refuse_to_replace(folder, force, Path.is_dir)
    try:
        if (folder / dataset.MANIFEST).exists():
            return dataset.read_manifest(folder)["origin"]
    except InputError as error:
        _clear(folder, force, str(error))
    if folder.is_file() or dataset.own_files(folder):
        remedy = "choose another output, or give --force to replace its trajectories"
        _clear(folder, force, f"{folder} exists and is not a data set; {remedy}")
    return None


def _clear(folder: Path, force: bool, refusal: str) -> None:
    if not force:
        raise InputError(refusal)
    with writing(folder):
        for path in [folder] if folder.is_file() else dataset.own_files(folder):
            path.unlink()
