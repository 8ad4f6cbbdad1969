"""All that ``learn`` asks of the potential, within its limits on calls and on time."""

import functools
import logging
import math
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from tqdm import tqdm

from ipi_symplectic.data import dataset
from ipi_symplectic.data.dataset import DatasetWriter, Trajectory
from ipi_symplectic.data.labelling import Order, label_jobs
from ipi_symplectic.data.reference import PERIOD_CALLS, fastest_period
from ipi_symplectic.errors import SymplecticError
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.learning.planning import LONGEST_PERIOD
from ipi_symplectic.potentials.call_log import Failures
from ipi_symplectic.potentials.evaluator import BadState, Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.potentials.identity import rattled
from ipi_symplectic.potentials.pool import CallCounter, Job, Pool

_LOG = logging.getLogger(__name__)
#: Under a time limit, the potential gets this share of it.
_TIME_SHARE = 0.3
#: Of fewer labels than this, most may fail by chance.
_TELLING_LABELS = 4


class OutOfBudget(SymplecticError):
    """The time limit or the limit on the potential's calls has been reached."""


class Budget:
    """The time and the calls that are left.

    :ivar pace: the wall time of a call, with all workers or clients at work; 0 until it is known.
    """

    def __init__(self, options: LearnOptions, used: CallCounter) -> None:
        self.time_limit, self.max_calls = options.time_limit, options.max_calls
        self._deadline, self.used, self.pace = time.monotonic() + options.time_limit, used, 0.0

    @property
    def seconds(self) -> float:
        """The seconds that are left."""
        return self._deadline - time.monotonic()

    @property
    def calls(self) -> int:
        """The calls that are left."""
        return self.max_calls - int(self.used)

    @property
    def allowed(self) -> float:
        """All the calls that both limits allow."""
        return min(self.max_calls, self._calls_in(self.time_limit))

    @property
    def remaining(self) -> float:
        """The calls that both limits still allow."""
        return min(self.calls, self._calls_in(self.seconds))

    def _calls_in(self, seconds: float) -> float:
        return _TIME_SHARE * seconds / self.pace if self.pace else math.inf

    def check(self) -> None:
        """Raise :class:`OutOfBudget` if the time is up."""
        if self.seconds < 0:
            raise OutOfBudget(f"the --time-limit of {self.time_limit:g} s ran out")


