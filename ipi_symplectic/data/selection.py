"""Splitting trajectories into a training and a validation set, and finding their elements."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.errors import InputError
from ipi_symplectic.models.validity import MASS_TOLERANCE


def split(
    trajectories: Sequence[Trajectory], share: float, timestep: float, seed: int
) -> tuple[list[Trajectory], list[Trajectory]]:
    """Return trajectories to train on and to validate on; pairs within one are too alike to part.

    A lone trajectory gives up its end instead.
    """
    if len(trajectories) == 1:
        (whole,) = trajectories
        frames, lag = len(whole.positions), whole.lag(timestep)
        cut = frames - max(lag + 1, round(share * frames))
        if cut <= lag:
            raise InputError("one trajectory of under three steps is too little; generate more")
        return [_frames(whole, slice(cut))], [_frames(whole, slice(cut, None))]
    count = min(max(1, round(share * len(trajectories))), len(trajectories) - 1)
    order = np.random.default_rng(seed).permutation(len(trajectories)).tolist()
    held: list[int] = []
    for k in order:
        others = {z for j in order if j != k and j not in held for z in trajectories[j].numbers}
        if len(held) < count and others.issuperset(trajectories[k].numbers):
            held.append(k)
    if not held:
        raise InputError("each trajectory has an element of its own; give two or more of each kind")
    kept = [t for k, t in enumerate(trajectories) if k not in held]
    return kept, [trajectories[k] for k in held]


def _frames(trajectory: Trajectory, part: slice) -> Trajectory:
    impulse = None if trajectory.impulse is None else trajectory.impulse[part]
    positions, momenta = trajectory.positions[part], trajectory.momenta[part]
    return replace(trajectory, positions=positions, momenta=momenta, impulse=impulse)


def element_masses(trajectories: Sequence[Trajectory]) -> dict[int, float]:
    """Return the one mass in u of each element, in order of atomic number."""
    numbers = np.concatenate([trajectory.numbers for trajectory in trajectories])
    masses = np.concatenate([trajectory.masses for trajectory in trajectories])
    found = {}
    for number in np.unique(numbers).tolist():
        own = masses[numbers == number]
        if np.ptp(own) > MASS_TOLERANCE * own[0]:
            raise InputError(
                f"{chemical_symbols[number]} has masses from {own.min():g} to {own.max():g} u in "
                "the data, but a model knows one mass for each element; train one for each isotope"
            )
        found[number] = float(own[0])
    return found
