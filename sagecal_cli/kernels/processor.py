"""The type of processor that the kernels are compiled for, and the width of its vector registers.

A type is a set of instructions, and not a model. So a few types serve a whole cluster, and a
machine can compile for a type that it cannot run.

Kernels size their lanes by the registers. Lanes that are too wide do not fit them and go through
memory, which makes a kernel two to three times slower.
"""

import contextlib
from pathlib import Path

_AVX = "cx16 lahf_lm popcnt pni ssse3 sse4_1 sse4_2 avx"
_AVX2 = f"{_AVX} avx2 bmi1 bmi2 f16c fma abm movbe xsave"
#: From the best type down: the flags that Linux lists for it, and LLVM's name and features for it.
PROCESSORS = {
    "avx512": (f"{_AVX2} avx512f avx512bw avx512cd avx512dq avx512vl", "x86-64-v4", ""),
    "avx2": (_AVX2, "x86-64-v3", ""),
    "avx": (_AVX, "x86-64-v2", "+avx"),
    "sse2": ("", "x86-64", ""),
}


def best_type(flags: set[str]) -> str:
    return next(name for name, (needed, *_) in PROCESSORS.items() if flags >= set(needed.split()))


def _flags() -> set[str]:
    with contextlib.suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        for line in lines:
            if line.startswith("flags"):
                return set(line.split())
    return set()


def choose(name: str) -> None:
    """Compile for this type of processor. Call it before any module of kernels is imported."""
    global PROCESSOR, REGISTER_FLOATS
    PROCESSOR, REGISTER_FLOATS = name, 16 if name == "avx512" else 8


PROCESSOR: str
#: The float32 values in one register: 16 with AVX-512, and otherwise the 8 of AVX2.
REGISTER_FLOATS: int
choose(best_type(_flags()))
