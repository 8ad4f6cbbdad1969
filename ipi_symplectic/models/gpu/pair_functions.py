"""The pair functions of each environment, with their derivatives beside them.

Each environment has two kernel functions. The first takes the pair's direction, the differences of
the environment's fields (pair force, velocity, jerk) and the neighbour's message, and returns the
functions in the order of its class in ``builtin``. The second also takes the derivative by each
function, and returns those by the direction, by the fields that it uses, and by the message.
"""

import triton
import triton.language as tl

from ipi_symplectic.models.gpu.vectors import added, dot, plus, scaled

_SQUARES, _PRODUCTS = tl.constexpr(1.5**0.5), tl.constexpr(3**0.5)
_TRIPLE, _MIXED = tl.constexpr(15**0.5), tl.constexpr(3.75**0.5)


@triton.jit
def _second_harmonics(d: tl.tuple) -> tl.tuple:
    x, y, z = d
    squares = scaled(_SQUARES, (x * x - 1 / 3, y * y - 1 / 3, z * z - 1 / 3))
    return squares + scaled(_PRODUCTS, (x * y, y * z, z * x))


@triton.jit
def _second_harmonics_back(d: tl.tuple, by: tl.tuple) -> tl.tuple:
    x, y, z = d
    return (
        2 * _SQUARES * x * by[0] + _PRODUCTS * (y * by[3] + z * by[5]),
        2 * _SQUARES * y * by[1] + _PRODUCTS * (x * by[3] + z * by[4]),
        2 * _SQUARES * z * by[2] + _PRODUCTS * (y * by[4] + x * by[5]),
    )


@triton.jit
def _third_harmonics(d: tl.tuple) -> tl.tuple:
    x, y, z = d
    xx, yy, zz = x * x, y * y, z * z
    axial = x * (2.5 * xx - 1.5), y * (2.5 * yy - 1.5), z * (2.5 * zz - 1.5)
    mixed = scaled(_MIXED, (x * (yy - zz), y * (zz - xx), z * (xx - yy)))
    return (_TRIPLE * x * y * z,) + axial + mixed


@triton.jit
def _third_harmonics_back(d: tl.tuple, by: tl.tuple) -> tl.tuple:
    x, y, z = d
    xx, yy, zz = x * x, y * y, z * z
    axial = (7.5 * xx - 1.5) * by[1], (7.5 * yy - 1.5) * by[2], (7.5 * zz - 1.5) * by[3]
    mixed = (
        (yy - zz) * by[4] + 2 * x * (z * by[6] - y * by[5]),
        (zz - xx) * by[5] + 2 * y * (x * by[4] - z * by[6]),
        (xx - yy) * by[6] + 2 * z * (y * by[5] - x * by[4]),
    )
    return added(added(axial, _MIXED, mixed), _TRIPLE * by[0], (y * z, x * z, x * y))


@triton.jit
def static(d: tl.tuple, fields: tl.tuple, message: tl.tuple) -> tl.tuple:
    """``StaticEnvironment``: 4 scalars, 3 vectors and the harmonics."""
    force = fields[0]
    pull = dot(d, force)
    scalars = tl.full(pull.shape, 1, tl.float32), pull, pull * pull, dot(force, force)
    return scalars + d + force + scaled(pull, d) + _second_harmonics(d) + _third_harmonics(d)


@triton.jit
def static_back(d: tl.tuple, fields: tl.tuple, message: tl.tuple, by: tl.tuple) -> tl.tuple:
    force = fields[0]
    pull = dot(d, force)
    by_pull = by[1] + 2 * pull * by[2] + dot(by[10:13], d)
    by_d = plus(_second_harmonics_back(d, by[13:19]), _third_harmonics_back(d, by[19:26]))
    by_d = added(added(plus(by_d, by[4:7]), pull, by[10:13]), by_pull, force)
    return by_d, (added(added(by[7:10], 2 * by[3], force), by_pull, d),), ()


