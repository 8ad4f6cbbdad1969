"""Judging a trained model: errors on held-out trajectories, then a short roll-out."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ipi_symplectic.analysis import limits
from ipi_symplectic.analysis.rollout import Rollout, drift_of_runs
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.levels import evaluate
from ipi_symplectic.training.pairs import Pairs
from ipi_symplectic.training.stepping import request_at, spread_scores, typical_gap
from ipi_symplectic.units import KB

_ROLL_OUT_STEPS = 150


@dataclasses.dataclass(frozen=True)
class Verdict:
    """Whether a model is fit to run, and all that was found, for the user to read."""

    fit: bool
    text: str


def judge(
    networks: Networks | ExplicitNetworks, stepper: Stepper, held: Sequence[Trajectory]
) -> tuple[dict[str, float | None], list[str], list[str]]:
    """Return the errors, the reasons why the model is not fit to run, and the figures in words.

    Those of Δq and Δp are shares of the mass-weighted Δp, and 1 for a step that fails.
    """
    size = max(len(trajectory.numbers) for trajectory in held)
    scores = spread_scores(stepper, held, int(np.clip(8000 // size, 8, 100)))
    dq, dp = _rms(np.minimum([(each.dq_error, each.error) for each in scores], 1))
    pressures = [each.pressure_error for each in scores if each.pressure_error is not None]
    pressure, gap = _rms(pressures) if pressures else None, typical_gap(scores)
    in_gpa = "" if pressure is None else f", pressure {pressure:.3f} GPa"
    guess = "" if stepper.model.info.explicit else f"; the guess is {gap:.2%} from the solution"
    lines = [f"Held-out errors: Δp {dp:.2%}, Δq {dq:.2%}{in_gpa}{guess}"]
    hottest = max(held, key=lambda trajectory: trajectory.temperatures().mean())
    objections, figures = _roll_out(networks, stepper, hottest)
    if not dp <= limits.TRAIN_ERROR:
        objections.insert(0, f"its Δp error is {dp:.0%}, above {limits.TRAIN_ERROR:.0%}")
    return {"dq": dq, "dp": dp, "guess": gap, "pressure": pressure}, objections, lines + figures


def _rms(values: Any) -> Any:
    return np.sqrt(np.mean(np.square(values), axis=0)).tolist()


def _roll_out(
    networks: Networks | ExplicitNetworks, stepper: Stepper, trajectory: Trajectory
) -> tuple[list[str], list[str]]:
    """Run at constant energy from a trajectory's first frame; return objections and figures."""
    info, masses = stepper.model.info, trajectory.masses
    run = Rollout(stepper, request_at(trajectory, 0, info.timestep))
    frames, evaluations, _ = run.sample(_ROLL_OUT_STEPS, at=range(_ROLL_OUT_STEPS))
    if run.failure:
        return [f"step {len(frames) + 1} of the roll-out failed"], []
    own = dataclasses.replace(
        trajectory,
        interval=info.timestep,
        positions=frames[:, 0],
        momenta=frames[:, 1],
        impulse=None,
    )
    steps = Pairs([own], info.timestep, info.numbers, networks.architecture.cutoff)
    device = next(networks.parameters()).device
    # S³/h stays near a constant unless the run heats or cools.
    energies = kinetic_energy((own.momenta[1:] + own.momenta[:-1]) / 2, masses) + [
        float(evaluate(networks, steps.batch([[k]], device)).values[0]) for k in range(len(steps))
    ]
    kelvin = own.temperatures().mean()
    reference = trajectory.temperatures().mean()
    change = drift_of_runs(np.linspace(0, 1, len(energies)), [energies]).value
    heating = change / (len(masses) * KB * reference)
    figures = [
        f"Roll-out: {len(frames)} steps at {kelvin:.0f} K (data: {reference:.0f} K), "
        f"{evaluations.mean():.1f} evaluations per step, energy change {heating:+.4f} kT per atom"
    ]
    if not abs(heating) <= limits.TRAIN_HEATING:
        return [f"the roll-out's energy changed by {heating:+.2f} kT per atom"], figures
    if abs(kelvin / reference - 1) > limits.TRAIN_TEMPERATURE_CHANGE:
        return [f"the roll-out ran at {kelvin:.0f} K, not {reference:.0f} K"], figures
    return [], figures
