"""The cores and GPUs of this machine."""

import os
from typing import TYPE_CHECKING

from ipi_symplectic.errors import InputError

if TYPE_CHECKING:
    import torch


def available_cores() -> int:
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def choose_device(name: str) -> "torch.device":
    """Resolve ``auto`` for torch, and refuse a device that this machine lacks."""
    import torch

    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise InputError(f"the device must be cpu, cuda, cuda:N or auto, got {name!r}")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"the device {name} is not available: torch {torch.__version__} sees "
            f"{torch.cuda.device_count()} GPUs; use cpu, or a CUDA build of torch on a GPU node"
        )
    return device
