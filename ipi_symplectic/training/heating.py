"""An estimate of a model's drift from a short reference trajectory, with no run of its own.

In each step the errors of Δq and Δp change the true energy by w = δΔp·p̄/m − δΔq·F̄. Along a
trajectory w is a time derivative, so it would average out, but a run samples it once per step. The
parts of w at the frequency of the steps and its multiples then add up to a random walk of the
energy. A map that keeps phase-space volume drifts upward by that walk's variance over 2kT.
"""

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.training.losses import step_change
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.units import FS, KB

#: The spectrum of w is taken over this many steps. Fewer let its far larger slow part leak in.
WINDOW_STEPS = 10
#: The walk of the total over the sum of the atoms' own, which is far less noisy: neighbours share
#: their errors. It was 1.1 to 2.4 for models of BaTiO3.
_COLLECTIVE = 1.5


def can_estimate(trajectory: Trajectory, timestep: float) -> bool:
    """Say whether a trajectory is long enough, and has two frames or more in a step."""
    lag = trajectory.substeps(timestep)
    return lag > 1 and len(trajectory.positions) >= (WINDOW_STEPS + 1) * lag + 2


@torch.no_grad()
def estimated_drift(networks: Networks, pairs: Pairs, device: torch.device) -> float:
    """Return the drift in meV/atom/ps along the one trajectory of ``pairs``."""
    (trajectory,) = pairs.trajectories
    lag = trajectory.substeps(pairs.timestep)
    size = WINDOW_STEPS * lag
    count = min(len(pairs) - 2, size + 2 * lag)
    work = np.array([_work(networks, pairs, trajectory, k + 1, device) for k in range(count)])
    window = np.hanning(size + 2)[1:-1, None]
    spectra = [
        np.fft.fft(window * work[k : k + size], axis=0) for k in range(0, count - size + 1, lag)
    ]
    aliased = np.mean(np.abs(spectra) ** 2, axis=(0, 2))[WINDOW_STEPS::WINDOW_STEPS].sum()
    variance = _COLLECTIVE * aliased / (lag * np.square(window).sum())
    return float(1e6 * variance / (2 * KB * trajectory.temperatures().mean() * pairs.timestep))


def _work(
    networks: Networks, pairs: Pairs, trajectory: Trajectory, frame: int, device: torch.device
) -> np.ndarray:
    """Return each atom's w in eV."""
    batch, end = pairs.batch([[frame]], device), frame + trajectory.substeps(pairs.timestep)
    by_q, by_u, _ = networks.action.derivatives(batch.graph, 0 * batch.velocities, batch.velocities)
    error = step_change(batch.velocities, batch.mobility, by_q, by_u) - batch.change
    real, p = batch.weight > 0, trajectory.momenta
    by_momenta = (error[1] * batch.velocities / batch.mobility).sum(0)[real].cpu().numpy()
    force = (p[frame + 1] - p[frame - 1] + p[end + 1] - p[end - 1]) / (4 * trajectory.interval * FS)
    in_batch = np.argsort(trajectory.numbers, kind="stable")
    return by_momenta - (error[0][:, real].cpu().numpy() * force[in_batch].T).sum(0)
