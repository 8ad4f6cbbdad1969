"""Compiling the C++ into one library for each set of vector instructions.

``setup.py`` runs this file before the package is installed, so it imports only the standard
library. Separate libraries keep the sets apart: within one, the linker could pick an AVX-512 copy
of an inline function for the portable code.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path

SOURCES = Path(__file__).with_name("src")
#: The compiler's flags for each set of instructions, the fastest first. Without -mtune, an old GCC
#: reads wide vectors in halves; that tuning suits AMD's processors as well.
INSTRUCTION_FLAGS = {
    "avx512": ["-mavx512f", "-mfma"],
    "avx2": ["-mavx2", "-mfma", "-mtune=haswell"],
    "portable": [],
}
#: These come before ``CXXFLAGS``, which may thus overrule them.
_DEFAULT_FLAGS = ["-O2", "-ftree-vectorize", "-Wno-psabi"]
#: These come after. The exact sums and the rounding tricks need arithmetic as it is written, which
#: a cluster's flags may give up, and Intel's compiler does by default.
_FIXED_FLAGS = ["-std=c++17", "-fno-fast-math", "-ffp-contract=fast", "-fno-math-errno"]
_FIXED_FLAGS += ["-fPIC", "-fvisibility=hidden", "-pthread"]
#: Whatever follows them, these link in code that changes the rounding of the whole process.
_DROPPED_FLAGS = {"-Ofast", "-ffast-math", "-funsafe-math-optimizations"}
#: With its own copy of the C++ runtime, a library also loads where that is older than the compiler,
#: as it is under conda or on a node that has not loaded the compiler's module.
_OWN_RUNTIME = ["-static-libstdc++", "-Wl,--exclude-libs,ALL", "-Wl,--gc-sections"]


class BuildError(Exception):
    """There is no compiler, or it failed."""


def instruction_sets() -> list[str]:
    """Return the sets that processors of this machine's family may have, the fastest first."""
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return list(INSTRUCTION_FLAGS) if on_x86 else ["portable"]


def library_name(instructions: str) -> str:
    """Return the file name of a library."""
    return f"_kernel_{instructions}.so"


def compile_library(
    output: Path, flags: Sequence[str], source: Path = SOURCES / "symplectic.cpp"
) -> None:
    """Compile and link one library, with ``CXX``, ``CXXFLAGS`` and ``LDFLAGS``.

    :raises BuildError: with the compiler's words.
    """
    command = [*compiler(), *compile_flags(flags)]
    output.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output.parent) as scratch:
        compiled, linked = Path(scratch, "kernel.o"), Path(scratch, output.name)
        run([*command, f"-I{SOURCES}", "-c", str(source), "-o", str(compiled)])
        link = [*command, "-shared", str(compiled), "-o", str(linked), *link_flags()]
        # Whoever asks for debugging symbols keeps them.
        strip = [] if any(flag.startswith("-g") for flag in command[1:]) else ["-s"]
        try:
            run(link + _OWN_RUNTIME + strip)
        except BuildError:
            run(link)
        # A process that has the old library loaded keeps it.
        linked.replace(output)


def compiler() -> list[str]:
    """Return the command of the C++ compiler."""
    if named := _words_of("CXX"):
        return named
    for name in ["c++", "g++", "clang++", *(sysconfig.get_config_var("CXX") or "").split()[:1]]:
        if shutil.which(name):
            return [name]
    raise BuildError("there is no C++ compiler on the PATH, and CXX names none")


def compile_flags(own: Sequence[str] = ()) -> list[str]:
    """Return all flags for compiling: the usual ones, one library's ``own``, and ``CXXFLAGS``."""
    return [*_DEFAULT_FLAGS, *own, *_words_of("CXXFLAGS"), *_FIXED_FLAGS]


def link_flags() -> list[str]:
    """Return the flags that follow the objects, which are ``LDFLAGS``."""
    return _words_of("LDFLAGS")


def run(command: list[str]) -> None:
    """Run the compiler, and raise :class:`BuildError` if it fails."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"cannot run {command[0]}: {error.strerror}") from error
    if done.returncode:
        raise BuildError(f"{shlex.join(command)} failed:\n{done.stderr[-2000:]}")


def _words_of(variable: str) -> list[str]:
    try:
        words = shlex.split(os.environ.get(variable, ""))
    except ValueError as error:
        raise BuildError(f"{variable} cannot be split into words: {error}") from error
    return [word for word in words if word not in _DROPPED_FLAGS]
