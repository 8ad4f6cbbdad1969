"""The solvers of ``ipi_symplectic.solver`` on the device, with the same rules and constants.

An iterate is half a step's departure and half its kick: six float64 numbers in Å for each slot. An
iteration is five kernels. The second has a program for each system and makes every decision, and
the others apply those atom by atom.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from ipi_symplectic.models.gpu.ledger import (
    BEGINNING,
    COLUMNS,
    CONCLUDING,
    EVALUATING,
    FREEDOMS,
    HISTORY,
    ITERATIONS,
    MIXING,
    PRECONDITIONING,
    SAFEGUARDED,
    TOLERANCE,
    UPDATING,
    Block,
    Systems,
    add_partials,
    element,
    is_closed,
    leave_partials,
    own_block,
)
from ipi_symplectic.models.gpu.predictor import (
    Midpoint,
    Newton,
    newton_update,
    put_midpoint,
    start_newton,
)
from ipi_symplectic.models.gpu.state import Slots
from ipi_symplectic.models.gpu.vectors import (
    INFINITY,
    added,
    cast,
    dot,
    get3,
    get4,
    plus,
    read,
    scaled,
    times,
    write,
)
from ipi_symplectic.solver import anderson, equation, preconditioned
from ipi_symplectic.step import REFERENCE_ENERGY

_ENERGY, _MOST_SHARES = tl.constexpr(REFERENCE_ENERGY), tl.constexpr(equation.MOST_SHARES)
_DAMPING = tl.constexpr(anderson.DAMPING)
_PATIENCE, _TRUST = tl.constexpr(preconditioned.PATIENCE), tl.constexpr(preconditioned.TRUST)
_OVERSHOOT, _RUNAWAY = tl.constexpr(preconditioned.OVERSHOOT), tl.constexpr(preconditioned.RUNAWAY)
_LEAST_SHARE, _LOST = tl.constexpr(preconditioned.LEAST_SHARE), tl.constexpr(preconditioned.LOST)

#: The vectors. An iterate's residual follows it, and the secants come last, in such pairs.
_ITERATE, RESIDUAL, _LAST, _BEST = (tl.constexpr(k) for k in (0, 1, 2, 4))
GUESS, RESTART, ANSWER, _MOVE, SECANTS = (tl.constexpr(k) for k in range(6, 11))


class Progress(NamedTuple):
    """The numbers of one system's solve. Its flags are 0 or 1.

    :param reported: the residual that the step would report now.
    :param smallest: the lowest of what the tolerance limits.
    :param secants: made since the mixing began afresh.
    :param lowest: the safeguard's lowest norm; it and the next five are as in :class:`Safeguard`.
    :param limit: of a move from the best iterate, and ``largest`` is the largest that is proposed.
    :param improved: whether this iterate is the best, and ``kept`` whether to go on from it.
    :param answers: whether this iteration gives the answer, and ``met`` whether with its proposal.
    """

    evaluations: tl.tensor
    reported: tl.tensor
    smallest: tl.tensor
    secants: tl.tensor
    lowest: tl.tensor
    stalled: tl.tensor
    share: tl.tensor
    lost: tl.tensor
    restarting: tl.tensor
    limit: tl.tensor
    improved: tl.tensor
    kept: tl.tensor
    answers: tl.tensor
    met: tl.tensor
    largest: tl.tensor


PROGRESS = tl.constexpr(len(Progress._fields))


class Solver(NamedTuple):
    """The solver's arrays for a batch.

    :param vectors: (vectors, 6, ``slots`` of the batch).
    :param progress: (systems, ``PROGRESS``).
    :param gram: the products of each system's secants, (systems, size, size).
    :param weights: of its secants in the best combination, (systems, size).
    :param partials: of four times that size.
    """

    vectors: tl.tensor
    slots: int
    progress: tl.tensor
    gram: tl.tensor
    weights: tl.tensor
    partials: tl.tensor


@triton.jit
def progress_of(solver: Solver, system: tl.tensor) -> Progress:
    return Progress(*read(solver.progress + system * PROGRESS, PROGRESS))


@triton.jit
def get(solver: Solver, vector: tl.tensor, block: Block) -> tl.tuple:
    values: tl.tuple = ()
    for k in tl.static_range(6):
        values += (
            tl.load(
                solver.vectors + (6 * vector + k) * tl.cast(solver.slots, tl.int64) + block.slot
            ),
        )
    return values


@triton.jit
def put(solver: Solver, vector: tl.tensor, block: Block, values: tl.tuple) -> None:
    for k in tl.static_range(6):
        own = solver.vectors + (6 * vector + k) * tl.cast(solver.slots, tl.int64) + block.slot
        tl.store(own, values[k], block.exists)


@triton.jit
def _weighted(slots: Slots, block: Block, vector: tl.tuple) -> tl.tuple:
    """Return a vector in the units of the tolerance, as :class:`Scaling` does."""
    inertia = get4(slots.mobilities, block.slot)[3]
    freedoms = tl.maximum(tl.load(block.ledger + FREEDOMS), 1.0).to(tl.float32)
    weight = tl.where(block.exists, tl.sqrt(inertia / (2 * _ENERGY * freedoms)), 0.0).to(tl.float64)
    return scaled(2 * weight, vector[:3]) + scaled(weight, vector[3:])


@triton.jit
def _largest(vector: tl.tuple) -> tl.tensor:
    largest = tl.abs(vector[0])
    for k in tl.static_range(1, 6):
        largest = tl.maximum(largest, tl.abs(vector[k]))
    return largest


@triton.jit
def start_iterates(
    systems: Systems,
    slots: Slots,
    solver: Solver,
    newton: Newton,
    midpoint: Midpoint,
    size: tl.constexpr,
) -> None:
    """A kernel: add the update for the corrector's residual to the predictor's step."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    predicted = get3(slots.departures, block.slot) + get3(slots.kicks, block.slot)
    restart = scaled(0.5, cast(predicted, tl.float64))
    update = newton_update(newton, block.slot, get(solver, RESIDUAL, block))
    guess, apart = added(restart, 1.0, update), _weighted(slots, block, update)
    put(solver, RESTART, block, restart)
    put(solver, GUESS, block, guess)
    put(solver, _ITERATE, block, guess)
    put(solver, ANSWER, block, guess)
    put_midpoint(midpoint, slots, block.slot, guess, block.exists)
    leave_partials(solver.partials, (dot(apart, apart),), (), block.exists, 4 * size)


