"""Whether malloc keeps what is freed, which only the program may decide and not a library.

Each piece of data needs arrays of the same sizes as the last. Left alone, malloc gives every large
array back to the system, and the page faults then cost as much as the kernels.
"""

import contextlib
import ctypes

# glibc's mallopt parameters.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_KEPT_FREE_BYTES = 2**30

_is_kept = False


def keep_freed_memory() -> None:
    global _is_kept
    with contextlib.suppress(AttributeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_MAX, 0)
        _is_kept = bool(mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES))


def reusable_bytes() -> int:
    """Return the size of an array whose pages, once it is freed, surely serve later ones."""
    return _KEPT_FREE_BYTES // 2 if _is_kept else 0
