"""The Coulomb kicks of ``coulomb/kicks.py`` inside the graphs, for cells with no open direction.

Triton spreads the charges and gathers the forces, and torch takes the transforms between. Classical
atoms are ring polymers of one bead here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl

from ipi_symplectic.mechanics.ring import flights
from ipi_symplectic.models.coulomb import in_torch
from ipi_symplectic.models.coulomb.kicks import FURTHEST, LEAD
from ipi_symplectic.models.coulomb.mesh import ORDER, Mesh
from ipi_symplectic.models.gpu.batch import ELEMENTS, Batch
from ipi_symplectic.models.gpu.launches import Work
from ipi_symplectic.models.gpu.ledger import (
    ACCEPTED,
    ATOMS,
    COLUMNS,
    FREEDOMS,
    STARTING,
    TOTALS,
    VIRIAL,
    Block,
    Systems,
    add_partials,
    add_to_totals,
    is_closed,
    leave_partials,
    own_block,
)
from ipi_symplectic.models.gpu.ring import aimed, freedom_of, polymer_of
from ipi_symplectic.models.gpu.state import Atoms, velocity_of
from ipi_symplectic.models.gpu.vectors import (
    added,
    dot,
    minus,
    plus,
    read,
    scaled,
    symmetric_outer,
    times,
    write,
)
from ipi_symplectic.models.interface import ModelInfo
from ipi_symplectic.step import Ring

_ORDER, _FURTHEST = tl.constexpr(ORDER), tl.constexpr(FURTHEST)
_PER_CHARGE = tl.constexpr(1 / in_torch.QUANTUM)


class Meshes(NamedTuple):
    """A mesh for each bead of each system, and the atoms on them.

    :param to_mesh: each system's, as :class:`Mesh` has it.
    :param charges: by atomic number.
    :param points: at which the atoms are kicked, (slots, 3), and so are the ``forces``.
    """

    to_mesh: tl.tensor
    charges: tl.tensor
    points: tl.tensor
    forces: tl.tensor
    planes: int
    rows: int
    columns: int
    beads: int


@triton.jit
def aim(
    systems: Systems, atoms: Atoms, meshes: Meshes, flight: tl.tensor, partials: tl.tensor
) -> None:
    """A kernel: store the points, and leave the sums for their centre of mass."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    polymer = polymer_of(systems, block, block.local, meshes.beads)
    real, mass = block.local < tl.load(block.ledger + ATOMS), tl.load(atoms.masses + polymer.own)
    point = aimed(atoms, polymer, flight, meshes.beads)
    write(meshes.points + 3 * polymer.own, point, real)
    leave_partials(partials, scaled(mass, point) + (mass,), (), real, 8)


@triton.jit
def _share_of_totals(block: Block) -> tl.tuple:
    """Return the first three totals over the mass, unless fixed atoms hold the system."""
    totals = read(block.ledger + TOTALS, 4)
    is_free = tl.load(block.ledger + FREEDOMS) == 3 * tl.load(block.ledger + ATOMS)
    return scaled(tl.where(is_free, 1 / totals[3], 0.0), totals[:3])


@triton.jit
def _stencil(place: tl.tensor, size: tl.tensor) -> tl.tuple:
    """Return the points that a place reaches along one axis, their weights and their slopes."""
    below = tl.floor(place)
    first, t = (below - size * tl.floor(below / size)).to(tl.int32), place - below
    weights: tl.tuple = (0 * t + 1,)
    slopes: tl.tuple = ()
    for order in tl.static_range(2, _ORDER + 1):  # The recursion of Cox and de Boor.
        lower = (0 * t,) + weights + (0 * t,)
        weights, slopes = (), ()
        for k in tl.static_range(order):
            distance = t + (order - 1 - k)
            weights += ((distance * lower[k] + (order - distance) * lower[k + 1]) / (order - 1),)
            slopes += (lower[k] - lower[k + 1],)
    points: tl.tuple = ()
    for k in tl.static_range(_ORDER):
        points += ((first + k) % size,)
    return points, weights, slopes


@triton.jit
def _on_mesh(systems: Systems, block: Block, atoms: Atoms, meshes: Meshes) -> tl.tuple:
    """Return each atom's three stencils, the start of its mesh, and its charge; 0 if it is lost."""
    polymer = polymer_of(systems, block, block.local, meshes.beads)
    point = minus(read(meshes.points + 3 * polymer.own, 3), _share_of_totals(block))
    sound = (block.local < tl.load(block.ledger + ATOMS)) & (tl.sqrt(dot(point, point)) < _FURTHEST)
    to_mesh = read(meshes.to_mesh + 9 * block.system, 9)
    a = _stencil(tl.where(sound, dot(to_mesh[:3], point), 0.0), meshes.planes)
    b = _stencil(tl.where(sound, dot(to_mesh[3:6], point), 0.0), meshes.rows)
    c = _stencil(tl.where(sound, dot(to_mesh[6:], point), 0.0), meshes.columns)
    mesh = (block.system * meshes.beads + polymer.bead).to(tl.int64)
    charge = tl.load(meshes.charges + tl.load(atoms.numbers + polymer.own), sound, 0.0)
    return a, b, c, mesh * meshes.planes * meshes.rows * meshes.columns, charge


