"""Compile the kernels ahead of time, so that no job has to."""

import contextlib
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Listener, Progress, ignore
from sagecal_cli.io.output_files import FOLDER
from sagecal_cli.kernels import cache, filling
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.pipeline.resources import allowed_memory_bytes, allowed_threads
from sagecal_cli.pipeline.safeguards import check_outputs

# More would only wait for the slowest kernel.
_MOST_PROCESSES = 8
_PROCESS_BYTES = 400_000_000


def cache_folder(given: Path | None) -> Path:
    """Return the folder to fill, which is by default the one that a job would write to."""
    if given is None and not os.environ.get(cache.FOLDER_VARIABLE):
        given = next(filter(cache.is_writable, cache.folders()), None)
    folder = given or next(cache.folders())
    check_outputs([("FOLDER", folder, FOLDER)], [])
    if not cache.is_writable(folder):
        raise InputError(f"{folder}: this is not a folder that can be written.\nName another.")
    return folder.absolute()


def fill_cache(
    folder: Path, processor_types: Sequence[str], listener: Listener = ignore
) -> dict[str, Counter[str]]:
    """Return, for each type of processor, how many kernels were found and how many compiled."""
    resources, total = ResourceSettings(), len(filling.listed())
    fitting = max(allowed_memory_bytes(resources) // _PROCESS_BYTES, 1)
    count = min(allowed_threads(resources), fitting, _MOST_PROCESSES)
    results = {name: Counter[str]() for name in processor_types}
    for name, outcomes in results.items():
        with contextlib.closing(filling.fill(folder, name, count)) as filled:
            for outcome in filled:
                _check(outcome, folder)
                outcomes[outcome] += 1
                listener(Progress(f"Kernels for {name}", outcomes.total(), total))
    return results


def _check(outcome: str, folder: Path) -> None:
    if outcome == filling.NOT_WRITTEN:
        raise SagecalError(
            f"{folder}: a kernel could not be written.\n"
            "Free some space or quota there, and run the same command again."
        )
    if outcome == filling.UNKNOWN_NUMBA:
        raise SagecalError(
            "Kernels cannot be compiled ahead of time with this Numba, NumPy or kind of machine. "
            "Jobs still run, and compile what they need.\n"
            "Run pip check to see whether a library is newer than sagecal-cli allows."
        )
    if outcome not in (filling.FOUND, filling.COMPILED):
        raise SagecalError(
            f"{folder}: a process that was compiling kernels has ended early.\n"
            "If it ran out of memory, run the same command again: what it had finished is kept."
        )
