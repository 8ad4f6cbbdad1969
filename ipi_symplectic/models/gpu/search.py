"""The neighbour search, which every step makes afresh at the middle of free flight.

That costs no more than pruning a list with a skin would, and leaves a step nothing to remember.
Atoms are sorted by species, by bin and by their number, so the order of every sum is fixed.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ipi_symplectic.models.gpu.ledger import (
    ATOMS,
    BINS,
    BINS_PER_ANGSTROM,
    BINS_PER_VECTOR,
    CELL,
    COLUMNS,
    IMAGES,
    INVERSE,
    MARGIN,
    OVERFLOW,
    SPAN,
    Systems,
    is_closed,
    own_block,
)
from ipi_symplectic.models.gpu.rows import FAR, Pair, Row, Rows, over_lanes, over_row, own_row
from ipi_symplectic.models.gpu.state import Atoms, Slots, position_of, put_virial, velocity_of
from ipi_symplectic.models.gpu.vectors import (
    PER_ANGSTROM,
    added,
    cast,
    displaced,
    dot,
    get3,
    minus,
    put3,
    put4,
    read,
    scaled,
    zeros,
)

#: A distance in float32 is off by less than this share of the coordinates that it came from.
_ROUNDING = tl.constexpr(3e-7)
#: The same for a place among the bins, in bins.
_BIN_ROUNDING = tl.constexpr(1e-3)
_BINS_AT_ONCE = tl.constexpr(4096)


class Bins(NamedTuple):
    """The sorting of a batch.

    :param kinds: the species of each atomic number.
    :param firsts: the first slot of each species in a system.
    :param counts: of the atoms in each bin, (systems, species, size); zero between two searches.
    :param starts: the first slot of each bin, likewise.
    :param keys: each atom's place in those two arrays.
    :param tickets: each atom's rank in its bin, by arrival.
    :param members: the atom in each slot by that rank, or −1.
    :param spots: a field of the slots' places among the bins.
    :param wrapped: a field of their positions in the cell.
    :param beads: of a ring polymer. Each has bins of its own, and so no neighbours in another.
    """

    kinds: tl.tensor
    firsts: tl.tensor
    counts: tl.tensor
    starts: tl.tensor
    keys: tl.tensor
    tickets: tl.tensor
    members: tl.tensor
    spots: tl.tensor
    wrapped: tl.tensor
    size: int
    beads: int


@triton.jit
def _wrapped(ledger: tl.tensor, atoms: Atoms, atom: tl.tensor) -> tl.tuple:
    """Return the middle of an atom's free flight in the cell, and that place among the bins."""
    middle = added(position_of(atoms, atom), 0.5, velocity_of(atoms, atom))
    inverse, wrapped = read(ledger + INVERSE, 9), middle
    spot: tl.tuple = ()
    for axis in tl.static_range(3):
        bins = tl.load(ledger + BINS + axis)
        along = dot(middle, (inverse[axis], inverse[3 + axis], inverse[6 + axis]))
        along *= tl.load(ledger + BINS_PER_VECTOR + axis)
        turns = tl.floor(along / bins)
        along -= turns * bins
        wrapped = added(wrapped, -turns, read(ledger + CELL + 3 * axis, 3))
        spot += (tl.where(along > 0, tl.minimum(along, bins - 0.5 * _BIN_ROUNDING), 0.0),)
    return wrapped, spot


@triton.jit
def _bead(ledger: tl.tensor, bins: Bins, atom: tl.tensor) -> tl.tensor:
    return tl.maximum(atom, 0) // (tl.load(ledger + ATOMS).to(tl.int32) // bins.beads)


@triton.jit
def count_bins(systems: Systems, atoms: Atoms, bins: Bins, species: tl.constexpr) -> None:
    """A kernel: count the atoms of each species in each bin."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    real = block.local < tl.load(block.ledger + ATOMS)
    _, spot = _wrapped(block.ledger, atoms, block.slot)
    x, y, z = cast(spot, tl.int32)
    planes, rows, layers = cast(read(block.ledger + BINS, 3), tl.int32)
    x += planes * _bead(block.ledger, bins, block.local)
    kind = tl.load(bins.kinds + tl.load(atoms.numbers + block.slot, real, 0))
    key = (block.system * species + kind) * bins.size + (x * rows + y) * layers + z
    tl.store(bins.keys + block.slot, key, real)
    ticket = tl.atomic_add(bins.counts + key, 1, real, sem="relaxed")
    tl.store(bins.tickets + block.slot, ticket, real)


@triton.jit
def start_bins(systems: Systems, bins: Bins, species: tl.constexpr) -> None:
    """A kernel, with a program for each system and species: give each bin its first slot."""
    system = tl.program_id(0) // species
    if is_closed(systems, system):
        return
    x, y, z = read(systems.ledger + system * COLUMNS + BINS, 3)
    used = bins.beads * (x * y * z).to(tl.int32) + 1
    start = tl.load(bins.firsts + tl.program_id(0) % species)
    for first in tl.range(0, used, _BINS_AT_ONCE, num_stages=3):
        own = first + tl.arange(0, _BINS_AT_ONCE)
        key = tl.program_id(0) * bins.size + own
        counts = tl.load(bins.counts + key, own < used, 0)
        tl.store(bins.starts + key, start + tl.cumsum(counts, 0) - counts, own < used)
        tl.store(bins.counts + key, 0, own < used)
        start += tl.sum(counts)


@triton.jit
def fill_bins(systems: Systems, bins: Bins) -> None:
    """A kernel: list the atoms of each bin."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    real = block.local < tl.load(block.ledger + ATOMS)
    start = tl.load(bins.starts + tl.load(bins.keys + block.slot, real, 0))
    slot = block.system * systems.slots + start + tl.load(bins.tickets + block.slot)
    tl.store(bins.members + slot, block.local, real)


