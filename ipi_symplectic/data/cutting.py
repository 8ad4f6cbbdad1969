"""A small periodic cell that holds the surroundings of one atom of a large system.

The piece is cut along the system's own lattice vectors. A crystal is cut at one of its periods, so
that the piece closes on itself with no seam. A liquid or a glass keeps its density and composition,
and what overlaps across the seams is pushed apart. A surface gets a vacuum. No molecule is cut.
"""

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.geometry import complete_cell
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ipi_symplectic.data.protocol import widths
from ipi_symplectic.io.structures import periodic_cell
from ipi_symplectic.monitor.ranges import VACUUM
from ipi_symplectic.neighbours import find_pairs
from ipi_symplectic.potentials import attributes

#: A piece has about this many atoms. A system with under twice as many is not cut.
_ATOMS = 100
#: Two of these elements are bonded within this factor on their covalent radii.
_BONDING, _BOND_FACTOR = (1, 5, 6, 7, 8, 9, 15, 16, 17, 35, 53), 1.25
#: This quantile of the atoms' neighbours is that of the bulk.
_BULK = 0.75
#: At a surface, the neighbours' centre is further off than this share of their reach.
_SURFACE = 0.2
#: Two places are one site of a hot crystal if they are this near in Å.
_SAME_SITE = 0.7
#: A piece whose density differs from the system's by more than this share is of another phase.
_UNEVEN = 0.2
#: Overlaps are gone after this many pushes, each by a quarter of what is left.
_PUSHES = 200


def cut_around(atoms: Atoms, centre: int) -> Atoms:
    """Return the piece around an atom, or all atoms if they are few or cannot be parted."""
    if len(atoms) < 2 * _ATOMS or attributes.totals(atoms):
        return atoms.copy()
    near = _centred(atoms, centre)
    molecules = _joined_molecules(near)
    if molecules is None:
        return atoms.copy()
    sizes, whole = np.bincount(molecules), near.cell.array
    centres = np.transpose([np.bincount(molecules, x) / sizes for x in near.positions.T])
    formulas = np.bincount(molecules, np.sqrt(near.numbers)).round(6)
    kinds = np.unique(formulas, return_inverse=True)[1]
    (first,) = find_pairs(near.positions, periodic_cell(near), VACUUM, "i", both_ways=True)
    neighbours = np.quantile(np.bincount(first, minlength=len(near)), _BULK)
    density = (neighbours + 1) / (4 / 3 * np.pi * VACUUM**3)
    width, across = np.cbrt(_ATOMS / density), 1 / np.linalg.norm(np.linalg.inv(whole), axis=0)
    heights = centres @ np.linalg.inv(whole) * across

    spans, middles, lengths, ordered = np.full(3, np.inf), np.zeros(3), across.copy(), True
    for axis in np.flatnonzero(widths(near) > 4 / 3 * width).tolist():
        column = np.delete(np.abs(heights), axis, axis=1).max(axis=1) < width / 2
        if (layers := _below_surface(heights[column, axis], width)) is not None:
            middles[axis], spans[axis] = np.mean(layers), np.ptp(layers)
            lengths[axis] = spans[axis] + 2 * VACUUM
            continue
        inner = np.abs(heights).max(axis=1) < width / 2
        period = _period(near, centres, kinds, inner, axis, 0.95 * width / across[axis])
        spans[axis] = lengths[axis] = width if period is None else period * across[axis]
        ordered &= period is not None

    cell = whole * (lengths / across)[:, None]
    outside = (np.abs(heights - middles) - spans / 2).max(axis=1)
    if ordered:
        seam = np.abs(heights - middles)[:, lengths > spans] - spans[lengths > spans] / 2
        chosen = _one_on_each_site(centres, cell, np.where((seam > 0).any(axis=1), np.inf, outside))
    else:
        chosen = _in_proportion(kinds, outside)
    kept = np.isin(molecules, chosen)
    piece = near[kept]
    if not ordered and near.pbc.all() and (lengths <= spans).all():
        # The few inside give only a rough density.
        volume = abs(near.get_volume() / len(near) * len(piece) / np.linalg.det(cell))
        volume = volume if abs(np.log(volume)) < _UNEVEN else 1.0
        cell *= volume ** (np.isfinite(spans) / np.isfinite(spans).sum())[:, None]
    piece.cell, piece.pbc = cell, near.pbc | np.isfinite(spans)
    _push_apart(piece, molecules[kept], _usual_distances(near, molecules))
    piece.positions += cell.sum(axis=0) / 2 - middles / lengths @ cell
    return piece


