"""A small step that any model can take, by which two ways of running one model are compared."""

import numpy as np
from ase.data import atomic_masses

from ipi_symplectic.models.interface import Model, ModelInfo, SolvedStep
from ipi_symplectic.step import REFERENCE_ENERGY, SolverSettings, StepRequest

#: The largest relative difference between two sound ways. In float32, the shipped models stay
#: below 5e-5.
AGREEMENT = 1e-3
#: The distance of the atoms in Å if the model does not say what it has seen.
_SPACING = 2.8
#: Otherwise they are this many times as far apart as the largest of the closest approaches.
_CLEARANCE = 1.15
_MOST_SPECIES = 4
#: The atoms lie about this far in Å from their sites, so that the forces do not vanish.
_RATTLE = 0.05


def trial_request(info: ModelInfo, side: int = 3) -> StepRequest:
    """Return a warm cubic lattice of ``side``³ of the model's atoms.

    This need not be a state that the model knows, so the step has a fixed number of evaluations.
    """
    rng = np.random.default_rng(0)
    numbers = np.resize(info.numbers[:_MOST_SPECIES], side**3)
    masses = np.array([info.masses.get(number, atomic_masses[number]) for number in numbers])
    seen = [d for d in info.states.closest.values() if d < 2 * _SPACING] if info.states else []
    spacing = _CLEARANCE * max(seen) if seen else _SPACING
    sites = spacing * np.indices((side,) * 3).reshape(3, -1).T
    return StepRequest(
        numbers=numbers,
        masses=masses,
        cell=side * spacing * np.eye(3),
        positions=sites + _RATTLE * rng.normal(size=sites.shape),
        momenta=np.sqrt(REFERENCE_ENERGY * masses)[:, None] * rng.normal(size=sites.shape),
        timestep=info.timestep,
        settings=SolverSettings(iterations=2 if info.has_action else 0),
    )


def trial_step(model: Model) -> SolvedStep:
    """Return a model's step from :func:`trial_request`."""
    return model.advance([trial_request(model.info)], closest=False)[0]


def disagreement(model: Model, reference: Model) -> float:
    """Return the :func:`step_difference` of two models' trial steps."""
    return step_difference(trial_step(model), trial_step(reference))


def step_difference(found: SolvedStep, expected: SolvedStep) -> float:
    """Return the largest relative difference in Δq or Δp of the guess or the step, or NaN."""
    if found.status != expected.status:
        return np.inf
    errors = np.array([found.change - expected.change, found.guess - expected.guess])
    sizes = np.linalg.norm(expected.change, axis=(1, 2))
    return float((np.linalg.norm(errors, axis=(2, 3)) / np.maximum(sizes, 1e-12)).max())