@triton.jit
def fill_slots(
    systems: Systems,
    atoms: Atoms,
    bins: Bins,
    slots: Slots,
    moves: tl.tensor,
    places: tl.tensor,
    time: tl.tensor,
) -> None:
    """A kernel: put each bin's atoms in order, and begin their step.

    :param moves: a field for where free flight has them at ``time``, from its middle and in steps.
    :param places: a field for the same as places.
    """
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    base, local = block.system * systems.slots, tl.load(bins.members + block.slot)
    real, atom = block.exists & (local >= 0), base + tl.maximum(local, 0)
    start, end = read(bins.starts + tl.load(bins.keys + atom), 2)
    size, slot = tl.where(real, end - start, 0), base + start
    for k in range(tl.max(size)):
        slot += (tl.load(bins.members + base + start + k, k < size, local) < local).to(tl.int32)

    wrapped, spot = _wrapped(block.ledger, atoms, atom)
    home = cast(cast(scaled(PER_ANGSTROM, wrapped), tl.int64), tl.int32)
    velocity, step = cast(velocity_of(atoms, atom), tl.float32), tl.load(atoms.step)
    mobility = (step * step / tl.load(atoms.masses + atom)).to(tl.float32)
    free = cast(read(atoms.free + 3 * atom, 3), tl.float32)
    tl.store(slots.atoms + slot, local, real)
    put3(bins.spots, slot, cast(spot, tl.float32), real)
    put3(bins.wrapped, slot, cast(wrapped, tl.float32), real)
    put3(slots.homes, slot, home, real)
    put3(slots.velocities, slot, velocity, real)
    put4(slots.mobilities, slot, scaled(mobility, free), 1 / mobility, real)
    put3(moves, slot, scaled(time, velocity), real)
    put3(places, slot, displaced(home, scaled(time, velocity)), real)
    # Slots without an atom are cleared too, or a NaN of one request would stay for the next.
    put3(slots.departures, block.slot, zeros(slot, 3), block.exists)
    put3(slots.kicks, block.slot, zeros(slot, 3), block.exists)
    put_virial(slots, block.slot, zeros(slot, 6), block.exists)


@triton.jit
def _reach(ledger: tl.tensor, spot: tl.tensor, radius: tl.tensor, axis: tl.constexpr) -> tl.tuple:
    """Return the first and last bin within ``radius``, counted on through the images.

    In an open direction the bins are folded, and each is visited once.
    """
    bins = tl.load(ledger + BINS + axis).to(tl.int32)
    images = tl.load(ledger + IMAGES + axis).to(tl.int32)
    reach = radius * tl.load(ledger + BINS_PER_ANGSTROM + axis).to(tl.float32) + _BIN_ROUNDING
    low, high = tl.floor(spot - reach).to(tl.int32), tl.floor(spot + reach).to(tl.int32)
    low = tl.where(images > 0, tl.maximum(low, -images * bins), low)
    return low, tl.minimum(high, tl.where(images > 0, (images + 1) * bins, low + bins) - 1)


@triton.jit
def _image(number: tl.tensor, bins: tl.tensor) -> tl.tensor:
    return tl.floor((number + 0.5) / bins).to(tl.int32)


