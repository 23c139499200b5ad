"""The width of the vector registers that the kernels are compiled for.

Kernels size their lanes by it. Lanes that are too wide do not fit the registers and go through
memory, which makes a kernel two to three times slower.
"""

import numba
from numba.core.codegen import get_host_cpu_features


def _features() -> list[str]:
    """These are the features by which Numba compiles, and by which it names its cache."""
    chosen = numba.config.CPU_FEATURES
    return (get_host_cpu_features() if chosen is None else chosen).split(",")


#: The float32 values in one register: 16 with AVX-512, and otherwise the 8 of AVX2.
REGISTER_FLOATS = 16 if "+avx512f" in _features() else 8
