"""Compiling the fix and the step into one plugin, for one LAMMPS.

LAMMPS is under the GPL and has no stable binary interface, so the fix ships as source.
"""

import importlib.metadata
import json
import os
import re
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import refuse_to_replace, replacing
from ipi_symplectic.lammps.export import limit_lines
from ipi_symplectic.models.coulomb.kicks import LEAD
from ipi_symplectic.models.coulomb.mesh import REACH, SPACING
from ipi_symplectic.models.native import build as native
from ipi_symplectic.models.native.library import PROCESSOR_BITS, KernelMissing, usable_instructions
from ipi_symplectic.step import REFERENCE_ENERGY, SolverSettings
from ipi_symplectic.units import COULOMB, FS, KB

SOURCES = Path(__file__).with_name("src")
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
#: The oldest release that the fix has run in. It uses ``Error::NOLASTLINE``, which old ones lack.
_OLDEST_VERSION = "20250204"
_CMAKE_SETTINGS = ("CMAKE_HOME_DIRECTORY", "LAMMPS_SIZES", "BUILD_MPI", "MPI_CXX_COMPILER")
#: A text that every plugin holds, by which an earlier one is known.
_MARK = b"fix symplectic of ipi-symplectic"
_INSTALL = "install LAMMPS with `pip install 'ipi-symplectic[lammps]'`, or give --lammps PATH"


@dataclass(frozen=True)
class Lammps:
    """What a plugin is built against.

    :param version: the date of the release, as in ``20250722``.
    :param headers: the folders that hold the headers of LAMMPS and, if need be, of MPI.
    :param compiler: the command to use instead of the usual one.
    :param flags: those of its own build that change its headers.
    """

    version: str
    headers: tuple[Path, ...]
    compiler: tuple[str, ...] = ()
    flags: tuple[str, ...] = ()

    def __str__(self) -> str:
        if any(folder.name == "STUBS" for folder in self.headers):
            return f"LAMMPS {self.version} without MPI"
        return " with ".join([f"LAMMPS {self.version}", *self.compiler])


def installed_wheel() -> Lammps:
    """Return the LAMMPS that pip has installed."""
    headers = (_wheel_folder("lammps", "lammps.h"), _wheel_folder("mpich", "mpi.h"))
    year, month, day = map(int, re.findall(r"\d+", importlib.metadata.version("lammps"))[:3])
    return Lammps(f"{year}{month:02}{day:02}", headers)


def source_tree(folder: Path) -> Lammps:
    """Return the LAMMPS of a source tree, of its ``src``, or of a folder where CMake built it."""
    cmake = _cmake_settings(folder.parent if folder.name == "src" else folder)
    tree = folder
    if (folder / "CMakeCache.txt").is_file() and "CMAKE_HOME_DIRECTORY" in cmake:
        tree = Path(cmake["CMAKE_HOME_DIRECTORY"]).parent
    sources = tree / "src" if (tree / "src").is_dir() else tree
    version = _version_of(sources)
    flags = tuple(f"-DLAMMPS_{size.upper()}" for size in cmake.get("LAMMPS_SIZES", "").split())
    # Its classes hold types of MPI, so the plugin needs the mpi.h that LAMMPS was built with.
    if cmake.get("BUILD_MPI") != "OFF":
        if os.environ.get("CXX") and not _lacks_mpi():
            return Lammps(version, (sources,), flags=flags)
        for wrapper in (cmake.get("MPI_CXX_COMPILER", ""), "mpicxx"):
            if shutil.which(wrapper):
                return Lammps(version, (sources,), (wrapper,), flags)
    if cmake.get("BUILD_MPI") == "ON":
        raise InputError(
            f"the LAMMPS in {folder} was built with MPI, but there is no mpicxx on the PATH; load "
            "the modules that it was built with, or set CXX to its MPI compiler"
        )
    return Lammps(version, (sources, sources / "STUBS"), flags=flags)


def fix_flags(lammps: Lammps, instructions: str) -> list[str]:
    """Return the flags for ``src/plugin.cpp``. They hand it the numbers that Python defines."""
    defaults = SolverSettings()
    numbers = {
        "LAMMPS_VERSION": f'"{lammps.version}"',
        "PROCESSOR_BITS": PROCESSOR_BITS.get(instructions, 0),
        "FS": FS,
        "KB": KB,
        "COULOMB": COULOMB,
        "SPACING": SPACING,
        "REACH": REACH,
        "LEAD": LEAD,
        "REFERENCE_ENERGY": REFERENCE_ENERGY,
        "TOLERANCE": defaults.tolerance,
        "MAX_ITERATIONS": defaults.max_iterations,
        # For a model file of version 1, which holds none.
        "LIMITS": json.dumps("\n".join(limit_lines())),
    }
    flags = [f"-DSYM_{name}={value}" for name, value in numbers.items()] + list(lammps.flags)
    return [*flags, f"-I{native.SOURCES}", *(f"-isystem{folder}" for folder in lammps.headers)]