class Labeller:
    """Runs reference trajectories into the two data sets of a folder, ``data`` and ``tests``."""

    def __init__(
        self, pool: Pool, budget: Budget, folder: Path, origin: dict[str, Any], seed: int
    ) -> None:
        self.pool, self.budget, self._folder = pool, budget, folder
        self._origin, self._seed = origin, seed
        self._told = Failures()

    def periods(
        self, structures: Sequence[Atoms], required: bool = False
    ) -> list[tuple[float, float]]:
        """Return each one's fastest period in fs, and the seconds that a call takes.

        :param required: raise :class:`BadState` where the potential fails; else it is the longest.
        """
        jobs = [functools.partial(_period, atoms) for atoms in structures]
        found = self._run(jobs, PERIOD_CALLS * len(jobs), "periods")
        faults = [period for period, _ in found if isinstance(period, BadState)]
        if faults and required:
            raise faults[0]
        self._tell(faults)
        return [
            (LONGEST_PERIOD if period in faults else period, seconds) for period, seconds in found
        ]

    def energies(self, structures: Sequence[Atoms]) -> list[float]:
        """Return each one's energy in eV, or NaN if the potential fails on it."""
        jobs = [functools.partial(_energy, atoms) for atoms in structures]
        found = self._run(jobs, len(jobs), "energies")
        self._tell([energy for energy in found if isinstance(energy, BadState)])
        return [math.nan if isinstance(energy, BadState) else energy for energy in found]

    def forces(self, structures: Sequence[Atoms]) -> list[np.ndarray]:
        """Return each one's forces in eV/Å, or NaN likewise."""
        jobs = [functools.partial(_forces, atoms) for atoms in structures]
        found = self._run(jobs, len(jobs), "forces")
        self._tell([forces for forces in found if isinstance(forces, BadState)])
        return [
            np.nan * atoms.positions if isinstance(forces, BadState) else forces
            for atoms, forces in zip(structures, found, strict=True)
        ]

    def stored(self, part: str) -> dict[str, Trajectory]:
        """Return the labels of a data set by key."""
        return dict(dataset.read_added(self._folder / part))

    def label(
        self, part: str, name: str, orders: Sequence[Order], required: bool = True
    ) -> list[Trajectory | None]:
        """Return the labels, with ``None`` where the potential failed on an odd state.

        :param required: raise :class:`BadState` if it fails on all of a few, or on most of many.
        """
        by_key = {f"{name}-{k:04d}": order for k, order in enumerate(orders)}
        writer = self._writer(part, orders[0].schedule.step)
        seed = zlib.crc32(name.encode(), self._seed)
        jobs = label_jobs(self._folder / part, writer, by_key, seed)
        calls = sum(by_key[key].schedule.total + 1 for key in jobs)
        faults = [*filter(None, self._run([*jobs.values()], calls, "labelling"))]
        self._tell(faults)
        bearable = len(orders) // 2 if len(orders) >= _TELLING_LABELS else len(orders) - 1
        if required and len(faults) > bearable:
            raise BadState(
                f"{len(faults)} of {len(orders)} labels failed, since {faults[0]}. The others are "
                "kept, and the same command goes on"
            )
        return [*map(self.stored(part).get, by_key)]

    def keep(self, name: str, trajectories: Sequence[Trajectory]) -> None:
        """Add trajectories that have served as tests to the data."""
        for k, trajectory in enumerate(trajectories):
            self._writer("data", trajectory.interval).append(trajectory, f"{name}-{k:04d}")

    def set_timestep(self, timestep: float) -> None:
        """Record the long step that the data has come to serve."""
        dataset.write_manifest(self._folder / "data", timestep, self._origin)

    def _tell(self, faults: Sequence[BadState]) -> None:
        """Count lost results, and say so if anything new has failed."""
        for fault in faults:
            self.budget.used.note_loss(str(fault))
        if (failures := self.budget.used.failures) != self._told:
            self._told = failures
            _LOG.warning(str(failures))

    def _writer(self, part: str, timestep: float) -> DatasetWriter:
        """The long step is not known yet, so a new set records the small one."""
        folder = self._folder / part
        if (folder / dataset.MANIFEST).exists():
            timestep = dataset.read_manifest(folder)["timestep"]
        return DatasetWriter(folder, timestep, self._origin)

    def _run(self, jobs: Sequence[Job[Any]], calls: int, title: str) -> list[Any]:
        if not jobs:
            return []
        if calls > self.budget.calls:
            raise OutOfBudget(f"the {self.budget.max_calls} calls of --max-calls ran out")
        before = int(self.budget.used)
        first: list[tuple[float, int]] = []
        with tqdm(desc=title, total=calls, unit=" calls", leave=False, disable=None) as bar:

            def watch() -> None:
                done = int(self.budget.used) - before
                bar.update(done - bar.n)
                # Workers take long to start, and clients to connect.
                if not first and done > 1:
                    first.append((time.monotonic(), done))
                if first and done > 2 * first[0][1]:
                    self.budget.pace = (time.monotonic() - first[0][0]) / (done - first[0][1])
                self.budget.check()

            return self.pool.run(jobs, watch)


def _period(
    atoms: Atoms, calculator: Guard, on_call: Callable[[], None]
) -> tuple[float | BadState, float]:
    times: list[float] = []

    def timed() -> None:
        on_call()
        times.append(time.perf_counter())

    period: float | BadState
    # A self-consistent code may fail on a perfect crystal, or on any one state.
    for state in (atoms, rattled(atoms)):
        try:
            period = min(fastest_period(state, calculator, timed), LONGEST_PERIOD)
            break
        except BadState as error:
            period = error
    # The first call may have loaded something.
    return period, (time.perf_counter() - times[1]) / (len(times) - 1)


def _forces(atoms: Atoms, calculator: Guard, on_call: Callable[[], None]) -> np.ndarray | BadState:
    try:
        return Evaluator(atoms, calculator, on_call)(atoms.positions)[0]
    except BadState as error:
        return error


def _energy(atoms: Atoms, calculator: Guard, on_call: Callable[[], None]) -> float | BadState:
    try:
        return Evaluator(atoms, calculator, on_call).energy(atoms.positions)
    except BadState as error:
        return error
