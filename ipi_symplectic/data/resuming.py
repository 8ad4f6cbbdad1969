"""Whether stored labels may be gone on from: the same request, and the same potential.

A potential is known by what it computes, so a label is computed again.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from ipi_symplectic.data.dataset import Trajectory
from ipi_symplectic.mechanics.verlet import VerletState, verlet_step
from ipi_symplectic.potentials import attributes, calculator_name, identity
from ipi_symplectic.potentials.evaluator import Evaluator
from ipi_symplectic.potentials.guard import Guard
from ipi_symplectic.potentials.pool import SOCKET, Pool

#: Frames are stored in float32, so a change of momentum below this share of it is rounding.
_RESOLUTION = 1e-4
#: For labels from other small steps than ours. Each side's own error is about 1 %.
_OTHER_STEP_TOLERANCE = 0.03
#: A change may concern one element or one charge state, so up to this many kinds are tried.
_MOST_KINDS = 4
_ATTRIBUTES = "info and arrays"


def describe(structures: Sequence[Atoms], potential: str) -> dict[str, Any]:
    """Return what tells these structures from others, and the name of the potential."""
    digest = hashlib.sha256()
    for atoms in structures:
        for array in (atoms.numbers, atoms.get_masses(), atoms.positions, atoms.cell, atoms.pbc):
            digest.update(np.rint(np.asarray(array) * 1e4).astype(np.int64).tobytes())
    name = "socket" if potential.startswith(SOCKET) else calculator_name(potential)
    request = {"structures": digest.hexdigest()[:16], "calculator": name}
    held = "".join(map(attributes.encode, structures))
    return request | {_ATTRIBUTES: hashlib.sha256(held.encode()).hexdigest()[:16]}


def objection_to_resuming(
    earlier: dict[str, Any],
    request: dict[str, Any],
    labels: Iterable[Trajectory],
    structures: Sequence[Atoms],
    pool: Pool,
    step: float | None = None,
    watch: Callable[[], None] = lambda: None,
) -> str | None:
    """Say why a folder cannot be gone on with, in words that follow its name.

    :param earlier: the request that it was started for.
    :param step: that of its labels in fs; by default, they have a frame after each.
    """
    # Earlier releases did not record the attributes. If they matter, the labels will differ.
    earlier = {_ATTRIBUTES: request[_ATTRIBUTES]} | earlier
    changed = [name for name, value in request.items() if earlier.get(name) != value]
    if set(changed) <= {"calculator"} and (samples := _one_of_each_kind(labels)):
        miss = _largest_difference(samples, structures, pool, step, identity.TOLERANCE, watch)
        if not miss:
            return None
        return f"holds the labels of another potential: this calculator misses one by {miss:.1%}"
    return f"was started with other settings ({', '.join(changed)})" if changed else None


def foreign_difference(
    labels: Iterable[Trajectory],
    structures: Sequence[Atoms],
    pool: Pool,
    step: float,
    watch: Callable[[], None],
) -> float:
    """Return the share by which the potential misses labels from elsewhere; 0 if they may be its.

    :param step: one that suits the material, in fs; that of the labels is not known.
    """
    samples = _one_of_each_kind(labels)
    return _largest_difference(samples, structures, pool, step, _OTHER_STEP_TOLERANCE, watch)


def _one_of_each_kind(labels: Iterable[Trajectory]) -> list[Trajectory]:
    """Return the last and smallest label of each set of elements and attributes."""
    kinds: dict[object, Trajectory] = {}
    for label in labels:
        kind = frozenset(label.numbers.tolist()), label.attributes
        if len(label.numbers) <= len(kinds.get(kind, label).numbers):
            kinds[kind] = label
    return sorted(kinds.values(), key=lambda label: -len(set(label.numbers)))[:_MOST_KINDS]


def _largest_difference(
    labels: list[Trajectory],
    structures: Sequence[Atoms],
    pool: Pool,
    step: float | None,
    tolerance: float,
    watch: Callable[[], None],
) -> float:
    jobs = []
    for label in labels:
        atoms = attributes.inherit(label.structure(-2), structures)
        substeps = 1 if step is None else max(1, math.ceil(label.interval / step - 1e-6))
        jobs.append(functools.partial(_difference, label, atoms, substeps, tolerance))
    return max(pool.run(jobs, watch), default=0.0)


def _difference(
    label: Trajectory,
    atoms: Atoms,
    substeps: int,
    tolerance: float,
    guard: Guard,
    on_call: Callable[[], None],
) -> float:
    """Take the label's last interval again."""
    evaluate, (start, end) = Evaluator(atoms, guard, on_call), label.momenta[-2:]

    def kick(positions: np.ndarray) -> np.ndarray:
        state = VerletState(positions, start, *evaluate(positions), np.zeros((3, 3)))
        for _ in range(substeps):
            state = verlet_step(state, label.masses[:, None], label.interval / substeps, evaluate)
        return state.momenta - start

    resolution = _RESOLUTION * float(np.abs(start).max()) + 1e-12
    return identity.difference(end - start, kick, atoms.positions, tolerance, None, resolution)
