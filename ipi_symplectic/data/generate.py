"""Making a data set: many reference trajectories, in parallel, resumable."""

import contextlib
import dataclasses
import functools
import json
import math
import shlex
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from tqdm import tqdm

from ipi_symplectic.data import dataset
from ipi_symplectic.data.protocol import Protocol, prepared
from ipi_symplectic.data.reference import Schedule, fastest_period, run_reference
from ipi_symplectic.data.resuming import describe, objection_to_resuming
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import refuse_to_replace, writing
from ipi_symplectic.models.devices import available_cores, requested_threads
from ipi_symplectic.potentials.guard import BadState, Guard
from ipi_symplectic.potentials.pool import CallCounter, Pool

#: S³ diverges at half the fastest period; warn from this share of that period on.
_NEAR_CAUSTIC = 0.38
#: A set of more trajectories keeps them all in one file.
_MOST_FILES = 64
#: The default number of workers, if there are as many cores.
_MOST_JOBS = 8
#: The seconds that a socket waits for another client when its last one has left.
_PATIENCE = 20.0
_REMEDY = (
    "repeat that command to resume it, choose another output (train accepts several data sets), "
    "or give --force to replace it"
)


@dataclasses.dataclass(frozen=True)
class _Task:
    """One trajectory. With a ``writer``, it goes into the file of records and not to ``path``."""

    atoms: Atoms
    temperature: float
    schedule: Schedule
    seed: tuple[int, int]
    path: Path
    writer: dataset.DatasetWriter | None

    @property
    def checkpoint(self) -> Path:
        return self.path.with_name(f"unfinished-{self.path.name}")

    @property
    def key(self) -> str:
        return f"{self.seed[1]:04d}"

    def steps_left(self) -> int:
        if not _is_sound(self.checkpoint, dataset.read_arrays):
            return self.schedule.total
        return self.schedule.total - int(dataset.read_arrays(self.checkpoint)["done"])

    def __call__(self, calculator: Guard, on_step: Callable[[], None]) -> np.ndarray | BadState:
        """Store the trajectory, and return its last positions; or else why there is none."""
        try:
            trajectory = run_reference(
                *(self.atoms, calculator, self.temperature, self.schedule),
                *(self.seed, self.checkpoint, on_step),
            )
        except BadState as error:
            return error
        if self.writer is None:
            dataset.write_trajectory(self.path, trajectory)
        else:
            self.writer.append(trajectory, self.key)
        self.checkpoint.unlink(missing_ok=True)
        return trajectory.positions[-1]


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
            *(potential, device, workers, counter, _PATIENCE),
            trial=max((atoms for atoms, _ in starts), key=lambda a: _deformation(a, structures[0])),
            threads=requested_threads() or available_cores(),
            share_gpu=jobs is not None,
        ) as pool:
            pool.prepare()
            origin = _earlier_origin(folder, force)
            if origin is not None:
                small = protocol.schedule(origin.get("fastest_period", math.inf)).step
                labels = _stored_labels(folder)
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
            writer = None
            if len(starts) > _MOST_FILES:
                writer = dataset.DatasetWriter(folder, protocol.timestep, origin)
            elif not (folder / dataset.MANIFEST).exists():
                dataset.write_manifest(folder, protocol.timestep, origin)
            tasks = [
                _Task(
                    *start, schedule, (protocol.seed, k), dataset.trajectory_path(folder, k), writer
                )
                for k, start in enumerate(starts)
            ]
            _fill(tasks, writer.keys() if writer else set(), protocol.timestep, period, pool)
    following = shlex.join(["i-pi-symplectic", "train", str(folder), "-o", "model.safetensors"])
    print(f"Wrote {folder}. Next: {following}")


def _fill(tasks: list[_Task], added: set[str], timestep: float, period: float, pool: Pool) -> None:
    left = [task for task in tasks if task.key not in added]
    left = [task for task in left if not _is_sound(task.path, dataset.read_trajectory)]
    sizes, schedule = sorted({str(len(task.atoms)) for task in tasks}), tasks[0].schedule
    print(
        f"{len(tasks)} trajectories ({len(tasks) - len(left)} done) of {' or '.join(sizes)} atoms; "
        f"small step {schedule.step:.3g} fs; fastest period {period:.3g} fs",
        flush=True,
    )
    warned = _warn_of_caustic(timestep, period)
    total = schedule.total * len(tasks)
    done = total - sum(task.steps_left() for task in left)
    before = done - int(pool.counter)
    with tqdm(total=total, initial=done, unit=" force calls", mininterval=1) as progress:
        ends = pool.run(left, lambda: progress.update(before + int(pool.counter) - progress.n))
    faults = [end for end in ends if isinstance(end, BadState)]
    _tell_failures(faults, len(tasks), pool.counter)
    finished = [(t, end) for t, end in zip(left, ends, strict=True) if isinstance(end, np.ndarray)]
    if finished and not warned:
        # Collisions in a hot state can be much stiffer than the structure that was given.
        hottest, end = max(
            finished, key=lambda pair: (pair[0].temperature, -pair[0].atoms.cell.volume)
        )
        atoms = hottest.atoms.copy()
        atoms.positions = end
        with contextlib.suppress(BadState):
            _warn_of_caustic(timestep, _period(atoms, pool))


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
        print(f"warning: {failures}" + (f". {advice}." if faults else ""), flush=True)


def _deformation(atoms: Atoms, given: Atoms) -> tuple[float, float]:
    """Return how far a cell is tilted, and how far it is from the one that was given."""
    tilt = np.abs(atoms.cell.angles() - 90).sum().round(6)
    return float(tilt), float(np.abs(atoms.cell.array - given.cell.array).sum())


def _period(atoms: Atoms, pool: Pool) -> float:
    return pool.run([functools.partial(fastest_period, atoms)], lambda: None)[0]


def _is_sound(path: Path, read: Callable[[Path], object]) -> bool:
    """Say whether a file is there and can be read; remove it if it is damaged."""
    if not path.exists():
        return False
    try:
        read(path)
    except InputError:
        print(f"{path} is damaged, and is made again.", flush=True)
        with writing(path):
            path.unlink()
        return False
    return True


def _warn_of_caustic(timestep: float, period: float) -> bool:
    near = timestep > _NEAR_CAUSTIC * period
    if near:
        print(
            f"warning: a step of {timestep:g} fs is {'past' if timestep > period / 2 else 'near'} "
            f"the first caustic at {period / 2:.3g} fs (half the fastest period), where S³ "
            f"diverges; expect failed solves and drift. Use about {0.28 * period:.2g} fs or less.",
            flush=True,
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


def _stored_labels(folder: Path) -> Iterator[dataset.Trajectory]:
    yield from (trajectory for _, trajectory in dataset.read_added(folder))
    for path in sorted(folder.glob("trajectory-[0-9]*.npz")):
        with contextlib.suppress(InputError):  # A damaged one is made again.
            yield dataset.read_trajectory(path)
