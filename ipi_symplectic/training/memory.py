"""A few of the states that a model was trained on, kept in its file so that it can be retrained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms

from ipi_symplectic.data.dataset import Trajectory

_MOST_STATES, _MOST_ATOMS = 12, 1500


def samples(trajectories: Sequence[Trajectory]) -> list[dict[str, Any]]:
    """Return states that differ most in temperature, volume and composition, as plain lists."""
    features = np.array([_features(trajectory) for trajectory in trajectories])
    features /= features.std(axis=0) + 1e-3
    distances, found, atoms = np.full(len(features), np.inf), [], 0
    while len(found) < _MOST_STATES and distances.max() > 0:
        k = int(distances.argmax())
        trajectory = trajectories[k]
        if (atoms := atoms + len(trajectory.numbers)) > _MOST_ATOMS:
            break
        distances = np.minimum(distances, np.linalg.norm(features - features[k], axis=1))
        found.append(
            {
                "numbers": trajectory.numbers.tolist(),
                "cell": trajectory.cell.round(4).tolist(),
                "positions": trajectory.positions[-1].round(2).tolist(),
                "temperature": round(float(trajectory.temperatures().mean())),
            }
        )
    return found


def recall(training: dict[str, Any], masses: dict[int, float]) -> list[tuple[Atoms, float]]:
    """Return the structures and temperatures in K that a model's record holds."""
    states = []
    for sample in training.get("samples", []):
        cell = np.array(sample["cell"])
        atoms = Atoms(sample["numbers"], sample["positions"], cell=cell, pbc=cell.any(axis=1))
        atoms.set_masses([masses[number] for number in atoms.numbers])
        states.append((atoms, float(sample["temperature"])))
    return states


def _features(trajectory: Trajectory) -> list[float]:
    count = len(trajectory.numbers)
    volume = abs(np.linalg.det(trajectory.cell)) / count
    temperature = trajectory.temperatures().mean()
    return [np.log1p(temperature), np.log1p(volume), np.log(count), trajectory.numbers.mean()]
