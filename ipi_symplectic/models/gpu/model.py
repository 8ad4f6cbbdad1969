"""A built-in model whose whole step runs in Triton's kernels."""

import contextlib
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ipi_symplectic.errors import InputError
from ipi_symplectic.models.builtin.explicit.composition import ExplicitNetworks
from ipi_symplectic.models.builtin.implicit.networks import Networks
from ipi_symplectic.models.builtin.storage import as_networks
from ipi_symplectic.models.cells import MOST_NEIGHBOURS, too_dense
from ipi_symplectic.models.coulomb.mesh import Mesh, mesh_for
from ipi_symplectic.models.gpu.batch import Batch, Room, bins_of, slots_of
from ipi_symplectic.models.gpu.coulomb import CoulombKicks
from ipi_symplectic.models.gpu.explicit import ExplicitKind
from ipi_symplectic.models.gpu.grid import Grid, grid_of
from ipi_symplectic.models.gpu.implicit import ImplicitKind
from ipi_symplectic.models.gpu.program import Kind, Program
from ipi_symplectic.models.gpu.tuning import Tuning
from ipi_symplectic.models.interface import Model, ModelInfo, SolvedStep
from ipi_symplectic.models.pairing import paired_info
from ipi_symplectic.models.storage import StoredModel
from ipi_symplectic.solver.midpoint import mixing_and_history
from ipi_symplectic.step import Ring, StepRequest

#: A driver may serve this many kinds of batch in turn and still find the graphs of each.
_MOST_PROGRAMS = 64
#: Rows are this much longer than the fullest has needed, so that they seldom overflow.
_HEADROOM = 1.25
#: They start with room for the mean density within this many cut-offs, which covers that too.
_FIRST_REACH = 1.3
#: The solver has room for at least this many secants, so that its usual settings share kernels.
_FEWEST_SECANTS = 8
#: An entry of a row has this many bits for a slot and an image together.
_ENTRY_BITS = 31
#: Four times the slots of a batch, and twice that, must be 32-bit numbers too.
_MOST_SLOTS = 2**27
#: A mesh with more points than both of these is mostly empty, and the host has a better way.
_POINTS_PER_ATOM, _FEW_POINTS = 200, 2**21


class _Key(NamedTuple):
    """What tells one program from another; the solver has room for so many ``secants``.

    :param mesh: the shape of that of its Coulomb kicks, which give a ``virial`` or not; or empty.
    """

    systems: int
    composition: tuple[int, ...]
    secants: int
    beads: int = 1
    mesh: tuple[int, ...] = ()
    virial: bool = False


