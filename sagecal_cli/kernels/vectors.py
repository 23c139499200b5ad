"""Products of a few long float32 rows, which extrapolate sweeps.

Unlike BLAS's, their bits depend only on the values.
"""

import numpy as np

from sagecal_cli.kernels.runtime import kernel, use_wide_vectors


@kernel
def inner_products(rows: np.ndarray, chosen: int, out: np.ndarray) -> None:
    """Set ``out``, float64, to the product of each row with the row ``chosen``."""
    use_wide_vectors()
    for row in range(len(rows)):
        total = 0.0
        for n in range(rows.shape[1]):
            total += np.float64(rows[row, n]) * np.float64(rows[chosen, n])
        out[row] = total


@kernel
def add_differences(rows: np.ndarray, chosen: int, factors: np.ndarray, out: np.ndarray) -> None:
    """Add to ``out`` each row less the row ``chosen``, times its factor."""
    use_wide_vectors()
    for row in range(len(rows)):
        factor = factors[row]
        for n in range(rows.shape[1]):
            out[n] += factor * (rows[row, n] - rows[chosen, n])
