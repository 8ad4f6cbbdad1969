"""The settings of a process that a calculator may change, kept apart from ours."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ipi_symplectic.errors import InputError

#: Each has a function that reads it and one that sets it.
_Switch = tuple[Callable[[], Any], Callable[[Any], Any]]


@contextlib.contextmanager
def apart(own: dict[str, Any]) -> Iterator[None]:
    """Run a calculator's code under its ``own`` settings, note those that it changes, and undo all.

    One that makes float64 the default of torch as it loads needs that in each call too.
    """
    switches = _switches()
    ours = {name: read() for name, (read, _) in switches.items()}
    try:
        for name in own:
            if own[name] != ours[name]:
                switches[name][1](own[name])
        yield
    except SystemExit as error:
        raise InputError(
            f"the calculator tried to exit, with {error.code!r}; look at its own output"
        ) from None
    finally:
        own.clear()
        for name, (read, write) in switches.items():
            if (value := read()) != ours[name]:
                own[name] = value
                write(ours[name])


def _switches() -> dict[str, _Switch]:
    switches: dict[str, _Switch] = {
        "folder": (_folder, os.chdir),
        "floating-point errors": (np.geterr, lambda modes: np.seterr(**modes)),
        "stdout": (lambda: sys.stdout, lambda stream: setattr(sys, "stdout", stream)),
        "stderr": (lambda: sys.stderr, lambda stream: setattr(sys, "stderr", stream)),
    }
    # If our code has not imported torch, there is nothing in it to protect.
    torch: Any = sys.modules.get("torch")
    if hasattr(torch, "get_default_device"):
        switches |= {
            "dtype": (torch.get_default_dtype, torch.set_default_dtype),
            "device": (torch.get_default_device, lambda device: _set_device(torch, device)),
            "gradients": (torch.is_grad_enabled, torch.set_grad_enabled),
            "threads": (torch.get_num_threads, torch.set_num_threads),
            "determinism": (
                torch.are_deterministic_algorithms_enabled,
                torch.use_deterministic_algorithms,
            ),
        }
    return switches


def _folder() -> str:
    """Return the working folder, or the root if a calculator has left us in one that is deleted."""
    try:
        return os.getcwd()  # noqa: PTH109
    except FileNotFoundError:
        return os.sep


def _set_device(torch: Any, device: Any) -> None:
    """Naming the CPU would leave a hook that slows down every operation."""
    torch.set_default_device(None if device.type == "cpu" else device)
