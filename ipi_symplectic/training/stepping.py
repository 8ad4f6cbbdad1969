"""Taking steps with networks that have just been trained, and scoring those steps."""

import contextlib
import copy
import dataclasses
from typing import NamedTuple

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.backends import may_be_native
from ipi_symplectic.models.builtin.implicit.model import BuiltinModel
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.models.native.library import KernelMissing
from ipi_symplectic.models.native.selection import fastest_model
from ipi_symplectic.monitor.novelty import relative_error
from ipi_symplectic.step import StepRequest
from ipi_symplectic.stepper import Stepper


def runnable(model: ModelFile, device: torch.device, backend: str) -> Stepper:
    """Return a stepper with a copy of the weights as they are now."""
    if may_be_native(backend, True, str(device), None):
        with contextlib.suppress(*(() if backend == "native" else (KernelMissing,))):
            return Stepper(fastest_model(model.stored()))
    own = dataclasses.replace(model, networks=copy.deepcopy(model.networks))
    return Stepper(BuiltinModel(own, device, None, "off"))


def request_at(trajectory: Trajectory, frame: int, timestep: float) -> StepRequest:
    """Return the request for a step from one frame."""
    state = (trajectory.positions[frame], trajectory.momenta[frame])
    return StepRequest(trajectory.numbers, trajectory.masses, trajectory.cell, *state, timestep)


class Score(NamedTuple):
    """One solved step against the true one, in shares of the mass-weighted Δp.

    :param error: of the solved step; infinite if the solve failed.
    :param gap: between the guess and the solved step.
    """

    error: float
    gap: float
    evaluations: int


def score(stepper: Stepper, trajectory: Trajectory, frame: int = 0) -> Score:
    """Take one step from a frame, and compare it with the trajectory's own."""
    timestep = stepper.model.info.timestep
    (result,) = stepper.step_batch([request_at(trajectory, frame, timestep)])
    exact = trajectory.momenta[frame + trajectory.substeps(timestep)] - trajectory.momenta[frame]
    error = np.inf if result.failure else relative_error(result.dp, exact, trajectory.masses)
    return Score(error, result.gap, result.evaluations)
