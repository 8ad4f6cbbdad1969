"""The atoms on the device, and the kernels that open a request, accept a step and close it.

Velocities are u = h·p/m in Å. A step is kept as its *departure* from free flight and its *kick*,
so that Δq = u + departure and Δu = kick. Both are small, so float32 loses little of them.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ipi_symplectic.models.gpu.ledger import (
    ACCEPTED,
    ATOM,
    ATOMS,
    BEGINNING,
    COLUMNS,
    CONCLUDING,
    EVALUATIONS,
    FREEDOMS,
    GAP,
    LEFT,
    MARGIN,
    MEASURING,
    NOT_FINITE,
    RESIDUAL,
    SOLVED,
    STARTING,
    STATUS,
    STRANGENESS,
    TAKEN,
    TOTALS,
    VIRIAL,
    WANTS_CLOSEST,
    Systems,
    is_closed,
    leave_partials,
    own_block,
)
from ipi_symplectic.models.gpu.rows import FAR
from ipi_symplectic.models.gpu.vectors import (
    added,
    cast,
    dot,
    get3,
    minus,
    plus,
    put3,
    read,
    scaled,
    times,
    write,
)

#: A search reaches beyond the cut-off by this many times what the last step needed. Among 100
#: atoms, that varies by a quarter from step to step.
_HEADROOM = tl.constexpr(1.25)
#: The margin keeps at least this share from one step to the next.
_MEMORY = tl.constexpr(0.97)


class Atoms(NamedTuple):
    """The atoms in the request's order, by system and slot, in float64.

    :param positions: at the start of the request, (slots, 3), and so are the ``momenta``.
    :param free: (slots, 3) bytes.
    :param travel: Δq over the accepted steps, (slots, 3), and ``gain`` is Δp.
    :param step: the model's, as in Δq = step·p/m; one number.
    """

    positions: tl.tensor
    momenta: tl.tensor
    masses: tl.tensor
    numbers: tl.tensor
    free: tl.tensor
    travel: tl.tensor
    gain: tl.tensor
    step: tl.tensor


class Slots(NamedTuple):
    """The atoms of one step in the order of their slots. All but ``atoms`` are fields.

    :param atoms: the atom in each slot, or −1.
    :param homes: the places at the middle of free flight.
    :param mobilities: h²/m in Å²/eV, or 0 for a fixed coordinate; and then m/h².
    :param virials: two fields for each slot: xx, yy and zz, and then xy, yz and zx, in eV.
    """

    atoms: tl.tensor
    homes: tl.tensor
    velocities: tl.tensor
    mobilities: tl.tensor
    departures: tl.tensor
    kicks: tl.tensor
    virials: tl.tensor


class Outcome(NamedTuple):
    """How one step of a system ended.

    :param margin: that its search needed, in Å.
    :param virial: a block whose first six numbers are the virial.
    """

    status: tl.tensor
    margin: tl.tensor
    virial: tl.tensor
    evaluations: tl.tensor
    residual: tl.tensor
    gap: tl.tensor
    atom: tl.tensor
    strangeness: tl.tensor


@triton.jit
def position_of(atoms: Atoms, atom: tl.tensor) -> tl.tuple:
    return plus(read(atoms.positions + 3 * atom, 3), read(atoms.travel + 3 * atom, 3))


@triton.jit
def velocity_of(atoms: Atoms, atom: tl.tensor) -> tl.tuple:
    momentum = plus(read(atoms.momenta + 3 * atom, 3), read(atoms.gain + 3 * atom, 3))
    return scaled(tl.load(atoms.step) / tl.load(atoms.masses + atom), momentum)


@triton.jit
def pushed(slots: Slots, slot: tl.tensor, force: tl.tuple, drift: tl.tensor) -> tl.tuple:
    """Return the departure and the kick after a force, and a drift for this share of a step."""
    kick = plus(get3(slots.kicks, slot), times(get3(slots.mobilities, slot), force))
    return added(get3(slots.departures, slot), drift, kick), kick


@triton.jit
def virial_of(slots: Slots, slot: tl.tensor) -> tl.tuple:
    return get3(slots.virials, 2 * slot) + get3(slots.virials, 2 * slot + 1)


@triton.jit
def put_virial(slots: Slots, slot: tl.tensor, virial: tl.tuple, mask: tl.tensor) -> None:
    put3(slots.virials, 2 * slot, virial[:3], mask)
    put3(slots.virials, 2 * slot + 1, virial[3:], mask)


@triton.jit
def open_request(systems: Systems, atoms: Atoms, caution: tl.tensor) -> None:
    """A kernel: start from no change, with a margin of ``caution`` times the largest velocity."""
    block = own_block(systems)
    real = block.local < tl.load(block.ledger + ATOMS)
    zero = tl.full(real.shape, 0, tl.float64)
    write(atoms.travel + 3 * block.slot, (zero, zero, zero), real)
    write(atoms.gain + 3 * block.slot, (zero, zero, zero), real)
    momentum = read(atoms.momenta + 3 * block.slot, 3)
    speed = tl.sqrt(dot(momentum, momentum)) / tl.load(atoms.masses + block.slot)
    fastest = tl.load(atoms.step) * tl.max(tl.where(real, speed, 0.0))
    tl.atomic_max(block.ledger + MARGIN, caution * fastest, sem="relaxed")


@triton.jit
def rest(systems: Systems) -> None:
    """Close the gates that a verdict opens, for a system that has no step to judge."""
    ledger = systems.ledger + tl.program_id(0) * COLUMNS
    tl.store(ledger + STARTING, 0.0)
    tl.store(ledger + ACCEPTED, 0.0)
    tl.store(ledger + MEASURING, 0.0)


@triton.jit
def give_verdict(
    systems: Systems, step: Outcome, closest: tl.tensor, most_margin: tl.tensor, pairs: tl.constexpr
) -> None:
    """Accept a step that had all its pairs, as :meth:`SolvedStep.followed_by` does, or repeat it.

    :param closest: each system's shortest distances, for ``pairs`` of species.
    """
    ledger = systems.ledger + tl.program_id(0) * COLUMNS
    left, taken, margin, overflow = read(ledger + LEFT, 4)
    status, strangeness = tl.load(ledger + STATUS), tl.load(ledger + STRANGENESS)
    evaluations, residual = tl.load(ledger + EVALUATIONS), tl.load(ledger + RESIDUAL)
    k = tl.arange(0, step.virial.shape[0])
    virial = tl.load(ledger + VIRIAL + k, k < 6) + step.virial
    tl.debug_barrier()  # Every thread has read the ledger before one writes to it.

    lost, needed = step.status == NOT_FINITE, tl.minimum(step.margin, most_margin)
    accepted = (overflow == 0) & (lost | (needed <= margin))
    fails = (status == SOLVED) & (step.status != SOLVED)
    stranger = (status == SOLVED) & (fails | (step.strangeness > strangeness) | (taken == 0))
    measure = accepted & (fails | ((taken == 0) & (tl.load(ledger + WANTS_CLOSEST) != 0)))
    left = tl.where(accepted, tl.where(lost, 0.0, left - 1), left)
    tl.store(ledger + LEFT, left)
    tl.store(ledger + CONCLUDING, 0.0)
    tl.store(ledger + STARTING, (accepted & (left > 0)).to(tl.float64))
    tl.store(ledger + BEGINNING, ((left > 0) & (overflow == 0)).to(tl.float64))
    tl.store(ledger + ACCEPTED, accepted.to(tl.float64))
    tl.store(ledger + MEASURING, measure.to(tl.float64))
    tl.store(ledger + MARGIN, tl.maximum(_HEADROOM * needed, _MEMORY * margin), overflow == 0)
    tl.store(ledger + TAKEN, taken + 1, accepted)
    tl.store(ledger + STATUS, step.status.to(tl.float64), accepted & (fails | lost))
    tl.store(ledger + EVALUATIONS, evaluations + step.evaluations, accepted)
    tl.store(ledger + RESIDUAL, tl.maximum(residual, step.residual), accepted)
    tl.store(ledger + GAP, step.gap, accepted)
    tl.store(ledger + ATOM, step.atom, accepted & stranger)
    tl.store(ledger + STRANGENESS, step.strangeness, accepted & stranger)
    tl.store(ledger + VIRIAL + k, virial, k < tl.where(accepted, 6, 0))
    for first in range(0, tl.where(measure, pairs, 0), k.shape[0]):
        tl.store(closest + tl.program_id(0) * pairs + first + k, FAR, first + k < pairs)


@triton.jit
def accept(systems: Systems, atoms: Atoms, slots: Slots, misses: tl.tuple) -> None:
    """A kernel: add a step to the atoms' changes.

    :param misses: empty, or an implicit step's guess minus its solution: two fields for each slot,
        and the array of float64, (slots, 6), into which that goes in the request's order and units.
    """
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    local = tl.load(slots.atoms + block.slot)
    real, atom = block.exists & (local >= 0), block.system * systems.slots + tl.maximum(local, 0)
    departure = cast(get3(slots.departures, block.slot), tl.float64)
    kick = cast(get3(slots.kicks, block.slot), tl.float64)
    to_momentum = tl.load(atoms.masses + atom) / tl.load(atoms.step)
    travel = plus(read(atoms.travel + 3 * atom, 3), plus(velocity_of(atoms, atom), departure))
    gain = added(read(atoms.gain + 3 * atom, 3), to_momentum, kick)
    write(atoms.travel + 3 * atom, travel, real)
    write(atoms.gain + 3 * atom, gain, real)
    if len(misses) > 0:
        by_place = cast(get3(misses[0], 2 * block.slot), tl.float64)
        by_kick = cast(get3(misses[0], 2 * block.slot + 1), tl.float64)
        write(misses[1] + 6 * atom, by_place + scaled(to_momentum, by_kick), real)


@triton.jit
def survey_net_force(systems: Systems, atoms: Atoms, partials: tl.tensor) -> None:
    """A kernel: leave the sums by which the centre of mass has departed from free flight."""
    block = own_block(systems)
    real = block.local < tl.load(block.ledger + ATOMS)
    time = tl.load(block.ledger + TAKEN) * tl.load(atoms.step)
    mass = tl.load(atoms.masses + block.slot)
    moment = scaled(mass, read(atoms.travel + 3 * block.slot, 3))
    excess = added(moment, -time, read(atoms.momenta + 3 * block.slot, 3))
    leave_partials(partials, excess + read(atoms.gain + 3 * block.slot, 3) + (mass,), (), real, 8)


@triton.jit
def close_request(systems: Systems, atoms: Atoms, changes: tl.tensor, misses: tl.tuple) -> None:
    """A kernel: write the result, without what rounding has added to a free centre of mass.

    :param changes: for each system, Δq and Δp, (2, slots, 3), and with ``misses`` also their guess.
    :param misses: empty, or the array that :func:`accept` has filled.
    """
    block = own_block(systems)
    count = tl.load(block.ledger + ATOMS)
    totals = read(block.ledger + TOTALS, 7)
    travel, gain = read(atoms.travel + 3 * block.slot, 3), read(atoms.gain + 3 * block.slot, 3)
    if tl.load(block.ledger + FREEDOMS) == 3 * count:
        travel = minus(travel, scaled(1 / totals[6], totals[:3]))
        gain = minus(gain, scaled(tl.load(atoms.masses + block.slot) / totals[6], totals[3:6]))
    size, real = 3 * tl.cast(systems.slots, tl.int64), block.local < count
    own = changes + block.system * (2 + 2 * len(misses)) * size + 3 * block.local
    write(own, travel, real)
    write(own + size, gain, real)
    if len(misses) > 0:
        miss = read(misses[0] + 6 * block.slot, 6)
        write(own + 2 * size, plus(travel, miss[:3]), real)
        write(own + 3 * size, plus(gain, miss[3:]), real)
