"""The cores and GPUs of this machine."""

import ctypes
import importlib.util
import os
import re
import runpy
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ipi_symplectic.errors import InputError

if TYPE_CHECKING:
    import torch

#: What the drivers of NVIDIA and AMD cards, and WSL's, put into the file system.
_GPU_FILES = ("/dev/nvidiactl", "/dev/kfd", "/dev/dxg")


def available_cores() -> int:
    """Return the number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def requested_threads() -> int | None:
    """Return the number of threads that ``OMP_NUM_THREADS`` asks for, if it holds one."""
    given = os.environ.get("OMP_NUM_THREADS", "")
    return int(given) if given.isdecimal() else None


def is_automatic(device: str) -> bool:
    """Say whether a device's name leaves the choice to us: ``auto``, or ``auto:N`` for one GPU."""
    return re.fullmatch(r"auto(:\d+)?", device) is not None


def may_have_gpu() -> bool:
    """Say whether torch may see a GPU, without importing it."""
    if "torch" in sys.modules:
        return gpu_count() > 0
    return _has_gpu_driver() and _torch_supports_gpus()


def gpu_count() -> int:
    """Return the number of GPUs that torch can use. It is imported only if there may be one."""
    if "torch" not in sys.modules and not may_have_gpu():
        return 0
    import torch

    return max(1, torch.cuda.device_count()) if torch.cuda.is_available() else 0


def _has_gpu_driver() -> bool:
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return False
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return any(Path(name).exists() for name in _GPU_FILES)
    return True


def _torch_supports_gpus() -> bool:
    """Ask torch's module ``version`` alone, which loads nothing else; in doubt, say yes."""
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        return False
    try:
        build = runpy.run_path(str(Path(spec.origin).with_name("version.py")))
    except (OSError, ImportError):
        return True
    return bool(build.get("cuda") or build.get("hip"))


def choose_device(name: str) -> "torch.device":
    """Resolve ``auto`` for torch, and refuse a device that this machine lacks."""
    import torch

    if is_automatic(name):
        name = name.replace("auto", "cuda") if torch.cuda.is_available() else "cpu"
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
