"""An environment's moments and their derivatives, for any pair functions.

Forwards, :func:`make_fields` sums the learned pair force and the jerk on each atom, and then
:func:`pool` sums the moments. Backwards, :func:`unpool` adds each pair's derivatives to both its
atoms, and :func:`gradient` takes those by the two fields back to the positions and the velocities.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import triton
import triton.language as tl

from ipi_symplectic.models.gpu.ledger import is_closed
from ipi_symplectic.models.gpu.radial import envelope, gaussians
from ipi_symplectic.models.gpu.rows import (
    Pair,
    Row,
    Rows,
    Team,
    over_lanes,
    over_row,
    over_shares,
    own_row,
)
from ipi_symplectic.models.gpu.vectors import (
    added,
    cast,
    dot,
    get3,
    get4,
    minus,
    plus,
    put3,
    read,
    scaled,
    symmetric_outer,
    zeros,
)

#: An atom's sums start with its virial. Those by position, by each field and by its message follow.
BY_POSITION = tl.constexpr(8)
#: Adding and subtracting this rounds a float32 to a multiple of 2⁻³¹. Sums of such numbers are
#: exact in float64 up to four million eV/Å, so their order does not matter, and none can overflow.
_GRID = tl.constexpr(1.5 * 2.0**-7)


@dataclass(frozen=True, kw_only=True)
class Form(Team):
    """A team, and what else the kernels of one environment are compiled for.

    :param functions: its first kernel function in ``pair_functions``; ``back`` is the other.
    :param source: their hash, without which Triton's cache would not notice a change of them.
    :param order: for each pair function, its place among the moments.
    :param fields: how many it has of the pair force, the velocity and the jerk. With all three, the
        radial functions are taken at two points of the path.
    :param message: the numbers in a neighbour's message.
    :param sums: the numbers in an atom's sums.
    :param sheet: the rows of a tile's sheet. The moments are its first.
    :param by_moments: the row at which their derivatives start.
    """

    radial: int
    fields: int
    message: int
    sums: int
    functions: Any = None
    back: Any = None
    source: str = ""
    order: tuple[int, ...] = ()
    sheet: int = 0
    by_moments: int = 0

    @property
    def share(self) -> int:
        """The radial functions of one thread."""
        return -(-self.radial // self.shares)


class Environment(NamedTuple):
    """An environment's weights, and its arrays for a batch.

    :param table: for each pair of species, the radial spacing, and then the weights of the pair
        force and of the jerk.
    :param per_square: the cut-off to the power −2.
    :param per_velocity: one over the scale of the velocities.
    :param path: the factors of the path on the three fields.
    :param messages: (slots, a multiple of 4).
    :param sums: (slots, ``Form.sums``) in float64.
    """

    table: tl.tensor
    per_square: float
    per_velocity: float
    path: tl.tuple
    fields: tl.tuple
    messages: tl.tensor
    sums: tl.tensor


@triton.jit
def _weights(
    environment: Environment, own: tl.tensor, other: tl.tensor, form: tl.constexpr
) -> tl.tuple:
    first = environment.table + (own * form.species + other) * (2 + 2 * form.radial)
    return read(first, 2), read(first + 2, form.radial), read(first + 2 + form.radial, form.radial)


@triton.jit
def _strengths(
    squared: tl.tensor, weights: tl.tuple, per_square: tl.tensor, form: tl.constexpr
) -> tl.tuple:
    """Return the strength of the pair force and its slope, and then those of the jerk."""
    values, tilted, factor = gaussians(squared, weights[0][0], weights[0][1], form.radial)
    fade, fade_slope = envelope(squared, per_square)
    found: tl.tuple = ()
    for k in tl.static_range(1, 3):
        plain = dot(weights[k], values)
        found += (fade * plain, fade_slope * plain + fade * factor * dot(weights[k], tilted))
    return found


@triton.jit
def _field_terms(sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr) -> tl.tuple:
    squared = dot(pair.vector, pair.vector)
    direction = scaled(tl.rsqrt(squared), pair.vector)
    force, _, jerk, _ = _strengths(squared, given[0], given[1], form)
    found = added(sums[:3], force, direction)
    if form.fields == 3:
        found += added(sums[3:], jerk * dot(direction, pair.differences[0]), direction)
    return found


@triton.jit
def make_fields(
    rows: Rows,
    environment: Environment,
    places: tl.tensor,
    velocities: tl.tensor,
    form: tl.constexpr,
) -> None:
    """A kernel: fill the environment's fields, and clear its sums."""
    row = own_row(rows, 0, form)
    if is_closed(rows.systems, row.system):
        return
    sums = zeros(row.slot, 6 if form.fields == 3 else 3)
    fields = (velocities,) if form.fields == 3 else ()
    for other in range(form.species):
        given = _weights(environment, row.own, other, form), environment.per_square
        sums = over_row(_field_terms, sums, row, other, places, fields, given, form)
    sums = over_lanes(sums, form)
    put3(environment.fields[0], row.slot, sums[:3], row.leader)
    if form.fields > 1:
        velocity = scaled(environment.per_velocity, get3(velocities, row.slot))
        put3(environment.fields[1], row.slot, velocity, row.leader)
    if form.fields > 2:
        put3(
            environment.fields[2], row.slot, scaled(environment.per_velocity, sums[3:]), row.leader
        )
    size: tl.constexpr = form.atoms * form.sums
    own = environment.sums + tl.program_id(0).to(tl.int64) * size
    for first in range(0, size, row.slot.shape[0]):
        k = first + tl.arange(0, row.slot.shape[0])
        tl.store(own + k, 0.0, k < size)


