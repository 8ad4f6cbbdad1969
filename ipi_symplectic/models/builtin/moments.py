"""Moments: sums over an atom's neighbours of pair functions times radial functions."""

from typing import Any, NamedTuple

import torch
from torch import Tensor


class Group(NamedTuple):
    """Moments that rotate alike and have one parity in the velocities.

    :param components: that a rotation mixes: 1 for scalars, 3 for vectors, and so on.
    :param kinds: of pair functions in the group.
    :param channels: the invariants that are made of them.
    """

    components: int
    kinds: int
    channels: int


def tensor_harmonics(direction: Tensor) -> tuple[Tensor, Tensor]:
    """Return the l = 2 (6, ...) and l = 3 (7, ...) harmonics of unit vectors (3, ...).

    The dot product of two such sets is the Legendre polynomial of the angle between the vectors.
    """
    x, y, z = direction.unbind(0)
    xx, yy, zz, xy = x * x, y * y, z * z, x * y
    second = [1.5**0.5 * (square - 1 / 3) for square in (xx, yy, zz)]
    second += [3**0.5 * product for product in (xy, y * z, z * x)]
    third = [15**0.5 * xy * z, x * (2.5 * xx - 1.5), y * (2.5 * yy - 1.5), z * (2.5 * zz - 1.5)]
    third += [3.75**0.5 * term for term in (x * (yy - zz), y * (zz - xx), z * (xx - yy))]
    return torch.stack(second), torch.stack(third)


class Pooling(torch.autograd.Function):
    """Sums products of pair functions (r, c, K) and radial ones (r, B, K) over K, to (r, B, c).

    torch's own gradient of this product has K on the middle axis for one factor. That is several
    times slower to compute, and to read afterwards.
    """

    @staticmethod
    def forward(ctx: Any, functions: Tensor, basis: Tensor) -> Tensor:
        ctx.save_for_backward(functions, basis)
        return basis @ functions.mT

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        functions, basis = ctx.saved_tensors
        return gradient.mT @ basis, gradient @ functions