@triton.jit
def start_solve(systems: Systems, solver: Solver, size: tl.constexpr) -> None:
    """A kernel, with a program for each system: go on from the guess."""
    if is_closed(systems, tl.program_id(0)):
        return
    ledger = systems.ledger + tl.program_id(0) * COLUMNS
    lost = _LOST * tl.sqrt(element(add_partials(systems, solver.partials, 4 * size)[0], 0))
    solves = tl.load(ledger + ITERATIONS) > 0
    tl.debug_barrier()  # Every thread has passed the gate before one closes it.
    start = 0.0, 0.0, INFINITY, 0.0, INFINITY, 0.0, 1.0, lost, 0.0
    write(solver.progress + tl.program_id(0) * PROGRESS, start, None)
    tl.store(ledger + BEGINNING, 0.0)
    tl.store(ledger + EVALUATING, solves.to(tl.float64))
    tl.store(ledger + CONCLUDING, 1 - solves.to(tl.float64))


@triton.jit
def _ring(ledger: tl.tensor, secants: tl.tensor) -> tl.tuple:
    """Return how many of this number of secants are kept, and the place of the newest."""
    history, made = tl.load(ledger + HISTORY).to(tl.int32), secants.to(tl.int32)
    return tl.minimum(made, history), (made - 1) % tl.maximum(history, 1)


@triton.jit
def survey_residual(
    systems: Systems, slots: Slots, solver: Solver, forces: tl.tensor, size: tl.constexpr
) -> None:
    """A kernel: store the residual and the newest secant, and leave their products.

    :param forces: two fields for each slot, ∂U/∂u and −∂U/∂q̄.
    """
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    iterate, mobility = get(solver, _ITERATE, block), get3(slots.mobilities, block.slot)
    departure = cast(times(mobility, get3(forces, 2 * block.slot)), tl.float64)
    kick = cast(times(mobility, get3(forces, 2 * block.slot + 1)), tl.float64)
    residual = added(scaled(0.5, plus(iterate[3:], departure) + kick), -1.0, iterate)
    put(solver, RESIDUAL, block, residual)
    weighted = _weighted(slots, block, residual)
    square, maxima = dot(weighted, weighted), (dot(weighted, weighted), _largest(weighted))
    leave_partials(solver.partials, (square,), maxima, block.exists, 4 * size)

    progress = progress_of(solver, block.system)
    count, newest = _ring(block.ledger, progress.secants + tl.minimum(progress.evaluations, 1.0))
    if count > 0:
        secant = added(residual, -1.0, get(solver, _LAST + 1, block))
        put(solver, SECANTS + 2 * newest, block, added(iterate, -1.0, get(solver, _LAST, block)))
        put(solver, SECANTS + 2 * newest + 1, block, secant)
        tl.debug_barrier()
        for k in range(count):
            earlier = _weighted(slots, block, get(solver, SECANTS + 2 * k + 1, block))
            with_secant = dot(earlier, _weighted(slots, block, secant))
            leave_partials(solver.partials + size + k, (with_secant,), (), block.exists, 4 * size)
            with_residual = dot(earlier, weighted)
            leave_partials(
                solver.partials + 2 * size + k, (with_residual,), (), block.exists, 4 * size
            )


