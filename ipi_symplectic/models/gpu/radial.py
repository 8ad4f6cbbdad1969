"""The radial functions, as in ``builtin/radial.py``. Slopes are derivatives by r²."""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language.extra import libdevice

from ipi_symplectic.models.builtin.radial import SHARPNESS, RadialBasis

_EXPONENT = tl.constexpr(-SHARPNESS / math.log(2))
#: The slope of a Gaussian is this times its value, its offset, the scale and 1/r².
_SLOPE = tl.constexpr(-2 * SHARPNESS / math.log(2))
_INTERPRETED = tl.constexpr(bool(triton.knobs.runtime.interpret))


def table(basis: RadialBasis, weights: Sequence[Tensor], kept: list[int]) -> Tensor:
    """Return a row for each pair of the ``kept`` species: its spacing, and then some weights.

    The spacing is the scale and the shift that turn log₂ r² into a place among the Gaussians.

    :param weights: each (S, S, B).
    """
    inner = basis.log_inner.double()[..., None]
    density = basis.centres[-1] / (basis.cutoff.double().log() - inner)
    rows = torch.cat([0.5 * math.log(2) * density, -inner * density, *weights], -1)
    return rows[kept][:, kept].float().contiguous()


@triton.jit
def envelope(squared: tl.tensor, per_square: tl.tensor) -> tl.tuple:
    """Return the cut-off function and its slope; ``per_square`` is the cut-off to the power −2."""
    share = squared * per_square
    inside = tl.maximum(1 - share * share, 0.0)
    return inside * inside * inside, -6 * per_square * share * inside * inside


@triton.jit
def gaussians(
    squared: tl.tensor, scale: tl.tensor, shift: tl.tensor, count: tl.constexpr
) -> tl.tuple:
    """Return some Gaussians, the same times their offsets, and what turns those into slopes."""
    # The card's own logarithm is as exact here, and far shorter, but the interpreter lacks it.
    logarithm = tl.log2(squared) if _INTERPRETED else libdevice.fast_log2f(squared)
    place, inverse = scale * logarithm + shift, tl.rsqrt(squared)
    values: tl.tuple = ()
    tilted: tl.tuple = ()
    for k in tl.static_range(count):
        value = tl.exp2(_EXPONENT * (place - k) * (place - k))
        values += (value,)
        tilted += (value * (place - k),)
    return values, tilted, _SLOPE * scale * inverse * inverse
