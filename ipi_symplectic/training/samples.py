"""A few of the states that a model was trained on, kept in its file so that it can be retrained."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.potentials import attributes

_MOST_STATES = 12
_MOST_ATOMS = 1500


def diverse(trajectories: Sequence[Trajectory]) -> list[Trajectory]:
    """Return a few trajectories that differ most in temperature, volume and composition."""
    features = np.array([_features(trajectory) for trajectory in trajectories])
    features /= features.std(axis=0) + 1e-3
    distances, atoms = np.full(len(features), np.inf), 0
    found: list[Trajectory] = []
    while len(found) < _MOST_STATES and distances.max() > 0:
        k = int(distances.argmax())
        if (atoms := atoms + len(trajectories[k].numbers)) > _MOST_ATOMS and found:
            break
        distances = np.minimum(distances, np.linalg.norm(features - features[k], axis=1))
        found.append(trajectories[k])
    return found


def state_of(trajectory: Trajectory) -> tuple[Atoms, float]:
    """Return a trajectory's last structure, and its mean temperature in K."""
    return trajectory.structure(-1), float(trajectory.temperatures().mean())


def samples(trajectories: Sequence[Trajectory]) -> list[dict[str, Any]]:
    """Return the states of :func:`diverse` as plain lists, unless they would swell the file."""
    return [
        {
            "numbers": atoms.numbers.tolist(),
            "cell": atoms.cell.array.round(4).tolist(),
            "positions": atoms.positions.round(2).tolist(),
            "temperature": round(temperature),
        }
        | ({"attributes": text} if (text := attributes.encode(atoms)) else {})
        for atoms, temperature in map(state_of, diverse(trajectories))
        if len(atoms) <= _MOST_ATOMS
    ]


def recall(training: dict[str, Any], masses: dict[int, float]) -> list[tuple[Atoms, float]]:
    """Return the structures and temperatures in K that a model's record holds."""
    states = []
    for sample in training.get("samples", []):
        cell = np.array(sample["cell"])
        atoms = Atoms(sample["numbers"], sample["positions"], cell=cell, pbc=cell.any(axis=1))
        atoms.set_masses([masses[number] for number in atoms.numbers])
        attributes.restore(atoms, sample.get("attributes", ""))
        states.append((atoms, float(sample["temperature"])))
    return states


def _features(trajectory: Trajectory) -> list[float]:
    count = len(trajectory.numbers)
    volume = abs(np.linalg.det(trajectory.cell)) / count
    temperature = trajectory.temperatures().mean()
    return [np.log1p(temperature), np.log1p(volume), np.log(count), trajectory.numbers.mean()]
