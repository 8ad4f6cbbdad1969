"""The flights of ring polymers, as in ``mechanics/ring.py``.

A ring polymer is one system, whose atoms are those of one bead after the other. Its flights are in
float64, since a rounded matrix would gain the same share of the springs' energy in every step.
"""

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ipi_symplectic.models.gpu.batch import Batch
from ipi_symplectic.models.gpu.launches import Launch
from ipi_symplectic.models.gpu.ledger import ATOMS, BEGINNING, Block, Systems, is_closed, own_block
from ipi_symplectic.models.gpu.state import (
    Atoms,
    Slots,
    position_of,
    put_virial,
    velocity_of,
    virial_of,
)
from ipi_symplectic.models.gpu.vectors import (
    added,
    cast,
    displaced,
    get3,
    get4,
    minus,
    outer,
    plus,
    put3,
    put4,
    read,
    scaled,
    symmetric_outer,
    times,
    write,
)
from ipi_symplectic.models.splitting import ALL_DRIFTS, ring_flights
from ipi_symplectic.step import Ring

_FIRST_DRIFT = tl.constexpr(ALL_DRIFTS[0])


class Polymer(NamedTuple):
    """The beads of each thread's atom, as places in the arrays of :class:`Atoms`.

    :param own: the thread's own bead, which has the number ``bead``.
    :param first: the first bead. The others follow ``stride`` apart.
    """

    own: tl.tensor
    bead: tl.tensor
    first: tl.tensor
    stride: tl.tensor


