"""Splitting trajectories into a training and a validation set, and finding their elements."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.errors import InputError
from ipi_symplectic.models.validity import MASS_TOLERANCE

#: A model has weights for each pair of elements. With this many, training takes about 4 GB.
MOST_ELEMENTS = 48


def require_few_elements(numbers: Collection[int]) -> None:
    """Refuse more elements than one model can hold."""
    if len(numbers) > MOST_ELEMENTS:
        raise InputError(
            f"a model can learn at most {MOST_ELEMENTS} elements, got {len(numbers)}; train one "
            "model for each material"
        )


def split(
    trajectories: Sequence[Trajectory], share: float, timestep: float, seed: int
) -> tuple[list[Trajectory], list[Trajectory]]:
    """Return trajectories to train on and to validate on; pairs within one are too alike to part.

    A lone trajectory gives up its end instead.
    """
    if len(trajectories) == 1:
        (whole,) = trajectories
        frames, substeps = len(whole.positions), whole.substeps(timestep)
        cut = frames - max(substeps + 1, round(share * frames))
        if cut <= substeps:
            raise InputError("one trajectory of under three steps is too little; generate more")
        return [_frames(whole, slice(cut))], [_frames(whole, slice(cut, None))]
    count = min(max(1, round(share * len(trajectories))), len(trajectories) - 1)
    order = np.random.default_rng(seed).permutation(len(trajectories)).tolist()
    held: list[int] = []
    elements = [set(trajectory.numbers.tolist()) for trajectory in trajectories]
    left = Counter(number for own in elements for number in own)
    for k in order:
        if len(held) < count and all(left[number] > 1 for number in elements[k]):
            held.append(k)
            left.subtract(elements[k])
    if not held:
        raise InputError("each trajectory has an element of its own; give two or more of each kind")
    kept = [trajectories[k] for k in sorted(set(order) - set(held))]
    return kept, [trajectories[k] for k in held]


def _frames(trajectory: Trajectory, part: slice) -> Trajectory:
    impulse = None if trajectory.impulse is None else trajectory.impulse[part]
    positions, momenta = trajectory.positions[part], trajectory.momenta[part]
    return replace(trajectory, positions=positions, momenta=momenta, impulse=impulse)


def element_masses(trajectories: Sequence[Trajectory]) -> dict[int, float]:
    """Return the one mass in u of each element, in order of atomic number."""
    numbers = np.concatenate([trajectory.numbers for trajectory in trajectories])
    masses = np.concatenate([trajectory.masses for trajectory in trajectories])
    return one_mass_each(numbers, masses)


def one_mass_each(numbers: np.ndarray, masses: np.ndarray) -> dict[int, float]:
    """Return the mass of each element among these atoms, and refuse isotopes."""
    found = {}
    require_few_elements(np.unique(numbers))
    for number in np.unique(numbers).tolist():
        own = masses[numbers == number]
        if np.ptp(own) > MASS_TOLERANCE * own[0]:
            raise InputError(
                f"{chemical_symbols[number]} has masses from {own.min():g} to {own.max():g} u in "
                "the data, but a model knows one mass for each element; train one for each isotope"
            )
        found[number] = float(own[0])
    return found
