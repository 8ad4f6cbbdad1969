"""Vectors inside a kernel, and the fields in which they are stored.

A block is flat, with one element for each thread, since Triton moves the data of wider blocks
between layouts. So a vector is a tuple of three blocks. A *field* holds four numbers for each
slot, which one instruction loads.
"""

import triton
import triton.language as tl

#: A *place* is a position in units of 2⁻²⁴ Å, modulo 2³². The difference of two is exact up to
#: 128 Å, in a cell of any size.
PER_ANGSTROM = tl.constexpr(2.0**24)
INFINITY = tl.constexpr(float("inf"))


@triton.jit
def get4(field: tl.tensor, slot: tl.tensor) -> tl.tuple:
    quad = tl.load(field + 4 * slot[:, None] + tl.arange(0, 4)[None, :])
    even, odd = tl.split(tl.reshape(quad, (slot.shape[0], 2, 2)))
    x, z = tl.split(even)
    y, w = tl.split(odd)
    return x, y, z, w


@triton.jit
def get3(field: tl.tensor, slot: tl.tensor) -> tl.tuple:
    x, y, z, _ = get4(field, slot)
    return x, y, z


@triton.jit
def put4(field: tl.tensor, slot: tl.tensor, v: tl.tuple, w: tl.tensor, mask: tl.tensor) -> None:
    quad = tl.reshape(tl.join(tl.join(v[0], v[2]), tl.join(v[1], w)), (slot.shape[0], 4))
    tl.store(field + 4 * slot[:, None] + tl.arange(0, 4)[None, :], quad, mask[:, None])


@triton.jit
def put3(field: tl.tensor, slot: tl.tensor, v: tl.tuple, mask: tl.tensor) -> None:
    put4(field, slot, v, tl.full(slot.shape, 0, v[0].dtype), mask)


@triton.jit
def read(first: tl.tensor, count: tl.constexpr) -> tl.tuple:
    """Return the numbers that follow one another from a pointer, or from a block of pointers."""
    values: tl.tuple = ()
    for k in tl.static_range(count):
        values += (tl.load(first + k),)
    return values


@triton.jit
def write(first: tl.tensor, values: tl.tuple, mask: tl.tensor) -> None:
    for k in tl.static_range(len(values)):
        tl.store(first + k, values[k], mask)


@triton.jit
def zeros(like: tl.tensor, count: tl.constexpr) -> tl.tuple:
    zero = tl.full(like.shape, 0, tl.float32)
    values: tl.tuple = ()
    for _ in tl.static_range(count):
        values += (zero,)
    return values


@triton.jit
def cast(v: tl.tuple, dtype: tl.constexpr) -> tl.tuple:
    values: tl.tuple = ()
    for k in tl.static_range(len(v)):
        values += (v[k].to(dtype),)
    return values


@triton.jit
def added(a: tl.tuple, factor: tl.tensor, b: tl.tuple) -> tl.tuple:
    """Return a + factor·b, for tuples of any one length."""
    values: tl.tuple = ()
    for k in tl.static_range(len(a)):
        values += (a[k] + factor * b[k],)
    return values


@triton.jit
def scaled(factor: tl.tensor, v: tl.tuple) -> tl.tuple:
    values: tl.tuple = ()
    for k in tl.static_range(len(v)):
        values += (factor * v[k],)
    return values


@triton.jit
def dot(a: tl.tuple, b: tl.tuple) -> tl.tensor:
    found = a[0] * b[0]
    for k in tl.static_range(1, len(a)):
        found += a[k] * b[k]
    return found


@triton.jit
def plus(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@triton.jit
def minus(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@triton.jit
def times(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@triton.jit
def outer(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    """Return xx, yy, zz, xy, yz and zx of a ⊗ b, for parallel vectors."""
    return times(a, b) + times(a, (b[1], b[2], b[0]))


@triton.jit
def symmetric_outer(a: tl.tuple, b: tl.tuple) -> tl.tuple:
    """Return the same of (a ⊗ b + b ⊗ a)/2."""
    mixed = plus(times(a, (b[1], b[2], b[0])), times(b, (a[1], a[2], a[0])))
    return times(a, b) + scaled(0.5, mixed)


@triton.jit
def displaced(place: tl.tuple, move: tl.tuple) -> tl.tuple:
    """Return a place after a move in Å."""
    return plus(place, cast(scaled(PER_ANGSTROM, move), tl.int32))


@triton.jit
def not_finite(values: tl.tuple) -> tl.tensor:
    """Count those that are NaN or infinite."""
    count = tl.where(tl.abs(values[0]) < INFINITY, 0.0, 1.0)
    for k in tl.static_range(1, len(values)):
        count += tl.where(tl.abs(values[k]) < INFINITY, 0.0, 1.0)
    return count
