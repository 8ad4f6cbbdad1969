"""Which back end runs a model: the native step, or torch with or without compiling."""

import os

from ipi_symplectic.errors import InputError
from ipi_symplectic.models.devices import gpu_count

BACKENDS = ("auto", "native", "torch")
_COMPILE_MODES = ("auto", "on", "off")


def may_be_native(backend: str, builtin: bool, device: str, dtype: str | None) -> bool:
    """Say whether the options allow the native step, and refuse ``native`` where they do not.

    :param builtin: whether all the models are built-in ones.
    """
    if backend not in BACKENDS:
        raise InputError(f"backend must be one of {', '.join(BACKENDS)}, got {backend!r}")
    obstacles = {
        "built-in models; a metatomic model needs torch": not builtin,
        f"on the CPU, not on {device}": str(device) not in ("auto", "cpu", "cpu:0"),
        "in float32, not in float64": dtype == "float64",
    }
    obstacle = next((text for text, holds in obstacles.items() if holds), None)
    if backend == "native" and obstacle:
        raise InputError(f"the native back end runs only {obstacle}; use the backend auto or torch")
    if backend == "auto":
        return not obstacle and not (device == "auto" and gpu_count())
    return backend == "native"


def compile_mode(requested: str) -> str:
    """Resolve ``auto``, ``on`` or ``off``; IPI_SYMPLECTIC_COMPILE replaces ``auto``."""
    mode = os.environ.get("IPI_SYMPLECTIC_COMPILE", "auto") if requested == "auto" else requested
    if mode not in _COMPILE_MODES:
        raise InputError(f"compile must be one of {', '.join(_COMPILE_MODES)}, got {mode!r}")
    return mode
