"""Estimates of a model's drift from a short reference trajectory, with no run of its own.

In each step the errors of Δq and Δp change the true energy by w = δΔp·p′/m − δΔq·F′. Along a
trajectory w is a time derivative, so it would average out, but a run samples it once per step. The
parts of w at the frequency of the steps and its multiples then add up to a random walk of the
energy. A map that keeps phase-space volume drifts upward by that walk's variance over 2kT.

In an explicit step those parts are known better: they are the work of the network's one kick. Its
errors would give up to fifteen times as much, since their spectrum has a narrow notch there.
"""

import numpy as np
from scipy.signal import windows

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.explicit.aliasing import atom_energies
from ipi_symplectic.training.stepping import request_at
from ipi_symplectic.units import FS, KB

#: The spectrum of w is taken over this many steps. Fewer let its far larger slow part leak in.
WINDOW_STEPS = 10
#: The walk of the total over the sum of the atoms' own, which is far less noisy: neighbours share
#: their errors. It was 1.1 to 2.4 for models of BaTiO3.
_COLLECTIVE = 1.5


def estimated_drift(model: ModelFile, stepper: Stepper, trajectory: Trajectory) -> float:
    """Return the drift in meV/atom/ps; 0 if the trajectory has too few frames to tell."""
    timestep = model.info.timestep
    substeps = trajectory.substeps(timestep)
    # Errors need the end of each step, and a frame after it for the force.
    frames = len(trajectory.positions) - (0 if model.info.explicit else substeps + 2)
    if substeps == 1 or frames < WINDOW_STEPS * substeps:
        return 0.0
    starts = range(min(frames, (WINDOW_STEPS + 2) * substeps))
    if model.info.explicit:
        energies = atom_energies(model, trajectory, len(starts))
        order = np.arange(1, substeps)
        # The work is h·dε/dt, and the frames cannot tell a harmonic from its mirror image. The
        # width of this window about makes up for ``_COLLECTIVE``.
        gains = (2 * np.pi * np.minimum(order, substeps - order)) ** 2
        variance = gains @ _aliased(energies - energies.mean(axis=0), substeps, "blackmanharris")
    else:
        work = np.array([_work(stepper, trajectory, k, k + substeps) for k in starts])
        variance = _COLLECTIVE * _aliased(work, substeps, "hann").sum()
    return float(1e6 * variance / (2 * KB * trajectory.temperatures().mean() * timestep))


def _aliased(series: np.ndarray, substeps: int, shape: str) -> np.ndarray:
    """Return the mean power of some series, (frames, atoms), at each multiple of 1/h."""
    size = WINDOW_STEPS * substeps
    window = windows.get_window(shape, size + 2, fftbins=False)[1:-1, None]
    starts = range(0, len(series) - size + 1, substeps)
    spectra = [np.fft.fft(window * series[k : k + size], axis=0) for k in starts]
    power = np.mean(np.abs(spectra) ** 2, axis=(0, 2))[WINDOW_STEPS::WINDOW_STEPS]
    return power / (substeps * np.square(window).sum())


def _work(stepper: Stepper, trajectory: Trajectory, start: int, end: int) -> np.ndarray:
    """Return each atom's w in eV, for the step between two frames."""
    (result,) = stepper.step_batch([request_at(trajectory, start, stepper.model.info.timestep)])
    q, p, masses = trajectory.positions, trajectory.momenta, trajectory.masses[:, None]
    force = masses * (q[end + 1] - 2 * q[end] + q[end - 1]) / (trajectory.interval * FS) ** 2
    dq_error, dp_error = q[start] + result.dq - q[end], p[start] + result.dp - p[end]
    return np.nan_to_num(dp_error * p[end] / masses - dq_error * force, nan=1.0).sum(axis=1)