class GpuModel(Model):
    """Steps in float32 on a GPU. A result depends on the request alone, to the bit.

    :param stored: the S³ or explicit model, and another that guesses if there is one.
    :param device: a GPU, or the CPU for Triton's interpreter.
    """

    backend = "triton"
    device: torch.device

    def __init__(self, stored: Sequence[StoredModel], device: torch.device, tuning: Tuning) -> None:
        self.info = stored[0].info if len(stored) == 1 else paired_info(*(x.info for x in stored))
        self.device, self._tuning = device, tuning
        # The arrays stay on this card, whichever one the caller makes current later.
        self._card = torch.empty(0, device=device).device
        self._kind = _kind(stored, self.info, tuning, self._card)
        self._programs: dict[_Key, Program] = {}
        self._turn = threading.Lock()

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        return self._take(requests, 1, closest)

    def advance_repeatedly(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep]:
        return self._take(requests, requests[0].repeat, closest)

    def advance_with_charges(
        self, requests: Sequence[StepRequest], closest: bool
    ) -> list[SolvedStep] | None:
        """The mesh of an open direction follows the atoms, so the host must lay it out."""
        cells = [np.asarray(request.cell, float) for request in requests]
        if self.info.charges is None or not all(cell.any(axis=1).all() for cell in cells):
            return None
        width = self.info.charges.width
        meshes = [mesh_for(cell, np.empty((0, 3)), width) for cell in cells]
        points = max(math.prod(mesh.shape) for mesh in meshes) * requests[0].beads
        if points > max(_POINTS_PER_ATOM * len(requests[0].numbers), _FEW_POINTS):
            return None
        return self._take(requests, requests[0].repeat, closest, meshes)

    def use_threads(self, threads: int) -> None:
        """The host has nothing to share out."""

    def useful_threads(self, atoms: int) -> int:
        return 1

    def _take(
        self,
        requests: Sequence[StepRequest],
        count: int,
        closest: bool,
        meshes: Sequence[Mesh] = (),
    ) -> list[SolvedStep]:
        groups: dict[tuple[_Key, Ring | None], list[int]] = {}
        secants = 1 << (mixing_and_history(requests[0].settings)[1] - 1).bit_length()
        for k, request in enumerate(requests):
            numbers = np.asarray(request.numbers)
            composition = tuple(int(np.count_nonzero(numbers == z)) for z in self.info.numbers)
            key = _Key(0, composition, max(secants, _FEWEST_SECANTS), request.beads)
            key = key._replace(mesh=meshes[k].shape, virial=request.impulse) if meshes else key
            groups.setdefault((key, request.ring), []).append(k)
        steps: dict[int, SolvedStep] = {}
        on_gpu = self.device.type == "cuda"
        with self._turn, torch.cuda.device(self._card) if on_gpu else contextlib.nullcontext():
            for (key, _), members in groups.items():
                alike = [requests[k] for k in members], [meshes[k] for k in members if meshes]
                group = self._take_alike(key._replace(systems=len(members)), *alike, count, closest)
                steps.update(zip(members, group, strict=True))
        return [steps[k] for k in range(len(requests))]

    def _take_alike(
        self, key: _Key, requests: list[StepRequest], meshes: list[Mesh], count: int, closest: bool
    ) -> list[SolvedStep]:
        """Step systems of one composition. If a row overflows, start again with longer ones."""
        slots, neighbours = sum(slots_of(key.composition, self._tuning.tile)), 0
        grids = [self._grid(request, slots) for request in requests]
        while True:
            steps = self._program(key, grids, neighbours).take(
                requests, grids, meshes, count, closest
            )
            if not isinstance(steps, int):
                return steps
            if steps > MOST_NEIGHBOURS:
                raise too_dense(sum(key.composition) // key.beads, np.asarray(requests[0].cell))
            neighbours = _roomy(_HEADROOM * steps)

    def _grid(self, request: StepRequest, slots: int) -> Grid:
        cell, atoms, cutoff = (
            np.asarray(request.cell, float),
            len(request.numbers) // request.beads,
            self._kind.cutoff,
        )
        grid = grid_of(
            cell,
            request.positions,
            cutoff,
            cutoff + self._kind.most_margin,
            bins_of(slots) // request.beads,
        )
        if atoms * grid.density * _sphere(cutoff) > MOST_NEIGHBOURS:
            raise too_dense(atoms, cell)
        if (slots - 1).bit_length() + (len(grid.shifts) - 1).bit_length() > _ENTRY_BITS:
            raise InputError(
                f"the GPU cannot number {atoms} atoms in each of {len(grid.shifts)} periodic "
                "images; use fewer atoms or a thicker cell, or spread the system with LAMMPS"
            )
        return grid

    def _program(self, key: _Key, grids: Sequence[Grid], neighbours: int) -> Program:
        """Return one with room for these grids' images, and for at least this many neighbours."""
        program, images = self._programs.pop(key, None), max(len(grid.shifts) for grid in grids)
        if program is None:
            density = max(grid.density for grid in grids) * max(key.composition) / key.beads
            expected = _roomy(density * _sphere(_FIRST_REACH * self._kind.cutoff))
            program = self._new_program(key, max(neighbours, expected), images)
        elif (room := program.batch.room).neighbours < neighbours or room.images < images:
            del program  # Its memory is needed.
            program = self._new_program(
                key, max(neighbours, room.neighbours), max(images, room.images)
            )
        self._programs[key] = program
        if len(self._programs) > _MOST_PROGRAMS:
            del self._programs[next(iter(self._programs))]
        return program

    def _new_program(self, key: _Key, neighbours: int, images: int) -> Program:
        """If memory is short, give up the other programs and try again."""
        room = Room(key.systems, key.composition, neighbours, _roomy(images), key.beads)
        while key.systems * sum(slots_of(key.composition, self._tuning.tile)) <= _MOST_SLOTS:
            with contextlib.suppress(torch.OutOfMemoryError):
                return self._built(key, room)
            torch.cuda.empty_cache()
            if not self._programs:
                break
            self._programs.clear()
        raise MemoryError(
            f"{self.device} has too little free memory for a step of "
            f"{key.systems * sum(key.composition)} atoms; use a smaller system or batch, free the "
            "card of other jobs, or spread the system with LAMMPS"
        )

    def _built(self, key: _Key, room: Room) -> Program:
        batch = Batch(room, self.info, self._tuning, self._kind.sheet, self._card)
        coulomb = CoulombKicks(batch, self.info, key.mesh, key.virial) if key.mesh else None
        return Program(self._kind, batch, self.info, key.secants, coulomb)


def _kind(
    stored: Sequence[StoredModel], info: ModelInfo, tuning: Tuning, device: torch.device
) -> Kind:
    action, direct = (as_networks(stored[k]).networks for k in (0, -1))
    if isinstance(action, ExplicitNetworks):
        return ExplicitKind(action, info.timestep, tuning, device)
    assert isinstance(direct, Networks)
    first, second = ([stored[k].info.numbers.index(z) for z in info.numbers] for k in (0, -1))
    return ImplicitKind(action, direct, (first, second), tuning, device)


def _sphere(radius: float) -> float:
    return 4 / 3 * math.pi * radius**3


def _roomy(count: float) -> int:
    return 16 * max(1, math.ceil(count / 16))
