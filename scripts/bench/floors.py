"""What no calibrator can beat on this machine: the file's traffic, and the arithmetic."""

import sys
from pathlib import Path

from bench.cases import Case
from bench.trials import Bench, Usage

_SGEMM = """
import timeit, numpy
n = 1536
a, b, c = numpy.ones((3, n, n), numpy.float32)
print(2 * n**3 / min(timeit.repeat(lambda: numpy.matmul(a, b, out=c), number=1, repeat=5)))
"""
_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")

OPERATIONS = """\
Operations are real multiplications and additions. With R rows, C channels, S sources, K
directions, B baselines and W sweeps in all cells, for an unpolarised sky:

- predict: R·S·(30 + 10·C). A delay, a sine and a cosine for each row and source; then for each
  channel a complex product and a scaled sum. Smearing and Gaussians are not counted.
- sums: R·C·(4·K·(K + 1) + 32·K). Half of the Hermitian G, and b for four correlations.
- solve: W·B·K·(32·K + 600). For each direction and baseline, the other directions' 2 × 2 models
  are taken out, and two passes over the stations add four 2 × 2 matrix products each. W
  leaves out the sweeps that only find a start.
- subtract: R·C·(32·K + 112). Each direction's 2 × 2 model, and two products for the correction."""


def operations(case: Case, sweeps: int) -> dict[str, float]:
    """Return the counts that `OPERATIONS` states, by stage."""
    k, samples = case.directions, case.rows * case.channels
    baselines = case.stations * (case.stations - 1) / 2
    return {
        "predict": case.rows * case.sources * (30 + 10 * case.channels),
        "sums": samples * (4 * k * (k + 1) + 32 * k),
        "solve": sweeps * baselines * k * (32 * k + 600),
        "subtract": samples * (32 * k + 112),
    }


def peak_flops(bench: Bench, threads: int) -> float:
    """Return the single-precision operations per second of BLAS's matrix product."""
    variables = dict.fromkeys(_BLAS_THREADS, str(threads))
    with bench.folder() as folder:
        return float(
            bench.run([sys.executable, "-c", _SGEMM], folder, variables).output.split()[-1]
        )


def input_and_output(bench: Bench, case: Case) -> tuple[Usage, tuple[float, float]]:
    """Return the usage of a process that only reads and writes, and its seconds for each."""

    def trial() -> tuple[Usage, tuple[float, float]]:
        command = [sys.executable, Path(__file__).with_name("read_write.py"), "obs.ms"]
        with bench.copy_of(case) as folder:
            usage = bench.run(command, folder, dict.fromkeys(_BLAS_THREADS, "1"))
        read_s, write_s = map(float, usage.output.split()[-2:])
        return usage, (read_s, write_s)

    return bench.median(trial)