@triton.jit
def spread(systems: Systems, atoms: Atoms, meshes: Meshes, quanta: tl.tensor) -> None:
    """A kernel: add the charges to the meshes as integers, whose order does not matter."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    a, b, c, start, charge = _on_mesh(systems, block, atoms, meshes)
    for i in tl.static_range(_ORDER):
        for j in tl.static_range(_ORDER):
            row = quanta + start + (a[0][i] * meshes.rows + b[0][j]) * meshes.columns
            share = _PER_CHARGE * charge * a[1][i] * b[1][j]
            for k in tl.static_range(_ORDER):
                whole = (share * c[1][k]).to(tl.int64)
                tl.atomic_add(row + c[0][k], whole, charge != 0, sem="relaxed")


@triton.jit
def gather(
    systems: Systems, atoms: Atoms, meshes: Meshes, potential: tl.tensor, partials: tl.tensor
) -> None:
    """A kernel: store the forces, and leave their sums with that of the masses."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    a, b, c, start, charge = _on_mesh(systems, block, atoms, meshes)
    slopes = (0 * charge, 0 * charge, 0 * charge)
    for i in tl.static_range(_ORDER):
        for j in tl.static_range(_ORDER):
            row = potential + start + (a[0][i] * meshes.rows + b[0][j]) * meshes.columns
            values: tl.tuple = ()
            for k in tl.static_range(_ORDER):
                values += (tl.load(row + c[0][k]),)
            plain, sloped = dot(values, c[1]), dot(values, c[2])
            along = a[2][i] * b[1][j] * plain, a[1][i] * b[2][j] * plain, a[1][i] * b[1][j] * sloped
            slopes = plus(slopes, along)
    to_mesh = read(meshes.to_mesh + 9 * block.system, 9)
    gradient = added(scaled(slopes[0], to_mesh[:3]), slopes[1], to_mesh[3:6])
    force = scaled(-charge, added(gradient, slopes[2], to_mesh[6:]))
    real = block.local < tl.load(block.ledger + ATOMS)
    write(meshes.forces + 3 * block.slot, force, real)
    leave_partials(partials, force + (tl.load(atoms.masses + block.slot),), (), real, 8)


@triton.jit
def respond(
    systems: Systems, atoms: Atoms, meshes: Meshes, flight: tl.tensor, shares: tl.tensor
) -> None:
    """A kernel: add the kick, as the flight back leaves it, to the atoms' changes.

    :param shares: of the step, that the kick and the flight to it take.
    """
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    beads, step = meshes.beads, tl.load(atoms.step)
    polymer = polymer_of(systems, block, block.local, beads)
    real, mass = block.local < tl.load(block.ledger + ATOMS), tl.load(atoms.masses + polymer.own)
    net, row = scaled(mass, _share_of_totals(block)), flight + (beads + polymer.bead) * beads
    move = scaled(0.0, net)
    push = move
    for bead in range(beads):
        force = minus(read(meshes.forces + 3 * (polymer.first + bead * polymer.stride), 3), net)
        move = added(move, tl.load(row + bead), force)
        push = added(push, tl.load(row + 2 * beads * beads + bead), force)
    free = scaled(tl.load(shares) * step, freedom_of(atoms, polymer.own))
    travel, gain = atoms.travel + 3 * polymer.own, atoms.gain + 3 * polymer.own
    write(travel, added(read(travel, 3), step / mass, times(free, move)), real)
    write(gain, plus(read(gain, 3), times(free, push)), real)


@triton.jit
def survey_virial(
    systems: Systems, atoms: Atoms, meshes: Meshes, shares: tl.tensor, partials: tl.tensor
) -> None:
    """A kernel: leave what the two flights and the beads' spread add to the mesh's virial."""
    block = own_block(systems)
    if is_closed(systems, block.system):
        return
    polymer, step = polymer_of(systems, block, block.local, meshes.beads), tl.load(atoms.step)
    real, mass = block.local < tl.load(block.ledger + ATOMS), tl.load(atoms.masses + polymer.own)
    net, free = scaled(mass, _share_of_totals(block)), freedom_of(atoms, polymer.own)
    force = scaled(0.0, net)
    velocity, point = force, force
    for bead in range(meshes.beads):
        other = polymer.first + bead * polymer.stride
        force = plus(force, minus(read(meshes.forces + 3 * other, 3), net))
        velocity = plus(velocity, velocity_of(atoms, other))
        point = plus(point, read(meshes.points + 3 * other, 3))
    kick, lead, mean = tl.load(shares), tl.load(shares + 1), 1 / (0 * step + meshes.beads)
    force = scaled(kick * mean, times(free, force))
    halfway = added(scaled(mean, velocity), 0.5 * step * step / mass, force)
    own = times(free, minus(read(meshes.forces + 3 * polymer.own, 3), net))
    inward = minus(scaled(mean, point), read(meshes.points + 3 * polymer.own, 3))
    virial = added(
        scaled(kick, symmetric_outer(inward, own)), -2 * lead, symmetric_outer(halfway, force)
    )
    leave_partials(partials, virial, (), real, 8)


