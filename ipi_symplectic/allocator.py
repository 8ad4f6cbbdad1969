"""A memory allocator setting for the commands that spend their time in torch."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def keep_freed_memory() -> None:
    """Make glibc reuse large blocks instead of returning them to the system.

    Each evaluation allocates and frees the same large arrays. By default they come from ``mmap``
    and fault every page anew. This changes the whole process, so only the commands call it.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
