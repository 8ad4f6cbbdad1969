"""Judging a learned step by the same step with the true potential."""

import math

import numpy as np

from ipi_symplectic.mechanics.thermal import kinetic_temperature
from ipi_symplectic.monitor.verlet import Potential, ShortSteps

#: The error above which a model with no record of its held-out error gets a warning.
UNKNOWN_MODEL_LIMIT = 0.1
#: Over the held-out error. al-emt-30fs has up to 1.1 times that in a crystal, 1.6 in a melt.
_LIMIT_OVER_HELD_OUT = 1.4
#: Below this, the short steps' own error would be a good part of what is measured.
_LOWEST_LIMIT = 0.02
#: A gross error is above this share of Δp, which no model that was trained for the system has.
_GROSS_ERROR = 0.25
#: It is also this many times the limit of a warning, which is wide for a few atoms.
_GROSS_OVER_LIMIT = 2.0
#: In K. Atoms that rest in a minimum have hardly any Δp, so that a small error is a large share.
_REST_TEMPERATURE = 10.0
#: An error is put down to an ignored force only if it points along that force, with this cosine.
_LEAST_COSINE = 0.7
#: It must also be this share of the kick. The response to a steady force is 0.7 in aluminium.
_MISSING_SHARE = 0.4


def error_limit(held_out: float, coordinates: int) -> float:
    """Return the error that deserves a warning. One step of a few atoms scatters more widely."""
    usual = max(_LIMIT_OVER_HELD_OUT * held_out, _LOWEST_LIMIT) if held_out else UNKNOWN_MODEL_LIMIT
    return usual * (1 + 2 / math.sqrt(coordinates))


def is_gross(error: float, limit: float, truth: ShortSteps) -> bool:
    """Say whether the step has too little to do with the potential for the run to go on."""
    return error > max(_GROSS_ERROR, _GROSS_OVER_LIMIT * limit) and not _at_rest(truth)


def ignored_part(
    potential: Potential, dp: np.ndarray, limit: float, truth: ShortSteps
) -> str | None:
    """Name a term or a weight of the potential that the learned Δp lacks, if there is one.

    A wall that holds one atom of a thousand hardly shows in the whole error. So each part is
    looked for on the atoms where it acts.
    """
    if _at_rest(truth):
        return None
    scale = np.asarray(truth.request.masses)[:, None] ** -0.5
    lack, typical = scale * (truth.dp - dp), np.mean((scale * truth.dp) ** 2)
    for term, kick in zip(potential.terms, scale * truth.kicks, strict=True):
        if len(potential.terms) > 1 and _explains(kick, lack, limit**2 * typical):
            return f"the force {term.name!r}"
        if term.weight != 1 and _explains((1 - 1 / term.weight) * kick, lack, limit**2 * typical):
            return f"the weight of {term.weight:g} on the force {term.name!r}"
    return None


def _explains(kick: np.ndarray, lack: np.ndarray, smallest_square: float) -> bool:
    """Say whether ``lack`` is large, and is mostly ``kick``, where that acts; both are (n, 3)."""
    weights = np.square(kick)
    if not weights.any():
        return False
    size, overlap, missing = (
        np.average(product, weights=weights) for product in (weights, kick * lack, lack * lack)
    )
    aligned = overlap > max(_LEAST_COSINE * math.sqrt(size * missing), _MISSING_SHARE * size)
    return bool(aligned and missing > smallest_square)


def _at_rest(truth: ShortSteps) -> bool:
    momenta = np.array([frame.momenta for frame in truth.frames])
    masses, coordinates = np.asarray(truth.request.masses), truth.request.coordinates
    return bool(kinetic_temperature(momenta, masses, coordinates).max() < _REST_TEMPERATURE)
