"""A built-in model whose whole step runs in the C++ library."""

import ctypes
import threading
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.architecture import KINDS, Architecture
from ipi_symplectic.models.cells import too_dense
from ipi_symplectic.models.devices import available_cores, requested_threads
from ipi_symplectic.models.interface import MOST_THREADS, Model, Place, SolvedStep
from ipi_symplectic.models.native import library as c
from ipi_symplectic.models.pairing import paired_info
from ipi_symplectic.models.splitting import ring_flights
from ipi_symplectic.models.storage import StoredModel, damaged
from ipi_symplectic.step import REFERENCE_ENERGY, SOLVERS, SolverSettings, Status, StepRequest
from ipi_symplectic.units import FS

#: A thread needs this many atoms to repay waking it.
_ATOMS_PER_THREAD = 100
#: With this many for each, twice the usual number of threads were 1.4 to 1.8 times as fast again.
_ATOMS_PER_FURTHER_THREAD = 400
_LARGEST_COUNT = 2**63 - 1


class NativeModel(Model):
    """Steps in float32 on the CPU. A result depends on the request alone, to the bit.

    :param direct: a model to make the guess instead of ``action``'s own.
    :param instructions: one of :func:`library.usable_instructions`; by default, the fastest.
    :param library: to use instead of the package's own for these instructions.
    """

    backend, device = "native", "cpu"

    def __init__(
        self,
        action: StoredModel,
        direct: StoredModel | None = None,
        instructions: str | None = None,
        library: ctypes.CDLL | None = None,
    ) -> None:
        self.info = action.info if direct is None else paired_info(action.info, direct.info)
        self.instructions = instructions or c.usable_instructions()[0]
        self._stored = action, direct
        self._library = library or c.installed_library(self.instructions)
        self._action = self._create(action)
        self._direct = self._action if direct is None else self._create(direct)
        self._threads: int | None = None
        self._turn = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (*self._stored, self.instructions)

    def advance(self, requests: Sequence[StepRequest], closest: bool) -> list[SolvedStep]:
        settings = self._settings(requests[0].settings, len(requests[0].numbers))
        with self._turn:
            return [self._step(request, settings, closest) for request in requests]

    def place_of(self, requests: Sequence[StepRequest]) -> Place:
        return Place("cpu", self._threads_for(len(requests[0].numbers)))

    def use_threads(self, threads: int) -> None:
        self._threads = threads

    def useful_threads(self, atoms: int) -> int:
        usual = min(MOST_THREADS, max(1, atoms // _ATOMS_PER_THREAD))
        return max(usual, min(2 * MOST_THREADS, atoms // _ATOMS_PER_FURTHER_THREAD))

    def _create(self, stored: StoredModel) -> ctypes.c_void_p:
        arrays = {name: np.ascontiguousarray(w, np.float32) for name, w in stored.weights.items()}
        weights = [c.SymWeight(name.encode(), w.ctypes.data, w.size) for name, w in arrays.items()]
        numbers = np.array(stored.info.numbers, np.int32)
        masses = np.array([stored.info.masses[number] for number in stored.info.numbers], float)
        architecture = c.SymArchitecture(
            numbers=_address(numbers),
            masses=_address(masses),
            timestep=stored.info.timestep * FS,
            species=len(numbers),
            **architecture_fields(stored.architecture),
        )
        handle, listed = ctypes.c_void_p(), (c.SymWeight * len(weights))(*weights)
        if code := self._library.sym_create(architecture, listed, len(weights), handle):
            raise self._error(code, stored.info.name)
        # At exit another thread may still be stepping, and the system frees everything anyway.
        weakref.finalize(self, self._library.sym_destroy, handle).atexit = False  # type: ignore[misc]
        return handle

    def _threads_for(self, atoms: int) -> int:
        useful = self.useful_threads(atoms)
        return self._threads or (1 if useful == 1 else min(useful, _allowed_threads()))

    def _settings(self, settings: SolverSettings, atoms: int) -> c.SymSettings:
        return c.SymSettings(
            timestep=self.info.timestep * FS,
            energy=REFERENCE_ENERGY,
            tolerance=settings.tolerance,
            mixing=settings.mixing or 0,
            max_iterations=min(settings.max_iterations, _LARGEST_COUNT),
            iterations=-1 if settings.iterations is None else settings.iterations,
            solver=SOLVERS.index(settings.solver),
            history=settings.history or 0,
            threads=self._threads_for(atoms),
        )

    def _step(self, request: StepRequest, settings: c.SymSettings, closest: bool) -> SolvedStep:
        count, known = len(request.numbers), self._stored[0].info.numbers
        arrays: list[np.ndarray] = [np.ascontiguousarray(request.numbers, np.int64)]
        for array in (request.masses, request.cell, request.positions, request.momenta):
            arrays.append(np.ascontiguousarray(array, np.float64))
        if request.free is not None:
            arrays.append(np.ascontiguousarray(request.free, np.bool_))
        change, guess = np.empty((2, count, 3)), np.empty((2, count, 3))
        stress = np.full((3, 3), np.nan) if request.impulse else None
        found = np.empty((len(known), len(known)))
        gaps = np.empty(count) if request.gaps else None
        result = c.SymResult(*map(_address, (change, guess, stress, found, gaps)), closest)
        system = c.SymSystem(count, *map(_address, arrays))
        if request.ring:
            flights = ring_flights(request.ring, self.info.timestep)
            system.ring = ctypes.pointer(c.SymRing(request.beads, flights.ctypes.data))
        code = self._library.sym_step(self._action, self._direct, system, settings, result)
        if code == c.SymError.TOO_DENSE:
            raise too_dense(count // request.beads, arrays[2])
        if code:
            raise self._error(code, f"a step of {count} atoms")
        distances = found if closest or result.status != Status.SOLVED else None
        if distances is not None and known != self.info.numbers:
            rows = np.searchsorted(known, self.info.numbers)
            distances = distances[np.ix_(rows, rows)]
        impulse = None if stress is None else self.info.timestep * stress
        outcome = (Status(result.status), result.evaluations, result.residual)
        if not self.info.explicit or result.status == Status.NOT_FINITE:
            return SolvedStep(change, guess, *outcome, impulse, distances)
        novelty = (result.gap, result.atom, result.strangeness)
        return SolvedStep(change, guess, *outcome, impulse, distances, *novelty, gaps=gaps)

    def _error(self, code: int, subject: str) -> Exception:
        reason = self._library.sym_last_error().decode(errors="replace")
        if code == c.SymError.BAD_WEIGHTS:
            return damaged(subject, ValueError(reason))
        if code == c.SymError.NO_MEMORY:
            return MemoryError(
                f"there is too little memory for {subject}; a step takes about 4 kB per atom, so "
                "use a smaller system or a node with more memory"
            )
        return ModelError(f"the native step failed on {subject} ({reason}); try --backend torch")


def architecture_fields(shape: Architecture) -> dict[str, int]:
    """Return the fields of ``SymArchitecture`` that follow the species."""
    return {
        "radial": shape.radial,
        "width": shape.width,
        "layers": shape.layers,
        "gradient_corrector": 1 if shape.corrector == "gradient" else 0,
        "kind": KINDS.index(shape.kind),
    }


def _address(array: np.ndarray | None) -> int | None:
    return None if array is None else array.ctypes.data


def _allowed_threads() -> int:
    requested = requested_threads()
    return available_cores() if requested is None else max(1, requested)