def typical_pieces(atoms: Atoms) -> list[Atoms]:
    """Return a piece of the bulk, and one of a surface if there is one."""
    first, vectors = find_pairs(atoms.positions, periodic_cell(atoms), VACUUM, "iD", both_ways=True)
    counts = np.bincount(first, minlength=len(atoms))
    sums = [np.bincount(first, along, len(atoms)) for along in vectors.T]
    one_sided = np.linalg.norm(sums, axis=0) / np.maximum(counts, 1) / VACUUM
    # The atom nearest to the middle of those with matter on all sides is furthest from a surface.
    inside = np.flatnonzero(one_sided <= np.median(one_sided))
    offsets = atoms.positions[inside] - atoms.positions[inside].mean(axis=0)
    pieces = [cut_around(atoms, int(inside[np.square(offsets).sum(axis=1).argmin()]))]
    if len(pieces[0]) < len(atoms) and one_sided.max() > _SURFACE:
        pieces.append(cut_around(atoms, int(one_sided.argmax())))
    return pieces


def _centred(atoms: Atoms, centre: int) -> Atoms:
    """Return the nearest images, with an atom at the origin, in a box that holds them all."""
    near, cell = atoms.copy(), complete_cell(periodic_cell(atoms))
    cell[~atoms.pbc] *= 2 * (np.linalg.norm(np.ptp(atoms.positions, axis=0)) + VACUUM)
    near.set_constraint()
    near.cell = cell
    fractions = (atoms.positions - atoms.positions[centre]) @ np.linalg.inv(cell)
    near.positions = (fractions - np.round(fractions) * atoms.pbc) @ cell
    return near


def _joined_molecules(atoms: Atoms) -> np.ndarray | None:
    """Put each molecule's atoms side by side, and return its number for each of them.

    An atom of a metal or a network counts as a molecule. A polymer cannot be cut: ``None``.
    """
    count, radii = len(atoms), covalent_radii[atoms.numbers] * np.isin(atoms.numbers, _BONDING)
    reach = max(2 * _BOND_FACTOR * radii.max(), _SAME_SITE)
    first, second, apart = find_pairs(atoms.positions, periodic_cell(atoms), reach, "ijd")
    longest = _BOND_FACTOR * (radii[first] + radii[second]) * (radii[first] * radii[second] > 0)
    bonded = apart < longest
    bonds = coo_array((apart[bonded], (first[bonded], second[bonded])), (count, count)).tocsr()
    groups = connected_components(bonds, directed=False)[1]
    in_network = np.bincount(groups)[groups] > _ATOMS
    if (atoms.numbers[in_network] == 1).any():
        return None
    groups[in_network] = count + np.flatnonzero(in_network)
    _, roots, molecules, sizes = np.unique(groups, True, True, True)
    cell = atoms.cell.array
    fractions = atoms.positions @ np.linalg.inv(cell)
    for root in roots[sizes > 1]:
        order, parents = breadth_first_order(bonds, root, directed=False)
        for atom in order[1:]:
            fractions[atom] -= np.round(fractions[atom] - fractions[parents[atom]]) * atoms.pbc
    atoms.positions = fractions @ cell
    return molecules


def _below_surface(heights: np.ndarray, width: float) -> tuple[float, float] | None:
    """Return the bounds of a layer of matter with a surface near the height 0, if there is one."""
    levels = np.sort(np.concatenate([heights, [-np.inf, np.inf]]))
    gaps = np.flatnonzero(np.diff(levels) > VACUUM)
    low, high = levels[gaps + 1], levels[gaps]
    low, high = low[low <= 0].max(), high[high >= 0].min()
    if min(-low, high) > width / 2:
        return None
    low, high = low - 2 * _SAME_SITE, high + 2 * _SAME_SITE  # for atoms beside these
    if high - low > 4 / 3 * width:
        # The other face goes where the atoms leave most room, which is between two layers.
        depths = np.sort(high - heights if high < -low else heights - low)
        depths = depths[np.abs(depths - width) < width / 4]
        widest = np.diff(depths).argmax()
        depth = depths[widest : widest + 2].mean()
        low, high = (high - depth, high) if high < -low else (low, low + depth)
    return low, high


