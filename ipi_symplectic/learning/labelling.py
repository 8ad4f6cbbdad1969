"""Label: all that ``learn`` asks of the potential, within its limits on calls and on time."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from tqdm import tqdm

from ipi_symplectic.data import dataset
from ipi_symplectic.data.dataset import DatasetWriter, Trajectory
from ipi_symplectic.data.reference import (
    PERIOD_CALLS,
    Schedule,
    fastest_period,
    run_reference,
)
from ipi_symplectic.data.resuming import foreign_difference
from ipi_symplectic.errors import SymplecticError
from ipi_symplectic.learning.options import LearnOptions
from ipi_symplectic.potentials.call_log import Failures
from ipi_symplectic.potentials.evaluator import BadState, Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.potentials.identity import rattled
from ipi_symplectic.potentials.pool import CallCounter, Job, Pool

#: Under a time limit, the potential gets this share of it.
_TIME_SHARE = 0.3
#: A label whose kinetic temperature ends this far above the wanted one began in a state that the
#: material never visits, and would only distract the fit.
_OVERHEATED = 3.0
#: Of fewer labels than this, most may fail by chance.
_TELLING_LABELS = 4


class OutOfBudget(SymplecticError):
    """The time limit or the limit on the potential's calls has been reached."""


class Budget:
    """The time and the calls that are left."""

    def __init__(self, options: LearnOptions, tally: CallCounter, started: float) -> None:
        self.time_limit, self.max_calls = options.time_limit, options.max_calls
        self._deadline, self.tally = started + options.time_limit, tally

    @property
    def seconds(self) -> float:
        """The seconds that are left."""
        return self._deadline - time.monotonic()

    @property
    def calls(self) -> int:
        """The calls that are left."""
        return self.max_calls - int(self.tally)

    def check(self) -> None:
        """Raise :class:`OutOfBudget` if the time is up."""
        if self.seconds < 0:
            raise OutOfBudget(f"the --time-limit of {self.time_limit:g} s ran out")


@dataclass(frozen=True, eq=False)
class Label:
    """A reference trajectory to run.

    :param momenta: to start with; ``None`` draws them at ``temperature``.
    """

    atoms: Atoms
    temperature: float
    schedule: Schedule
    momenta: np.ndarray | None = None

    @property
    def calls(self) -> int:
        """The calls of the potential that it takes."""
        return self.schedule.total + 1


