"""The explicit step, as in ``builtin/explicit/composition.py``: five kicks and a verdict."""

from typing import NamedTuple

import torch
import triton
import triton.language as tl

from ipi_symplectic.models.builtin.explicit import composition
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.explicit.pair_kicks import INTERVALS
from ipi_symplectic.models.gpu.batch import Batch
from ipi_symplectic.models.gpu.ledger import (
    ATOMS,
    BEGINNING,
    COLUMNS,
    NOT_FINITE,
    SOLVED,
    UNTRUSTED,
    Systems,
    add_partials,
    element,
    is_closed,
    leave_partials,
    own_block,
)
from ipi_symplectic.models.gpu.moments import Environment, gradient
from ipi_symplectic.models.gpu.network import Network
from ipi_symplectic.models.gpu.program import Kind, Phases
from ipi_symplectic.models.gpu.ring import Flights
from ipi_symplectic.models.gpu.rows import (
    Pair,
    Rows,
    largest_of_lanes,
    over_lanes,
    over_row,
    own_row,
)
from ipi_symplectic.models.gpu.state import (
    Outcome,
    Slots,
    give_verdict,
    pushed,
    put_virial,
    rest,
    virial_of,
)
from ipi_symplectic.models.gpu.tuning import Tuning
from ipi_symplectic.models.gpu.vectors import (
    INFINITY,
    PER_ANGSTROM,
    added,
    cast,
    displaced,
    dot,
    get3,
    get4,
    minus,
    not_finite,
    outer,
    plus,
    put3,
    put4,
    scaled,
    zeros,
)
from ipi_symplectic.models.splitting import ALL_DRIFTS, DRIFTS, KICK

_KICK, _FIRST_DRIFT = tl.constexpr(KICK), tl.constexpr(DRIFTS[0])
_LONGEST_MOVE, _INTERVALS = tl.constexpr(composition.LONGEST_MOVE), tl.constexpr(INTERVALS)
_PARTIALS = tl.constexpr(16)
_LAST_ATOM = tl.constexpr(2**31 - 1)
#: The shipped aluminium needs a margin of about 0.3 times its largest velocity.
_CAUTION = 0.5


class Splines(NamedTuple):
    """The pair forces.

    :param cubics: a field, as :meth:`PairKicks.cubics` gives it.
    :param per_angstrom: intervals.
    """

    cubics: tl.tensor
    nearest: tl.tensor
    per_angstrom: float


class Limits(NamedTuple):
    """What the step vouches for; the ``distances`` from the data are by species.

    :param of_bead: the factor on a bead's distance and closeness.
    """

    distances: tl.tensor
    kinetic: float
    cutoff: float
    pair_cutoff: float
    of_bead: float = 1.0


@triton.jit
def _pair_terms(sums: tl.tuple, pair: Pair, given: tl.tuple, form: tl.constexpr) -> tl.tuple:
    """The sums are the push on the neighbours, its virial, and the largest closeness."""
    cubics, nearest, per_angstrom = given
    squared = dot(pair.vector, pair.vector)
    inverse = tl.rsqrt(squared)
    place = squared * inverse * per_angstrom
    place = tl.where(place < _INTERVALS, place, _INTERVALS)
    interval = place.to(tl.int32)
    t = place - interval
    a, b, c, d = get4(cubics, interval)
    push = scaled((a + t * (b + t * (c + t * d))) * inverse, pair.vector)
    found = added(sums[:9], 1.0, push + outer(push, pair.vector))
    return found + (tl.maximum(sums[9], nearest * inverse),)


