"""Jones matrices applied to visibilities and coherencies.

A complex 2 × 2 matrix is eight lanes: the real and imaginary parts of XX, XY, YX and YY. Complex
arrays arrive viewed as real ones, with those eight as their last axis. The callers check shapes
and indices, and a kernel touches only the rows in ``span``, which is a start and a stop.
"""

from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.kernels.arrays import on_stack
from sagecal_cli.kernels.lanes import double, filled, load, pick, prefetch, single, store
from sagecal_cli.kernels.runtime import inlined, kernel, use_wide_vectors

_REALS = 8
_NEGATE_REAL = np.array([-1.0, 1.0] * 4)
_TRACE_SIGNS = np.array([1, 1, -1, -1, 1, 1, -1, -1], np.float32)
BLOCK_ROWS = 128
_ROWS_AHEAD = 48
# About as many cache lines of coherencies as stay in the first-level cache.
_CACHED_LINES = 256


class Lookup(NamedTuple):
    """Which gains each sample has: int32 (row,) three times, and int32 (chan,)."""

    ant1: np.ndarray
    ant2: np.ndarray
    row_set: np.ndarray
    chan_set: np.ndarray


@inlined
def _times_i(a: Any) -> Any:
    return pick(a, "10325476") * load(_NEGATE_REAL, (0,), _REALS)


@inlined
def _times(a: Any, b: Any) -> Any:
    """Return a·b, element by element."""
    return pick(a, "00224466") * b + pick(a, "11335577") * _times_i(b)


@inlined
def _conjugate_times(a: Any, b: Any) -> Any:
    """Return conj(a)·b, element by element."""
    return pick(a, "00224466") * b - pick(a, "11335577") * _times_i(b)


@inlined
def _sandwich(p: Any, c: Any, q: Any, is_diagonal: bool | np.bool_) -> Any:
    """Return p·c·q^H. With ``is_diagonal`` no element of c reaches another, not even as NaN."""
    left = _times(pick(p, "01016767"), c)
    if not is_diagonal:
        left += _times(pick(p, "23234545"), pick(c, "45670123"))
    both = _conjugate_times(pick(q, "01670167"), left)
    if not is_diagonal:
        both += _conjugate_times(pick(q, "23452345"), pick(left, "23016745"))
    return both


@inlined
def _split(lookup: Lookup, first: int, stop: int, pieces: np.ndarray) -> int:
    """Cut rows into pieces of up to four that share their gains, and return how many there are.

    ``pieces`` gets the first and the last row of each, and the first piece with the same gains.
    """
    ant1, ant2, row_set, _ = lookup
    count = leader = 0
    for row in range(first, stop):
        shares = row > first and row_set[row] == row_set[row - 1]
        shares = shares and ant1[row] == ant1[row - 1] and ant2[row] == ant2[row - 1]
        leader = leader if shares else count
        if not shares or row - pieces[count - 1, 0] == 4:
            pieces[count, 0], pieces[count, 2] = row, leader
            count += 1
        pieces[count - 1, 1] = row
    return count


@inlined
def _scaled(coherency: np.ndarray, term: Any, chan: Any, row: Any, matrix: Any, turned: Any) -> Any:
    """Return c·matrix, given also i·matrix. Unsigned indices need no test for wrapping round."""
    term, chan, row = np.uint64(term), np.uint64(chan), np.uint64(row)
    return coherency[term, 0, chan, row] * matrix + coherency[term, 1, chan, row] * turned


