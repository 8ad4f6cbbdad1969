"""As many workers as a calculator can bear: with its files, its threads and its GPU."""

import contextlib
import functools
import queue
import re
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from ase import Atoms

from ipi_symplectic.errors import SymplecticError
from ipi_symplectic.potentials.call_log import CallCounter
from ipi_symplectic.potentials.evaluator import BadState, Evaluator
from ipi_symplectic.potentials.footprint import WORKERS_PREFIX, Footprint, mirror, watched
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.potentials.worker import Job, Worker, load_only, say, warn

#: A worker in a folder of its own must give the first one's forces to this share, or else it has
#: missed a file. No self-consistent code is as noisy.
_SAME_FORCES = 0.05
_GPU = re.compile(r"(cuda|gpu|mps|xpu)\b")
_GPU_KEYWORD = re.compile(rf"device\w*\s*=\s*['\"]?{_GPU.pattern}")
_Result = TypeVar("_Result")


class _Habits(NamedTuple):
    """What one call has shown."""

    forces: np.ndarray
    footprint: Footprint
    on_gpu: bool


class Workers:
    """The first works in the user's folder. Others start when there is work for them.

    :param count: the most workers.
    :param threads: for all of them together.
    :param share_gpu: keep ``count`` for a calculator on a GPU, because the user has asked for it.
    """

    def __init__(
        self,
        spec: str,
        device: str,
        counter: CallCounter,
        count: int,
        threads: int,
        share_gpu: bool,
    ) -> None:
        self._start = functools.partial(Worker, spec, device, counter)
        self._threads, self._share_gpu, self.count = threads, share_gpu, count
        self._home = Path.cwd()
        self._all: list[Worker] = []
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        self._written: set[Path] | None = None
        self._lock, self._closed = threading.Lock(), False
        self._folders = contextlib.ExitStack()
        if count > 1 and not share_gpu and (_GPU.match(device) or _GPU_KEYWORD.search(spec)):
            self._keep_one("runs on a GPU")

    def do(self, job: Job[_Result]) -> _Result:
        """Return the result of a job, once a worker is free for it. Threads may call this."""
        with self._lock:
            if self._closed:
                raise InterruptedError
            if not self._all:
                self._idle.put(self._add())
            elif self._idle.empty() and len(self._all) < self.count:
                threading.Thread(target=self._admit, args=(self._add(),), daemon=True).start()
        worker = self._idle.get()
        try:
            return worker.do(job)
        finally:
            self._idle.put(worker)

    def examine(self, trial: Atoms) -> None:
        """Find out how many workers can work at once, by a call in one and perhaps in a second."""
        job = functools.partial(_habits, trial)
        try:
            first = self.do(job)
        except BadState:
            self._keep_one("failed on the structure that shows whether it works through files")
            return
        if first.on_gpu and not self._share_gpu:
            self._keep_one("runs on a GPU")
        elif first.footprint:
            self._written = first.footprint.written
            if obstacle := self._obstacle(first, job):
                self._keep_one(obstacle)
            else:
                say("The calculator works through files, so each worker gets its own folder.")

    def close(self) -> None:
        """End the processes, and remove their folders."""
        with self._lock:
            self._closed = True
        self._end_all()

    def _admit(self, worker: Worker) -> None:
        """Loading may take long, so no job waits for it, and the others can do without it."""
        try:
            worker.do(load_only)
        except SymplecticError as error:
            warn(f"a further worker could not start, and the others go on without it: {error}")
        except InterruptedError:
            return
        else:
            self._idle.put(worker)

    def _obstacle(self, first: _Habits, job: Job[_Habits]) -> str | None:
        """Say why a second worker cannot work in a folder of its own, if it cannot."""
        try:
            worker = self._add()
            self._idle.put(worker)
            second = worker.do(job)
        except (SymplecticError, OSError) as error:
            return f"works through files, and only in this folder ({error})"
        if shared := first.footprint.written & second.footprint.written:
            return f"writes {min(shared)} wherever it works"
        miss = np.linalg.norm(second.forces - first.forces)
        if miss > _SAME_FORCES * np.linalg.norm(first.forces):
            return "works through files, and gives other forces in another folder"
        return None

    def _keep_one(self, reason: str) -> None:
        say(f"The calculator {reason}, so --jobs is 1 and not {self.count}.")
        # The one that is left starts anew, with all the threads.
        self._end_all()
        self._all, self._idle, self._written, self.count = [], queue.LifoQueue(), None, 1

    def _add(self) -> Worker:
        folder = self._home
        if self._written is not None:
            # Beside the user's files, where the programs of a calculator see it from other nodes.
            parent = tempfile.TemporaryDirectory("", WORKERS_PREFIX, folder, True)
            folder = Path(self._folders.enter_context(parent), "work")
            mirror(self._home, folder, self._written)
        self._all.append(self._start(max(1, self._threads // self.count), folder, bool(self._all)))
        return self._all[-1]

    def _end_all(self) -> None:
        for worker in self._all:
            worker.stop()
        for worker in self._all:
            worker.wait()
        self._folders.close()


def _habits(trial: Atoms, guard: Guard, on_call: Callable[[], None]) -> _Habits:
    on_call()
    with watched(Path(guard.settings.get("folder", Path.cwd()))) as footprint:
        forces, _ = Evaluator(trial, guard)(trial.positions)
    return _Habits(forces, footprint, _uses_gpu(guard.calculator))


def _uses_gpu(calculator: Any) -> bool:
    torch, jax = sys.modules.get("torch"), sys.modules.get("jax")
    return bool(
        _GPU.match(str(getattr(calculator, "device", "")))
        or (torch is not None and torch.cuda.is_initialized())
        or (jax is not None and jax.default_backend() != "cpu")
    )
