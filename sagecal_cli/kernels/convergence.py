"""What is done between sweeps: extrapolating them, watching for a station that runs away, and
deciding when to stop.

Each is one call that leaves the interpreter's lock to other threads. Unlike those of BLAS, the
bits of the results depend only on the values.
"""

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.runtime import inlined, kernel, use_wide_vectors

MOST_SWEEPS = 1000
# This keeps Anderson's mixture bounded where the changes are nearly dependent.
_RIDGE = 1e-8


@inlined
def is_within_reach(costs: np.ndarray, tolerance: float, windows: int) -> bool:
    """Say whether the cost, listed from before the first sweep, is within reach of its limit.

    A small fall in one sweep proves little: with many close directions there may be hundreds
    more like it. So the falls over the last two windows are extrapolated as a geometric series,
    and the windows grow with the sweeps that the problem has needed, which make up ``windows``.
    """
    window = max(2, len(costs) // windows)
    if len(costs) <= 2 * window:
        return False
    earlier, latest = costs[-1 - 2 * window] - costs[-1 - window], costs[-1 - window] - costs[-1]
    if latest <= tolerance / 20:
        return True
    return latest <= tolerance and latest**2 <= tolerance * (earlier - latest)


@kernel
def check_limit(costs: np.ndarray, tolerance: float, windows: int) -> bool:
    """`is_within_reach`, for the engines whose loop over the sweeps is in Python."""
    return is_within_reach(costs, tolerance, windows)


@inlined
def _find_mixture(products: np.ndarray, count: int, matrix: np.ndarray, out: np.ndarray) -> bool:
    """Set ``out`` to the x of least x · products · x that add up to 1, by Gauss's elimination."""
    for i in range(count):
        if not 0 < products[i, i] < np.inf:
            return False
        out[i] = 1
        for j in range(count):
            matrix[i, j] = products[i, j]
        matrix[i, i] *= 1 + _RIDGE
    for i in range(count):
        for below in range(i + 1, count):
            factor = matrix[below, i] / matrix[i, i]
            out[below] -= factor * out[i]
            for j in range(i + 1, count):
                matrix[below, j] -= factor * matrix[i, j]
    total = 0.0
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            out[i] -= matrix[i, j] * out[j]
        out[i] /= matrix[i, i]
        total += out[i]
    for i in range(count):
        out[i] /= total
    return True


@kernel
def mix_sweeps(
    history: tuple[np.ndarray, np.ndarray, np.ndarray],
    count: int,
    sweep: tuple[np.ndarray, np.ndarray],
    metric: np.ndarray,
    out: np.ndarray,
) -> bool:
    """Record a sweep, and set ``out`` to the mixture of recent results whose changes cancel best.

    That is Anderson's extrapolation. Return False if there is no mixture yet.

    Parameters
    ----------
    history : float32 (depth, value), the results and the changes of the latest sweeps; and
        float64 (depth, depth), the products of those changes.
    count : how many sweeps have been recorded before.
    sweep : the values before and after it. They, ``metric`` and ``out`` are float32 (value,).
    metric : multiplies each change.
    """
    use_wide_vectors()
    (results, changes, products), (before, after) = borrowed((history, sweep))
    slot, known = count % len(results), min(count + 1, len(results))
    matrix, mixture = on_stack((known, known), np.float64), on_stack((known,), np.float64)
    for n in range(len(out)):
        results[slot, n], changes[slot, n], out[n] = after[n], (after[n] - before[n]) * metric[n], 0
    for row in range(known):
        total = 0.0
        for n in range(len(out)):
            total += np.float64(changes[row, n]) * np.float64(changes[slot, n])
        products[slot, row] = products[row, slot] = total
    if known < 2 or not _find_mixture(products, known, matrix, mixture):
        return False
    # The shares can be large, so they multiply differences.
    for row in range(known):
        share = np.float32(mixture[row])
        for n in range(len(out)):
            out[n] += share * (results[row, n] - after[n])
    for n in range(len(out)):
        out[n] += after[n]
    return True


#: The elements XX, YY and XY of a Hermitian matrix.
Hermitian = tuple[float, float, complex]


@inlined
def _square(jones: np.ndarray, power: float) -> Hermitian:
    """Return power · J^H J."""
    a, b, c, d = jones[0, 0], jones[0, 1], jones[1, 0], jones[1, 1]
    xx = a.real**2 + a.imag**2 + c.real**2 + c.imag**2
    yy = b.real**2 + b.imag**2 + d.real**2 + d.imag**2
    return xx * power, yy * power, (a.conjugate() * b + c.conjugate() * d) * power


@inlined
def _ratio(b: Hermitian, a: Hermitian) -> float:
    """Return tr(A⁻¹ B) / 2, or 0 where A is singular."""
    trace = a[1] * b[0] + a[0] * b[1] - 2 * (a[2].conjugate() * b[2]).real
    determinant = a[0] * a[1] - a[2].real ** 2 - a[2].imag ** 2
    return trace / (2 * determinant) if determinant > 0 else 0.0


@kernel
def find_leaders(
    jones: np.ndarray, power: np.ndarray, out: tuple[np.ndarray, np.ndarray, np.ndarray]
) -> None:
    """Find the station that carries most of each component's model, in any polarisation.

    Parameters
    ----------
    jones, power : complex128 (component, ant, 2, 2), and float64 (component, ant), the power of
        each station's model at unit gains.
    out : int64 (component,), that station; float64 (component,), its dominance tr(A⁻¹ B) / 2; and
        complex128 (2, component, 2, 2), B and A. B is its power · J^H J, and A the others' mean.
    """
    jones, power, (leader, dominance, squares) = borrowed((jones, power, out))
    for k in range(len(jones)):
        whole, count = _square(jones[k, 0], 0.0), 0
        for p in range(jones.shape[1]):
            one = _square(jones[k, p], power[k, p])
            whole = whole[0] + one[0], whole[1] + one[1], whole[2] + one[2]
            count += power[k, p] > 0
        leader[k], most = 0, -np.inf
        for p in range(jones.shape[1]):
            share = _ratio(_square(jones[k, p], power[k, p]), whole)
            if share > most:
                leader[k], most = p, share
        own = _square(jones[k, leader[k]], power[k, leader[k]])
        floor, each = 1e-14 * (whole[0] + whole[1]), 1 / max(count - 1, 1)
        xx, yy = max(whole[0] - own[0], 0.0) + floor, max(whole[1] - own[1], 0.0) + floor
        others = xx * each, yy * each, (whole[2] - own[2]) * each
        dominance[k] = _ratio(own, others)
        for n in range(2):
            xx, yy, xy = others if n else own
            squares[n, k, 0, 0], squares[n, k, 0, 1] = xx, xy
            squares[n, k, 1, 0], squares[n, k, 1, 1] = xy.conjugate(), yy
