"""Whether a state lies outside the range that a model was trained on.

Each function returns its findings in words, by kind.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic import blas
from ipi_symplectic.mechanics.thermal import kinetic_temperature
from ipi_symplectic.step import Ring, StepRequest

#: The range is checked in one step of this many.
RANGE_STRIDE = 11
#: The share by which a temperature may leave the range.
TEMPERATURE_MARGIN = 0.05
#: Few atoms fluctuate widely without being in another state, so add these standard deviations.
TEMPERATURE_DEVIATIONS = 5.0
#: The share by which a volume may leave the range.
VOLUME_MARGIN = 0.02
#: Of the closest approach in training, which is that of a sample and so is passed now and then.
DISTANCE_SHARE = 0.93
#: Closer than this share of it, two atoms are falling through each other, and the step fails.
COLLAPSE_SHARE = 0.75
#: A single bead may come this factor nearer than either share says. In 32 beads of water, a bond is
#: at 0.8 of the shortest in training about once in a hundred steps.
_OF_BEAD = 0.6
#: In Å: wider than the space between the layers of any crystal, such as caesium's 4.3.
VACUUM = 5.0
#: The kind of finding for a ring polymer that a model was not proven for.
BEADS = "beads"
_ADVICE = "watch the conserved quantity, or train on such states"


@functools.cache
def pair_name(first: int, second: int) -> str:
    """Return the name of a pair of atomic numbers, as in ``H-O``."""
    return "-".join(sorted(chemical_symbols[number] for number in (first, second)))


def temperature_outside(
    model: str, request: StepRequest, trained: tuple[float, float]
) -> dict[str, str]:
    """Compare the temperature with the lowest and the highest of training, in K."""
    momenta, moving = np.asarray(request.momenta), request.coordinates
    if not moving:
        return {}
    if request.free is not None:
        momenta = np.where(request.free, momenta, 0.0)
    temperature = kinetic_temperature(momenta, np.asarray(request.masses), moving)
    temperature /= request.beads
    low, high = trained
    slack = 1 + TEMPERATURE_MARGIN + TEMPERATURE_DEVIATIONS * math.sqrt(2 / moving)
    if low / slack**2 <= temperature <= high * slack:
        return {}
    return {
        "temperature": f"the temperature is {temperature:.4g} K, but the model {model} was "
        f"trained from {low:.0f} to {high:.0f} K; {_ADVICE}"
    }


def beads_outside(model: str, ring: Ring, limit: Ring | None) -> dict[str, str]:
    """Compare a ring polymer with the most beads and the lowest temperature of a proof."""
    proven = "only for classical atoms"
    if limit is not None:
        is_warm = ring.temperature >= (1 - TEMPERATURE_MARGIN) * limit.temperature
        if is_warm and ring.beads <= limit.beads:
            return {}
        proven = f"for {limit.beads} beads from {limit.temperature:.0f} K"
    return {
        BEADS: f"the run has {ring.beads} beads at {ring.temperature:.0f} K, but the model {model} "
        f"was proven {proven}, so these states are new to it; learn them with --beads {ring.beads}"
    }


def volume_outside(
    model: str, request: StepRequest, trained: tuple[float, float] | None
) -> dict[str, str]:
    """Compare the volume per atom with the smallest and the largest of training, in Å³."""
    volume = abs(np.linalg.det(request.cell)) * request.beads / len(request.numbers)
    if not volume or trained is None:
        return {}
    low, high = trained
    if (1 - VOLUME_MARGIN) * low <= volume <= (1 + VOLUME_MARGIN) * high or _has_vacuum(request):
        return {}
    return {
        "volume": f"the volume is {volume:.4g} Å³ per atom, but the model {model} was trained "
        f"from {low:.4g} to {high:.4g} Å³; {_ADVICE}"
    }


def pairs_outside(
    model: str,
    numbers: Sequence[int],
    closest: np.ndarray,
    trained: Mapping[str, float],
    cutoff: float,
    beads: int = 1,
) -> dict[str, str]:
    """Compare the shortest distances, (S, S) in Å by pair of ``numbers``, with those of training.

    :param trained: by :func:`pair_name`, for the pairs that came within ``cutoff``.
    """
    found = {}
    pairs = itertools.combinations_with_replacement(enumerate(numbers), 2)
    for (row, first), (column, second) in pairs:
        name, distance = pair_name(first, second), closest[row, column]
        shortest = _leeway(beads) * trained[name] if name in trained else cutoff
        if distance < DISTANCE_SHARE * shortest:
            lack = "never met such a pair in training"
            if name in trained:
                lack = f"saw none closer than {trained[name]:.2f} Å"
            found[f"{name} distance"] = (
                f"one {name} pair is {distance:.2f} Å apart, but the model {model} {lack}; "
                f"{_ADVICE}"
            )
    return found


def has_collapsed(
    numbers: Sequence[int], closest: np.ndarray, trained: Mapping[str, float], beads: int = 1
) -> bool:
    """Say whether some pair is far closer than any of training; see :func:`pairs_outside`."""
    known = [
        [trained.get(pair_name(first, second), 0.0) for second in numbers] for first in numbers
    ]
    return bool((closest < COLLAPSE_SHARE * _leeway(beads) * np.array(known)).any())


def _leeway(beads: int) -> float:
    return _OF_BEAD if beads > 1 else 1.0


def _has_vacuum(request: StepRequest) -> bool:
    """Say whether an empty layer crosses the cell, whose volume then says nothing of the matter."""
    inverse = np.linalg.inv(request.cell)
    with blas.one_thread():
        fractions = request.positions @ inverse
    layers = np.sort(fractions % 1, axis=0)
    widest = np.diff(layers, axis=0, append=layers[:1] + 1).max(axis=0)
    return bool((widest / np.linalg.norm(inverse, axis=0)).max() > VACUUM)
