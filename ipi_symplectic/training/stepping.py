"""Taking steps with networks that have just been trained, and scoring those steps."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.loading import builtin_model
from ipi_symplectic.monitor.novelty import relative_error
from ipi_symplectic.step import StepRequest
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.units import FS, GPA


def runnable(
    model: ModelFile, device: torch.device, backend: str, compile: str = "auto"
) -> Stepper:
    """Return a stepper with a copy of the weights as they are now.

    :param backend: as in :func:`load_model`, and so is ``compile``.
    """
    return Stepper(builtin_model([model.stored()], str(device), "float32", compile, backend))


def request_at(trajectory: Trajectory, frame: int, timestep: float) -> StepRequest:
    """Return the request for a step from one frame."""
    state = (trajectory.positions[frame], trajectory.momenta[frame])
    return StepRequest(trajectory.numbers, trajectory.masses, trajectory.cell, *state, timestep)


class Score(NamedTuple):
    """One step against the true one. The first three are shares of the mass-weighted Δp.

    :param error: of Δp; infinite if the step failed.
    :param gap: that of :class:`StepResult`.
    :param dq_error: as the error of Δp that would move the atoms as far.
    :param pressure_error: of the step's mean pressure in GPa, if both know it.
    """

    error: float
    gap: float
    dq_error: float = 0.0
    evaluations: int = 1
    pressure_error: float | None = None


def score(stepper: Stepper, trajectory: Trajectory, start: int = 0) -> Score:
    """Take one step from a frame, and compare it with the trajectory's own."""
    info, masses = stepper.model.info, trajectory.masses
    end, impulses = start + trajectory.substeps(info.timestep), trajectory.impulse
    request = request_at(trajectory, start, info.timestep)
    request = dataclasses.replace(request, impulse=info.has_impulse and impulses is not None)
    (result,) = stepper.step_batch([request])
    if result.failure:
        return Score(np.inf, result.gap, np.inf, result.evaluations)
    dp, pressure = trajectory.momenta[end] - request.momenta, None
    miss = request.positions + result.dq - trajectory.positions[end]
    as_dp = dp + 2 * masses[:, None] * miss / (info.timestep * FS)
    if result.impulse is not None and impulses is not None:
        virial = np.trace(result.impulse - impulses[end] + impulses[start]) / info.timestep
        pressure = float(virial / (3 * abs(np.linalg.det(trajectory.cell)) * GPA))
    error, dq_error = (relative_error(estimate, dp, masses) for estimate in (result.dp, as_dp))
    return Score(error, result.gap, dq_error, result.evaluations, pressure)


def spread_scores(stepper: Stepper, trajectories: Sequence[Trajectory], count: int) -> list[Score]:
    """Score up to ``count`` steps that are evenly spread over some trajectories."""
    timestep = stepper.model.info.timestep
    starts = [(t, k) for t in trajectories for k in range(len(t.positions) - t.substeps(timestep))]
    chosen = np.unique(np.linspace(0, len(starts) - 1, count).astype(int))
    return [score(stepper, *starts[k]) for k in chosen]


def rms_error(scores: Sequence[Score]) -> float:
    """Return the root mean square of the errors of Δp."""
    return float(np.sqrt(np.mean([each.error**2 for each in scores])))


def typical_gap(scores: Sequence[Score]) -> float:
    """Return a root mean square in which a rare, wild gap counts as only twice the median."""
    gaps = [each.gap for each in scores]
    return float(np.sqrt(np.mean(np.minimum(gaps, 2 * np.median(gaps)) ** 2)))
