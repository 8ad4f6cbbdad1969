"""An estimate of a model's drift from a short reference trajectory, with no run of its own.

In each step the errors of Δq and Δp change the true energy by w = δΔp·p′/m − δΔq·F′. Along a
trajectory w is a time derivative, so it would average out, but a run samples it once per step. The
parts of w at the frequency of the steps and its multiples then add up to a random walk of the
energy. A map that keeps phase-space volume drifts upward by that walk's variance over 2kT.
"""

import numpy as np

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.stepping import request_at
from ipi_symplectic.units import FS, KB

#: The spectrum of w is taken over this many steps. Fewer let its far larger slow part leak in.
WINDOW_STEPS = 10
#: The walk of the total over the sum of the atoms' own, which is far less noisy: neighbours share
#: their errors. It was 1.1 to 2.4 for models of BaTiO3.
_COLLECTIVE = 1.5


def estimated_drift(stepper: Stepper, trajectory: Trajectory) -> float:
    """Return the drift in meV/atom/ps; 0 if the trajectory has too few frames to tell."""
    timestep = stepper.model.info.timestep
    substeps = trajectory.substeps(timestep)
    size = WINDOW_STEPS * substeps
    count = min(len(trajectory.positions) - substeps - 2, size + 2 * substeps)
    if substeps < 2 or count < size:
        return 0.0
    work = np.array([_work(stepper, trajectory, k, k + substeps) for k in range(count)])
    window = np.hanning(size + 2)[1:-1, None]
    starts = range(0, count - size + 1, substeps)
    spectra = [np.fft.fft(window * work[k : k + size], axis=0) for k in starts]
    aliased = np.mean(np.abs(spectra) ** 2, axis=(0, 2))[WINDOW_STEPS::WINDOW_STEPS].sum()
    variance = _COLLECTIVE * aliased / (substeps * np.square(window).sum())
    return float(1e6 * variance / (2 * KB * trajectory.temperatures().mean() * timestep))


def _work(stepper: Stepper, trajectory: Trajectory, start: int, end: int) -> np.ndarray:
    """Return each atom's w in eV, for the step between two frames."""
    (result,) = stepper.step_batch([request_at(trajectory, start, stepper.model.info.timestep)])
    q, p, masses = trajectory.positions, trajectory.momenta, trajectory.masses[:, None]
    force = masses * (q[end + 1] - 2 * q[end] + q[end - 1]) / (trajectory.interval * FS) ** 2
    dq_error, dp_error = q[start] + result.dq - q[end], p[start] + result.dp - p[end]
    return np.nan_to_num(dp_error * p[end] / masses - dq_error * force, nan=1.0).sum(axis=1)
