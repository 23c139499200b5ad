"""What would hold up the first tiles, done beforehand and side by side.

Loading code needs the interpreter's lock. The first use of a page of memory does not, and takes
as long as predicting into it.
"""

import contextlib
import mmap
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sagecal_cli.core import heap
from sagecal_cli.io.solutions.files import load_writer
from sagecal_cli.kernels import runtime
from sagecal_cli.workflows.calibration.plan import Memory

# A smaller job would lose more by loading kernels that it does not call.
_LEAST_BYTES = 8_000_000
_PAGES_AT_ONCE = 1024


@contextlib.contextmanager
def warming_up(memory: Memory, budget_bytes: int, solutions: Path) -> Iterator[None]:
    """Load the code and run the block, while another thread touches memory for malloc to reuse."""
    if runtime.thread_count() == 1 or memory.pieces_bytes(budget_bytes) < _LEAST_BYTES:
        yield
        return
    # The working memory is an upper bound, and what is touched in vain counts towards the peak.
    needed_bytes = memory.pieces_bytes(budget_bytes) + memory.working_bytes // 2
    is_over = threading.Event()
    thread = threading.Thread(target=_touch, args=(min(needed_bytes, heap.reusable_bytes), is_over))
    thread.start()
    try:
        runtime.load_kernels()
        load_writer(solutions)
        yield
    finally:
        is_over.set()
        thread.join()


def _touch(size_bytes: int, is_over: threading.Event) -> None:
    with contextlib.suppress(MemoryError):  # The job will meet that too, and report it.
        pages = np.empty(size_bytes, np.uint8)[:: mmap.PAGESIZE]
        for first in range(0, len(pages), _PAGES_AT_ONCE):
            if is_over.is_set():
                return
            pages[first : first + _PAGES_AT_ONCE] = 0