@triton.jit
def _message(environment: Environment, slot: tl.tensor, form: tl.constexpr) -> tl.tuple:
    quads: tl.constexpr = (form.message + 3) // 4
    values: tl.tuple = ()
    for k in tl.static_range(quads):
        values += get4(environment.messages, slot * quads + k)
    return values


@triton.jit
def _points(pair: Pair, environment: Environment, form: tl.constexpr) -> tl.tuple:
    """Return the vectors at which the radial functions are taken."""
    if form.fields == 3:
        force, velocity, jerk = pair.differences
        centre = added(pair.vector, environment.path[0], force)
        offset = added(scaled(environment.path[1], velocity), environment.path[2], jerk)
        points: tl.tuple = minus(centre, offset), plus(centre, offset)
    else:
        points = (pair.vector,)
    return points


@triton.jit
def _spacing(environment: Environment, row: Row, other: tl.tensor, form: tl.constexpr) -> tl.tuple:
    """Return the radial spacing, shifted to the first of a thread's own functions."""
    scale, shift = _weights(environment, row.own, other, form)[0]
    return scale, shift - row.share * form.share


@triton.jit
def _own_moments(sheet: tl.tensor, row: Row, first: tl.tensor, form: tl.constexpr) -> tl.tensor:
    """Point at a thread's first moment in the sheets of a launch that starts at slot ``first``."""
    tile = tl.program_id(0) * form.atoms // form.tile
    own = row.share * form.share * form.tile + (row.slot - first) % form.tile
    return sheet + tile.to(tl.int64) * (form.sheet * form.tile) + own


@triton.jit
def _moment_terms(sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr) -> tl.tuple:
    environment, spacing = given
    squared, points = dot(pair.vector, pair.vector), _points(pair, environment, form)
    fade = envelope(squared, environment.per_square)[0] * (1 / len(points))
    basis = gaussians(dot(points[0], points[0]), spacing[0], spacing[1], form.share)[0]
    if len(points) == 2:
        later = gaussians(dot(points[1], points[1]), spacing[0], spacing[1], form.share)[0]
        basis = added(basis, 1.0, later)
    basis, direction = scaled(fade, basis), scaled(tl.rsqrt(squared), pair.vector)
    functions = form.functions(direction, pair.differences, _message(environment, pair.slot, form))
    found: tl.tuple = ()
    for k in tl.static_range(len(functions)):
        found += (added(sums[k], functions[k], basis),)
    return found


@triton.jit
def pool(
    rows: Rows,
    environment: Environment,
    places: tl.tensor,
    sheet: tl.tensor,
    first: tl.tensor,
    form: tl.constexpr,
) -> None:
    """A kernel: write the moments of the slots from ``first`` on into their sheets."""
    row = own_row(rows, first, form)
    if is_closed(rows.systems, row.system):
        return
    fields, moments = environment.fields[: form.fields], _own_moments(sheet, row, first, form)
    for other in range(form.species):
        sums: tl.tuple = ()
        for _ in tl.static_range(len(form.order)):
            sums += (zeros(row.slot, form.share),)
        given = environment, _spacing(environment, row, other, form)
        sums = over_row(_moment_terms, sums, row, other, places, fields, given, form)
        own = moments + other * (form.radial * form.tile)
        for k in tl.static_range(len(form.order)):
            _store_moments(own + form.order[k] * _stride(form), sums[k], row, form)


