"""Fills a cache ahead of time, with the kernels and signatures that ``signatures.txt`` lists.

The width of the lanes is fixed when a module of kernels is imported. So each type of processor
has its own processes, which run this module and are sent the lines of the list.
"""

import contextlib
import json
import os
import queue
import sys
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from subprocess import PIPE, Popen

from sagecal_cli.kernels import cache, processor
from sagecal_cli.kernels.loading import load, named

#: What became of a kernel. A process that fails gives none of these.
FOUND, COMPILED, NOT_WRITTEN, UNKNOWN_NUMBA = "found", "compiled", "not written", "unknown Numba"


def listed() -> list[str]:
    """Return the lines of the list, each as `CachedKernel.describe` gives it."""
    return Path(__file__).with_name("signatures.txt").read_text().splitlines()


def fill(folder: Path, processor_type: str, process_count: int) -> Generator[str, None, None]:
    """Put every listed kernel in the folder, and yield what became of each."""
    command = [sys.executable, "-P", "-m", __name__, processor_type, str(folder)]
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    idle: queue.SimpleQueue[Popen[bytes]] = queue.SimpleQueue()

    def ask(line: str) -> str:
        process = idle.get()
        try:
            assert process.stdin and process.stdout
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(f"{line}\n".encode())
            return process.stdout.readline().decode().strip()
        finally:
            idle.put(process)

    with contextlib.ExitStack() as stack:
        for _ in range(process_count):
            # Ctrl-C does not reach it. It ends when its input does.
            process = Popen(
                command, bufsize=0, stdin=PIPE, stdout=PIPE, env=variables, start_new_session=True
            )
            idle.put(stack.enter_context(process))
        yield from stack.enter_context(ThreadPoolExecutor(process_count)).map(ask, listed())


def _put(line: str, folder: Path) -> str:
    name, _, text = line.partition(" ")
    named(name)
    kernel, signature = cache.KERNELS[name], json.loads(text)
    path = folder / kernel.file_name(signature)
    for other in (folder, *cache.folders()):
        if cache.read(other / path.name):
            if other != folder:
                cache.copy(other / path.name, path)
            return FOUND if cache.read(path) else NOT_WRITTEN
    if not (code := kernel.keep(signature, path)):
        return UNKNOWN_NUMBA
    load(code)  # A job would do without code that cannot be loaded, and compile it again.
    return COMPILED if cache.read(path) else NOT_WRITTEN


if __name__ == "__main__":
    processor.choose(sys.argv[1])
    with contextlib.suppress(BrokenPipeError):
        for request in sys.stdin:
            os.write(1, f"{_put(request, Path(sys.argv[2]))}\n".encode())
    os._exit(0)  # Taking Numba apart would take a second.
