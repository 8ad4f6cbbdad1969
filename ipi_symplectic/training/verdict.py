"""Judging a trained model: errors on held-out trajectories, then a short roll-out."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.step import StepRequest
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.losses import squared_errors, step_change
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.sorted_graph import sorted_graph
from ipi_symplectic.training.stepping import request_at, score
from ipi_symplectic.units import FS, GPA, KB

_LARGEST_ERROR = 0.15
#: The roll-out may gain or lose this share of kT for each atom.
_LARGEST_HEATING = 0.1
_LARGEST_TEMPERATURE_CHANGE = 0.25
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
class RollOut:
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


def validation_errors(
    networks: Networks, stepper: Stepper, pairs: Pairs, device: torch.device
) -> Errors:
    """Measure the networks, which ``stepper`` runs, on a sample of these pairs."""
    size = max(len(trajectory.numbers) for trajectory in pairs.trajectories)
    squares, gaps, pressures = [], [], []
    for pair in pairs.spread(int(np.clip(8000 // size, 8, 100))):
        batch, trajectory = pairs.batch([[pair]], device), pairs.trajectory_of(pair)
        by_q, by_u, virials = networks.action(batch.graph, 0 * batch.velocities, batch.velocities)
        change = step_change(batch.velocities, batch.mobility, by_q, by_u)
        errors = squared_errors(change - batch.change, batch.weight)
        squares.append((errors.sum(1) / batch.members.sum()).tolist())
        gaps.append(score(stepper, trajectory, pairs.frame_of(pair)).gap)
        if batch.has_virial[0]:
            volume = abs(np.linalg.det(trajectory.cell))
            pressures.append(float((virials.sum(2) - batch.virial[..., 0]).trace()) / 3 / volume)
    pressure = float(np.sqrt(np.mean(np.square(pressures))) / GPA) if pressures else None
    dq, dp = np.sqrt(np.mean(squares, axis=0)).tolist()
    return Errors(dq, dp, typical(gaps), pressure)


def typical(values: Sequence[float]) -> float:
    """Return a root mean square in which a rare, wild value counts as only twice the median."""
    return float(np.sqrt(np.mean(np.minimum(values, 2 * np.median(values)) ** 2)))


def roll_out(networks: Networks, stepper: Stepper, trajectory: Trajectory) -> RollOut:
    """Run from a trajectory's first frame, with the default solver."""
    state, masses = (
        request_at(trajectory, 0, stepper.model.info.timestep),
        trajectory.masses[:, None],
    )
    kinds, rows = np.searchsorted(stepper.model.info.numbers, state.numbers), []
    for _ in range(_ROLL_OUT_STEPS):
        (result,) = stepper.step_batch([state])
        if result.failure:
            break
        q, p = state.positions, state.momenta
        middle = dataclasses.replace(state, positions=q + result.dq / 2, momenta=p + result.dp / 2)
        energy = _action_rate(networks, kinds, middle)
        rows.append([result.evaluations, energy, np.mean(p**2 / masses) / KB])
        state = dataclasses.replace(state, positions=q + result.dq, momenta=p + result.dp)
    reference = float(trajectory.temperatures().mean())
    if len(rows) < 3:
        return RollOut(len(rows), np.nan, np.nan, np.nan, reference)
    evaluations, energies, temperatures = np.array(rows).T
    first, _, last = np.array_split(energies, 3)
    heating = (last.mean() - first.mean()) / (len(masses) * KB * reference)
    return RollOut(len(rows), evaluations.mean(), heating, temperatures.mean(), reference)


def _action_rate(networks: Networks, kinds: np.ndarray, middle: StepRequest) -> float:
    """Return S³/h in eV at a midpoint. It stays near a constant unless the run heats or cools."""
    like, cutoff = networks.action.readout.first_bias, networks.architecture.cutoff
    plain = build_graph(0 * kinds, 1, middle.cell, middle.positions, cutoff, like.dtype)
    graph, rows = sorted_graph([plain], kinds, len(like), like.device)
    velocities, p = like.new_zeros(3, len(graph.index)), middle.momenta
    velocities[:, rows] = torch.from_numpy(middle.timestep * FS * p.T / middle.masses).to(like)
    potential = float(networks.action.energies(graph, velocities)[rows].sum())
    return potential + (p**2 / middle.masses[:, None]).sum() / 2


def objections(errors: Errors, run: RollOut) -> list[str]:
    """Return the reasons why a model is not fit to run."""
    found = []
    if not errors.dp <= _LARGEST_ERROR:
        found.append(f"its Δp error is {errors.dp:.0%}, above {_LARGEST_ERROR:.0%}")
    if run.steps < _ROLL_OUT_STEPS:
        found.append(f"the solve failed at step {run.steps + 1} of the roll-out")
    elif abs(run.heating) > _LARGEST_HEATING:
        found.append(f"the roll-out's energy changed by {run.heating:+.2f} kT per atom")
    elif abs(run.temperature / run.reference - 1) > _LARGEST_TEMPERATURE_CHANGE:
        found.append(f"the roll-out ran at {run.temperature:.0f} K, not {run.reference:.0f} K")
    return found


def summary(errors: Errors, run: RollOut) -> str:
    """Return the figures as lines of text."""
    pressure = "" if errors.pressure is None else f", pressure {errors.pressure:.3f} GPa"
    return (
        f"Held-out errors: Δp {errors.dp:.2%}, Δq {errors.dq:.2%}{pressure}; the guess is "
        f"{errors.guess:.2%} from the solution\n"
        f"Roll-out: {run.steps} steps at {run.temperature:.0f} K (data: {run.reference:.0f} K), "
        f"{run.evaluations:.1f} S³ evaluations per step, "
        f"energy change {run.heating:+.4f} kT per atom"
    )