@triton.constexpr_function
def _stride(form: Form) -> int:
    """Return the distance in a sheet from one pair function's moments to the next one's."""
    return form.species * form.radial * form.tile


@triton.jit
def _store_moments(first: tl.tensor, sums: tl.tuple, row: Row, form: tl.constexpr) -> None:
    totals = over_lanes(sums, form)
    for k in tl.static_range(len(totals)):
        exists = row.share * form.share + k < form.radial
        tl.store(first + k * form.tile, totals[k], exists & (row.lane == 0))


@triton.jit
def _load_moments(first: tl.tensor, row: Row, form: tl.constexpr) -> tl.tuple:
    count: tl.constexpr = form.share
    values: tl.tuple = ()
    for k in tl.static_range(count):
        exists = row.share * form.share + k < form.radial
        values += (tl.load(first + k * form.tile, exists, 0.0),)
    return values


@triton.jit
def _by_vector(
    direction: tl.tuple, squared: tl.tensor, by_direction: tl.tuple, by_square: tl.tensor
) -> tl.tuple:
    """Return the derivative by a pair's vector, from those by its direction and by r²."""
    inverse = tl.rsqrt(squared)
    along = inverse * (2 * squared * by_square - dot(direction, by_direction))
    return added(scaled(inverse, by_direction), along, direction)


@triton.jit
def _add_to_sums(
    first: tl.tensor, values: tl.tuple, share: tl.tensor, mask: tl.tensor, team: tl.constexpr
) -> None:
    """Add to an atom's sums. Each thread of a pair adds one number, and they share a request."""
    shares: tl.constexpr = team.shares
    totals = over_shares(values, team)
    for start in tl.static_range(0, len(values), shares):
        own = totals[start]
        for k in tl.static_range(1, min(shares, len(values) - start)):
            own = tl.where(share == k, totals[start + k], own)
        rounded = ((own + _GRID) - _GRID).to(tl.float64)
        wanted = mask & (start + share < len(values))
        tl.atomic_add(first + start + share, rounded, wanted, sem="relaxed")


@triton.jit
def _derivative_terms(sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr) -> tl.tuple:
    environment, spacing, by_moments, share = given
    squared, points = dot(pair.vector, pair.vector), _points(pair, environment, form)
    fade, fade_slope = scaled(1 / len(points), envelope(squared, environment.per_square))
    earlier = gaussians(dot(points[0], points[0]), spacing[0], spacing[1], form.share)
    unfaded = earlier[0]
    if len(points) == 2:
        later = gaussians(dot(points[1], points[1]), spacing[0], spacing[1], form.share)
        unfaded = added(unfaded, 1.0, later[0])
    basis, direction = scaled(fade, unfaded), scaled(tl.rsqrt(squared), pair.vector)
    message = _message(environment, pair.slot, form)
    functions = form.functions(direction, pair.differences, message)
    by_functions: tl.tuple = (dot(by_moments[0], basis),)
    by_basis = scaled(functions[0], by_moments[0])
    for k in tl.static_range(1, len(functions)):
        by_functions += (dot(by_moments[k], basis),)
        by_basis = added(by_basis, functions[k], by_moments[k])

    by_direction, by_fields, by_message = form.back(
        direction, pair.differences, message, by_functions
    )
    by_vector = _by_vector(direction, squared, by_direction, fade_slope * dot(by_basis, unfaded))
    by_earlier = scaled(2 * fade * earlier[2] * dot(by_basis, earlier[1]), points[0])
    if len(points) == 2:
        by_later = scaled(2 * fade * later[2] * dot(by_basis, later[1]), points[1])
        by_centre, by_offset = plus(by_later, by_earlier), minus(by_later, by_earlier)
        derivatives = plus(by_vector, by_centre) + added(
            by_fields[0], environment.path[0], by_centre
        )
        derivatives += added(by_fields[1], environment.path[1], by_offset)
        derivatives += scaled(environment.path[2], by_offset)
    else:
        derivatives = plus(by_vector, by_earlier)
        for k in tl.static_range(len(by_fields)):
            derivatives += by_fields[k]
    theirs = environment.sums + pair.slot.to(tl.int64) * form.sums + BY_POSITION
    _add_to_sums(theirs, derivatives + by_message, share, fade != 0, form)
    return added(sums, -1.0, symmetric_outer(derivatives[:3], pair.vector) + derivatives)