@triton.jit
def kick(
    rows: Rows,
    slots: Slots,
    splines: Splines,
    environment: Environment,
    places: tl.tensor,
    next_places: tl.tensor,
    time: tl.tensor,
    drift: tl.tensor,
    with_network: tl.constexpr,
    form: tl.constexpr,
) -> None:
    """A kernel: a kick at ``time`` from the middle of the step, and the drift that follows it.

    The fourth number of a departure is the largest squared move so far, and that of a kick is the
    largest closeness.
    """
    row = own_row(rows, 0, form)
    if is_closed(rows.systems, row.system):
        return
    sums = zeros(row.slot, 10)
    for other in range(form.species):
        kind = row.own * form.species + other
        cubics = splines.cubics + kind * (4 * (_INTERVALS + 1))
        given = cubics, tl.load(splines.nearest + kind), splines.per_angstrom
        sums = over_row(_pair_terms, sums, row, other, places, (), given, form)
    totals = over_lanes(sums[:9], form)
    force = scaled(-_KICK, totals[:3])
    virial = added(virial_of(slots, row.slot), 0.5 * _KICK, totals[3:])
    if with_network:
        by_position, _, own_virial = gradient(row, environment, places, form)
        force, virial = minus(force, by_position), added(virial, 1.0, own_virial)

    start, before = get3(slots.velocities, row.slot), get4(slots.departures, row.slot)
    move = added(before[:3], time, start)
    closeness = tl.maximum(get4(slots.kicks, row.slot)[3], largest_of_lanes(sums[9], form))
    departure, kicked = pushed(slots, row.slot, force, drift)
    velocity, inertia = plus(start, kicked), get4(slots.mobilities, row.slot)[3]
    virial = added(virial, drift * inertia, outer(velocity, velocity))
    place = displaced(get3(slots.homes, row.slot), added(departure, time + drift, start))
    put4(slots.departures, row.slot, departure, tl.maximum(before[3], dot(move, move)), row.leader)
    put4(slots.kicks, row.slot, kicked, closeness, row.leader)
    put_virial(slots, row.slot, virial, row.leader)
    put3(next_places, row.slot, place, row.leader)