def fastest_instructions() -> str:
    """Return the widest vector instructions of this processor."""
    try:
        return usable_instructions()[0]
    except KernelMissing as error:
        sets = ", ".join(native.instruction_sets())
        raise InputError(f"{error}, so give --instructions, one of {sets}") from error


def build_plugin(output: Path, lammps: Lammps, instructions: str, force: bool = False) -> None:
    """Compile the plugin.

    :param instructions: the step's vector instructions, one of ``native.instruction_sets``.
    :param force: replace a file of that name even if it is no such plugin.
    """
    refuse_to_replace(output, force, lambda path: path.is_file() and _MARK in path.read_bytes())
    # The fix has no vector instructions, so that it can refuse a processor that lacks them. It is
    # linked first, since the linker keeps the first copy of each inline function.
    parts = {
        SOURCES / "plugin.cpp": fix_flags(lammps, instructions),
        native.SOURCES / "symplectic.cpp": native.INSTRUCTION_FLAGS[instructions],
    }
    try:
        compiler = lammps.compiler or native.compiler()
        with replacing(output) as linked, tempfile.TemporaryDirectory() as scratch:
            linked.touch()  # A folder that cannot be written is not the compiler's fault.
            objects = {source: f"{scratch}/{source.stem}.o" for source in parts}
            jobs = [
                [*compiler, *_compile_flags(flags), "-c", str(source), "-o", objects[source]]
                for source, flags in parts.items()
            ]
            with ThreadPoolExecutor() as pool:
                list(pool.map(native.run, jobs))
            link = [*compiler, *native.compile_flags(), "-shared", *objects.values()]
            if sys.platform == "darwin":  # The symbols of LAMMPS are found as the plugin loads.
                link.append("-Wl,-undefined,dynamic_lookup")
            native.run([*link, "-o", str(linked), *native.link_flags()])
    except native.BuildError as error:
        raise InputError(
            f"the plugin was not built: {error}\nSet CXX to a C++17 compiler. For a source tree, "
            "that is the MPI compiler that LAMMPS was built with."
        ) from error


def _compile_flags(own: list[str]) -> list[str]:
    """Return all flags. A standard after C++17 in ``CXXFLAGS`` counts, as LAMMPS may need one."""
    flags = native.compile_flags(own)
    return flags + [flag for flag in flags if re.fullmatch(r"-std=(c|gnu)\+\+(17|2\w)", flag)][:-1]


def _wheel_folder(package: str, header: str) -> Path:
    try:
        files = importlib.metadata.files(package) or []
    except importlib.metadata.PackageNotFoundError:
        raise InputError(f"the package {package} is not installed; {_INSTALL}") from None
    for file in files:
        if file.name == header:
            return Path(str(file.locate())).resolve().parent
    raise InputError(f"the package {package} lacks its header {header}; {_INSTALL}")


def _version_of(sources: Path) -> str:
    header = sources / "version.h"
    pattern = rf'LAMMPS_VERSION "((\d+) ({"|".join(_MONTHS)})\w* (\d+))"'
    date = header.is_file() and re.search(pattern, header.read_text(errors="replace"))
    if not date:
        raise InputError(
            f"{sources} is not a source tree of LAMMPS, since no src/version.h gives its version; "
            "name the folder that LAMMPS was built from, or drop --lammps to use pip's"
        )
    version = f"{date[4]}{_MONTHS.index(date[3]) + 1:02}{int(date[2]):02}"
    if version < _OLDEST_VERSION:
        raise InputError(
            f"the LAMMPS in {sources} is of {date[1]}, but the fix needs that of 4 Feb 2025 or a "
            "later one; build a newer LAMMPS, or drop --lammps to use pip's"
        )
    return version


def _cmake_settings(folder: Path) -> dict[str, str]:
    """Return how CMake built LAMMPS in this folder or in one just below, if it did."""
    own = folder / "CMakeCache.txt"
    builds = {}
    for cache in [own] if own.is_file() else sorted(folder.glob("*/CMakeCache.txt")):
        text = cache.read_text(errors="replace")
        found = dict(re.findall(rf"^({'|'.join(_CMAKE_SETTINGS)}):\w+=(.+)$", text, re.M))
        if "BUILD_MPI" in found:
            on = found["BUILD_MPI"].upper() in ("1", "ON", "YES", "TRUE", "Y")
            builds[str(cache.parent)] = found | {"BUILD_MPI": "ON" if on else "OFF"}
    first = next(iter(builds.values()), {})
    if any(other != first for other in builds.values()):
        raise InputError(
            f"{folder} holds builds of LAMMPS that differ; give --lammps the one that you run: "
            + ", ".join(builds)
        )
    return first


def _lacks_mpi() -> bool:
    """Say whether the usual compiler finds no ``mpi.h``. The build tells of its other faults."""
    try:
        words = ["-E", "-include", "mpi.h", "-x", "c++", os.devnull]
        native.run([*native.compiler(), *native.compile_flags(), *words])
    except native.BuildError as error:
        return "mpi.h" in str(error).partition("\n")[2]
    return False
