"""The fits of ``learn``: a rough one, one for each round, and a last one for the guess."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.errors import ModelError
from ipi_symplectic.learning.task import Task
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import ModelFile, read_model, write_model
from ipi_symplectic.models.interface import ModelInfo, StateRange
from ipi_symplectic.training import calibration
from ipi_symplectic.training.descent import Checkpoint
from ipi_symplectic.training.distributed import ProcessGroup
from ipi_symplectic.training.options import TrainingOptions
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stages import Effort, fit_networks

# These were tuned on BaTiO3, Li3PS4 and an alloy, with NEP89. The number of steps counts for more
# than their size, so batches are small. The errors of Δq and of the virial come down easily, and a
# high weight on them only adds noise to the fit of Δp.
_BASE = Effort(
    (0, 0, 0),
    rate=0.011,
    weight_decay=0.1,
    batch_atoms=100,
    position_weight=0.5,
    virial_weight=0.3,
    nonlinearity=0.6,
    levelling=0.25,
)
ROUGH = dataclasses.replace(_BASE, steps=(250, 80, 0))
MAIN = dataclasses.replace(_BASE, steps=(2200, 100, 200), drift_from=0.75)
FURTHER = dataclasses.replace(_BASE, steps=(1000, 40, 100), rate=0.005, drift_from=0.45)
#: Without the drift loss, the same time buys more steps.
CLOSER = dataclasses.replace(_BASE, steps=(2200, 40, 100), rate=0.008, weight_decay=0.05)
GUESS = dataclasses.replace(_BASE, steps=(0, 100, 300))
#: A model from ``--from`` is fitted at no more than this rate, so that it keeps what it knows.
_GENTLE_RATE = 0.006
_SHAPE = TrainingOptions(spacing=0.11, corrector="gradient")
#: The large network is this wide, and its cut-off is longer by this factor.
_LARGE_WIDTH, _LARGE_REACH = 96, 1.13


def smoothed(effort: Effort) -> Effort:
    """Return an effort that leaves a smoother S³, with about half as much error again."""
    return dataclasses.replace(
        effort, rate=1.3 * effort.rate, position_weight=1.5, nonlinearity=0.0, levelling=0.0
    )


class Fitter:
    """Fits models into a folder. A fit that is finished is read, and one that is not goes on."""

    def __init__(self, task: Task, folder: Path, device: torch.device, seed: int) -> None:
        self._task, self._folder, self._seed = task, folder, seed
        self._group = ProcessGroup(0, 1, device, quiet=True)
        self._pairs: Pairs | None = None

    def fit(
        self,
        name: str,
        earlier: ModelFile | None,
        data: Sequence[Trajectory],
        timestep: float,
        effort: Effort,
        large: bool = False,
    ) -> ModelFile:
        """Return a model that goes on from ``earlier``, whose networks it takes over.

        :param large: whether a new network, if there is no earlier one, is of the larger size.
        """
        path = self._folder / f"{name}.safetensors"
        try:
            return read_model(path)
        except ModelError:
            torch.manual_seed(self._seed)
        usable = [trajectory for trajectory in data if trajectory.serves(timestep)]
        if earlier is None:
            cutoff = round((_LARGE_REACH if large else 1) * calibration.default_cutoff(usable), 1)
        else:
            cutoff = earlier.networks.architecture.cutoff
        pairs = self._pairs = Pairs(usable, timestep, tuple(self._task.masses), cutoff).keeping(
            self._pairs
        )
        closest = calibration.closest_approaches(pairs)
        info = calibration.describe(name, pairs, self._task.masses, closest)
        if earlier is None:
            shape = dataclasses.replace(
                _SHAPE, cutoff=cutoff, width=_LARGE_WIDTH if large else None
            )
            networks = calibration.new_networks(pairs, closest, shape)
        else:
            networks = _rescaled(earlier.networks, timestep / earlier.info.timestep)
        rate = effort.rate if self._task.model is None else min(effort.rate, _GENTLE_RATE)
        seed = self._seed + sum(name.encode())
        effort = dataclasses.replace(effort, rate=rate, new=earlier is None, seed=seed)
        checkpoint = Checkpoint(
            path.with_suffix(".checkpoint"), {}, networks.to(self._group.device)
        )
        checkpoint.restore(self._group.device)
        fit_networks(networks, pairs, effort, self._group, checkpoint)
        write_model(path, ModelFile(networks, self._widened(info, usable), {}))
        checkpoint.path.unlink(missing_ok=True)
        return read_model(path)

    def _widened(self, info: ModelInfo, data: list[Trajectory]) -> ModelInfo:
        """Add the range of the model from ``--from``. Labels with no virial spoil no others."""
        impulses = np.mean([trajectory.impulse is not None for trajectory in data])
        info = dataclasses.replace(info, has_impulse=bool(impulses > 0.25))
        old, new = self._task.model and self._task.model.info.states, info.states
        if not old or not new:
            return info

        def union(first: tuple[float, float], second: tuple[float, float]) -> tuple[float, float]:
            return min(first[0], second[0]), max(first[1], second[1])

        names = sorted(old.closest | new.closest)
        closest = {n: min(s.closest[n] for s in (old, new) if n in s.closest) for n in names}
        volume = old.volume and new.volume and union(old.volume, new.volume)
        states = StateRange(union(old.temperature, new.temperature), volume, closest)
        return dataclasses.replace(info, states=states)


def _rescaled(networks: Networks, factor: float) -> Networks:
    """Velocities enter as h·p/m, so they keep their meaning if their scale follows the step."""
    for network in (networks.action, networks.corrector):
        network.environment.velocity_scale.mul_(factor)
    return networks