@triton.jit
def survey(
    rows: Rows,
    slots: Slots,
    limits: Limits,
    middles: tl.tensor,
    distances: tl.tensor,
    partials: tl.tensor,
    tile: tl.constexpr,
) -> None:
    """A kernel: leave what the verdict needs. ``middles`` are the places of the network's kick."""
    block = own_block(rows.systems)
    if is_closed(rows.systems, block.system):
        return
    slot, atom = block.slot, tl.load(slots.atoms + block.slot)
    start, inertia = get3(slots.velocities, slot), get4(slots.mobilities, slot)[3]
    departure, kicked = get4(slots.departures, slot), get4(slots.kicks, slot)
    end, distance = plus(start, kicked[:3]), tl.load(distances + slot)
    species = tl.load(rows.species + slot % rows.systems.slots // tile)
    furthest, closeness = tl.sqrt(departure[3]), kicked[3] * kicked[3]
    closeness *= closeness
    strangeness = tl.maximum(
        tl.maximum(
            0.5 * inertia * tl.maximum(dot(start, start), dot(end, end)) / limits.kinetic,
            tl.where(
                distance < INFINITY,
                limits.of_bead * distance / tl.load(limits.distances + species),
                INFINITY,
            ),
        ),
        tl.maximum(
            furthest / (_LONGEST_MOVE * limits.pair_cutoff), limits.of_bead * closeness * closeness
        ),
    )
    # Positive floats and integers are in the same order, so one maximum finds the atom as well.
    rank = (strangeness.to(tl.int32, bitcast=True).to(tl.int64) << 32) | (_LAST_ATOM - atom)
    middle = cast(minus(get3(middles, slot), get3(slots.homes, slot)), tl.float32)
    margin = tl.maximum(
        2 / PER_ANGSTROM * tl.sqrt(dot(middle, middle)),
        limits.pair_cutoff - limits.cutoff + 2 * furthest,
    )
    virial = added(virial_of(slots, slot), _FIRST_DRIFT * inertia, outer(start, start))
    sums = virial + (distance, not_finite(departure[:3] + kicked[:3]))
    maxima = rank.to(tl.float64, bitcast=True), margin
    leave_partials(partials, sums, maxima, block.exists & (atom >= 0), _PARTIALS)


@triton.jit
def judge(
    systems: Systems,
    partials: tl.tensor,
    closest: tl.tensor,
    most_margin: tl.tensor,
    pairs: tl.constexpr,
) -> None:
    """A kernel, with a program for each system: give the verdict on its step."""
    if is_closed(systems, tl.program_id(0)):
        rest(systems)
        return
    sums, maxima = add_partials(systems, partials, _PARTIALS)
    rank = element(maxima, 8).to(tl.int64, bitcast=True)
    strangeness = (rank >> 32).to(tl.int32).to(tl.float32, bitcast=True).to(tl.float64)
    atom = (_LAST_ATOM - rank.to(tl.int32)).to(tl.float64)
    gap = element(sums, 6) / tl.load(systems.ledger + tl.program_id(0) * COLUMNS + ATOMS)
    status = tl.where(
        element(sums, 7) > 0, NOT_FINITE, tl.where(strangeness > 1, UNTRUSTED, SOLVED)
    )
    gap = tl.where(gap < INFINITY, gap, INFINITY)
    step = Outcome(status, element(maxima, 9), sums, 1.0, 0.0, gap, atom, strangeness)
    give_verdict(systems, step, closest, most_margin, pairs)


class ExplicitKind(Kind):
    """The weights of an explicit model."""

    caution = _CAUTION

    def __init__(
        self, networks: ExplicitNetworks, timestep: float, tuning: Tuning, device: torch.device
    ) -> None:
        self._timestep = timestep
        pairs, familiarity = networks.pairs, networks.familiarity
        kept, pair_cutoff = list(range(len(pairs.nearest))), float(pairs.cutoff)
        self._network = Network(networks.network, kept, tuning, device, familiarity)
        self.cutoff, self.sheet = networks.architecture.cutoff, self._network.sheet
        # A step that needs more is not vouched for anyway.
        self.most_margin = 2 * composition.LONGEST_MOVE * pair_cutoff
        cubics, nearest, distances = (
            weights.to(device, torch.float32).contiguous()
            for weights in (pairs.cubics(pairs.control_points), pairs.nearest, familiarity.limit)
        )
        self._splines = Splines(cubics, nearest, INTERVALS / pair_cutoff)
        self._limits = Limits(distances, float(networks.most_kinetic), self.cutoff, pair_cutoff)

    def phases(self, batch: Batch, history: int) -> Phases:
        rows, slots, form = batch.rows(BEGINNING), batch.slots, self._network.form
        environment, distances = self._network.bound(batch), batch.field(1)
        first, second, middle = (batch.places() for _ in range(3))
        places, time = [first, second, middle, first, second, first], DRIFTS[0] - 0.5
        search = self.cutoff, self.most_margin, environment.fields[0], first, time
        flights = Flights(batch, self._timestep) if batch.room.beads > 1 else None
        if flights is None:
            launches, drifts = batch.searching(*search), ALL_DRIFTS[1:]
        else:  # The flights take the place of the kicks' own drifts.
            launches = [flights.homing(), *batch.searching(*search, flights.at_home)]
            launches += flights.flying(0, first)
            drifts = (len(ALL_DRIFTS) - 1) * (0.0,)
        for k, drift in enumerate(drifts):
            with_network = places[k] is middle
            if with_network:
                state = middle, slots.velocities
                launches += self._network.launches(batch, rows, environment, state, distances)
            arguments = rows, slots, self._splines, environment, *places[k : k + 2], time, drift
            launches.append(batch.on_rows(kick, (*arguments, with_network, form), form))
            launches += flights.flying(k + 1, places[k + 1]) if flights else []
            time += drift
        beads = batch.room.beads
        limits = self._limits._replace(kinetic=beads * self._limits.kinetic, of_bead=beads**-0.5)
        partials, tile = batch.partials(_PARTIALS.value), batch.tuning.tile
        verdict = rows.systems, partials, batch.packet.closest, self.most_margin, batch.species**2
        launches += [
            batch.on_atoms(survey, rows, slots, limits, middle, distances, partials, tile),
            batch.on_systems(judge, *verdict),
        ]
        launches += batch.accepting(slots.homes)
        return Phases(launches, [], [], distances=distances, flights=flights)