@triton.jit
def polymer_of(systems: Systems, block: Block, local: tl.tensor, beads: tl.tensor) -> Polymer:
    """Find them for an atom that is counted in its system; one that is not there gets the first."""
    count = tl.load(block.ledger + ATOMS).to(tl.int32)
    stride, known = count // beads, tl.where((local >= 0) & (local < count), local, 0)
    base = block.system * systems.slots
    return Polymer(base + known, known // stride, base + known % stride, stride)


@triton.jit
def freedom_of(atoms: Atoms, atom: tl.tensor) -> tl.tuple:
    return cast(read(atoms.free + 3 * atom, 3), tl.float64)


@triton.jit
def aimed(atoms: Atoms, polymer: Polymer, flight: tl.tensor, beads: tl.tensor) -> tl.tuple:
    """Return where a flight, (2, 2, beads, beads), takes a bead from the end of the last step."""
    own = position_of(atoms, polymer.own)
    move, row = scaled(0.0, own), flight + polymer.bead * beads
    for bead in range(beads):
        other = polymer.first + bead * polymer.stride
        move = added(move, tl.load(row + bead), minus(position_of(atoms, other), own))
        move = added(move, tl.load(row + beads * beads + bead), velocity_of(atoms, other))
    return plus(own, times(freedom_of(atoms, polymer.own), move))


@triton.jit
def find_homes(
    systems: Systems, atoms: Atoms, flight: tl.tensor, homes: tl.tensor, beads: tl.tensor
) -> None:
    """A kernel: store the middle of each bead's free flight."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    polymer = polymer_of(systems, block, block.local, beads)
    real = block.local < tl.load(block.ledger + ATOMS)
    write(homes + 3 * polymer.own, aimed(atoms, polymer, flight, beads), real)


@triton.jit
def collect(
    systems: Systems, atoms: Atoms, slots: Slots, states: tl.tensor, first: tl.constexpr
) -> None:
    """A kernel: add the slots' kicks to the beads' (q, u), (slots, 6); or begin those."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    local = tl.load(slots.atoms + block.slot)
    real, atom = block.exists & (local >= 0), block.system * systems.slots + tl.maximum(local, 0)
    if first:
        write(states + 6 * atom, position_of(atoms, atom) + velocity_of(atoms, atom), real)
    else:
        kick = cast(get3(slots.kicks, block.slot), tl.float64)
        write(states + 6 * atom + 3, plus(read(states + 6 * atom + 3, 3), kick), real)


class Flight(NamedTuple):
    """One flight: its matrices, its share of the step, and the beads' states before and after."""

    matrices: tl.tensor
    share: float
    before: tl.tensor
    after: tl.tensor


@triton.jit
def fly(
    systems: Systems,
    atoms: Atoms,
    slots: Slots,
    flight: Flight,
    homes: tl.tensor,
    places: tl.tensor,
    beads: tl.tensor,
    last: tl.constexpr,
) -> None:
    """A kernel: take a flight, and add the virial of the centroid and of the kick before it.

    Between flights a slot has no velocity, and its departure is from its home. The last one leaves
    the slots as a classical step does.
    """
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    slot, local = block.slot, tl.load(slots.atoms + block.slot)
    polymer, real = polymer_of(systems, block, local, beads), block.exists & (local >= 0)
    own, size = read(flight.before + 6 * polymer.own, 3), beads * beads
    move, row = scaled(0.0, own), flight.matrices + polymer.bead * beads
    velocity, inward, centroid = move, move, move
    for bead in range(beads):
        other = read(flight.before + 6 * (polymer.first + bead * polymer.stride), 6)
        apart, own_row = minus(other[:3], own), row + bead
        move = added(added(move, tl.load(own_row), apart), tl.load(own_row + size), other[3:])
        velocity = added(velocity, tl.load(own_row + 2 * size), apart)
        velocity = added(velocity, tl.load(own_row + 3 * size), other[3:])
        inward, centroid = plus(inward, apart), plus(centroid, other[3:])
    free = freedom_of(atoms, polymer.own)
    position, velocity = plus(own, times(free, move)), times(free, velocity)
    write(flight.after + 6 * polymer.own, position + velocity, real)

    kick, inertia = get4(slots.kicks, slot), get4(slots.mobilities, slot)[3]
    inward = cast(scaled(1.0 / beads, inward), tl.float32)
    centroid = cast(scaled(1.0 / beads, centroid), tl.float32)
    virial = added(virial_of(slots, slot), flight.share * inertia, outer(centroid, centroid))
    virial = added(virial, inertia, symmetric_outer(inward, kick[:3]))
    if last:
        start = velocity_of(atoms, polymer.own)
        departure = cast(minus(minus(position, position_of(atoms, polymer.own)), start), tl.float32)
        change, rounded = cast(minus(velocity, start), tl.float32), cast(start, tl.float32)
        put3(slots.velocities, slot, rounded, real)
        # The survey will add a classical atom's first drift.
        virial = added(virial, -_FIRST_DRIFT * inertia, outer(rounded, rounded))
    else:
        departure = cast(minus(position, read(homes + 3 * polymer.own, 3)), tl.float32)
        change = scaled(0.0, kick[:3])
        put3(places, slot, displaced(get3(slots.homes, slot), departure), real)
    put4(slots.departures, slot, departure, get4(slots.departures, slot)[3], real)
    put4(slots.kicks, slot, change, kick[3], real)
    put_virial(slots, slot, virial, real)


class Flights:
    """The arrays and the launches that a batch of ring polymers needs beside the kicks.

    :ivar at_home: the atoms as the search is to see them: at rest, in the middle of their flight.
    """

    def __init__(self, batch: Batch, timestep: float) -> None:
        self._batch, self._timestep, beads = batch, timestep, batch.room.beads
        shape = (len(ALL_DRIFTS) + 1, 2, 2, beads, beads)
        self._matrices = torch.zeros(shape, dtype=torch.float64, device=batch.device)
        self._states = [batch.field(6, torch.float64) for _ in range(2)]
        self._homes, zeros = (batch.field(3, torch.float64) for _ in range(2))
        self._ring: Ring | None = None
        self.at_home = batch.atoms._replace(
            positions=self._homes, momenta=zeros, travel=zeros, gain=zeros
        )

    def use(self, ring: Ring) -> None:
        """Bring the matrices of a ring polymer to the device, unless they are there."""
        if ring != self._ring:
            self._matrices.copy_(torch.from_numpy(np.array(ring_flights(ring, self._timestep))))
            self._ring = ring

    def homing(self) -> Launch:
        """Return the launch that comes before the search."""
        batch, systems = self._batch, self._batch.systems(BEGINNING)
        arguments = batch.atoms, self._matrices[-1], self._homes, batch.room.beads
        return batch.on_atoms(find_homes, systems, *arguments)

    def flying(self, kicks: int, places: Tensor) -> list[Launch]:
        """Return the launches of the flight after so many kicks, which ends at ``places``."""
        batch, (before, after) = self._batch, self._states[:: -1 if kicks % 2 else 1]
        common = batch.systems(BEGINNING), batch.atoms, batch.slots
        flight = Flight(self._matrices[kicks], ALL_DRIFTS[kicks], before, after)
        last = kicks == len(ALL_DRIFTS) - 1
        return [
            batch.on_atoms(collect, *common, before, kicks == 0),
            batch.on_atoms(fly, *common, flight, self._homes, places, batch.room.beads, last),
        ]