@kernel
def add_corrupted(
    vis: np.ndarray,
    coherency: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    jones: np.ndarray,
    lookup: Lookup,
    span: tuple[int, ...],
    matrices: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write out = vis + Σ_t c_t · J_p σ_t J_q^H (Yatawatta et al. 2009, eq. 2).

    The matrices are made once for the samples that share them, and used on four rows at a time.

    Parameters
    ----------
    vis, out : float32 (row, chan, 8); they may be the same.
    coherency : float32 (term, 2, chan, row)
    terms : for the terms to add, their indices and directions, int64, and σ, float64 (n, 8).
    jones : float64 (row set, channel set, ant, dir, 8), finite.
    matrices : float32 (BLOCK_ROWS, terms to add, 2, 8), scratch.
    """
    use_wide_vectors()
    index, direction, sigma = terms
    ant1, ant2, row_set, chan_set = lookup
    most_chans = max(_CACHED_LINES // (2 * len(index) + 1), 1)
    pieces = on_stack((BLOCK_ROWS, 3), np.int64)
    for first in range(span[0], span[1], BLOCK_ROWS):
        piece_count = _split(lookup, first, min(first + BLOCK_ROWS, span[1]), pieces)
        high = 0
        while high < len(chan_set):
            low, block = high, chan_set[high]
            while high < min(low + most_chans, len(chan_set)) and chan_set[high] == block:
                high += 1
            for piece in range(piece_count):
                r0, r3, leader = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
                if leader == piece and (low == 0 or chan_set[low - 1] != block):
                    for t in range(len(index)):
                        p = load(jones, (row_set[r0], block, ant1[r0], direction[t], 0), _REALS)
                        q = load(jones, (row_set[r0], block, ant2[r0], direction[t], 0), _REALS)
                        matrix = _sandwich(p, load(sigma, (t, 0), _REALS), q, np.bool_(False))
                        store(matrices, (piece, t, 0, 0), single(matrix))
                        store(matrices, (piece, t, 1, 0), single(_times_i(matrix)))
                # A short piece repeats its last row.
                r1, r2 = min(r0 + 1, r3), min(r0 + 2, r3)
                for chan in range(low, high):
                    v0 = v1 = v2 = v3 = filled(0, _REALS)
                    for t in range(len(index)):
                        # There are too many streams for the processor to foresee.
                        prefetch(coherency, (index[t], piece & 1, chan, r0 + _ROWS_AHEAD))
                        plain = load(matrices, (leader, t, 0, 0), _REALS)
                        turned = load(matrices, (leader, t, 1, 0), _REALS)
                        v0 += _scaled(coherency, index[t], chan, r0, plain, turned)
                        v1 += _scaled(coherency, index[t], chan, r1, plain, turned)
                        v2 += _scaled(coherency, index[t], chan, r2, plain, turned)
                        v3 += _scaled(coherency, index[t], chan, r3, plain, turned)
                    for later in range(8, 12):
                        prefetch(vis, (r0 + later, chan, 0))
                        prefetch(out, (r0 + later, chan, 0))
                    v0 += load(vis, (r0, chan, 0), _REALS)
                    v1 += load(vis, (r1, chan, 0), _REALS)
                    v2 += load(vis, (r2, chan, 0), _REALS)
                    v3 += load(vis, (r3, chan, 0), _REALS)
                    store(out, (r0, chan, 0), v0)
                    store(out, (r1, chan, 0), v1)
                    store(out, (r2, chan, 0), v2)
                    store(out, (r3, chan, 0), v3)


@kernel
def transform(
    vis: np.ndarray,
    jones: np.ndarray,
    is_diagonal: np.ndarray,
    lookup: Lookup,
    span: tuple[int, ...],
    out: np.ndarray,
) -> int:
    """Write out = J_p · vis · J_q^H, and return the number of samples with a J of NaN.

    Parameters
    ----------
    vis, out : float32 (row, chan, 8); they may be the same.
    jones : float64 (row set, channel set, ant, 8); a matrix is finite, or NaN throughout.
    is_diagonal : bool (row set, channel set, ant)
    """
    use_wide_vectors()
    ant1, ant2, row_set, chan_set = lookup
    invalid_count = 0
    for row in range(span[0], span[1]):
        interval, a, b = row_set[row], ant1[row], ant2[row]
        chan = 0
        while chan < len(chan_set):
            block = chan_set[chan]
            p = load(jones, (interval, block, a, 0), _REALS)
            q = load(jones, (interval, block, b, 0), _REALS)
            is_invalid = np.isnan(jones[interval, block, a, 0] + jones[interval, block, b, 0])
            diagonal = is_diagonal[interval, block, a] & is_diagonal[interval, block, b]
            while chan < len(chan_set) and chan_set[chan] == block:
                value = double(load(vis, (row, chan, 0), _REALS))
                store(out, (row, chan, 0), single(_sandwich(p, value, q, diagonal)))
                invalid_count += is_invalid
                chan += 1
    return invalid_count


@kernel
def write_as_terms(vis: np.ndarray, span: tuple[int, ...], out: np.ndarray) -> None:
    """Write tr(σ_a·vis)/2, for float32 (row, chan, 8), to float32 (4, 2, chan, row)."""
    coefficients = on_stack((BLOCK_ROWS, _REALS), np.float32)
    for first in range(span[0], span[1], BLOCK_ROWS):
        count = min(BLOCK_ROWS, span[1] - first)
        for chan in range(vis.shape[1]):
            for n in range(count):
                half = 0.5 * load(vis, (first + n, chan, 0), _REALS)
                # XX + YY, XX − YY, XY + YX and i·(YX − XY).
                one, other = pick(half, "01012334"), pick(half, "67674552")
                store(coefficients, (n, 0), one + other * load(_TRACE_SIGNS, (0,), _REALS))
            for k in range(_REALS):
                for n in range(count):
                    out[k // 2, k % 2, chan, np.uint64(first + n)] = coefficients[n, k]