@triton.jit
def moving(d: tl.tuple, fields: tl.tuple, message: tl.tuple) -> tl.tuple:
    """``Environment``: the static functions, and among them those of the velocity."""
    still, velocity = static(d, fields, message), fields[1]
    closing = dot(d, velocity)
    rate = closing * closing
    scalars = still[:1] + (rate, dot(velocity, velocity)) + still[1:4]
    even = d + scaled(rate, d) + scaled(closing, velocity) + still[7:13]
    return scalars + even + velocity + scaled(closing, d) + (closing,) + still[13:]


@triton.jit
def moving_back(d: tl.tuple, fields: tl.tuple, message: tl.tuple, by: tl.tuple) -> tl.tuple:
    by_d, by_force, _ = static_back(d, fields, message, by[:1] + by[3:9] + by[15:21] + by[28:])
    velocity = fields[1]
    closing = dot(d, velocity)
    by_closing = 2 * closing * (by[1] + dot(by[9:12], d)) + dot(by[12:15], velocity)
    by_closing += dot(by[24:27], d) + by[27]
    by_d = added(added(by_d, closing * closing, by[9:12]), closing, by[24:27])
    by_velocity = added(added(by[21:24], 2 * by[2], velocity), closing, by[12:15])
    return added(by_d, by_closing, velocity), by_force + (added(by_velocity, by_closing, d),), ()


@triton.jit
def _projections(d: tl.tuple, message: tl.tuple) -> tl.tuple:
    """Return a message's two vectors along the pair, and its two tensors aligned with it.

    A message holds 3 scalars, 2 vectors and 2 tensors, each with its components together.
    """
    harmonics = _second_harmonics(d)
    along = dot(message[3:6], d), dot(message[6:9], d)
    return along + (dot(message[9:15], harmonics), dot(message[15:21], harmonics))


@triton.jit
def informed(d: tl.tuple, fields: tl.tuple, message: tl.tuple) -> tl.tuple:
    """``MessageEnvironment``: 7 more scalars and 2 more vectors, from the message."""
    own, seen = moving(d, fields, message), _projections(d, message)
    directed = scaled(message[0] + seen[2], d) + scaled(seen[1], d)
    return own[:6] + message[:3] + seen + directed + own[6:]


@triton.jit
def informed_back(d: tl.tuple, fields: tl.tuple, message: tl.tuple, by: tl.tuple) -> tl.tuple:
    by_d, by_fields, _ = moving_back(d, fields, message, by[:6] + by[19:])
    seen, harmonics = _projections(d, message), _second_harmonics(d)
    by_first = dot(by[13:16], d)
    by_seen = by[9], by[10] + dot(by[16:19], d), by[11] + by_first, by[12]
    by_d = added(added(by_d, message[0] + seen[2], by[13:16]), seen[1], by[16:19])
    by_d = added(added(by_d, by_seen[0], message[3:6]), by_seen[1], message[6:9])
    by_harmonics = added(scaled(by_seen[2], message[9:15]), by_seen[3], message[15:21])
    by_message = (by[6] + by_first, by[7], by[8]) + scaled(by_seen[0], d) + scaled(by_seen[1], d)
    by_message += scaled(by_seen[2], harmonics) + scaled(by_seen[3], harmonics)
    return plus(by_d, _second_harmonics_back(d, by_harmonics)), by_fields, by_message


@triton.jit
def bonds(d: tl.tuple, fields: tl.tuple, message: tl.tuple) -> tl.tuple:
    """The functions of the positions alone, from which an atom makes its message."""
    return (tl.full(d[0].shape, 1, tl.float32),) + d + _second_harmonics(d)


@triton.jit
def bonds_back(d: tl.tuple, fields: tl.tuple, message: tl.tuple, by: tl.tuple) -> tl.tuple:
    return plus(by[1:4], _second_harmonics_back(d, by[4:])), (), ()
