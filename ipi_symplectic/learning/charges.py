"""Whether the potential has forces beyond the cut-off, and the charges that give them.

A sheet of one element's atoms is moved along a long cell. Between charges, that makes a field which
reaches every other atom. A local potential, or a metal, leaves the distant atoms alone. So their
forces show the products of the charges, and nothing that the network could learn.
"""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.geometry import get_distances
from scipy.optimize import least_squares

from ipi_symplectic.data.protocol import widths
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.learning.context import Context
from ipi_symplectic.learning.long_cell import LONG, long_cells, richest_first
from ipi_symplectic.models.coulomb.forces import smooth_coulomb
from ipi_symplectic.models.interface import Charges
from ipi_symplectic.potentials.identity import rattled

_LOG = logging.getLogger(__name__)
#: The calls of the potential with moved atoms, for all structures together.
PROBES = 12
#: In Å: how far they move, and half the thickness of a sheet.
_MOVE, _HALF_SHEET = 0.1, 2.0
#: The furthest quarter of the atoms is distant, but none within this range of a network, in Å.
_NEAR = 6.0
#: Charges of this width in Å act on the distant atoms as points.
_POINT = 1.2
#: Charges are found if they explain this share of the distant forces' square, and one of them is
#: this large in e. A smaller one shifts an optical mode by less than a percent.
_EXPLAINED, _SMALLEST = 0.5, 0.1
#: With distant atoms closer than this in Å, charges must explain this share. In cells of 12 Å,
#: they explained up to 82 % of the forces of NEP89, which has none.
_CLEAR, _EXPLAINED_NEARBY = 8.0, 0.9
#: A structure is taken as neutral if its fitted charges cancel to this share.
_NEUTRAL = 0.1
_NOBLE_GASES = np.array([2, 10, 18, 36, 54, 86, 118])


class Found(NamedTuple):
    """Charges in e by atomic number, and the share of the distant forces that they explain.

    :param distance: in Å, from the moved atoms to the nearest of the distant ones.
    """

    values: dict[int, float]
    explained: float
    distance: float

    @property
    def likely(self) -> bool:
        """Whether the distant forces look like theirs."""
        return self.explained > _EXPLAINED and max(map(abs, self.values.values())) > _SMALLEST

    @property
    def evident(self) -> bool:
        """Whether no local potential would have given those."""
        return self.likely and (self.distance > _CLEAR or self.explained > _EXPLAINED_NEARBY)