@triton.jit
def add_to_virial(systems: Systems, partials: tl.tensor) -> None:
    """A kernel, with a program for each system."""
    if is_closed(systems, tl.program_id(0)):
        return
    sums, _ = add_partials(systems, partials, 8)
    k = tl.arange(0, 8)
    virial = systems.ledger + tl.program_id(0) * COLUMNS + VIRIAL + k
    before = tl.load(virial, k < 6)
    tl.debug_barrier()  # Every thread has read the ledger before one writes to it.
    tl.store(virial, before + sums, k < 6)


class CoulombKicks:
    """The arrays and the work of both kicks, for a batch whose meshes have one shape.

    :param virial: whether it is wanted.
    """

    def __init__(self, batch: Batch, info: ModelInfo, shape: tuple[int, ...], virial: bool) -> None:
        assert info.charges is not None
        self._batch, self._shape, self._timestep = batch, shape, info.timestep
        self._kick = 0.5 * info.charges.strength
        systems, beads = batch.room.systems, batch.room.beads

        def zeros(*sizes: int, dtype: torch.dtype = torch.float64) -> torch.Tensor:
            return torch.zeros(sizes, dtype=dtype, device=batch.device)

        charges, waves = zeros(ELEMENTS), (*shape[:2], shape[2] // 2 + 1)
        for number, charge in info.charges.values.items():
            charges[number] = charge
        planes, rows, columns = shape
        vectors = batch.field(3, torch.float64), batch.field(3, torch.float64)
        self._meshes = Meshes(zeros(systems, 9), charges, *vectors, planes, rows, columns, beads)
        self._quanta = zeros(systems, beads, *shape, dtype=torch.int64)
        self._potential, self._influence = zeros(systems, beads, *shape), zeros(systems, 1, *waves)
        self._power = zeros(systems, *waves) if virial else None
        self._flights, self._partials = zeros(2, 2, 2, 2, beads, beads), batch.partials(8)
        self._shares = charges.new_tensor([[self._kick, LEAD], [self._kick, -LEAD]])
        self._used: tuple[Sequence[Mesh], Ring | None] | None = None
        self._convolve()  # No graph can hold the planning of a transform.

    def use(self, meshes: Sequence[Mesh], ring: Ring | None) -> None:
        """Get ready for a request; what has not changed stays on the device."""
        if self._power is not None:
            self._power.zero_()
        if (meshes, ring) == self._used:
            return
        leads = [(LEAD, -LEAD), (-LEAD, LEAD)]
        straight = [[[[1, lead], [0, 1]] for lead in own] for own in leads]
        for target, values in (
            (self._meshes.to_mesh, [mesh.to_mesh for mesh in meshes]),
            (self._influence, [in_torch.QUANTUM * mesh.influence for mesh in meshes]),
            (
                self._flights,
                [flights(ring, self._timestep, own) for own in leads] if ring else straight,
            ),
        ):
            target.copy_(torch.from_numpy(np.array(values, float)).view(target.shape))
        self._used = meshes, ring

    def kicking(self, first: bool) -> list[Work]:
        """Return the work of the kick before a step, or else of the one after it."""
        batch, partials, k = self._batch, self._partials, 0 if first else 1
        systems, (there, back) = batch.systems(STARTING if first else ACCEPTED), self._flights[k]
        common, summing = (systems, batch.atoms, self._meshes), (systems, partials)
        virial = [
            batch.on_atoms(survey_virial, *common, self._shares[k], partials),
            batch.on_systems(add_to_virial, *summing),
        ]
        return [
            batch.on_atoms(aim, *common, there, partials),
            batch.on_systems(add_to_totals, *summing),
            batch.on_atoms(spread, *common, self._quanta),
            self._convolve,
            batch.on_atoms(gather, *common, self._potential, partials),
            batch.on_systems(add_to_totals, *summing),
            *([] if self._power is None else virial),
            batch.on_atoms(respond, *common, back, self._shares[k]),
        ]

    def impulse(self, system: int) -> np.ndarray:
        """Return the meshes' part of a request's, (3, 3) in eV·fs."""
        assert self._power is not None and self._used is not None
        virial = self._used[0][system].virial(self._power[system].cpu().numpy())
        return self._kick * self._timestep * in_torch.QUANTUM**2 * 0.5 * (virial + virial.T)

    def _convolve(self) -> None:
        """A system whose gate is closed has spread nothing, and so adds nothing to the power."""
        waves = torch.fft.rfftn(self._quanta.double(), self._shape)
        self._quanta.zero_()
        if self._power is not None:
            self._power += torch.view_as_real(waves).square().sum((1, -1))
        waves *= self._influence
        self._potential.copy_(torch.fft.irfftn(waves, self._shape, norm="forward"))
