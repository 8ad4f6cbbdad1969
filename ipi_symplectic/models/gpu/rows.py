"""The neighbours of each atom, and the one loop over them that every kernel of pairs uses.

In each step the atoms of a system are sorted into *slots*, by species and then by bin. Each species
is padded to whole *tiles*, so all atoms of a program share their weights. An atom has a *row* of
neighbours for each species, and an entry of it holds the neighbour's slot and its periodic image.
"""

from dataclasses import dataclass
from typing import NamedTuple

import triton
import triton.language as tl

from ipi_symplectic.models.gpu.ledger import BITS, COLUMNS, Systems
from ipi_symplectic.models.gpu.vectors import PER_ANGSTROM, cast, get3, minus, plus, scaled

#: A thread that has run out of neighbours gets one this far away in Å, beyond every cut-off.
FAR = tl.constexpr(100.0)


@dataclass(frozen=True)
class Team:
    """How the threads of a program share its work. Kernels are compiled for each team.

    :param tile: slots.
    :param atoms: of a program; they lie in one tile.
    :param lanes: the threads that take turns along one row.
    :param shares: the threads that divide the radial functions of one pair.
    """

    species: int
    tile: int
    atoms: int
    lanes: int
    shares: int = 1


class Rows(NamedTuple):
    """The rows of a batch.

    :param entries: (tiles, species, capacity, tile).
    :param counts: (tiles, species, tile).
    :param shifts: the places of the lattice's translations, (systems, images, 4).
    :param species: of each tile of a system.
    """

    systems: Systems
    entries: tl.tensor
    counts: tl.tensor
    shifts: tl.tensor
    species: tl.tensor
    capacity: int
    images: int


class Row(NamedTuple):
    """Where a thread works.

    :param leader: whether it is the one that stores for its atom.
    :param own: the atom's species.
    :param entries: the start of the atom's first row, and ``counts`` is that row's length.
    :param base: the system's first slot.
    """

    system: tl.tensor
    slot: tl.tensor
    lane: tl.tensor
    share: tl.tensor
    leader: tl.tensor
    own: tl.tensor
    entries: tl.tensor
    counts: tl.tensor
    shifts: tl.tensor
    base: tl.tensor
    bits: tl.tensor
    capacity: tl.tensor


class Pair(NamedTuple):
    """One neighbour.

    :param vector: from the atom to it, in Å.
    :param differences: its vector minus the atom's, for each of some fields.
    """

    slot: tl.tensor
    vector: tl.tuple
    differences: tl.tuple


@triton.jit
def own_row(rows: Rows, first: tl.tensor, team: tl.constexpr) -> Row:
    """Find each thread's place, in a launch that starts at the slot ``first``."""
    start = first + tl.program_id(0) * team.atoms
    thread = tl.arange(0, team.atoms * team.lanes * team.shares)
    atom, turn = thread // (team.lanes * team.shares), thread % (team.lanes * team.shares)
    system = start // rows.systems.slots
    base = system * rows.systems.slots
    tile, column = start // team.tile * team.species * team.tile, start % team.tile + atom
    return Row(
        system,
        start + atom,
        turn // team.shares,
        turn % team.shares,
        turn == 0,
        0 if team.species == 1 else tl.load(rows.species + (start - base) // team.tile),
        rows.entries + tile.to(tl.int64) * rows.capacity + column,
        rows.counts + tile + column,
        rows.shifts + system * rows.images * 4,
        base,
        tl.load(rows.systems.ledger + system * COLUMNS + BITS).to(tl.int32),
        rows.capacity,
    )


@triton.jit
def over_row(
    term: tl.constexpr,
    sums: tl.tuple,
    row: Row,
    other: tl.tensor,
    places: tl.tensor,
    fields: tl.tuple,
    given: tl.tuple,
    team: tl.constexpr,
) -> tl.tuple:
    """Return ``sums`` after ``term(sums, pair, given, team)`` has seen a thread's neighbours.

    Each turn starts the loads of the next two, since large kernels have too few threads to hide
    the wait for them.

    :param other: the neighbours' species.
    """
    count = tl.minimum(tl.load(row.counts + other * team.tile), row.capacity)
    entries = row.entries + (other * row.capacity + row.lane) * team.tile
    left, itself = count - row.lane, row.slot - row.base
    home, own = get3(places, row.slot), _gathered(fields, row.slot)
    entry = tl.load(entries + team.lanes * team.tile, left > team.lanes, itself)
    ahead = _fetched(row, tl.load(entries, left > 0, itself), places, fields)
    for first in range(0, tl.max(count), team.lanes):
        slot, place, shift, values = ahead
        ahead = _fetched(row, entry, places, fields)
        later = first + 2 * team.lanes
        entry = tl.load(entries + later * team.tile, left > later, itself)
        x, y, z = scaled(1 / PER_ANGSTROM, cast(minus(plus(place, shift), home), tl.float32))
        differences: tl.tuple = ()
        for k in tl.static_range(len(fields)):
            differences += (minus(values[k], own[k]),)
        vector = tl.where(left > first, x, FAR), y, z
        sums = term(sums, Pair(slot, vector, differences), given, team)
    return sums


@triton.jit
def _fetched(row: Row, entry: tl.tensor, places: tl.tensor, fields: tl.tuple) -> tl.tuple:
    slot = row.base + (entry & ((1 << row.bits) - 1))
    return slot, get3(places, slot), get3(row.shifts, entry >> row.bits), _gathered(fields, slot)


@triton.jit
def _gathered(fields: tl.tuple, slot: tl.tensor) -> tl.tuple:
    values: tl.tuple = ()
    for k in tl.static_range(len(fields)):
        values += (get3(fields[k], slot),)
    return values


@triton.jit
def _added_up(values: tl.tuple, threads: tl.constexpr, stride: tl.constexpr) -> tl.tuple:
    """Give each of some threads, which lie ``stride`` apart, the sums over all of them."""
    groups: tl.constexpr = values[0].shape[0] // (threads * stride)
    found: tl.tuple = ()
    for k in tl.static_range(len(values)):
        total = values[k]
        if threads > 1:
            total = tl.sum(tl.reshape(total, (groups, threads, stride)), 1, keep_dims=True)
            total = tl.reshape(tl.broadcast_to(total, (groups, threads, stride)), values[k].shape)
        found += (total,)
    return found


@triton.jit
def over_lanes(values: tl.tuple, team: tl.constexpr) -> tl.tuple:
    """Return the sums over the lanes of each row."""
    return _added_up(values, team.lanes, team.shares)


@triton.jit
def over_shares(values: tl.tuple, team: tl.constexpr) -> tl.tuple:
    """Return the sums over the threads of each pair."""
    return _added_up(values, team.shares, 1)


@triton.jit
def largest_of_lanes(value: tl.tensor, team: tl.constexpr) -> tl.tensor:
    """Return the maximum over the lanes of each row, in a team without shares."""
    largest = tl.max(tl.reshape(value, (team.atoms, team.lanes)), 1, keep_dims=True)
    return tl.reshape(tl.broadcast_to(largest, (team.atoms, team.lanes)), value.shape)
