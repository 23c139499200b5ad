"""The heap of a process that does nothing but our work: the program, or a Dask worker."""

import contextlib
import ctypes
import os

# glibc's mallopt parameters.
_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_KEPT_FREE_BYTES = 2**30
_MADV_HUGEPAGE, _LARGE_PAGE_BYTES = 14, 2**29


def keep_freed_memory() -> None:
    """Have malloc use large arrays again, since each piece needs the same sizes as the last.

    Left alone, it gives them back to the system, and the page faults cost as much as the kernels.
    """
    with contextlib.suppress(AttributeError):
        libc = ctypes.CDLL(None)
        mallopt = libc.mallopt
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
        # Importing and the first pieces touch this much, which large pages make a tenth quicker.
        # Nothing is touched here, and the heap keeps the advice.
        libc.malloc.restype = ctypes.c_void_p
        if start := libc.malloc(ctypes.c_size_t(_LARGE_PAGE_BYTES)):
            page = ctypes.c_void_p(start - start % os.sysconf("SC_PAGESIZE"))
            libc.madvise(page, ctypes.c_size_t(_LARGE_PAGE_BYTES), _MADV_HUGEPAGE)
            libc.free(ctypes.c_void_p(start))