def find_charges(context: Context) -> list[float] | None:
    """Return those of the task's elements in e, or ``None`` if its model is to have none."""
    task, wish = context.task, context.options.long_range
    if wish == "off" or (wish == "auto" and len(task.masses) == 1):
        return None
    if task.model and task.model.info.charges:
        return list(task.model.info.charges.values.values())
    if context.effort < 1:  # A mend is too short to fit all that new charges would change.
        return None
    structures, lacking = [], set(task.masses)
    for start in richest_first(task.starts):
        if lacking & set((atoms := start.atoms).numbers):
            structures.append(atoms)
            lacking -= set(atoms.numbers)
    values: dict[int, float] = {}
    for k, atoms in enumerate(structures):
        found = _measured(context, atoms, PROBES // len(structures), k)
        if found and (found.evident or wish == "on"):
            # The elements that an earlier structure has fixed give the sign, and keep their charge.
            agree = sum(q * values.get(z, 0) for z, q in found.values.items()) >= 0
            values = {z: q if agree else -q for z, q in found.values.items()} | values
    return [values.get(z, 0.0) for z in task.masses] if values else None


def _measured(context: Context, atoms: Atoms, count: int, number: int) -> Found | None:
    def forces(name: str, structures: list[Atoms]) -> list[np.ndarray]:
        kept = context.kept(name, lambda: {"forces": context.labeller.forces(structures)})
        return list(kept["forces"])

    for k, (cell, axis) in enumerate(long_cells(atoms, context.task.potential)):
        # A self-consistent code may fail on a perfect crystal.
        structures = probes(rattled(cell), axis, count, context.rng("charges", number))
        if np.isfinite(still := forces(f"still{number}-{k}", structures[:1])).all():
            moved = forces(f"moved{number}-{k}", structures[1:])
            if np.isnan(moved).mean() < 0.5:
                found = fitted_charges(structures, still + moved)
                _report(context, atoms.get_chemical_formula(), found, cell, axis)
                return found
    _LOG.warning(
        f"the potential failed too often on {atoms.get_chemical_formula()} to show whether it has "
        "forces beyond the cut-off, so the model gets no charges from it"
    )
    return None


def _report(context: Context, name: str, found: Found, cell: Atoms, axis: int) -> None:
    where = f"a cell of {len(cell)} atoms that is {widths(cell)[axis]:.0f} Å long"
    if not (cell.pbc[axis] and widths(cell)[axis] >= LONG):
        where = f"these {len(cell)} atoms alone, since no long cell can be made of them"
    charges = f"the charges {Charges(found.values, _POINT)} explain {found.explained:.0%}"
    if found.evident:
        context.say(f"{name} has forces beyond the cut-off, of which {charges}; seen in {where}")
    elif found.likely and context.options.long_range == "auto":
        _LOG.warning(
            f"{name} may have forces beyond the cut-off, of which {charges}. That was seen in "
            f"{where}, and is too unsure for the model to get them. If the potential has "
            "long-range electrostatics, as DFT does, give --long-range on with another output."
        )
    else:
        context.say(f"{name} shows no forces of charges beyond the cut-off, in {where}")


def probes(atoms: Atoms, axis: int, count: int, rng: np.random.Generator) -> list[Atoms]:
    """Return a structure, and then copies in which some atoms of one element are moved.

    A cell that is not long has one atom moved, in place of a sheet.
    """
    elements, length = np.unique(atoms.numbers), widths(atoms)[axis]
    normal, found = np.linalg.inv(atoms.cell.complete())[:, axis], [atoms]
    for turn in range(max(count // len(elements), 1)):
        for element in elements:
            chosen = rng.choice(np.flatnonzero(atoms.numbers == element))
            moving, direction = np.arange(len(atoms)) == chosen, np.eye(3)[turn % 3]
            if atoms.pbc[axis] and length >= LONG:
                above = (atoms.positions - atoms.positions[chosen]) @ normal
                in_sheet = abs(above - np.rint(above)) * length < _HALF_SHEET
                moving, direction = in_sheet & (atoms.numbers == element), normal * length
            found.append(atoms.copy())
            found[-1].positions[moving] += (-1) ** turn * _MOVE * direction
    return found


def fitted_charges(structures: Sequence[Atoms], forces: Sequence[np.ndarray]) -> Found:
    """Fit the forces, each (n, 3) or NaN, on the structures that :func:`probes` has returned."""
    atoms, cell = structures[0], periodic_cell(structures[0])
    elements, kinds, counts = np.unique(atoms.numbers, return_inverse=True, return_counts=True)
    unit = [smooth_coulomb(np.ones(len(atoms)), s.positions, cell, _POINT)[1] for s in structures]
    overlap, weight = np.zeros((2, len(elements), len(elements)))
    total, distances = 0.0, []
    for moved, true, field in zip(structures[1:], forces[1:], unit[1:], strict=True):
        moving = (moved.positions != atoms.positions).any(axis=1)
        _, apart = get_distances(atoms.positions[moving], atoms.positions, atoms.cell, atoms.pbc)
        distances.append(max(_NEAR, np.quantile(apart.min(axis=0), 0.75)))
        far = apart.min(axis=0) >= distances[-1]
        change, expected = (true - forces[0])[far], (field - unit[0])[far]
        if np.isfinite(change).all():
            pairs = (kinds[moving][0], kinds[far])
            np.add.at(overlap, pairs, (change * expected).sum(axis=1))
            np.add.at(weight, pairs, (expected * expected).sum(axis=1))
            total += np.square(change).sum()
    distance = float(np.mean(distances))
    if not total:
        return Found(dict.fromkeys(elements.tolist(), 0.0), 0.0, distance)
    products = overlap / np.where(weight > 0, weight, 1)

    def fit(charges_of: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
        def misses(free: np.ndarray) -> np.ndarray:
            charges = charges_of(free)
            return (np.sqrt(weight / total) * (np.outer(charges, charges) - products)).ravel()

        return charges_of(least_squares(misses, start).x)

    sizes, directions = np.linalg.eigh(products + products.T)
    q = fit(lambda free: free, directions[:, -1] * np.sqrt(abs(sizes[-1]) / 2))
    if abs(counts @ q) < _NEUTRAL * (counts @ abs(q)) or len(elements) == 1:
        q = fit(lambda free: free - counts @ free / counts.sum(), q)
    explained = (np.outer(q, q) * (2 * overlap - np.outer(q, q) * weight)).sum() / total
    # Only products matter. The element that lacks the fewest electrons is called the anion.
    lacking = _NOBLE_GASES[np.searchsorted(_NOBLE_GASES, elements)] - elements
    q *= -1 if q[np.argmin(np.where(elements > 2, lacking, 3.5))] > 0 else 1
    return Found(dict(zip(elements.tolist(), q.tolist(), strict=True)), float(explained), distance)
