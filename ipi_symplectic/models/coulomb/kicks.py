"""The step of a model with charges: a Coulomb kick, the networks' step, and the mirrored kick.

A kick follows V(q + τ·p/m) for half a step, so it acts where the atoms would be after a free flight
of τ. It keeps that place, and so is explicit and symplectic. The two kicks are at the Gauss points
of the step. Plain half kicks at its ends, with τ = 0, would make a long optical wave of CaF₂ 5 %
too fast and its variance 21 % too large.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ipi_symplectic.mechanics.ring import GAUSS_POINT, composed
from ipi_symplectic.models.coulomb.forces import Coulomb, smooth_coulomb
from ipi_symplectic.models.interface import ONE_CORE, Charges, Model, Place, SolvedStep
from ipi_symplectic.step import Status, StepRequest, all_finite, next_step
from ipi_symplectic.units import FS

#: τ as a share of the step.
LEAD = GAUSS_POINT
#: In Å. No atom of a sound step is this far from the origin.
FURTHEST = 1e12


class Kick(NamedTuple):
    """What a kick adds to a step.

    :param change: (Δq, Δp), (2, n, 3) in Å and √(eV·u).
    :param impulse: as in :class:`StepResult`. It and ``action`` need a request for the impulse.
    :param action: ∫(K − V)dt over the flight, the kick and the flight back, in eV·fs.
    """

    change: np.ndarray
    impulse: np.ndarray
    action: float


def kick(charges: Charges, state: StepRequest, first: bool, place: Place = ONE_CORE) -> Kick:
    """Return the kick before the networks' step of ``state.timestep``, or else the one after it."""
    if state.ring:
        return _of_ring(charges, state, first, place)
    masses, free = np.asarray(state.masses, float)[:, None], state.free
    lead = (LEAD if first else -LEAD) * state.timestep * FS
    duration = 0.5 * charges.strength * state.timestep
    velocities = (state.momenta if free is None else np.where(free, state.momenta, 0)) / masses
    energy, forces, virial = _coulomb(charges, state, state.positions + lead * velocities, place)
    dp = duration * FS * forces
    change = np.stack([-lead / masses * dp, dp])
    if not state.impulse:
        return Kick(change, virial, 0.0)
    power = np.einsum("nx,ny->xy", forces, velocities + 0.5 * dp / masses)
    impulse = 0.5 * (virial + virial.T) - lead * (power + power.T)
    return Kick(change, duration * impulse, -duration * (energy + lead * np.trace(power)))


def _of_ring(charges: Charges, state: StepRequest, first: bool, place: Place) -> Kick:
    """The flights there and back are the ring polymer's. No fit needs its action."""
    drifts = (LEAD, -LEAD) if first else (-LEAD, LEAD)

    def forces(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return _coulomb(charges, state, points, place)[1:]

    return Kick(*composed(state, drifts, [0.5 * charges.strength], forces), math.nan)


def _coulomb(charges: Charges, state: StepRequest, points: np.ndarray, place: Place) -> Coulomb:
    """Return the forces on the free coordinates, with the atoms at some points."""
    if not np.abs(points).max() < FURTHEST:
        return Coulomb(0.0, np.full(points.shape, np.nan), np.zeros((3, 3)))
    shares, cell = (state.masses / np.sum(state.masses))[:, None], np.asarray(state.cell, float)
    if state.free is None:  # The mesh moves with the centre of mass, so it takes up no momentum.
        points = points - np.einsum("nm,nx->x", shares, points)
    own = charges.of(state.numbers[: len(points) // state.beads])
    energy, forces, virial = smooth_coulomb(own, points, cell, charges.width, state.impulse, place)
    if state.free is None:
        forces -= shares * np.einsum("nx->x", forces)
    else:
        forces = np.where(state.free, forces, 0)
    return Coulomb(energy, forces, virial)


class ChargedModel(Model):
    """A model whose ``info`` has charges, given the model of its networks alone."""

    def __init__(self, networks: Model, charges: Charges) -> None:
        self.networks, self.info, self._charges = networks, networks.info, charges
        self.backend, self.device = networks.backend, networks.device

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        return self._whole(requests, closest) or self._around_networks(requests, closest)

    def advance_repeatedly(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep]:
        return self._whole(requests, closest) or super().advance_repeatedly(requests, closest)

    def _whole(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep] | None:
        steps = self.networks.advance_with_charges(requests, closest)
        self.backend, self.device = self.networks.backend, self.networks.device
        return steps

    def _around_networks(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        place = self.networks.place_of(requests)
        kicks = [kick(self._charges, request, True, place) for request in requests]
        states = [
            next_step(request, *first.change) if all_finite(first.change) else request
            for request, first in zip(requests, kicks, strict=True)
        ]
        steps = self.networks.advance(states, closest)
        self.backend, self.device = self.networks.backend, self.networks.device
        return [self._finished(*each, place) for each in zip(kicks, states, steps, strict=True)]

    def use_threads(self, threads: int) -> None:
        self.networks.use_threads(threads)

    def useful_threads(self, atoms: int) -> int:
        return self.networks.useful_threads(atoms)

    def _finished(
        self, first: Kick, state: StepRequest, step: SolvedStep, place: Place
    ) -> SolvedStep:
        if step.status is Status.NOT_FINITE:
            return step
        last = kick(self._charges, next_step(state, *step.change), False, place)
        added = first.change + last.change
        return replace(
            step,
            change=step.change + added,
            guess=step.guess + added,
            status=step.status if all_finite(added) else Status.NOT_FINITE,
            impulse=None if step.impulse is None else step.impulse + first.impulse + last.impulse,
            gap=step.measured_gap(state),
            gaps=step.measured_gaps(state),
        )


def with_charges(networks: Model) -> Model:
    """Return the whole model, which is that of the networks unless their ``info`` has charges."""
    charges = networks.info.charges
    return networks if charges is None else ChargedModel(networks, charges)