@triton.jit
def _reviewed(before: Progress, norm: tl.tensor, largest: tl.tensor) -> tl.tuple:
    """Return the numbers from ``lowest`` to ``kept``, as :meth:`Safeguard.review` does."""
    improved, growth = norm < before.lowest, norm / before.lowest
    lowest = tl.where(improved, norm, before.lowest)
    stalled = tl.where(improved, 0.0, before.stalled + 1)
    kept = (stalled < _PATIENCE) & (growth < _RUNAWAY)
    damped = tl.maximum(0.5 * before.share, _LEAST_SHARE)
    share = tl.where(kept & (growth < _OVERSHOOT), before.share, damped)
    restarting = ~kept & (lowest > before.lost)
    improved |= before.evaluations == 0
    return (
        tl.where(restarting, INFINITY, lowest),
        tl.where(kept, stalled, 0.0),
        tl.where(restarting, 1.0, share),
        tl.where(restarting, INFINITY, before.lost),
        restarting.to(tl.float64),
        tl.where(improved, _TRUST * largest, before.limit),
        improved.to(tl.float64),
        kept.to(tl.float64),
    )


@triton.jit
def _mix_secants(
    solver: Solver, products: tl.tensor, count: tl.tensor, newest: tl.tensor, size: tl.constexpr
) -> None:
    """Store the weights of the secants that leave the least residual, as :class:`AndersonMixer`."""
    k = tl.arange(0, size)
    row, column, parts = k[:, None], k[None, :], tl.reshape(products, (4, size))
    with_newest = tl.sum(tl.where(tl.arange(0, 4)[:, None] == 1, parts, 0.0), 0)
    with_residual = tl.sum(tl.where(tl.arange(0, 4)[:, None] == 2, parts, 0.0), 0)
    stored = solver.gram + (tl.program_id(0) * size + row) * size + column
    gram = tl.where(row == newest, with_newest[None, :], tl.load(stored))
    gram = tl.where(column == newest, with_newest[:, None], gram)
    tl.store(stored, gram, (row == newest) | (column == newest))
    lengths = tl.sqrt(tl.sum(tl.where(row == column, gram, 0.0), 1))
    inverse = tl.where((k < count) & (lengths > 0), 1 / lengths, 0.0)
    gram = tl.where(
        (row < count) & (column < count), gram * inverse[:, None] * inverse[None, :], 0.0
    )
    gram += tl.where(row == column, _DAMPING, 0.0)
    weights = tl.where(k < count, with_residual * inverse, 0.0)
    for pivot in range(count):  # Gauss-Jordan; the matrix is positive definite.
        factors = tl.sum(tl.where(column == pivot, gram, 0.0), 1)
        share = 1 / element(factors, pivot)
        pivot_row = share * tl.sum(tl.where(row == pivot, gram, 0.0), 0)[None, :]
        pivot_weight = share * element(weights, pivot)
        gram = tl.where(row == pivot, pivot_row, gram - factors[:, None] * pivot_row)
        weights = tl.where(k == pivot, pivot_weight, weights - factors * pivot_weight)
    tl.store(solver.weights + tl.program_id(0) * size + k, weights * inverse)


