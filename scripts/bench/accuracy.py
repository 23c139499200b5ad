"""How far a residual is from the best possible one.

The error is the rms of what was subtracted, less the true signal, over the unflagged
cross-correlations. A least-squares fit of P real parameters to n real samples with noise σ leaves
σ·sqrt(P/n) on average: the floor. P is 8 for each station, less 4 for the unitary ambiguity, in
each direction and interval. This takes the noise to be the same in every sample.
"""

import math
from pathlib import Path

import numpy as np
from casacore import tables

from bench.cases import Case

_SAMPLES_AT_ONCE = 1 << 20


def error_over_floor(case: Case, ms: Path, residual_column: str) -> float | None:
    """Score a calibrated copy, by the flags of the original. None if the truth is not known."""
    if case.true_column is None:
        return None
    error = noise = count = 0.0
    step = max(1, _SAMPLES_AT_ONCE // case.channels)
    with tables.table(str(case.ms), ack=False) as given, tables.table(str(ms), ack=False) as solved:
        for start in range(0, case.rows, step):
            data, true, flag, first, second = (
                given.getcol(column, start, step)
                for column in ("DATA", case.true_column, "FLAG", "ANTENNA1", "ANTENNA2")
            )
            used = ~flag & (first != second)[:, None, None]
            true_noise = (data - true)[used].astype(complex)
            error += np.sum(
                abs(true_noise - solved.getcol(residual_column, start, step)[used]) ** 2
            )
            noise += np.sum(abs(true_noise) ** 2)
            count += 2 * true_noise.size
    return math.sqrt(error / (_parameters(case) * noise / count))


def converged_limit(case: Case) -> float:
    """5% above the floor, or three standard deviations of a converged score if that is more."""
    return 1 + max(0.05, 3 / math.sqrt(2 * _parameters(case)))


def _parameters(case: Case) -> int:
    return case.intervals * case.directions * (8 * case.stations - 4)
