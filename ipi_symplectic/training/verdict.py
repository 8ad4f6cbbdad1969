"""Judging a trained model: errors on held-out trajectories, then a short roll-out."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from ipi_symplectic.analysis import limits
from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.analysis.statistics import block_means
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.graph import build_graph
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.step import StepRequest
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.sorted_graph import sorted_graph
from ipi_symplectic.training.stepping import request_at, spread_scores, typical_gap
from ipi_symplectic.units import FS, KB

_ROLL_OUT_STEPS = 150


def judge(
    networks: Networks | ExplicitNetworks, stepper: Stepper, held: Sequence[Trajectory]
) -> tuple[dict[str, float | None], list[str]]:
    """Print the figures; return the errors, and the reasons why the model is not fit to run.

    Those of Δq and Δp are shares of the mass-weighted Δp, and 1 for a step that fails.
    """
    size = max(len(trajectory.numbers) for trajectory in held)
    scores = spread_scores(stepper, held, int(np.clip(8000 // size, 8, 100)))
    dq, dp = _rms(np.minimum([(each.dq_error, each.error) for each in scores], 1))
    pressures = [each.pressure_error for each in scores if each.pressure_error is not None]
    pressure, gap = _rms(pressures) if pressures else None, typical_gap(scores)
    in_gpa = "" if pressure is None else f", pressure {pressure:.3f} GPa"
    guess = "" if stepper.model.info.explicit else f"; the guess is {gap:.2%} from the solution"
    print(f"Held-out errors: Δp {dp:.2%}, Δq {dq:.2%}{in_gpa}{guess}")
    objections = _roll_out(networks, stepper, max(held, key=lambda t: t.temperatures().mean()))
    if not dp <= limits.TRAIN_ERROR:
        objections.insert(0, f"its Δp error is {dp:.0%}, above {limits.TRAIN_ERROR:.0%}")
    return {"dq": dq, "dp": dp, "guess": gap, "pressure": pressure}, objections


def _rms(values: Any) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=0)).tolist()


def _roll_out(
    networks: Networks | ExplicitNetworks, stepper: Stepper, trajectory: Trajectory
) -> list[str]:
    """Run at constant energy from a trajectory's first frame, and return the objection if any."""
    info, masses, rows = stepper.model.info, trajectory.masses[:, None], []
    kinds = np.searchsorted(info.numbers, trajectory.numbers)
    run = Rollout(stepper, request_at(trajectory, 0, info.timestep))
    for state, result in run.steps(_ROLL_OUT_STEPS):
        q, p = state.positions, state.momenta
        middle = dataclasses.replace(state, positions=q + result.dq / 2, momenta=p + result.dp / 2)
        energy = _action_rate(networks, kinds, middle)
        rows.append([energy, result.evaluations, np.mean(p**2 / masses) / KB])
    if run.failure:
        return [f"step {len(rows) + 1} of the roll-out failed"]
    (_, evaluations, kelvin), reference = np.mean(rows, axis=0), trajectory.temperatures().mean()
    first, _, last = block_means(np.array(rows)[:, 0], 3)
    heating = (last - first) / (len(masses) * KB * reference)
    print(
        f"Roll-out: {len(rows)} steps at {kelvin:.0f} K (data: {reference:.0f} K), "
        f"{evaluations:.1f} evaluations per step, energy change {heating:+.4f} kT per atom"
    )
    if abs(heating) > limits.TRAIN_HEATING:
        return [f"the roll-out's energy changed by {heating:+.2f} kT per atom"]
    if abs(kelvin / reference - 1) > limits.TRAIN_TEMPERATURE_CHANGE:
        return [f"the roll-out ran at {kelvin:.0f} K, not {reference:.0f} K"]
    return []


def _action_rate(
    networks: Networks | ExplicitNetworks, kinds: np.ndarray, middle: StepRequest
) -> float:
    """Return S³/h in eV at a midpoint. It stays near a constant unless the run heats or cools."""
    p, cutoff = middle.momenta, networks.architecture.cutoff
    kinetic = (p**2 / middle.masses[:, None]).sum() / 2
    if isinstance(networks, ExplicitNetworks):  # Its own energy differs from S³/h by little.
        like = networks.pairs.nearest
        whole = build_graph(kinds, len(like), middle.cell, middle.positions, cutoff, like.dtype)
        whole = whole.to(like.device)
        return kinetic + float(networks.network_energy(whole) + networks.pair_energy(whole))
    like = networks.action.readout.first_bias
    plain = build_graph(0 * kinds, 1, middle.cell, middle.positions, cutoff, like.dtype)
    graph, rows = sorted_graph([plain], kinds, len(like), like.device)
    velocities = like.new_zeros(3, len(graph.index))
    velocities[:, rows] = torch.from_numpy(middle.timestep * FS * p.T / middle.masses).to(like)
    return kinetic + float(networks.action.energies(graph, velocities)[rows].sum())
