"""Judging a trained model: errors on held-out trajectories, then a short roll-out."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ipi_symplectic.analysis import limits
from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.step import StepRequest
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.sorted_graph import sorted_graph
from ipi_symplectic.training.stepping import request_at, spread_scores, typical_gap
from ipi_symplectic.units import FS, KB

_ROLL_OUT_STEPS = 150


@dataclass(frozen=True)
class Errors:
    """Root mean square errors. All but the last are shares of the mass-weighted Δp.

    :param guess: of the direct model, from the solution of the S³ map.
    :param pressure: of the step's mean pressure in GPa; ``None`` if the data has no virial.
    """

    dq: float
    dp: float
    guess: float
    pressure: float | None


@dataclass(frozen=True)
class ShortRun:
    """A run at constant energy from a held-out state.

    :param steps: that were solved, of ``_ROLL_OUT_STEPS``.
    :param heating: the change of S³/h, which follows the energy, in kT for each atom.
    :param reference: the temperature in K of the trajectory that it started on.
    """

    steps: int
    evaluations: float
    heating: float
    temperature: float
    reference: float


def validation_errors(stepper: Stepper, held: Sequence[Trajectory]) -> Errors:
    """Score a sample of the steps in some trajectories. One that fails counts as an error of 1."""
    size = max(len(trajectory.numbers) for trajectory in held)
    scores = spread_scores(stepper, held, int(np.clip(8000 // size, 8, 100)))
    errors = np.minimum([(each.dq_error, each.error) for each in scores], 1)
    dq, dp = np.sqrt(np.mean(errors**2, axis=0)).tolist()
    pressures = [each.pressure_error for each in scores if each.pressure_error is not None]
    pressure = float(np.sqrt(np.mean(np.square(pressures)))) if pressures else None
    return Errors(dq, dp, typical_gap(scores), pressure)


def roll_out(networks: Networks, stepper: Stepper, trajectory: Trajectory) -> ShortRun:
    """Run from a trajectory's first frame, with the default solver."""
    info, masses, rows = stepper.model.info, trajectory.masses[:, None], []
    kinds = np.searchsorted(info.numbers, trajectory.numbers)
    run = Rollout(stepper, request_at(trajectory, 0, info.timestep))
    for state, result in run.steps(_ROLL_OUT_STEPS):
        q, p = state.positions, state.momenta
        middle = dataclasses.replace(state, positions=q + result.dq / 2, momenta=p + result.dp / 2)
        energy = _action_rate(networks, kinds, middle)
        rows.append([result.evaluations, energy, np.mean(p**2 / masses) / KB])
    reference = float(trajectory.temperatures().mean())
    if len(rows) < 3:
        return ShortRun(len(rows), np.nan, np.nan, np.nan, reference)
    evaluations, energies, temperatures = np.array(rows).T
    first, _, last = np.array_split(energies, 3)
    heating = (last.mean() - first.mean()) / (len(masses) * KB * reference)
    return ShortRun(len(rows), evaluations.mean(), heating, temperatures.mean(), reference)


def _action_rate(networks: Networks, kinds: np.ndarray, middle: StepRequest) -> float:
    """Return S³/h in eV at a midpoint. It stays near a constant unless the run heats or cools."""
    like, cutoff = networks.action.readout.first_bias, networks.architecture.cutoff
    plain = build_graph(0 * kinds, 1, middle.cell, middle.positions, cutoff, like.dtype)
    graph, rows = sorted_graph([plain], kinds, len(like), like.device)
    velocities, p = like.new_zeros(3, len(graph.index)), middle.momenta
    velocities[:, rows] = torch.from_numpy(middle.timestep * FS * p.T / middle.masses).to(like)
    potential = float(networks.action.energies(graph, velocities)[rows].sum())
    return potential + (p**2 / middle.masses[:, None]).sum() / 2


def objections(errors: Errors, run: ShortRun) -> list[str]:
    """Return the reasons why a model is not fit to run."""
    found = []
    if not errors.dp <= limits.TRAIN_ERROR:
        found.append(f"its Δp error is {errors.dp:.0%}, above {limits.TRAIN_ERROR:.0%}")
    if run.steps < _ROLL_OUT_STEPS:
        found.append(f"the solve failed at step {run.steps + 1} of the roll-out")
    elif abs(run.heating) > limits.TRAIN_HEATING:
        found.append(f"the roll-out's energy changed by {run.heating:+.2f} kT per atom")
    elif abs(run.temperature / run.reference - 1) > limits.TRAIN_TEMPERATURE_CHANGE:
        found.append(f"the roll-out ran at {run.temperature:.0f} K, not {run.reference:.0f} K")
    return found


def summary(errors: Errors, run: ShortRun) -> str:
    """Return the figures as lines of text."""
    pressure = "" if errors.pressure is None else f", pressure {errors.pressure:.3f} GPa"
    return (
        f"Held-out errors: Δp {errors.dp:.2%}, Δq {errors.dq:.2%}{pressure}; the guess is "
        f"{errors.guess:.2%} from the solution\n"
        f"Roll-out: {run.steps} steps at {run.temperature:.0f} K (data: {run.reference:.0f} K), "
        f"{run.evaluations:.1f} S³ evaluations per step, "
        f"energy change {run.heating:+.4f} kT per atom"
    )
