"""Products on the path of a step, which must not wake the threads of numpy's BLAS.

Those gain nothing on arrays of three columns. Once woken they spin for longer than a step takes, on
the cores that the step needs. On 16 cores that made a native step four times slower.
"""

import contextlib
import ctypes
import functools
import itertools
import threading
from collections.abc import Callable, Iterator

import numpy as np

#: OpenBLAS takes a dot product of up to this many numbers on the caller's thread.
_LONGEST_SERIAL = 10_000
_LOCK = threading.RLock()


def dot(first: np.ndarray, second: np.ndarray) -> float:
    """Return the sum of the products of two arrays of one shape."""
    if first.size <= _LONGEST_SERIAL:
        return float(np.vdot(first, second))
    axes = list(range(first.ndim))
    return float(np.einsum(first, axes, second, axes, []))


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep OpenBLAS on the caller's thread, for matrix products and for the code of others.

    The setting is the whole process's, so the block must be short, and must call no potential.
    """
    get_threads, set_threads = _thread_count()
    with _LOCK:
        before = get_threads()
        set_threads(1)
        try:
            yield
        finally:
            set_threads(before)


@functools.cache
def _thread_count() -> tuple[Callable[[], int], Callable[[int], object]]:
    """Return OpenBLAS's getter and setter, or two that do nothing if numpy has another BLAS."""
    # A look-up in a library also searches those that it is linked to.
    library = ctypes.CDLL(np.linalg._umath_linalg.__file__)  # type: ignore[attr-defined]
    for prefix, suffix in itertools.product(("scipy_", ""), ("64_", "")):
        names = [f"{prefix}openblas_{verb}_num_threads{suffix}" for verb in ("get", "set")]
        if hasattr(library, names[0]):
            return library[names[0]], library[names[1]]
    return (lambda: 1), (lambda _: None)
