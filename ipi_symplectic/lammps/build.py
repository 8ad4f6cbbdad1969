"""Compiling the fix and the step into one plugin, for one LAMMPS.

LAMMPS is under the GPL and has no stable binary interface, so the fix ships as source.
"""

import importlib.metadata
import os
import re
import shlex
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from ipi_symplectic.errors import InputError
from ipi_symplectic.io.atomic import refuse_to_replace, replacing
from ipi_symplectic.models.native import build as native
from ipi_symplectic.models.native.library import PROCESSOR_BITS, KernelMissing, usable_instructions
from ipi_symplectic.models.validity import MASS_TOLERANCE
from ipi_symplectic.monitor.novelty import NOVELTY_LIMIT
from ipi_symplectic.step import REFERENCE_ENERGY, SolverSettings
from ipi_symplectic.units import FS

SOURCES = Path(__file__).with_name("src")
_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
#: A text that every plugin holds, by which an earlier one is known.
_MARK = b"fix symplectic of ipi-symplectic"
_INSTALL = "install LAMMPS with `pip install 'ipi-symplectic[lammps]'`, or give --lammps PATH"


@dataclass(frozen=True)
class Lammps:
    """What a plugin is built against.

    :param version: the date of the release, as in ``20250722``.
    :param headers: the folders that hold the headers of LAMMPS and, if need be, of MPI.
    :param compiler: the command to use instead of the usual one.
    """

    version: str
    headers: tuple[Path, ...]
    compiler: tuple[str, ...] = ()


def installed_wheel() -> Lammps:
    """Return the LAMMPS that pip has installed."""
    headers = (_wheel_folder("lammps", "lammps.h"), _wheel_folder("mpich", "mpi.h"))
    year, month, day = map(int, re.findall(r"\d+", importlib.metadata.version("lammps"))[:3])
    return Lammps(f"{year}{month:02}{day:02}", headers)


def source_tree(folder: Path) -> Lammps:
    """Return the LAMMPS whose sources are in this folder, or in its ``src``."""
    sources = folder / "src" if (folder / "src").is_dir() else folder
    header = sources / "version.h"
    pattern = rf'LAMMPS_VERSION "(\d+) ({"|".join(_MONTHS)})\w* (\d+)"'
    date = header.is_file() and re.search(pattern, header.read_text(errors="replace"))
    if not date:
        raise InputError(
            f"{folder} is not a source tree of LAMMPS, since no src/version.h gives its version; "
            "name the folder that LAMMPS was built from, or drop --lammps to use pip's"
        )
    version = f"{date[3]}{_MONTHS.index(date[2]) + 1:02}{int(date[1]):02}"
    if os.environ.get("CXX"):
        return Lammps(version, (sources,))
    if shutil.which("mpicxx"):
        return Lammps(version, (sources,), ("mpicxx",))
    return Lammps(version, (sources, sources / "STUBS"))


def fix_flags(lammps: Lammps, instructions: str) -> list[str]:
    """Return the flags for ``src/plugin.cpp``. They hand it the numbers that Python defines."""
    defaults = SolverSettings()
    numbers = {
        "LAMMPS_VERSION": f'"{lammps.version}"',
        "PROCESSOR_BITS": PROCESSOR_BITS.get(instructions, 0),
        "FS": FS,
        "REFERENCE_ENERGY": REFERENCE_ENERGY,
        "TOLERANCE": defaults.tolerance,
        "MAX_ITERATIONS": defaults.max_iterations,
        "MASS_TOLERANCE": MASS_TOLERANCE,
        "NOVELTY_LIMIT": NOVELTY_LIMIT,
    }
    flags = [f"-DSYM_{name}={value}" for name, value in numbers.items()]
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
        command = [*compiler, *native.FLAGS, *shlex.split(os.environ.get("CXXFLAGS", ""))]
        with replacing(output) as linked, tempfile.TemporaryDirectory() as scratch:
            objects = {source: f"{scratch}/{source.stem}.o" for source in parts}
            jobs = [[*command, *parts[s], "-c", str(s), "-o", objects[s]] for s in parts]
            with ThreadPoolExecutor() as pool:
                list(pool.map(native.run, jobs))
            native.run([*command, "-shared", *objects.values(), "-o", str(linked)])
    except native.BuildError as error:
        raise InputError(
            f"the plugin was not built: {error}\nSet CXX to a C++17 compiler. For a source tree, "
            "that is the MPI compiler that LAMMPS was built with."
        ) from error


def _wheel_folder(package: str, header: str) -> Path:
    try:
        files = importlib.metadata.files(package) or []
    except importlib.metadata.PackageNotFoundError:
        raise InputError(f"the package {package} is not installed; {_INSTALL}") from None
    for file in files:
        if file.name == header:
            return Path(str(file.locate())).resolve().parent
    raise InputError(f"the package {package} lacks its header {header}; {_INSTALL}")
