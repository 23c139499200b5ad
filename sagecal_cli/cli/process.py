"""Settings of the whole process, which the program may choose and a library may not."""

import atexit
import contextlib
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sagecal_cli.core.heap import keep_freed_memory


def prepare_process() -> None:
    """Call this before NumPy is imported."""
    # The threads are ours to hand out. Left alone, BLAS starts one per core as it is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    keep_freed_memory()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Import quickly, in a block that has no use for SciPy or YAML.

    Numba would import the one to check its version, and the other in case it has a file of
    settings. The garbage collector does not search what the block imports, then or at exit.
    """
    unused = {"scipy"} if Path(".numba_config.yaml").exists() else {"scipy", "yaml"}
    hidden: dict[str, Any] = dict.fromkeys(unused - set(sys.modules))
    sys.modules.update(hidden)
    gc.disable()
    try:
        yield
    finally:
        for name in hidden:
            del sys.modules[name]
        gc.freeze()
        gc.enable()


@contextlib.contextmanager
def quick_exit() -> Iterator[None]:
    """If the block exits, end the process without taking the libraries apart object by object.

    Threads are still joined, and what the block registered with `atexit` still runs.
    """
    statuses: list[int] = []

    @atexit.register
    def leave() -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):  # Python will report it.
            sys.stdout.flush()
            sys.stderr.flush()
            for status in statuses:
                os._exit(status)

    try:
        yield
    except SystemExit as request:
        if isinstance(request.code, int):
            statuses.append(request.code)
        raise
