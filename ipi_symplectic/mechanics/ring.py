"""Ring polymers: their free flight, steps that are composed of flights and kicks, and PILE.

The fast modes of a ring polymer turn several times in a long step, and would resonate with its
kicks. So each mode k follows its own equations of motion at a *pace* of 1/√(1 + (ωₖh)²), in
flights and in kicks alike. That is a change of its mass within the step. It keeps the energy, the
volume of phase space and so the ensemble, and leaves the centroid's equations as they are.

Arrays hold one bead after the other, (beads·n, 3), and velocities are u = h·p/m in Å.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ipi_symplectic import blas
from ipi_symplectic.mechanics.thermal import thermal_spread
from ipi_symplectic.step import Ring, StepRequest
from ipi_symplectic.units import FS, HBAR, KB

#: No free mode turns by this many radians in a step. With 2, as in Cayley's map, four modes can add
#: up to a whole turn and resonate with the kicks: water then heated seven times as fast.
FASTEST_TURN = 1.0
#: A thermostat must act before a mode has turned by this much, which is well short of half a turn.
THERMALISED_TURN = 2.5
#: Where the first of the two Gauss points lies in a step.
GAUSS_POINT = (3 - math.sqrt(3)) / 6

#: Maps positions in Å to the forces in eV/Å and the sum of the beads' virials, (3, 3) in eV.
Forces = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Composed(NamedTuple):
    """Δq and Δp, (2, beads·n, 3), and the impulse as in :class:`StepResult`."""

    change: np.ndarray
    impulse: np.ndarray


def frequencies(ring: Ring) -> np.ndarray:
    """Return ωₖ in 1/fs, in the order of a Fourier transform over the beads."""
    spring = ring.beads * KB * ring.temperature / HBAR
    return 2 * spring * np.sin(np.pi * np.arange(ring.beads) / ring.beads)


def paces(ring: Ring, timestep: float) -> np.ndarray:
    """Return that of each mode, for a step in fs."""
    return 1 / np.hypot(1, frequencies(ring) * timestep / FASTEST_TURN)


def over_beads(factors: np.ndarray) -> np.ndarray:
    """Turn a factor for each mode, (..., beads), into matrices that act on the beads."""
    order = np.arange(factors.shape[-1])
    return np.fft.ifft(factors).real[..., order[:, None] - order]


@functools.lru_cache(maxsize=32)
def flights(ring: Ring, timestep: float, shares: tuple[float, ...]) -> np.ndarray:
    """Return the matrices, (flights, 2, 2, beads, beads), that act on an atom's (q, u) in turn.

    From the end of the first to the start of the last, u is divided by the pace, so that a kick
    between two of them adds plain forces to it.

    :param shares: of the step in fs that the flights take.
    """
    phases, pace = frequencies(ring) * timestep, paces(ring, timestep)
    times = np.multiply.outer(shares, pace)
    cosines, reaches = np.cos(phases * times), times * np.sinc(phases * times / np.pi)
    blocks = np.array([[cosines, reaches], [-(phases**2) * reaches, cosines]]).transpose(2, 0, 1, 3)
    blocks[1:, :, 1] *= pace
    blocks[:-1, 1] /= pace
    return np.ascontiguousarray(over_beads(blocks))


def composed(
    request: StepRequest, drifts: tuple[float, ...], kicks: Sequence[float], forces: Forces
) -> Composed:
    """Take flights with a kick between each two, for these shares of the request's time step."""
    assert request.ring is not None
    beads, step = request.ring.beads, request.timestep * FS
    shape, masses = (beads, -1, 3), np.asarray(request.masses, float)
    inertia = masses.reshape(beads, -1, 1) / step**2
    free = True if request.free is None else np.reshape(request.free, shape)
    # The springs see only differences, and small numbers keep more digits.
    origin = np.reshape(request.positions, shape)[0]
    velocities = np.where(free, np.reshape(request.momenta, shape) / (inertia * step), 0)
    state = start = np.stack([np.reshape(request.positions, shape) - origin, velocities])
    virial = np.zeros((3, 3))
    with blas.one_thread():
        for k, flight in enumerate(flights(request.ring, request.timestep, drifts)):
            centroid = state[1].mean(axis=0)
            virial += drifts[k] * beads * (inertia[0] * centroid).T @ centroid
            state = np.where(free, np.tensordot(flight, state, ((1, 3), (0, 1))), start)
            if k < len(kicks):
                force, own = forces((origin + state[0]).reshape(-1, 3))
                force = np.where(free, force.reshape(shape), 0)
                state[1] += kicks[k] * force / inertia
                offsets = (state[0] - state[0].mean(axis=0)).reshape(-1, 3)
                virial += kicks[k] * (own - offsets.T @ force.reshape(-1, 3))
    dq, du = state - start
    change = np.stack([dq, du * inertia * step]).reshape(2, -1, 3)
    return Composed(change, 0.5 * request.timestep * (virial + virial.T))


