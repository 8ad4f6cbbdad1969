"""Loading the compiled libraries, and the structures of ``src/symplectic.h``."""

import ctypes
import enum
import functools
from ctypes import POINTER, c_char_p, c_double, c_int32, c_int64, c_void_p
from pathlib import Path

from ipi_symplectic.errors import ModelError
from ipi_symplectic.models.native.build import library_name

INTERFACE_VERSION = 7
#: The bit of ``sym_processor`` that each set of instructions needs, the fastest first.
PROCESSOR_BITS = {"avx512": 2, "avx2": 1}
_FOLDER = Path(__file__).parent
REMEDY = (
    "install a C++17 compiler such as g++, and then this package again with "
    "`pip install --force-reinstall --no-deps --no-cache-dir`; -v shows the compiler's messages"
)


class KernelMissing(ModelError):
    """A library was not built, or cannot be loaded."""


class SymError(enum.IntEnum):
    OK = 0
    BAD_WEIGHTS = 1
    TOO_DENSE = 2
    NO_MEMORY = 3
    FAILED = 4
    UNSUITABLE = 5


def _fields(**names: type) -> list[tuple[str, type]]:
    return list(names.items())


class SymWeight(ctypes.Structure):
    _fields_ = _fields(name=c_char_p, values=c_void_p, size=c_int64)


class SymArchitecture(ctypes.Structure):
    _fields_ = _fields(
        numbers=c_void_p,
        masses=c_void_p,
        timestep=c_double,
        species=c_int32,
        radial=c_int32,
        width=c_int32,
        layers=c_int32,
        gradient_corrector=c_int32,
        kind=c_int32,
    )


class SymRing(ctypes.Structure):
    _fields_ = _fields(beads=c_int64, flights=c_void_p)


class SymSystem(ctypes.Structure):
    _fields_ = _fields(
        atoms=c_int64,
        numbers=c_void_p,
        masses=c_void_p,
        cell=c_void_p,
        positions=c_void_p,
        momenta=c_void_p,
        free=c_void_p,
        domain=c_void_p,
        ring=POINTER(SymRing),
    )


class SymSettings(ctypes.Structure):
    _fields_ = _fields(
        timestep=c_double,
        energy=c_double,
        tolerance=c_double,
        mixing=c_double,
        max_iterations=c_int64,
        iterations=c_int64,
        solver=c_int32,
        history=c_int32,
        threads=c_int32,
    )


class SymResult(ctypes.Structure):
    _fields_ = _fields(
        change=c_void_p,
        guess=c_void_p,
        stress=c_void_p,
        closest=c_void_p,
        gaps=c_void_p,
        wants_closest=c_int32,
        residual=c_double,
        evaluations=c_int64,
        status=c_int32,
        gap=c_double,
        strangeness=c_double,
        atom=c_int64,
    )


class SymMesh(ctypes.Structure):
    _fields_ = _fields(
        shape=c_int64 * 3, to_mesh=c_double * 9, origin=c_double * 3, threads=c_int32, beads=c_int32
    )


def open_library(path: Path) -> ctypes.CDLL:
    """Load a library and declare its functions."""
    if not path.exists():
        raise KernelMissing("the native step was not built when this package was installed")
    try:
        library = ctypes.CDLL(str(path))
        version = library.sym_interface_version()
    except (OSError, AttributeError) as error:
        raise KernelMissing(f"the native step cannot be loaded ({error})") from error
    if version != INTERFACE_VERSION:
        raise KernelMissing(f"{path} was built by another release")
    library.sym_last_error.restype = c_char_p
    handle, weights = c_void_p, POINTER(SymWeight)
    library.sym_create.argtypes = [POINTER(SymArchitecture), weights, c_int32, POINTER(handle)]
    library.sym_destroy.argtypes, library.sym_destroy.restype = [handle], None
    system, settings, result = POINTER(SymSystem), POINTER(SymSettings), POINTER(SymResult)
    library.sym_step.argtypes = [handle, handle, system, settings, result]
    library.sym_spread.argtypes = [POINTER(SymMesh), c_int64, *[c_void_p] * 3]
    library.sym_gather.argtypes = [POINTER(SymMesh), c_int64, *[c_void_p] * 4]
    return library


def library_path(instructions: str) -> Path:
    """Return the file of the package's library for a set of instructions."""
    return _FOLDER / library_name(instructions)


@functools.cache
def installed_library(instructions: str) -> ctypes.CDLL:
    """Return the package's library for one of :func:`usable_instructions`."""
    return open_library(library_path(instructions))


def usable_instructions() -> list[str]:
    """Return the sets of instructions that were built and run here, the fastest first.

    :raises KernelMissing: if not even the portable library loads.
    """
    # Only the portable library may be asked: the others run their own instructions as they load.
    processor = installed_library("portable").sym_processor()
    built = [name for name in PROCESSOR_BITS if library_path(name).exists()]
    return [*(name for name in built if processor & PROCESSOR_BITS[name]), "portable"]
