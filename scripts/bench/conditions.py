"""The machine, the versions and the settings that the figures hold for."""

import importlib.metadata
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path

from bench.markdown import header, heading, row, say
from bench.programs import Runner
from bench.trials import QUICK_S, Bench

_LIBRARIES = ("numpy", "numba", "python-casacore")


def conditions(bench: Bench, runners: Sequence[Runner], flops: Mapping[int, float]) -> None:
    """``flops`` is the peak rate by number of threads."""
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    libraries = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    rates = ", ".join(f"{rate / 1e9:.0f} GFLOP/s on {count}" for count, rate in flops.items())
    heading(
        "Conditions",
        f"- {_processor()}; {len(os.sched_getaffinity(0))} cores; {memory_gib:.0f} GiB; "
        f"load {os.getloadavg()[0]:.1f} at the start.\n"
        f"- Peak single-precision rate (sgemm), by threads: {rates}.\n"
        f"- Python {platform.python_version()}, {libraries}.\n"
        f"- Threads: {bench.threads}. Each run is a whole process on a fresh copy in the page "
        f"cache. Under {QUICK_S} s, the median of {bench.repeats} counts.\n"
        "- We write the residual and the corrected column, and the peers only the residual.",
    )
    header("Runner", "Program", "Settings beyond the job")
    for runner in runners:
        program = runner.program
        version = f"{program.executable} {program.version(str(program.find()))}"
        row(runner.name, version, f"`{runner.settings}`" if runner.settings else "defaults")
    say("\nThe job:\n")
    for job in dict.fromkeys(f"{r.program.executable} {r.program.arguments}" for r in runners):
        say(f"    {job}")


def _processor() -> str:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    facts = {key.strip(): value.strip() for key, _, value in lines}
    vectors = [name for name in ("avx2", "avx512f") if name in facts.get("flags", "").split()]
    return ", ".join([facts.get("model name", platform.machine()), *vectors])
