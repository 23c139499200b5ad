"""Jones matrices applied to visibilities and coherencies.

A 2 × 2 matrix is a tuple of four complex numbers, in the order XX, XY, YX, YY. The callers check
shapes and indices, and a kernel touches only the rows from ``start`` to ``stop``.
"""

from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.kernels.lanes import filled, load, store
from sagecal_cli.kernels.runtime import inlined, kernel

Matrix = tuple[Any, Any, Any, Any]
_REALS = 8  # in the four correlations of a sample
_BLOCK_ROWS = 128


class Lookup(NamedTuple):
    """Which gains each sample has: int32 (row,) three times, and int32 (chan,)."""

    ant1: np.ndarray
    ant2: np.ndarray
    row_set: np.ndarray
    chan_set: np.ndarray


@inlined
def _at(matrices: np.ndarray, index: Any) -> Matrix:
    return (
        matrices[index + (0,)],  # noqa: RUF005 (Numba does not unpack into an index)
        matrices[index + (1,)],  # noqa: RUF005
        matrices[index + (2,)],  # noqa: RUF005
        matrices[index + (3,)],  # noqa: RUF005
    )


@inlined
def _sandwich(p: Matrix, c: Matrix, q: Matrix) -> Matrix:
    """Return p·c·q^H."""
    xx, xy = p[0] * c[0] + p[1] * c[2], p[0] * c[1] + p[1] * c[3]
    yx, yy = p[2] * c[0] + p[3] * c[2], p[2] * c[1] + p[3] * c[3]
    q0, q1, q2, q3 = q[0].conjugate(), q[1].conjugate(), q[2].conjugate(), q[3].conjugate()
    return xx * q0 + xy * q1, xx * q2 + xy * q3, yx * q0 + yy * q1, yx * q2 + yy * q3


@inlined
def _shares_gains(lookup: Lookup, row: int) -> bool:
    """Return whether a row has the gains of the one before it."""
    ant1, ant2, row_set, _ = lookup
    same_baseline = (ant1[row] == ant1[row - 1]) & (ant2[row] == ant2[row - 1])
    return same_baseline & (row_set[row] == row_set[row - 1])


@kernel
def add_corrupted(
    vis: np.ndarray,
    coherency: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    jones: np.ndarray,
    lookup: Lookup,
    span: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Write out = vis + Σ_t c_t · J_p σ_t J_q^H (Yatawatta et al. 2009, eq. 2).

    The matrices are made once for all the samples that share them.

    Parameters
    ----------
    vis, out : complex64 (row, chan, 4), viewed as float32; they may be the same.
    coherency : float32 (term, 2, chan, row)
    terms : for the terms to add, their indices and directions, int64, and σ, complex128 (n, 4).
    jones : complex128 (row set, channel set, ant, dir, 4), finite.
    span : ``start`` and ``stop``.
    """
    index, direction, sigma = terms
    ant1, ant2, row_set, chan_set = lookup
    # For each row that begins a stretch of equal gains: each term's matrix, and i times that.
    matrices = np.empty((_BLOCK_ROWS, len(index), 2, _REALS), np.float32)
    leader = np.empty(_BLOCK_ROWS, np.int64)
    for first in range(span[0], span[1], _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, span[1] - first)
        for n in range(count):
            leader[n] = leader[n - 1] if n > 0 and _shares_gains(lookup, first + n) else n
        for chan in range(len(chan_set)):
            is_new = chan == 0 or chan_set[chan] != chan_set[chan - 1]
            for n in range(count):
                row = first + n
                if is_new and leader[n] == n:
                    for t in range(len(index)):
                        p = _at(jones, (row_set[row], chan_set[chan], ant1[row], direction[t]))
                        q = _at(jones, (row_set[row], chan_set[chan], ant2[row], direction[t]))
                        matrix = _sandwich(p, _at(sigma, (t,)), q)
                        for k in range(4):
                            re, im = matrix[k].real, matrix[k].imag
                            matrices[n, t, 0, 2 * k], matrices[n, t, 0, 2 * k + 1] = re, im
                            matrices[n, t, 1, 2 * k], matrices[n, t, 1, 2 * k + 1] = -im, re
                from_re = from_im = filled(0, _REALS)
                for t in range(len(index)):
                    term = np.uint64(index[t])
                    c_re, c_im = coherency[term, 0, chan, row], coherency[term, 1, chan, row]
                    from_re += c_re * load(matrices, (leader[n], t, 0, 0), _REALS)
                    from_im += c_im * load(matrices, (leader[n], t, 1, 0), _REALS)
                store(out, (row, chan, 0), load(vis, (row, chan, 0), _REALS) + (from_re + from_im))


@kernel
def transform(
    vis: np.ndarray, jones: np.ndarray, lookup: Lookup, span: tuple[int, int], out: np.ndarray
) -> int:
    """Write out = J_p · vis · J_q^H, and return the number of samples with a J of NaN.

    Where both J are diagonal, each correlation depends on itself alone.

    Parameters
    ----------
    vis, out : complex64 (row, chan, 4); they may be the same.
    jones : complex128 (row set, channel set, ant, 4); a matrix is finite, or NaN throughout.
    span : ``start`` and ``stop``.
    """
    ant1, ant2, row_set, chan_set = lookup
    invalid_count = 0
    for row in range(span[0], span[1]):
        for chan in range(len(chan_set)):
            p = _at(jones, (row_set[row], chan_set[chan], ant1[row]))
            q = _at(jones, (row_set[row], chan_set[chan], ant2[row]))
            v = _at(vis, (row, chan))
            invalid_count += np.isnan(p[0].real + q[0].real)
            if p[1] == 0 and p[2] == 0 and q[1] == 0 and q[2] == 0:
                x, y = q[0].conjugate(), q[3].conjugate()
                result = p[0] * v[0] * x, p[0] * v[1] * y, p[3] * v[2] * x, p[3] * v[3] * y
            else:
                result = _sandwich(p, v, q)
            for k in range(4):
                out[row, chan, k] = result[k]
    return invalid_count


@inlined
def _add_matrix(out: np.ndarray, chan: int, row: int, m: Matrix) -> None:
    """Add the coefficients tr(σ_a·m)/2 to the four terms of ``out``."""
    doubled = m[0] + m[3], m[0] - m[3], m[1] + m[2], 1j * (m[2] - m[1])
    for term in range(4):
        out[term, 0, chan, row] += 0.5 * doubled[term].real
        out[term, 1, chan, row] += 0.5 * doubled[term].imag


@kernel
def add_as_terms(vis: np.ndarray, span: tuple[int, int], out: np.ndarray) -> None:
    """Add complex64 (row, chan, 4) to the four terms of float32 (4, 2, chan, row)."""
    for first in range(span[0], span[1], _BLOCK_ROWS):
        for chan in range(vis.shape[1]):
            for row in range(first, min(first + _BLOCK_ROWS, span[1])):
                xx, xy, yx, yy = _at(vis, (row, chan))
                _add_matrix(out, chan, row, (complex(xx), complex(xy), complex(yx), complex(yy)))
