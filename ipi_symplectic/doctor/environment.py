"""The machine and the installed versions. Nothing here imports the libraries that it describes."""

import importlib.metadata
import os
import platform
import re
import sys
from collections.abc import Iterable
from pathlib import Path

from packaging.requirements import Requirement

import ipi_symplectic
from ipi_symplectic.doctor.findings import Finding
from ipi_symplectic.models.devices import available_cores

PACKAGE = "ipi-symplectic"
#: These are named if they are installed.
_OPTIONAL = ("metatrain", "flashmd", "sevenn", "calorine", "triton")
#: These change what a run does, so a bug report needs them.
_VARIABLES = ("OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES", "IPI_SYMPLECTIC_COMPILE", "CXX")


def machine() -> Finding:
    """Describe the processor, the system and Python."""
    description = Path("/proc/cpuinfo")
    text = description.read_text() if description.exists() else ""
    named = re.search(r"model name\s*:\s*(.*)", text)
    values = {
        "processor": named[1] if named else platform.machine(),
        "cores": available_cores(),
        "system": platform.platform(),
        "python": platform.python_version(),
        "executable": sys.executable,
        "package": str(Path(ipi_symplectic.__file__).parent),
        "variables": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
    }
    detail = (
        "{processor}, {cores} cores; {system}; Python {python} at {executable}; this package at "
        "{package}".format(**values)
    )
    settings = "".join(f"; {name}={os.environ[name]}" for name in _VARIABLES if name in os.environ)
    return Finding("machine", "ok", detail + settings, values=values)


def versions(requirements: Iterable[str] | None = None) -> Finding:
    """List the versions, and compare them with ``requirements``, by default the package's own."""
    if requirements is None:
        requirements = importlib.metadata.requires(PACKAGE) or ()
    needed = [
        each
        for each in map(Requirement, requirements)
        if each.marker is None or each.marker.evaluate({"extra": ""})
    ]
    names = [PACKAGE, *(each.name for each in needed), *_OPTIONAL]
    found = {name: version for name in names if (version := _version(name))}
    detail = ", ".join(f"{name} {version}" for name, version in found.items())
    unmet = [
        each
        for each in needed
        if each.name not in found or not each.specifier.contains(found[each.name], prereleases=True)
    ]
    if not unmet:
        return Finding("versions", "ok", detail, values=found)
    wanted = " ".join(f"'{each.name}{each.specifier}'" for each in unmet)
    detail = f"{', '.join(each.name for each in unmet)} missing or too old; {detail}"
    return Finding("versions", "failed", detail, f"pip install {wanted}", found)


def _version(name: str) -> str | None:
    try:
        return importlib.metadata.version(name)
    except importlib.metadata.PackageNotFoundError:
        return None
