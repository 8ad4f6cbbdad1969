"""The device's arrays for a batch of one composition, and the launches that both kinds share."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from ipi_symplectic.models.gpu import ledger, search, state
from ipi_symplectic.models.gpu.launches import Launch, Work
from ipi_symplectic.models.gpu.ledger import BLOCK, COLUMNS, Systems
from ipi_symplectic.models.gpu.rows import Rows, Team
from ipi_symplectic.models.gpu.tuning import Tuning
from ipi_symplectic.models.interface import ModelInfo
from ipi_symplectic.units import FS

#: The sheets of the dense layers take this many bytes for each slot, within these limits. A network
#: that needs more takes the atoms in several chunks.
_SHEET_BYTES, _FEWEST_BYTES, _MOST_BYTES = 3000, 2**26, 2**31
#: A system has at most this many bins for each of its slots.
_BINS_PER_SLOT = 2
#: The search gives each row lanes until it has this many threads, which fill an H100.
_THREADS_TO_FILL = 2**17
ELEMENTS = 128


class Room(NamedTuple):
    """What a batch has room for.

    :param neighbours: in a row; a multiple of 16, as ``images`` is, since Triton compiles another
        kernel for a number that is not.
    """

    systems: int
    composition: tuple[int, ...]
    neighbours: int
    images: int
    beads: int = 1


class Packet(NamedTuple):
    """All that crosses to the device or back. Each side has these arrays in one block of memory.

    A request is the arrays up to the ``ledger``, and a result is those from the ledger on.
    """

    positions: Any
    momenta: Any
    masses: Any
    numbers: Any
    free: Any
    shifts: Any
    ledger: Any
    closest: Any
    changes: Any


def slots_of(composition: tuple[int, ...], tile: int) -> list[int]:
    """Return the slots that each species takes in a system."""
    return [-(-count // tile) * tile for count in composition]


def bins_of(slots: int) -> int:
    """Return the most bins of a system with this many slots."""
    return _BINS_PER_SLOT * slots


class Batch:
    """Allocates arrays, and makes launches over them.

    :param sheet: the most rows of a sheet that a network needs.
    :ivar host: the packet as arrays, and ``packet`` is that on the device.
    """

    def __init__(
        self, room: Room, info: ModelInfo, tuning: Tuning, sheet: int, device: torch.device
    ) -> None:
        self.room, self.tuning, self.device = room, tuning, device
        by_species = slots_of(room.composition, tuning.tile)
        self.species, self.size = len(by_species), sum(by_species)
        self._total, self._guesses = room.systems * self.size, not info.explicit
        self._make_packets()
        step = torch.tensor([info.timestep * FS], dtype=torch.float64, device=device)
        travel, gain = (self.field(3, torch.float64) for _ in range(2))
        positions, momenta, masses, numbers, free, *_ = self.packet
        self.atoms = state.Atoms(positions, momenta, masses, numbers, free, travel, gain, step)
        self.slots = state.Slots(
            atoms=self._vacant(),
            homes=self.places(),
            velocities=self.field(),
            mobilities=self.field(),
            departures=self.field(),
            kicks=self.field(),
            virials=self.field(8),
        )
        self._bins = self._make_bins(info, by_species)
        tiles = np.repeat(np.arange(self.species), np.array(by_species) // tuning.tile)
        self._rows = Rows(
            systems=self.systems(ledger.BEGINNING),
            entries=self.field(self.species * room.neighbours, torch.int32),
            counts=self.field(self.species, torch.int32),
            shifts=self.packet.shifts,
            species=self._integers(tiles),
            capacity=room.neighbours,
            images=room.images,
        )
        allowed = min(max(_SHEET_BYTES * self._total, _FEWEST_BYTES), _MOST_BYTES) // 4
        numbers = min(sheet * self._total, max(allowed, sheet * tuning.tile))
        self.sheets = torch.empty(numbers, dtype=torch.float32, device=device)

    def field(self, width: int = 4, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return zeros for each slot."""
        return torch.zeros(self._total, width, dtype=dtype, device=self.device)

    def places(self) -> Tensor:
        """Return a field of places."""
        return self.field(4, torch.int32)

    def partials(self, width: int) -> Tensor:
        """Return zeros for each program that works atom by atom."""
        return torch.zeros(self._blocks, width, dtype=torch.float64, device=self.device)

    def systems(self, gate: tl.constexpr) -> Systems:
        """Return the systems, for a kernel that works when this column of the ledger says so."""
        return Systems(self.packet.ledger, self.packet.ledger[:, gate.value :], self.size)

    def rows(self, gate: tl.constexpr) -> Rows:
        """Return the same with their rows."""
        return self._rows._replace(systems=self.systems(gate))

    def chunks(self, sheet: int) -> Iterator[tuple[int, int]]:
        """Yield the first slot and the slots of even chunks, whose sheets have this many rows."""
        tile = self.tuning.tile
        tiles, fitting = self._total // tile, len(self.sheets) // (sheet * tile)
        size = math.ceil(tiles / math.ceil(tiles / fitting)) * tile
        for first in range(0, self._total, size):
            yield first, min(size, self._total - first)

    def on_atoms(self, kernel: Any, *arguments: Any) -> Launch:
        """Return a launch with a program for each block of slots."""
        return Launch(kernel, (self._blocks,), arguments)

    def on_systems(self, kernel: Any, *arguments: Any) -> Launch:
        """Return a launch with a program for each system."""
        return Launch(kernel, (self.room.systems,), arguments)

    def on_rows(
        self, kernel: Any, arguments: tuple[Any, ...], team: Team, slots: int = 0
    ) -> Launch:
        """Return a launch with a program for each team, over all slots or this many."""
        warps = max(1, team.atoms * team.lanes * team.shares // 32)
        return Launch(kernel, ((slots or self._total) // team.atoms,), arguments, warps)

    def opening(self, caution: float) -> list[Work]:
        """Return the work that brings a request to the device; see :func:`state.open_request`."""
        systems = self.systems(ledger.ATOMS)
        return [self._send, self.on_atoms(state.open_request, systems, self.atoms, caution)]

    def searching(
        self,
        cutoff: float,
        most_margin: float,
        moves: Tensor,
        places: Tensor,
        time: float,
        atoms: state.Atoms | None = None,
    ) -> list[Launch]:
        """Return the launches that begin a step; see :func:`search.fill_slots`.

        :param atoms: to sort in the place of the batch's own.
        """
        systems, bins, atoms = self._rows.systems, self._bins, atoms or self.atoms
        # A row's order does not depend on its lanes, so those may follow the size of the batch.
        spare = max(1, _THREADS_TO_FILL // (self._total * self.species))
        team = self.tuning.team(self.species, min(1 << (spare.bit_length() - 1), 32))
        arguments = self._rows, bins, self.slots, cutoff, most_margin, team
        filling = self.on_rows(search.fill_rows, arguments, team)
        starts = (self.room.systems * self.species,)
        return [
            self.on_atoms(search.count_bins, systems, atoms, bins, self.species),
            Launch(search.start_bins, starts, (systems, bins, self.species), warps=16),
            self.on_atoms(search.fill_bins, systems, bins),
            self.on_atoms(search.fill_slots, systems, atoms, bins, self.slots, moves, places, time),
            dataclasses.replace(filling, grid=(*filling.grid, self.species)),
        ]

    def accepting(self, places: Tensor, misses: tuple[Tensor, ...] = ()) -> list[Launch]:
        """Return the launches that follow a verdict; the shortest distances are at ``places``."""
        team = self.tuning.team(self.species, self.tuning.lanes)
        measuring = self.rows(ledger.MEASURING), places, self.packet.closest, team
        return [
            self.on_atoms(
                state.accept, self.systems(ledger.ACCEPTED), self.atoms, self.slots, misses
            ),
            self.on_rows(search.measure_closest, measuring, team),
        ]

    def closing(self, misses: tuple[Tensor, ...] = ()) -> list[Work]:
        """Return the work that brings the result to the host."""
        systems, partials = self.systems(ledger.ATOMS), self.partials(8)
        return [
            self.on_atoms(state.survey_net_force, systems, self.atoms, partials),
            self.on_systems(ledger.add_to_totals, systems, partials),
            self.on_atoms(state.close_request, systems, self.atoms, self.packet.changes, misses),
            self._receive,
        ]

    def fetch_ledger(self) -> None:
        """Start to copy the ledger alone to the host."""
        self._host_ledger.copy_(self.packet.ledger, non_blocking=True)

    def fetch_by_atom(self, field: Tensor, system: int) -> np.ndarray:
        """Return a system's part of a field of single numbers, in the order of its atoms."""
        own = slice(system * self.size, (system + 1) * self.size)
        atoms, values = (each[own, 0].cpu().numpy() for each in (self.slots.atoms, field))
        ordered = np.empty(self.size + 1)  # Vacant slots go to the last place.
        ordered[atoms] = values
        return ordered[: atoms.max() + 1]

    @property
    def _blocks(self) -> int:
        return self.room.systems * math.ceil(self.size / BLOCK.value)

    def _make_packets(self) -> None:
        systems, vectors = self.room.systems, (self.room.systems, self.size, 3)
        shapes = Packet(
            positions=(vectors, torch.float64),
            momenta=(vectors, torch.float64),
            masses=(vectors[:2], torch.float64),
            numbers=(vectors[:2], torch.int8),
            free=(vectors, torch.int8),
            shifts=((systems, self.room.images, 4), torch.int32),
            ledger=((systems, COLUMNS.value), torch.float64),
            closest=((systems, self.species, self.species), torch.float64),
            changes=((systems, 4 if self._guesses else 2, self.size, 3), torch.float64),
        )
        sizes = [math.prod(shape) * dtype.itemsize for shape, dtype in shapes]
        starts = Packet(*np.cumsum([0, *(-(-size // 16) * 16 for size in sizes[:-1])]).tolist())
        on_device = torch.zeros(starts.changes + sizes[-1], dtype=torch.uint8, device=self.device)
        on_host = torch.zeros(len(on_device), dtype=torch.uint8, pin_memory=on_device.is_cuda)
        self.packet, host = (
            Packet(
                *(
                    block[start : start + size].view(dtype).view(shape)
                    for (shape, dtype), start, size in zip(shapes, starts, sizes, strict=True)
                )
            )
            for block in (on_device, on_host)
        )
        self.host, self._host_ledger = Packet(*(part.numpy() for part in host)), host.ledger
        self.host.masses[...] = 1  # A slot without an atom must not divide by zero.
        request, result = slice(starts.closest), slice(starts.ledger, None)
        self._send = lambda: on_device[request].copy_(on_host[request], non_blocking=True)
        self._receive = lambda: on_host[result].copy_(on_device[result], non_blocking=True)

    def _make_bins(self, info: ModelInfo, by_species: list[int]) -> search.Bins:
        kinds = np.zeros(ELEMENTS)
        kinds[list(info.numbers)] = range(self.species)
        size = bins_of(self.size) + 16
        counts = torch.zeros(
            self.room.systems, self.species, size, dtype=torch.int32, device=self.device
        )
        return search.Bins(
            kinds=self._integers(kinds),
            firsts=self._integers(np.cumsum([0, *by_species])),
            counts=counts,
            starts=torch.zeros_like(counts),
            keys=self.field(1, torch.int32),
            tickets=self.field(1, torch.int32),
            members=self._vacant(),
            spots=self.field(),
            wrapped=self.field(),
            size=size,
            beads=self.room.beads,
        )

    def _vacant(self) -> Tensor:
        return self.field(1, torch.int32).fill_(-1)

    def _integers(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.int32, device=self.device)
