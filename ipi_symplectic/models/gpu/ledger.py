"""The ledger: a row of float64 numbers for each system, by which host and kernels talk.

It holds the system's cell, the request's settings, the progress, and all results but the atoms'
changes. Each kernel has a *gate*, a column that says whether the system needs it now. So the host
can launch many steps without looking, and each system goes at its own pace.

A sum over a system's atoms is made in two kernels: one leaves a row of *partials* for each block of
atoms, and the next adds those up. Its order depends on the system alone.
"""

from typing import NamedTuple

import numpy as np
import triton
import triton.language as tl

from ipi_symplectic.step import Status

_SIZES: list[int] = []


def _columns(count: int = 1) -> tl.constexpr:
    """Return the first of some new columns."""
    _SIZES.append(count)
    return tl.constexpr(sum(_SIZES) - count)


# The gates lie 16 bytes apart, since Triton compiles a kernel for each alignment of its pointers.
#: A step is starting once, and beginning again whenever its search has been too short.
STARTING = _columns(2)
BEGINNING = _columns(2)
EVALUATING = _columns(2)
UPDATING = _columns(2)
PRECONDITIONING = _columns(2)
CONCLUDING = _columns(2)
ACCEPTED = _columns(2)
MEASURING = _columns(2)
#: The number of atoms is the gate of the kernels that every system needs.
ATOMS = _columns()

#: What :class:`Grid` says of the cell.
CELL, INVERSE = _columns(9), _columns(9)
BINS, BINS_PER_VECTOR, BINS_PER_ANGSTROM = _columns(3), _columns(3), _columns(3)
IMAGES, SPAN = _columns(3), _columns()

#: The number of free coordinates.
FREEDOMS = _columns()
#: The low bits of an entry of a row, which hold the neighbour's slot.
BITS = _columns()
WANTS_CLOSEST = _columns()

#: Steps that remain, and steps that have been accepted.
LEFT, TAKEN = _columns(), _columns()
#: How far beyond the cut-off the next search reaches, in Å.
MARGIN = _columns()
#: The length that the rows need, if one has overflowed; otherwise 0.
OVERFLOW = _columns()
#: The fields of :class:`SolvedStep`. The virial is in eV, summed over the steps.
STATUS, EVALUATIONS, RESIDUAL, GAP = _columns(), _columns(), _columns(), _columns()
ATOM, STRANGENESS, VIRIAL = _columns(), _columns(), _columns(6)
#: Sums over the atoms, on their way from one kernel to the next.
TOTALS = _columns(8)

#: The solver's settings. A count of iterations is the most, or with a tolerance of 0 the only one.
SAFEGUARDED, TOLERANCE, ITERATIONS = _columns(), _columns(), _columns()
MIXING, HISTORY = _columns(), _columns()

COLUMNS = tl.constexpr(-(-sum(_SIZES) // 16) * 16)

SOLVED = tl.constexpr(int(Status.SOLVED))
NOT_CONVERGED = tl.constexpr(int(Status.NOT_CONVERGED))
NOT_FINITE = tl.constexpr(int(Status.NOT_FINITE))
UNTRUSTED = tl.constexpr(int(Status.UNTRUSTED))

#: The atoms of a program that works atom by atom.
BLOCK = tl.constexpr(128)
#: A program adds up this many partials at a time.
_PARTIALS_AT_ONCE = tl.constexpr(2048)


def view(ledger: np.ndarray, first: tl.constexpr, count: int) -> np.ndarray:
    """Return some columns of the host's copy."""
    return ledger[..., first.value : first.value + count]


class Systems(NamedTuple):
    """A batch of systems as a kernel sees it.

    :param gate: the first system's number in the ledger that says whether to work.
    :param slots: of each system, which are at least as many as its atoms.
    """

    ledger: tl.tensor
    gate: tl.tensor
    slots: int


class Block(NamedTuple):
    """The slots of a program that works atom by atom.

    :param ledger: the row of their system.
    :param slot: counted through the batch. Those beyond the system repeat its last.
    :param local: counted in the system.
    :param exists: whether the system has that slot.
    """

    system: tl.tensor
    ledger: tl.tensor
    slot: tl.tensor
    local: tl.tensor
    exists: tl.tensor


@triton.jit
def own_block(systems: Systems) -> Block:
    blocks = tl.cdiv(systems.slots, BLOCK)
    system = tl.program_id(0) // blocks
    local = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    slot = system * systems.slots + tl.minimum(local, systems.slots - 1)
    return Block(system, systems.ledger + system * COLUMNS, slot, local, local < systems.slots)


@triton.jit
def is_closed(systems: Systems, system: tl.tensor) -> tl.tensor:
    return tl.load(systems.gate + system * COLUMNS) == 0


@triton.jit
def leave_partials(
    partials: tl.tensor, sums: tl.tuple, maxima: tl.tuple, mask: tl.tensor, width: tl.constexpr
) -> None:
    """Leave a block's sums of some numbers, and after them its maxima of some positive ones."""
    row = partials + tl.program_id(0) * width
    for k in tl.static_range(len(sums)):
        tl.store(row + k, tl.sum(tl.where(mask, sums[k], 0.0)))
    for k in tl.static_range(len(maxima)):
        tl.store(row + len(sums) + k, tl.max(tl.where(mask, maxima[k], 0.0)))


@triton.jit
def add_partials(systems: Systems, partials: tl.tensor, width: tl.constexpr) -> tl.tuple:
    """Return the sum and the maximum of each column, for a program that has a system to itself."""
    rows: tl.constexpr = _PARTIALS_AT_ONCE // width
    blocks = tl.cdiv(systems.slots, BLOCK)
    own = partials + tl.program_id(0) * blocks * width + tl.arange(0, width)[None, :]
    sums = tl.full((rows, width), 0, tl.float64)
    maxima = tl.full((rows, width), 0, tl.float64)
    for first in range(0, blocks, rows):
        block = first + tl.arange(0, rows)[:, None]
        values = tl.load(own + block * width, block < blocks, 0.0)
        sums, maxima = sums + values, tl.maximum(maxima, values)
    return tl.sum(sums, 0), tl.max(maxima, 0)


@triton.jit
def element(values: tl.tensor, k: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(tl.arange(0, values.shape[0]) == k, values, 0.0))


@triton.jit
def add_to_totals(systems: Systems, partials: tl.tensor) -> None:
    """A kernel: add up partials of eight columns into each ledger's ``TOTALS``."""
    if is_closed(systems, tl.program_id(0)):
        return
    sums, _ = add_partials(systems, partials, 8)
    tl.store(systems.ledger + tl.program_id(0) * COLUMNS + TOTALS + tl.arange(0, 8), sums)
