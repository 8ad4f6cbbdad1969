"""The trial of a model with ring polymers: its drift, its kinetic energies and its g(r).

Short steps cost a call for each bead, so they cannot be run until their means converge. But the
internal modes forget their start within a few long steps. So both take those steps from one state
and with the same noise, and then differ by the model's bias and by little else.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.analysis.rollout import Rollout
from ipi_symplectic.analysis.statistics import Estimate, drift, standard_error
from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.learning.comparison import compare
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.long_cell import richest_first
from ipi_symplectic.learning.options import RING_SAMPLES, RING_STEPS
from ipi_symplectic.learning.state import RingTrial
from ipi_symplectic.learning.task import Start
from ipi_symplectic.mechanics import ring
from ipi_symplectic.mechanics.run import thermalised
from ipi_symplectic.mechanics.thermal import kinetic_energy
from ipi_symplectic.models.builtin.storage import ModelFile
from ipi_symplectic.step import StepRequest, next_step

#: Those of the classical atoms and then those of their beads, before anything is measured.
_SETTLING_STEPS = 100
#: The beads times the steps of the run at constant energy, which take about a minute.
_ATOM_STEPS = 1.5e7
#: Few atoms need no more steps than this to show a drift.
_MOST_STEPS = 10_000
#: Under a time limit, that run takes at most this share of the time that is left.
_TIME_SHARE = 0.3


def try_rings(context: Context, model: ModelFile, substeps: int) -> RingTrial:
    """Try the structure with the most elements: its drift when hottest, the rest when coldest."""
    hot = richest_first(context.hottest)[0]
    kelvins = [s.temperature for s in context.starts if len(s.atoms) == len(hot.atoms)]
    cold = replace(hot, temperature=min(kelvins))
    trial = RingTrial(str(hot), context.task.beads, cold.temperature, hot.temperature)
    run = context.kept("ring-drift", lambda: _constant_energy(context, model, hot))
    if run["broken"]:
        return replace(trial, broken=True)
    known = np.isfinite(run["energies"])
    slope = drift(run["times"][known], run["energies"][known])
    trial = replace(trial, picoseconds=float(run["times"][-1]), drift=slope)
    if not math.isfinite(slope.error):
        return replace(trial, missing=True)
    if abs(slope.value) > context.options.drift_limit(trial.beads * hot.temperature):
        return trial  # It has failed, and the rest would cost many calls.
    both = context.kept("ring-pair", lambda: _side_by_side(context, model, cold, substeps))
    if both["broken"] or not np.isfinite(both["kinetic"]).all():
        return replace(trial, broken=bool(both["broken"]), missing=not both["broken"])
    own, true = (_by_bead(cold, model, frames) for frames in both["positions"])
    (pairs,) = (each for each in compare(own, true) if each.name == "g(r)")
    kinetic = _kinetic_errors(cold.atoms.numbers, *both["kinetic"])
    return replace(trial, kinetic=kinetic, pairs=(pairs.difference, pairs.limit))


def _settled(context: Context, model: ModelFile, start: Start, rng: np.random.Generator) -> Rollout:
    run = context.run(context.stepper(model), start, rng)
    run.settle(_SETTLING_STEPS, rng)
    run = run.with_beads(context.task.beads, rng)
    run.settle(_SETTLING_STEPS, rng)
    return run


def _constant_energy(context: Context, model: ModelFile, start: Start) -> dict[str, Any]:
    """Return times in ps, and the true energy of each bead of an atom in meV."""
    run, budget = _settled(context, model, start, context.rng("rings")), context.labeller.budget
    steps = min(context.effort * _ATOM_STEPS / len(run.state.numbers), _MOST_STEPS)
    stride, reserve = math.ceil(steps / RING_SAMPLES), (1 - _TIME_SHARE) * budget.seconds
    states: list[StepRequest] = []
    for state, _ in itertools.islice(run.steps(stride * RING_SAMPLES), 0, None, stride):
        states.append(state)
        if budget.seconds < reserve and 2 * len(states) >= RING_SAMPLES:
            break
    if run.failure:
        return {"broken": True}
    beads = [start.at(q).atoms for s in states for q in np.split(s.positions, s.beads)]
    potential = np.reshape(context.labeller.energies(beads), (len(states), -1)).sum(axis=1)
    free = [kinetic_energy(s.momenta, s.masses) + ring.spring_energy(s) for s in states]
    return {
        "broken": False,
        "times": np.arange(len(states)) * stride * model.info.timestep / 1000,
        "energies": 1000 * (potential + free) / len(run.state.numbers),
    }


def _side_by_side(
    context: Context, model: ModelFile, start: Start, substeps: int
) -> dict[str, Any]:
    """Return the frames and the last kinetic energies of the model, and those of short steps."""
    run = _settled(context, model, start, context.rng("pair"))

    def forces(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.full_like(positions, np.nan)
        if np.isfinite(positions).all():
            beads = [start.at(q).atoms for q in np.split(positions, context.task.beads)]
            found = np.concatenate(context.labeller.forces(beads))
        return found, np.zeros((3, 3))

    true, noise = [run.state], context.rng("noise")
    own = [state for state, _ in run.steps(RING_STEPS, context.rng("noise"))] + [run.state]
    if run.failure:
        return {"broken": True}
    for _ in range(RING_STEPS):
        change = ring.short_steps(true[-1], math.ceil(substeps / 2), forces).change
        true.append(thermalised(next_step(true[-1], *change), start.temperature, noise))
    ends = [states[-1] for states in (own, true)]
    return {
        "broken": False,
        "positions": [[state.positions for state in states[::-1]] for states in (own, true)],
        "kinetic": [ring.quantum_kinetic_energies(s, forces(s.positions)[0]) for s in ends],
    }


def _by_bead(start: Start, model: ModelFile, positions: np.ndarray) -> list[Trajectory]:
    """Return each bead's later frames. Only their positions mean anything."""
    atoms, later = start.atoms, positions[: len(positions) // 2 + 1]
    system = atoms.numbers, atoms.get_masses(), atoms.cell.array * atoms.pbc[:, None]
    return [
        Trajectory(*system, model.info.timestep, frames, np.ones_like(frames))
        for frames in np.split(later, positions.shape[1] // len(atoms), axis=1)
    ]


def _kinetic_errors(numbers: np.ndarray, own: np.ndarray, true: np.ndarray) -> dict[str, Estimate]:
    """Return each element's, as a share. A lone atom has the scatter of all the others."""
    errors = {}
    for number in np.unique(numbers):
        members = numbers == number
        misses = (own - true) / true[members].mean()
        scatter = standard_error(misses[members]) if members.sum() > 2 else misses.std()
        errors[chemical_symbols[number]] = Estimate(float(misses[members].mean()), float(scatter))
    return errors