def free_flight(request: StepRequest, share: float) -> np.ndarray:
    """Return Δq, (beads·n, 3) in Å, over this share of the request's time step."""
    return composed(request, (share,), (), _no_forces).change[0]


def _no_forces(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros_like(positions), np.zeros((3, 3))


def short_steps(request: StepRequest, count: int, forces: Forces) -> Composed:
    """Span a request with this many short steps, each with a kick at its two Gauss points.

    For as many kicks, velocity Verlet would make the variance of a bond 1 % too large.
    """
    outer, inner = GAUSS_POINT / count, (1 - 2 * GAUSS_POINT) / count
    drifts = (outer, *count * (inner, 2 * outer))[:-1] + (outer,)
    return composed(request, drifts, 2 * count * [0.5 / count], forces)


def bead_by_bead(beads: int, forces: Forces) -> Forces:
    """Return the forces on a ring polymer, given those on one bead."""

    def of_ring(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        each, virials = zip(*map(forces, np.split(positions, beads)), strict=True)
        return np.concatenate(each), np.sum(virials, axis=0)

    return of_ring


def as_ring(state: StepRequest, ring: Ring, rng: np.random.Generator) -> StepRequest:
    """Return a ring polymer with all its beads at one place, and thermal momenta."""
    masses = np.tile(state.masses, ring.beads)
    momenta = rng.normal(size=(len(masses), 3)) * thermal_spread(masses, ring.bead_temperature)
    return StepRequest(
        numbers=np.tile(state.numbers, ring.beads),
        masses=masses,
        cell=state.cell,
        positions=np.tile(state.positions, (ring.beads, 1)),
        momenta=momenta - masses[:, None] * momenta.sum(axis=0) / masses.sum(),
        timestep=state.timestep,
        repeat=state.repeat,
        ring=ring,
    )


def one_bead(state: StepRequest, bead: int) -> StepRequest:
    """Return a bead as a classical state, with its momenta scaled to the ring's temperature."""
    count = len(state.numbers) // state.beads
    own = slice(bead * count, (bead + 1) * count)
    return StepRequest(
        numbers=state.numbers[own],
        masses=state.masses[own],
        cell=state.cell,
        positions=state.positions[own],
        momenta=state.momenta[own] / math.sqrt(state.beads),
        timestep=state.timestep,
        settings=state.settings,
        free=None if state.free is None else state.free[own],
        repeat=state.repeat,
    )


def pile_step(state: StepRequest, thermal: np.ndarray, damping: float) -> np.ndarray:
    """Return the momenta after a Langevin step that damps each internal mode critically.

    :param thermal: momenta that were freshly drawn at the beads' temperature.
    :param damping: the centroid's friction times the time step.
    """
    assert state.ring is not None
    dampings = 2 * frequencies(state.ring) * state.timestep
    kept = np.exp(-np.append(damping, dampings[1:]))
    old, new = over_beads(np.stack([kept, np.sqrt(1 - kept**2)]))
    momenta, noise = (np.reshape(each, (state.beads, -1)) for each in (state.momenta, thermal))
    with blas.one_thread():
        return (old @ momenta + new @ noise).reshape(-1, 3)


def spring_energy(state: StepRequest) -> float:
    """Return that of all beads in eV."""
    assert state.ring is not None
    stretches = state.positions - np.roll(state.positions, len(state.masses) // state.beads, axis=0)
    stiffness = (KB * state.ring.bead_temperature / (HBAR * FS)) ** 2
    return 0.5 * stiffness * float(np.einsum("nx,nx,n->", stretches, stretches, state.masses))


def quantum_kinetic_energies(state: StepRequest, forces: np.ndarray) -> np.ndarray:
    """Return each atom's, (n,) in eV, by the centroid virial estimator."""
    assert state.ring is not None
    positions, forces = (np.reshape(x, (state.beads, -1, 3)) for x in (state.positions, forces))
    virials = np.einsum("bnx,bnx->n", positions - positions.mean(axis=0), forces)
    return 1.5 * KB * state.ring.temperature - virials / (2 * state.beads)