class Labeller:
    """Runs reference trajectories into the two data sets of a folder, ``data`` and ``tests``."""

    def __init__(
        self, pool: Pool, budget: Budget, folder: Path, origin: dict[str, Any], seed: int
    ) -> None:
        self._pool, self.budget, self._folder = pool, budget, folder
        self._origin, self._seed = origin, seed
        #: The wall time of a call, with all workers or clients at work.
        self.pace = 0.0
        self._told = Failures()

    @property
    def failures(self) -> Failures:
        """The failed calls and the lost results of all runs in this folder."""
        return self.budget.tally.failures

    def allowance(self, share: float) -> int:
        """Return a share of all the calls that the limits allow."""
        affordable = _TIME_SHARE * self.budget.time_limit / self.pace if self.pace else math.inf
        return int(share * min(self.budget.max_calls, affordable))

    def remaining(self, share: float) -> int:
        """Return a share of the calls that the limits still allow."""
        affordable = _TIME_SHARE * self.budget.seconds / self.pace if self.pace else math.inf
        return int(share * min(self.budget.calls, affordable))

    def periods(
        self, structures: Sequence[Atoms], required: bool = False
    ) -> list[tuple[float, float]]:
        """Return each one's fastest period in fs, and the seconds that a call takes.

        :param required: raise :class:`BadState` where the potential fails; else the period is inf.
        """
        jobs = [functools.partial(_period, atoms) for atoms in structures]
        found = self._run(jobs, PERIOD_CALLS * len(jobs), "periods")
        faults = [period for period, _ in found if isinstance(period, BadState)]
        if faults and required:
            raise faults[0]
        self._tell(faults)
        return [(math.inf if period in faults else period, seconds) for period, seconds in found]

    def energies(self, structures: Sequence[Atoms]) -> list[float]:
        """Return each one's energy in eV, or NaN if the potential fails on it."""
        jobs = [functools.partial(_energy, atoms) for atoms in structures]
        found = self._run(jobs, len(jobs), "energies")
        self._tell([energy for energy in found if isinstance(energy, BadState)])
        return [math.nan if isinstance(energy, BadState) else energy for energy in found]

    def difference(
        self, labels: Sequence[Trajectory], structures: Sequence[Atoms], step: float
    ) -> float:
        """Return the share by which the potential misses labels from elsewhere; NaN if it fails."""
        try:
            return foreign_difference(labels, structures, self._pool, step, self.budget.check)
        except BadState:
            return math.nan

    def label(
        self, part: str, name: str, labels: Sequence[Label], required: bool = True
    ) -> list[Trajectory | None]:
        """Return the trajectories, with ``None`` where the potential failed on an odd state.

        Each is stored as soon as it is finished, and is never run again.

        :param required: raise :class:`BadState` if it fails on all of a few, or on most of many.
        """
        folder, writer = self._folder / part, self._writer(part, labels[0].schedule.step)
        keys, done = [f"{name}-{k:04d}" for k in range(len(labels))], writer.keys()
        left = [pair for pair in zip(keys, labels, strict=True) if pair[0] not in done]
        jobs = [functools.partial(_label, writer, folder, self._seed, *pair) for pair in left]
        faults = [*filter(None, self._run(jobs, sum(x.calls for _, x in left), "labelling"))]
        self._tell(faults)
        bearable = len(labels) // 2 if len(labels) >= _TELLING_LABELS else len(labels) - 1
        if required and len(faults) > bearable:
            raise BadState(
                f"{len(faults)} of {len(labels)} labels failed, since {faults[0]}. The others are "
                "kept, and the same command goes on"
            )
        found = dict(dataset.read_added(folder))
        return [found.get(key) for key in keys]

    def keep(self, name: str, trajectories: Sequence[Trajectory]) -> None:
        """Add trajectories that have served as tests to the data."""
        for k, trajectory in enumerate(trajectories):
            self._writer("data", trajectory.interval).append(trajectory, f"{name}-{k:04d}")

    def set_timestep(self, timestep: float) -> None:
        """Record the long step that the data has come to serve."""
        dataset.write_manifest(self._folder / "data", timestep, self._origin, dataset.VERSION)

    def _tell(self, faults: Sequence[BadState]) -> None:
        """Count lost results, and say so if anything new has failed."""
        for fault in faults:
            self.budget.tally.note_loss(str(fault))
        if (failures := self.failures) != self._told:
            self._told = failures
            print(f"warning: {failures}", flush=True)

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
        before = int(self.budget.tally)
        first: list[tuple[float, int]] = []
        with tqdm(desc=title, total=calls, unit=" calls", leave=False, disable=None) as bar:

            def watch() -> None:
                done = int(self.budget.tally) - before
                bar.update(done - bar.n)
                # Workers take long to start, and clients to connect.
                if not first and done > 1:
                    first.append((time.monotonic(), done))
                if first and done > 2 * first[0][1]:
                    self.pace = (time.monotonic() - first[0][0]) / (done - first[0][1])
                self.budget.check()

            return self._pool.run(jobs, watch)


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
            period = fastest_period(state, calculator, timed)
            break
        except BadState as error:
            period = error
    # The first call may have loaded something.
    return period, (time.perf_counter() - times[1]) / (len(times) - 1)


def _energy(atoms: Atoms, calculator: Guard, on_call: Callable[[], None]) -> float | BadState:
    try:
        return Evaluator(atoms, calculator, on_call).energy(atoms.positions)
    except BadState as error:
        return error


def _label(
    writer: DatasetWriter,
    folder: Path,
    seed: int,
    key: str,
    label: Label,
    calculator: Guard,
    on_call: Callable[[], None],
) -> BadState | None:
    """Store a trajectory, or return why there is none."""
    checkpoint = folder / f"unfinished-{key}.npz"
    try:
        on_call()
        trajectory = run_reference(
            *(label.atoms, calculator, label.temperature, label.schedule),
            *((seed, *key.encode()), checkpoint, on_call, label.momenta),
        )
    except BadState as error:
        checkpoint.unlink(missing_ok=True)
        return error
    writer.append(trajectory, key)
    checkpoint.unlink(missing_ok=True)
    return None


def is_sound(trajectory: Trajectory, temperature: float) -> bool:
    """Say whether a label shows the material as it is at this temperature in K."""
    slack = 1 + 4 / math.sqrt(len(trajectory.numbers))
    return bool(trajectory.temperatures().mean() < _OVERHEATED * slack * temperature)
