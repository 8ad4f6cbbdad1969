"""A test of the longest optical waves, which no error in a small cell shows.

Two waves are frozen into a warm state of a long cell, one along it and one across. The potential
takes one step from there, and so does the model. Each wave is then picked out of their moves.
"""

from dataclasses import replace

import numpy as np
from ase import Atoms

from ipi_symplectic.analysis.rollout import SETTLING_STEPS
from ipi_symplectic.analysis.statistics import Estimate
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.data.labelling import Order
from ipi_symplectic.data.reference import Schedule
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.long_cell import long_cells, richest_first
from ipi_symplectic.learning.planning import MOST_SUBSTEPS
from ipi_symplectic.learning.task import Start
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.stepper import Stepper
from ipi_symplectic.training.stepping import request_at
from ipi_symplectic.units import FS, KB

#: At the fastest period, a wave holds this share of the thermal energy of one direction.
_ENERGY = 0.3


def measure_waves(context: Context, model: ModelFile) -> dict[str, Estimate] | None:
    """Return :func:`wave_errors`; ``None`` if the potential fails. One label serves all proofs."""
    starts = richest_first([start for start in context.task.hottest if start.atoms.pbc.any()])
    if not starts or len(set(starts[0].atoms.numbers)) == 1:
        return {}  # It has no optical wave with a charge.
    stepper, stored = context.stepper(model), context.labeller.stored("tests")
    for k, (cell, axis) in enumerate(long_cells(starts[0].atoms, context.task.potential)):
        if (label := stored.get(f"waves{k}-0000")) is None:
            order = _order(context, stepper, replace(starts[0], atoms=cell), axis)
            (label,) = context.labeller.label("tests", f"waves{k}", [order], required=False)
        if label:
            return wave_errors(stepper, label, axis)
    return None


def _order(context: Context, stepper: Stepper, start: Start, axis: int) -> Order:
    rng, step, timestep = context.rng("waves"), context.survey.small_step, context.task.timestep
    run = context.run(stepper, start, rng)
    run.daring = True
    run.settle(2 * SETTLING_STEPS, rng)
    warm, longest = start.at(run.last_sound.positions), round((timestep or 0) / step)
    waved = with_waves(warm.atoms, axis, start.temperature, context.survey.period)
    return Order(waved, start.temperature, Schedule(step, 0, longest or MOST_SUBSTEPS, 1))


def with_waves(atoms: Atoms, axis: int, kelvin: float, period: float) -> Atoms:
    """Return a copy with both waves in it, given the fastest period in fs."""
    size = np.sqrt(_ENERGY * len(atoms) * KB * kelvin) * period * FS / (2 * np.pi)
    moved = atoms.copy()
    moved.positions += size * sum(_waves(atoms, axis).values())
    return moved


def wave_errors(stepper: Stepper, label: Trajectory, axis: int) -> dict[str, Estimate]:
    """Return the model's error in each wave's frequency, as a share; empty if its step has NaN."""
    timestep, masses = stepper.model.info.timestep, label.masses[:, None]
    (result,) = stepper.step_batch([request_at(label, 0, timestep)])
    true = label.positions[label.substeps(timestep)] - label.positions[0]
    pull, miss = true - timestep * FS * label.momenta[0] / masses, result.dq - true
    # This much of any one wave is in errors that are random.
    noise, errors = float(np.sqrt(np.mean(masses * miss**2))), {}
    for name, wave in _waves(label.structure(0), axis).items() if np.isfinite(noise) else ():
        # The pull goes as the square of the frequency.
        size = 2 * float((masses * wave * pull).sum())
        errors[name] = Estimate(float((masses * wave * miss).sum()) / size, noise / abs(size))
    return errors


def _waves(atoms: Atoms, axis: int) -> dict[str, np.ndarray]:
    """Return moves, (n, 3) with Σ m·u² = 1, of the commonest element against the others."""
    masses, normal = atoms.get_masses(), np.linalg.inv(atoms.cell.complete())[:, axis]
    common = atoms.numbers == np.bincount(atoms.numbers).argmax()
    amounts, phases = (common - common.mean()) / masses, 2 * np.pi * atoms.positions @ normal
    waves = {
        "along": np.outer(amounts * np.cos(phases), normal),
        "across": np.outer(amounts * np.sin(phases), atoms.cell.complete()[axis - 1]),
    }
    return {name: u / np.sqrt(masses @ np.square(u).sum(axis=1)) for name, u in waves.items()}
