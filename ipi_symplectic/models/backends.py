"""Which back ends the options allow: the native step, the GPU's kernels, or plain torch."""

import os

from ipi_symplectic.errors import InputError
from ipi_symplectic.models.devices import is_automatic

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
        f"on the CPU, not on {device}": not (is_cpu(device) or is_automatic(str(device))),
        "in float32, not in float64": dtype == "float64",
    }
    obstacle = next((text for text, holds in obstacles.items() if holds), None)
    if backend == "native" and obstacle:
        raise InputError(f"the native back end runs only {obstacle}; use the backend auto or torch")
    return backend != "torch" and not obstacle


def may_use_kernels(backend: str, compile: str) -> bool:
    """Say whether the options allow a built-in model in float32 to use the GPU's kernels."""
    mode = compile_mode(compile)
    return mode != "off" if backend == "auto" else backend == "torch" and mode == "on"


def is_cpu(device: object) -> bool:
    """Say whether this names the CPU."""
    return str(device) in ("cpu", "cpu:0")


def compile_mode(requested: str) -> str:
    """Resolve ``auto``, ``on`` or ``off``; IPI_SYMPLECTIC_COMPILE replaces ``auto``."""
    mode = os.environ.get("IPI_SYMPLECTIC_COMPILE", "auto") if requested == "auto" else requested
    if mode not in _COMPILE_MODES:
        raise InputError(f"compile must be one of {', '.join(_COMPILE_MODES)}, got {mode!r}")
    return mode