@triton.jit
def fill_rows(
    rows: Rows,
    bins: Bins,
    slots: Slots,
    cutoff: tl.tensor,
    most_margin: tl.tensor,
    team: tl.constexpr,
) -> None:
    """A kernel, with the neighbours' species as its second axis: list each atom's neighbours."""
    row, other = own_row(rows, 0, team), tl.program_id(1)
    if is_closed(rows.systems, row.system):
        return
    ledger = rows.systems.ledger + row.system * COLUMNS
    atom, own = tl.load(slots.atoms + row.slot), get3(bins.wrapped, row.slot)
    real = atom >= 0
    size = tl.abs(own[0]) + tl.abs(own[1]) + tl.abs(own[2]) + tl.load(ledger + SPAN).to(tl.float32)
    radius = cutoff + tl.minimum(tl.load(ledger + MARGIN).to(tl.float32), most_margin)
    limit = radius + tl.minimum(_ROUNDING * (size + radius), 1.0)
    spot, cell = get3(bins.spots, row.slot), cast(read(ledger + CELL, 9), tl.float32)
    nx, ny, nz = cast(read(ledger + BINS, 3), tl.int32)
    mx, my, mz = cast(read(ledger + IMAGES, 3), tl.int32)
    low_x, high_x = _reach(ledger, spot[0], radius, 0)
    low_y, high_y = _reach(ledger, spot[1], radius, 1)
    low_z, high_z = _reach(ledger, spot[2], radius, 2)
    starts = bins.starts + (row.system * team.species + other) * bins.size
    starts += _bead(ledger, bins, atom) * nx * ny * nz
    entries, filled = (
        row.entries + other * row.capacity * team.tile,
        tl.full(real.shape, 0, tl.int32),
    )
    steps_x = tl.max(tl.where(real, high_x - low_x + 1, 0))
    steps_y = tl.max(tl.where(real, high_y - low_y + 1, 0))
    first_c = tl.min(tl.where(real, _image(low_z, nz), 0))
    last_c = tl.max(tl.where(real, _image(high_z, nz), 0))
    for step in range(steps_x * steps_y):
        x, y = low_x + step // steps_y, low_y + step % steps_y
        a, b = _image(x, nx), _image(y, ny)
        column = starts + ((x - a * nx) * ny + y - b * ny) * nz
        plane = tl.where(mx > 0, a + mx, 0) * (2 * my + 1) + tl.where(my > 0, b + my, 0)
        for c in range(first_c, last_c + 1):
            first, last = tl.maximum(low_z - c * nz, 0), tl.minimum(high_z - c * nz, nz - 1)
            wanted = real & (x <= high_x) & (y <= high_y) & (first <= last)
            run = tl.load(column + first, wanted, 0), tl.load(column + last + 1, wanted, 0)
            image = plane * (2 * mz + 1) + tl.where(mz > 0, c + mz, 0)
            shift = added(added(scaled(a, cell[:3]), b, cell[3:6]), c, cell[6:])
            centred = 2 * image + 1 == (2 * mx + 1) * (2 * my + 1) * (2 * mz + 1)
            itself = tl.where(centred, row.slot - row.base, -1)
            centre = minus(own, shift)
            filled = _add_run(row, bins, entries, filled, run, image, itself, centre, limit, team)
    tl.store(row.counts + other * team.tile, filled, row.leader)
    if tl.max(filled) > row.capacity:
        tl.atomic_max(ledger + OVERFLOW, tl.max(filled).to(tl.float64), sem="relaxed")


@triton.jit
def _add_run(
    row: Row,
    bins: Bins,
    entries: tl.tensor,
    filled: tl.tensor,
    run: tl.tuple,
    image: tl.tensor,
    itself: tl.tensor,
    centre: tl.tuple,
    limit: tl.tensor,
    team: tl.constexpr,
) -> tl.tensor:
    """Add the slots from one number to before another that lie near ``centre``."""
    for first in tl.range(0, tl.max(run[1] - run[0]), team.lanes, loop_unroll_factor=2):
        slot = run[0] + first + row.lane
        vector = minus(get3(bins.wrapped, row.base + tl.where(slot < run[1], slot, 0)), centre)
        near = (slot < run[1]) & (slot != itself) & (dot(vector, vector) < limit * limit)
        rank, count = filled, near.to(tl.int32)
        if team.lanes > 1:
            rank += tl.reshape(
                tl.cumsum(tl.reshape(count, (team.atoms, team.lanes)), 1), near.shape
            )
            rank -= 1
        tl.store(
            entries + rank * team.tile, (image << row.bits) | slot, near & (rank < row.capacity)
        )
        filled += over_lanes((count,), team)[0]
    return filled


@triton.jit
def _nearer(sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr) -> tl.tuple:
    return (tl.minimum(sums[0], dot(pair.vector, pair.vector)),)


@triton.jit
def measure_closest(rows: Rows, places: tl.tensor, closest: tl.tensor, team: tl.constexpr) -> None:
    """A kernel: lower each system's shortest distances, (species, species) in Å."""
    row = own_row(rows, 0, team)
    if is_closed(rows.systems, row.system):
        return
    own = closest + (row.system * team.species + row.own) * team.species
    far = tl.full(row.slot.shape, FAR * FAR, tl.float32)
    for other in range(team.species):
        squared = over_row(_nearer, (far,), row, other, places, (), (), team)[0]
        tl.atomic_min(own + other, tl.sqrt(tl.min(squared)).to(tl.float64), sem="relaxed")
