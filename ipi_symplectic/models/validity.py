"""Whether a request is sound, and whether a model was made for it."""

import functools
import math

import numpy as np
from ase.data import chemical_symbols

from ipi_symplectic.errors import InputError, ModelError
from ipi_symplectic.models.interface import ModelInfo
from ipi_symplectic.step import StepRequest, all_finite, require_repeat

#: Tables of atomic weights differ by less than this; isotopes by more.
MASS_TOLERANCE = 1e-3
#: Relative. It allows for a time step that was converted to other units and rounded.
TIMESTEP_TOLERANCE = 1e-4
_METROPOLIS_NEEDS = "metropolis needs a reversible, volume-preserving step"


def require_well_formed(request: StepRequest) -> None:
    """Refuse arrays of the wrong shape, and a state that is not physical."""
    require_repeat(request.repeat)
    count = len(request.numbers)
    shapes = {"masses": (count,), "cell": (3, 3), "positions": (count, 3), "momenta": (count, 3)}
    for name, shape in shapes.items():
        array = np.asarray(getattr(request, name))
        if array.shape != shape:
            raise InputError(f"the {name} must have the shape {shape}, got {array.shape}")
        if not all_finite(array):
            raise InputError(f"there is NaN or infinity in the {name}; start from a sound state")
    if request.free is not None and np.shape(request.free) != (count, 3):
        raise InputError(f"free must have the shape {(count, 3)}, got {np.shape(request.free)}")
    if count % request.beads:
        raise InputError(f"{count} atoms cannot be {request.beads} beads of the same atoms")
    cell = np.asarray(request.cell, float)
    if _thinnest(cell.tobytes()) < 0.1:
        raise InputError(f"the cell is flat or under 0.1 Å wide: {cell.tolist()}; check its units")


@functools.lru_cache(maxsize=64)
def _thinnest(cell: bytes) -> float:
    rows = np.frombuffer(cell).reshape(3, 3)
    lattice = rows[rows.any(axis=1)]
    return float(np.linalg.svd(lattice, compute_uv=False)[-1]) if len(lattice) else math.inf


def require_fit(info: ModelInfo) -> None:
    """Refuse a model that is known to give wrong results."""
    if info.objections:
        raise ModelError(
            f"the model {info.name} is NOT fit to run: {'; '.join(info.objections)}. Make a better "
            "one, or run it anyway with --allow-unfit (allow_unfit in Python and in <symplectic>)"
        )


def require_suitable(info: ModelInfo, request: StepRequest) -> None:
    """Refuse a time step, element, mass or option that the model was not made for."""
    numbers, masses = np.asarray(request.numbers), np.asarray(request.masses)
    if not len(masses) or masses.min() <= 0:
        raise InputError("there must be at least one atom, and every mass must be positive")
    _require_timestep(info, request.timestep, request.repeat)
    for number in sorted(set(numbers.tolist())):
        symbol = chemical_symbols[number] if 0 <= number < len(chemical_symbols) else f"Z={number}"
        if number not in info.numbers:
            known = ", ".join(chemical_symbols[z] for z in info.numbers)
            raise ModelError(
                f"the model {info.name} does not know the element {symbol}, only {known}; check "
                "the labels, or train a model for this system"
            )
        if number in info.masses:
            own, expected = masses[numbers == number], info.masses[number]
            worst = own[np.abs(own - expected).argmax()]
            if abs(worst - expected) > MASS_TOLERANCE * expected:
                raise ModelError(
                    f"the model {info.name} was trained with a mass of {expected:g} u for "
                    f"{symbol}, got {worst:g} u; a step depends on the masses, so use that one or "
                    "train a model for this isotope"
                )
    _require_abilities(info, request)
    if request.ring:
        _require_ring(info, request)


def _require_ring(info: ModelInfo, request: StepRequest) -> None:
    if not info.explicit:
        raise ModelError(
            f"path integrals need an explicit model, and {info.name} is implicit; make one with "
            f"`i-pi-symplectic learn --beads {request.beads}`"
        )
    for name in ("numbers", "masses"):
        if np.ptp(np.reshape(getattr(request, name), (request.beads, -1)), axis=0).any():
            raise InputError(f"every bead must have the same {name}, in the same order")


def _require_timestep(info: ModelInfo, timestep: float, repeat: int) -> None:
    needed = repeat * info.timestep
    if math.isclose(timestep, needed, rel_tol=TIMESTEP_TOLERANCE):
        return
    multiple = round(timestep / info.timestep) if 0 < timestep < math.inf else 1
    remedy = "train a model for this one"
    if math.isclose(timestep, multiple * info.timestep, rel_tol=TIMESTEP_TOLERANCE):
        remedy = f"set repeat to {multiple}, the number of the model's steps in this one"
    repeated = f", which with repeat = {repeat} makes {needed:g} fs" if repeat > 1 else ""
    raise ModelError(
        f"the model {info.name} takes a time step of {info.timestep:g} fs{repeated}, got "
        f"{timestep:g} fs; set the time step to {needed:g} fs, or {remedy}"
    )


def _require_abilities(info: ModelInfo, request: StepRequest) -> None:
    if request.impulse and not info.has_impulse:
        raise ModelError(
            f"virial = action needs a model that was trained on the integrated virial, and "
            f"{info.name} was not; use virial = potential, or train on data from generate"
        )
    if request.reversible and info.irreversible:
        raise ModelError(f"{_METROPOLIS_NEEDS}, but {info.irreversible}")
    if not info.explicit:
        _require_solver_abilities(info, request)


def _require_solver_abilities(info: ModelInfo, request: StepRequest) -> None:
    direct_only = request.settings.iterations == 0
    if direct_only and not info.has_direct:
        raise ModelError(
            f"iterations = 0 runs the direct model alone, but {info.name} has none; give one with "
            "--direct, or drop iterations"
        )
    if not direct_only and not info.has_action:
        raise ModelError(
            f"{info.name} is a direct model with no S³ network; give one with --model, or set "
            "iterations to 0"
        )
    if request.impulse and direct_only:
        raise ModelError("virial = action needs an S³ evaluation; drop iterations = 0")
    if request.reversible and request.settings.iterations is not None:
        raise ModelError(f"{_METROPOLIS_NEEDS}, but a fixed number of iterations does not solve it")
