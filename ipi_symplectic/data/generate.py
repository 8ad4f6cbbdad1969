"""Making a data set: many reference trajectories, in parallel, resumable."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from tqdm import tqdm

from ipi_symplectic.data import dataset
from ipi_symplectic.data.protocol import Protocol, large_enough
from ipi_symplectic.data.reference import Schedule, fastest_period, run_reference
from ipi_symplectic.errors import InputError
from ipi_symplectic.models.allocator import keep_freed_memory
from ipi_symplectic.potentials import load_calculator

#: S³ diverges at half the fastest period; warn from this share of that period on.
_NEAR_CAUSTIC = 0.38


@dataclasses.dataclass(frozen=True)
class _Task:
    atoms: Atoms
    temperature: float
    schedule: Schedule
    seed: tuple[int, int]
    path: Path

    @property
    def checkpoint(self) -> Path:
        return self.path.with_name(f"unfinished-{self.path.name}")

    def steps_left(self) -> int:
        done = dataset.read_arrays(self.checkpoint)["done"] if self.checkpoint.exists() else 0
        return self.schedule.total - int(done)

    def run(self, calculator: BaseCalculator, on_step: Callable[[], Any]) -> None:
        trajectory = run_reference(
            self.atoms,
            calculator,
            self.temperature,
            self.schedule,
            self.seed,
            self.checkpoint,
            on_step,
        )
        dataset.write_trajectory(self.path, trajectory)
        self.checkpoint.unlink(missing_ok=True)


def generate(
    structures: list[Atoms],
    potential: str,
    protocol: Protocol,
    folder: Path,
    jobs: int = 1,
    device: str = "cpu",
) -> None:
    """Fill ``folder`` with reference trajectories, keeping those that it already holds.

    :param potential: a ``--calculator`` name, or ``socket://ADDRESS`` for an i-PI client.
    """
    on_socket = potential.startswith("socket://")
    if on_socket and any(not np.array_equal(s.numbers, structures[0].numbers) for s in structures):
        raise InputError("a socket client knows one list of atoms; give it structures that match")
    if not on_socket:
        structures = [large_enough(atoms) for atoms in structures]
    if min(map(len, structures)) < 2:
        raise InputError("a structure must hold at least two atoms, or a periodic cell")
    request = _describe(structures, potential, protocol)
    origin = _earlier_origin(folder, request)

    with _open_calculator(potential, device) as calculator:
        starts = protocol.starts(structures)
        if origin is None:
            densest = min(starts, key=lambda start: start[0].cell.volume / len(start[0]))[0]
            origin = request | {"fastest_period": min(fastest_period(densest, calculator), 1e9)}
            dataset.write_manifest(folder, protocol.timestep, origin)
        period = origin["fastest_period"]
        schedule = protocol.schedule(period)
        tasks = [
            _Task(atoms, kelvin, schedule, (protocol.seed, k), dataset.trajectory_path(folder, k))
            for k, (atoms, kelvin) in enumerate(starts)
        ]
        left = [task for task in tasks if not task.path.exists()]
        print(
            f"{len(tasks)} trajectories ({len(tasks) - len(left)} done) of "
            f"{' or '.join(sorted({str(len(atoms)) for atoms in structures}))} atoms; small step "
            f"{schedule.step:.3g} fs; fastest period {period:.3g} fs",
            flush=True,
        )
        warned = _warn_of_caustic(protocol.timestep, period)
        total = schedule.total * len(tasks)
        done = total - sum(task.steps_left() for task in left)
        with tqdm(total=total, initial=done, unit=" force calls", mininterval=1) as progress:
            if jobs > 1 and len(left) > 1 and not on_socket:
                _run_in_parallel(left, potential, device, jobs, progress)
            else:
                for task in left:
                    task.run(calculator, progress.update)
        if left and not warned:
            # Collisions in a hot state can be much stiffer than the structure that was given.
            hottest = max(tasks, key=lambda task: (task.temperature, -task.atoms.cell.volume))
            atoms = hottest.atoms.copy()
            atoms.positions = dataset.read_trajectory(hottest.path).positions[-1]
            _warn_of_caustic(protocol.timestep, fastest_period(atoms, calculator))
    print(f"Wrote {folder}. Next: i-pi-symplectic train {folder} -o model.safetensors")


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


def _describe(structures: list[Atoms], potential: str, protocol: Protocol) -> dict[str, Any]:
    digest = hashlib.sha256()
    for atoms in structures:
        for array in (atoms.numbers, atoms.get_masses(), atoms.positions, atoms.cell, atoms.pbc):
            digest.update(np.rint(np.asarray(array) * 1e4).astype(np.int64).tobytes())
    name = "socket" if potential.startswith("socket://") else Path(potential).name
    request = {"structures": digest.hexdigest()[:16], "calculator": name}
    return json.loads(json.dumps(request | dataclasses.asdict(protocol)))


def _earlier_origin(folder: Path, request: dict[str, Any]) -> dict[str, Any] | None:
    """Return the record of the run that is being resumed, if there is one."""
    if not (folder / dataset.MANIFEST).exists():
        if folder.is_file() or any(folder.glob("*trajectory-*.npz")):
            raise InputError(f"{folder} exists and is not a data set; choose another output")
        return None
    origin = dataset.read_manifest(folder)["origin"]
    changed = [name for name, value in request.items() if origin.get(name) != value]
    if changed:
        raise InputError(
            f"{folder} was started with other settings ({', '.join(changed)}); repeat that command "
            "to resume it, or choose another output (train accepts several data sets)"
        )
    return origin


@contextlib.contextmanager
def _open_calculator(potential: str, device: str) -> Iterator[BaseCalculator]:
    if potential.startswith("socket://"):
        from ipi_symplectic.potentials.socket_server import serve

        with serve(potential.removeprefix("socket://")) as calculator:
            yield calculator
    else:
        yield load_calculator(potential, device)


def _run_in_parallel(
    tasks: list[_Task], potential: str, device: str, jobs: int, progress: tqdm
) -> None:
    context = multiprocessing.get_context("spawn")
    steps, stop = context.Value("q", progress.n), context.Event()
    # Workers read this as they start; threads within one would only fight the others for cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    with ProcessPoolExecutor(min(jobs, len(tasks)), context, _start_worker, (steps, stop)) as pool:
        pending = {pool.submit(_work, task, potential, device) for task in tasks}
        try:
            while pending:
                finished, pending = wait(pending, timeout=0.5, return_when=FIRST_EXCEPTION)
                progress.update(steps.value - progress.n)
                for future in finished:
                    future.result()
        except BrokenProcessPool as error:
            raise InputError(
                "a worker died, perhaps for lack of memory; run again with fewer --jobs to resume"
            ) from error
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)


_worker: dict[str, Any] = {}
_cached_calculator = functools.cache(load_calculator)


def _start_worker(steps: Any, stop: Any) -> None:
    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()
    keep_freed_memory()
    _worker.update(steps=steps, stop=stop)


def _work(task: _Task, potential: str, device: str) -> None:
    def on_step() -> None:
        if _worker["stop"].is_set():
            raise InterruptedError
        with _worker["steps"].get_lock():
            _worker["steps"].value += 1

    task.run(_cached_calculator(potential, device), on_step)