@triton.jit
def decide(systems: Systems, solver: Solver, size: tl.constexpr) -> None:
    """A kernel, with a program for each system: review an evaluation, and say whether to stop."""
    ledger = systems.ledger + tl.program_id(0) * COLUMNS
    if is_closed(systems, tl.program_id(0)):
        tl.store(ledger + UPDATING, 0.0)
        tl.store(ledger + PRECONDITIONING, 0.0)
        return
    sums, maxima = add_partials(systems, solver.partials, 4 * size)
    before, guarded = progress_of(solver, tl.program_id(0)), tl.load(ledger + SAFEGUARDED) != 0
    tolerance, iterations = read(ledger + TOLERANCE, 2)
    norm = tl.sqrt(element(sums, 0))
    worst = tl.sqrt(element(maxima, 1) * tl.load(ledger + FREEDOMS) / (3 * _MOST_SHARES))
    residual = tl.where(worst > norm, worst, norm)
    review = _reviewed(before, norm, element(maxima, 2))
    afresh = (before.evaluations == 0) | (guarded & ((review[7] == 0) | (before.restarting != 0)))
    secants = tl.where(afresh, 0.0, before.secants + 1)
    count, newest = _ring(ledger, secants)
    if count > 0:
        _mix_secants(solver, sums, count, newest, size)

    counted, lower = tolerance == 0, residual < before.smallest
    smallest, met = tl.where(lower, residual, before.smallest), residual <= tolerance
    goes_on = (counted | ~met) & (tl.where(guarded, smallest, residual) < INFINITY)
    goes_on &= before.evaluations + 1 < iterations
    stopping = before.evaluations + 1, tl.where(counted, residual, smallest), smallest, secants
    flags = (counted | lower).to(tl.float64), (counted | met).to(tl.float64), 0.0
    tl.debug_barrier()  # Every thread has read the progress before one writes to it.
    write(solver.progress + tl.program_id(0) * PROGRESS, stopping + review + flags, None)
    tl.store(ledger + UPDATING, 1.0)
    tl.store(ledger + PRECONDITIONING, guarded.to(tl.float64))
    tl.store(ledger + EVALUATING, goes_on.to(tl.float64))
    tl.store(ledger + CONCLUDING, 1 - goes_on.to(tl.float64))


@triton.jit
def mix(systems: Systems, solver: Solver, newton: Newton, size: tl.constexpr) -> None:
    """A kernel: leave the best combination of the iterates, and its residual."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    progress = progress_of(solver, block.system)
    iterate, residual = get(solver, _ITERATE, block), get(solver, RESIDUAL, block)
    if tl.load(block.ledger + SAFEGUARDED) != 0:
        if progress.improved != 0:
            put(solver, _BEST, block, iterate)
            put(solver, _BEST + 1, block, residual)
        elif progress.kept == 0:
            iterate, residual = get(solver, _BEST, block), get(solver, _BEST + 1, block)
    put(solver, _LAST, block, iterate)
    put(solver, _LAST + 1, block, residual)
    for k in range(_ring(block.ledger, progress.secants)[0]):
        weight = -tl.load(solver.weights + block.system * size + k)
        iterate = added(iterate, weight, get(solver, SECANTS + 2 * k, block))
        residual = added(residual, weight, get(solver, SECANTS + 2 * k + 1, block))
    put(solver, _MOVE, block, iterate)
    put(solver, RESIDUAL, block, residual)
    start_newton(newton, block.slot, residual, block.exists)


@triton.jit
def update(systems: Systems, slots: Slots, solver: Solver, newton: Newton) -> None:
    """A kernel: add the update. A safeguarded solve keeps that as a move from its best iterate."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    start, residual = get(solver, _MOVE, block), get(solver, RESIDUAL, block)
    mixing = tl.load(block.ledger + MIXING)
    if tl.load(block.ledger + SAFEGUARDED) != 0:
        share = mixing * progress_of(solver, block.system).share
        move = added(start, share, newton_update(newton, block.slot, residual))
        move = added(move, -1.0, get(solver, _BEST, block))
        largest = tl.max(tl.where(block.exists, _largest(_weighted(slots, block, move)), 0.0))
        tl.atomic_max(solver.progress + (block.system + 1) * PROGRESS - 1, largest, sem="relaxed")
    else:
        move = added(start, mixing, residual)
    put(solver, _MOVE, block, move)


@triton.jit
def propose(systems: Systems, slots: Slots, solver: Solver, midpoint: Midpoint) -> None:
    """A kernel: go to the next iterate, as :meth:`Safeguard.propose` does, and keep the answer."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    progress, proposal = progress_of(solver, block.system), get(solver, _MOVE, block)
    if tl.load(block.ledger + SAFEGUARDED) != 0:
        share = tl.where(progress.largest > progress.limit, progress.limit / progress.largest, 1.0)
        proposal = added(get(solver, _BEST, block), share, proposal)
        if progress.restarting != 0:
            proposal = get(solver, RESTART, block)
    if progress.answers != 0:
        answer = proposal
        if progress.met == 0:
            answer = get(solver, _ITERATE, block)
        put(solver, ANSWER, block, answer)
    put(solver, _ITERATE, block, proposal)
    put_midpoint(midpoint, slots, block.slot, proposal, block.exists)
