"""Making a data set: many reference trajectories, in parallel, resumable."""

import dataclasses
import functools
import hashlib
import json
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from tqdm import tqdm

from ipi_symplectic.data import dataset
from ipi_symplectic.data.protocol import Protocol, prepared
from ipi_symplectic.data.reference import Schedule, fastest_period, run_reference
from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import refuse_to_replace, writing
from ipi_symplectic.potentials import calculator_name
from ipi_symplectic.potentials.pool import SOCKET, CallCounter, Pool

#: S³ diverges at half the fastest period; warn from this share of that period on.
_NEAR_CAUSTIC = 0.38
#: A set of more trajectories keeps them all in one file.
_MOST_FILES = 64
#: The seconds that a socket waits for another client when its last one has left.
_PATIENCE = 20.0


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

    def is_whole(self) -> bool:
        """Say whether the trajectory's own file is there and sound; remove it if it is damaged."""
        return _is_sound(self.path, dataset.read_trajectory)

    def steps_left(self) -> int:
        if not _is_sound(self.checkpoint, dataset.read_arrays):
            return self.schedule.total
        return self.schedule.total - int(dataset.read_arrays(self.checkpoint)["done"])

    def __call__(self, calculator: BaseCalculator, on_step: Callable[[], None]) -> np.ndarray:
        """Store the trajectory, and return its last positions."""
        trajectory = run_reference(
            *(self.atoms, calculator, self.temperature, self.schedule),
            *(self.seed, self.checkpoint, on_step),
        )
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
    jobs: int = 1,
    device: str = "cpu",
    force: bool = False,
) -> None:
    """Fill ``folder`` with reference trajectories, keeping those that it already holds.

    :param potential: a ``--calculator`` name, or ``socket://ADDRESS`` for i-PI clients.
    :param force: replace a file or another data set that is in the way.
    """
    structures = prepared(structures, on_socket=potential.startswith(SOCKET))
    request = json.loads(json.dumps(describe(structures, potential) | dataclasses.asdict(protocol)))
    starts = protocol.starts(structures)
    with tempfile.TemporaryDirectory() as scratch:
        counter = CallCounter(Path(scratch, "calls"))
        with Pool(potential, device, min(jobs, len(starts)), counter, _PATIENCE) as pool:
            pool.prepare()
            origin = _earlier_origin(folder, request, force)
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
    left = [task for task in tasks if task.key not in added and not task.is_whole()]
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
    if left and not warned:
        # Collisions in a hot state can be much stiffer than the structure that was given.
        hottest, end = max(
            zip(left, ends, strict=True),
            key=lambda pair: (pair[0].temperature, -pair[0].atoms.cell.volume),
        )
        atoms = hottest.atoms.copy()
        atoms.positions = end
        _warn_of_caustic(timestep, _period(atoms, pool))


def _period(atoms: Atoms, pool: Pool) -> float:
    return pool.run([functools.partial(fastest_period, atoms)], lambda: None)[0]


def _is_sound(path: Path, read: Callable[[Path], object]) -> bool:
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


def describe(structures: list[Atoms], potential: str) -> dict[str, Any]:
    """Return what tells these structures and this potential from others, for resuming."""
    digest = hashlib.sha256()
    for atoms in structures:
        for array in (atoms.numbers, atoms.get_masses(), atoms.positions, atoms.cell, atoms.pbc):
            digest.update(np.rint(np.asarray(array) * 1e4).astype(np.int64).tobytes())
    name = "socket" if potential.startswith(SOCKET) else calculator_name(potential)
    return {"structures": digest.hexdigest()[:16], "calculator": name}


def _earlier_origin(folder: Path, request: dict[str, Any], force: bool) -> dict[str, Any] | None:
    """Return the record of the run that is being resumed, if there is one."""
    refuse_to_replace(folder, force, Path.is_dir)
    try:
        if not (folder / dataset.MANIFEST).exists():
            if folder.is_file() or dataset.own_files(folder):
                raise InputError(
                    f"{folder} exists and is not a data set; choose another output, or give "
                    "--force to replace its trajectories"
                )
            return None
        origin = dataset.read_manifest(folder)["origin"]
        changed = [name for name, value in request.items() if origin.get(name) != value]
        if changed:
            raise InputError(
                f"{folder} was started with other settings ({', '.join(changed)}); repeat that "
                "command to resume it, choose another output (train accepts several data sets), "
                "or give --force to replace it"
            )
    except InputError:
        if not force:
            raise
        with writing(folder):
            for path in [folder] if folder.is_file() else dataset.own_files(folder):
                path.unlink()
        return None
    return origin
