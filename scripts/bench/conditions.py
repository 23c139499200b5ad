"""The machine, the versions and the settings that the figures hold for."""

import importlib.metadata
import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path

from bench.markdown import header, heading, row, say
from bench.programs import DP3, OURS, Runner
from bench.trials import QUICK_S, Bench

_LIBRARIES = ("numpy", "numba", "python-casacore")


def conditions(bench: Bench, runners: Sequence[Runner], flops: Mapping[int, float]) -> None:
    """``flops`` is the peak rate by number of threads."""
    rates = ", ".join(f"{rate / 1e9:.0f} GFLOP/s on {count}" for count, rate in flops.items())
    heading(
        "Conditions",
        f"- {machine()}; load {os.getloadavg()[0]:.1f} at the start.\n"
        f"- Peak single-precision rate (sgemm), by threads: {rates}.\n"
        f"- {_libraries()}.\n"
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


def machine() -> str:
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{_processor()}; {len(os.sched_getaffinity(0))} cores; {memory_gib:.0f} GiB"


def versions() -> str:
    """Return those of sagecal-cli, its libraries and DP3."""
    programs = {"sagecal-cli": OURS, "DP3": DP3}
    found = [
        f"{name} {each.version(path)}" for name, each in programs.items() if (path := each.find())
    ]
    return f"{' and '.join(found)}; {_libraries()}"


def _libraries() -> str:
    libraries = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in _LIBRARIES)
    return f"Python {platform.python_version()}, {libraries}"


def _processor() -> str:
    lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
    facts = {key.strip(): value.strip() for key, _, value in lines}
    vectors = [name for name in ("avx2", "avx512f") if name in facts.get("flags", "").split()]
    return ", ".join([facts.get("model name", platform.machine()), *vectors])