def _period(
    atoms: Atoms,
    places: np.ndarray,
    kinds: np.ndarray,
    inner: np.ndarray,
    axis: int,
    shortest: float,
) -> float | None:
    """Return the least share of a lattice vector that takes most inner molecules to others.

    Those are of the same kinds in a compound, and of any in a random alloy.
    """
    length = float(np.linalg.norm(atoms.cell[axis]))
    direction = atoms.cell[axis] / length
    aside = np.linalg.norm(places - np.outer(places @ direction, direction), axis=1)
    near = aside < aside[inner].max() + _SAME_SITE
    apart = places[near] - places[inner, None]
    along = apart @ direction
    in_line = np.linalg.norm(apart - along[..., None] * direction, axis=2) < _SAME_SITE
    along = along % length if atoms.pbc[axis] else np.abs(along)
    guesses = np.arange(shortest * length, min(2 * shortest, 1) * length, _SAME_SITE / 4)
    for pairs in (in_line & (kinds[near] == kinds[inner, None]), in_line):
        shifts = along[pairs]
        for guess in guesses:
            if len(found := shifts[np.abs(shifts - guess) < _SAME_SITE]) > inner.sum() / 2:
                return float(shifts[np.abs(shifts - found.mean()) < 2 * _SAME_SITE].mean() / length)
        if atoms.pbc[axis] and 2 * shortest > 1 and _is_sharp(shifts, length):
            return 1.0
    return None


def _is_sharp(along: np.ndarray, length: float) -> bool:
    """Say whether some distances gather at a few values, as those in a crystal do."""
    counts = np.histogram(along, np.arange(_SAME_SITE, length, _SAME_SITE))[0]
    return bool(counts.std() > counts.mean())


def _one_on_each_site(places: np.ndarray, cell: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Return those in and just outside a cell; of two on one site, the one that is further in."""
    near = np.flatnonzero(outside < 2 * _SAME_SITE)
    near = near[np.argsort(outside[near])]
    pairs = find_pairs(places[near], cell, 2 * _SAME_SITE, "P")[0]
    return np.delete(near, pairs.max(axis=1))


def _in_proportion(kinds: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Return the innermost molecules, in whole formula units if a cell holds several of those."""
    counts = np.bincount(kinds)
    formula, wanted = counts // np.gcd.reduce(counts), np.bincount(kinds, outside < 0).astype(int)
    if formula.sum() < wanted.sum() / 2:  # So a molten salt stays neutral.
        wanted = formula * round(wanted.sum() / formula.sum())
    order = np.argsort(outside)
    return np.concatenate([order[kinds[order] == kind][:n] for kind, n in enumerate(wanted)])


def _usual_distances(atoms: Atoms, molecules: np.ndarray) -> np.ndarray:
    """Return, by two atomic numbers, a close but common distance in Å between two molecules."""
    first, second, apart = find_pairs(
        atoms.positions, periodic_cell(atoms), VACUUM, "ijd", both_ways=True
    )
    between = molecules[first] != molecules[second]
    elements, kinds = np.unique(atoms.numbers, return_inverse=True)
    nearest = np.full((len(atoms), len(elements)), VACUUM)
    np.minimum.at(nearest, (first[between], kinds[second[between]]), apart[between])
    usual = np.zeros((elements[-1] + 1,) * 2)
    for number in elements:
        usual[number, elements] = np.quantile(nearest[atoms.numbers == number], 0.25, axis=0)
    return np.minimum(usual, usual.T) * (usual < VACUUM)


def _push_apart(piece: Atoms, molecules: np.ndarray, usual: np.ndarray) -> None:
    """Move whole molecules until no two are much closer than usual."""
    for _ in range(_PUSHES):
        first, second, apart, vectors = find_pairs(
            piece.positions, periodic_cell(piece), VACUUM, "ijdD", both_ways=True
        )
        overlaps = np.maximum(usual[piece.numbers[first], piece.numbers[second]] - apart, 0)
        overlaps *= molecules[first] != molecules[second]
        if overlaps.max(initial=0) < _SAME_SITE / 10:
            return
        moves = np.zeros((molecules.max() + 1, 3))
        np.add.at(moves, molecules[first], -vectors * (overlaps / apart / 4)[:, None])
        piece.positions += moves[molecules]