@triton.jit
def unpool(
    rows: Rows,
    environment: Environment,
    places: tl.tensor,
    sheet: tl.tensor,
    first: tl.tensor,
    form: tl.constexpr,
) -> None:
    """A kernel: from the derivatives by the moments, add to the sums of both atoms of each pair."""
    row = own_row(rows, first, form)
    if is_closed(rows.systems, row.system):
        return
    fields, sums = environment.fields[: form.fields], zeros(row.slot, 9 + 3 * form.fields)
    derivatives = _own_moments(sheet, row, first, form) + form.by_moments * form.tile
    for other in range(form.species):
        own = derivatives + other * (form.radial * form.tile)
        by_moments: tl.tuple = ()
        for k in tl.static_range(len(form.order)):
            by_moments += (_load_moments(own + form.order[k] * _stride(form), row, form),)
        given = environment, _spacing(environment, row, other, form), by_moments, row.share
        sums = over_row(_derivative_terms, sums, row, other, places, fields, given, form)
    sums, ours = over_lanes(sums, form), environment.sums + row.slot.to(tl.int64) * form.sums
    _add_to_sums(ours, sums[:6], row.share, row.lane == 0, form)
    _add_to_sums(ours + BY_POSITION, sums[6:], row.share, row.lane == 0, form)


@triton.jit
def _sum(
    environment: Environment, slot: tl.tensor, k: tl.constexpr, form: tl.constexpr
) -> tl.tuple:
    """Return the derivative by position (0) or by a field (from 1) that is in an atom's sums."""
    first = environment.sums + slot.to(tl.int64) * form.sums + BY_POSITION + 3 * k
    return cast(read(first, 3), tl.float32)


@triton.jit
def _field_derivative_terms(
    sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr
) -> tl.tuple:
    """Take a pair's terms in the fields of both its atoms, so that the other is left alone."""
    environment, own_weights, their_weights, by_force, by_jerk = given
    squared = dot(pair.vector, pair.vector)
    direction = scaled(tl.rsqrt(squared), pair.vector)
    ours = _strengths(squared, own_weights, environment.per_square, form)
    theirs = _strengths(squared, their_weights, environment.per_square, form)
    their_force = _sum(environment, pair.slot, 1, form)
    by_direction = added(scaled(ours[0], by_force), -theirs[0], their_force)
    by_square = ours[1] * dot(by_force, direction) - theirs[1] * dot(their_force, direction)
    by_velocity = zeros(squared, 3)
    if form.fields == 3:
        velocity, their_jerk = pair.differences[0], _sum(environment, pair.slot, 3, form)
        by_term = added(scaled(ours[2], by_jerk), -theirs[2], their_jerk)
        closing, along = dot(direction, velocity), dot(direction, by_term)
        by_direction = added(added(by_direction, along, velocity), closing, by_term)
        slope = ours[3] * dot(by_jerk, direction) - theirs[3] * dot(their_jerk, direction)
        by_square += closing * slope
        by_velocity = scaled(along, direction)
    by_vector = _by_vector(direction, squared, by_direction, by_square)
    virial = scaled(0.5, symmetric_outer(by_vector, pair.vector))
    return added(sums, -1.0, by_vector + by_velocity + virial)


@triton.jit
def gradient(row: Row, environment: Environment, places: tl.tensor, form: tl.constexpr) -> tl.tuple:
    """Return the energy's derivatives by position and by u, and the virial of its pair vectors."""
    by_force = _sum(environment, row.slot, 1, form)
    by_jerk = _sum(environment, row.slot, 3, form) if form.fields == 3 else ()
    fields, sums = environment.fields[1 : 2 if form.fields == 3 else 1], zeros(row.slot, 12)
    for other in range(form.species):
        ours = _weights(environment, row.own, other, form)
        theirs = ours if form.species == 1 else _weights(environment, other, row.own, form)
        given = environment, ours, theirs, by_force, by_jerk
        sums = over_row(_field_derivative_terms, sums, row, other, places, fields, given, form)
    sums, by_velocity = over_lanes(sums, form), zeros(row.slot, 3)
    if form.fields > 1:
        by_velocity = plus(sums[3:6], _sum(environment, row.slot, 2, form))
    virial = cast(read(environment.sums + row.slot.to(tl.int64) * form.sums, 6), tl.float32)
    by_position = plus(sums[:3], _sum(environment, row.slot, 0, form))
    return by_position, scaled(environment.per_velocity, by_velocity), added(virial, 1.0, sums[6:])
