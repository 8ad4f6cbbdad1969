"""The settings of torch under which a step is exact to float32 and can be repeated."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch


class _Shared:
    """A setting of the whole process, which holds while any thread needs it."""

    def __init__(self, change: Callable[[contextlib.ExitStack], None]) -> None:
        self._change, self._undo = change, contextlib.ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._change(self._undo)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


def _assign(undo: contextlib.ExitStack, owner: Any, name: str, value: object) -> None:
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _use_all_digits(undo: contextlib.ExitStack) -> None:
    """TF32 keeps 10 bits of each factor in a matrix product, too few for the solver's tolerance."""
    try:
        precision = torch.get_float32_matmul_precision()
    except RuntimeError:  # It was set for one back end, and torch refuses to mix the two ways.
        backends: list[Any] = [torch.backends.cuda, torch.backends.mkldnn]
        for backend in backends:
            _assign(undo, backend.matmul, "fp32_precision", "ieee")
    else:
        if precision != "highest":
            undo.callback(torch.set_float32_matmul_precision, precision)
            torch.set_float32_matmul_precision("highest")


def _sum_in_order(undo: contextlib.ExitStack) -> None:
    """A GPU otherwise adds up each atom's share of a gradient in the order its threads finish."""
    if torch.are_deterministic_algorithms_enabled():
        return
    # Older versions of torch ask for this before they call a product deterministic.
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    # Another's model may use an operation that has no such algorithm; torch then names it.
    torch.use_deterministic_algorithms(True, warn_only=True)
    undo.callback(torch.use_deterministic_algorithms, False)
    # That mode would also fill every new tensor with NaN, which is one more launch for each.
    _assign(undo, torch.utils.deterministic, "fill_uninitialized_memory", False)


_ALL_DIGITS = _Shared(_use_all_digits)
_ORDERED_SUMS = _Shared(_sum_in_order)


@contextlib.contextmanager
def exact_arithmetic(device: torch.device) -> Iterator[None]:
    """Compute without TF32 and, on a GPU, with sums in a fixed order.

    The caller's settings come back afterwards, for a potential that runs in the same process.
    """
    with _ALL_DIGITS, _ORDERED_SUMS if device.type == "cuda" else contextlib.nullcontext():
        yield
