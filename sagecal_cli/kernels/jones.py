"""Jones matrices applied to visibilities and coherencies, and turned to fix their ambiguity.

A complex 2 × 2 matrix is eight lanes: the real and imaginary parts of XX, XY, YX and YY. Complex
arrays arrive viewed as real ones, with those eight as their last axis. The callers check shapes
and indices, and a kernel touches only the rows in ``span``, which is a start and a stop.
"""

from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import (
    double,
    filled,
    gather_four,
    load,
    pick,
    prefetch_far,
    single,
    store,
)
from sagecal_cli.kernels.processor import REGISTER_FLOATS
from sagecal_cli.kernels.runtime import (
    Index,
    called,
    inlined,
    keep_apart,
    kernel,
    use_wide_vectors,
)

_REALS = 8
_NEGATE_REAL = np.array([-1.0, 1.0] * 4)
_TRACE_SIGNS = np.array([1, 1, -1, -1, 1, 1, -1, -1], np.float32)
_ROWS = REGISTER_FLOATS
_PART_OFFSETS = np.arange(_REALS) * _ROWS
_BLOCK_ROWS = 128
_ROWS_AHEAD = 48
#: What one call of `add_corrupted` works in, for each term.
SCRATCH_SHAPES = (_BLOCK_ROWS + 2, _REALS), (_REALS, _ROWS), (2, 1, _ROWS)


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
def _find_leaders(lookup: Lookup, first: int, count: int, leaders: np.ndarray) -> None:
    """For ``count`` rows from ``first`` on, find the first of the neighbours that share its gains.

    ``leaders`` counts from ``first``, and is padded with zeros.
    """
    ant1, ant2, row_set, _ = lookup
    leaders[0] = 0
    for n in range(1, len(leaders)):
        row = first + min(n, count - 1)
        shares = row_set[row] == row_set[row - 1] and ant1[row] == ant1[row - 1]
        shares = shares and ant2[row] == ant2[row - 1]
        leaders[n] = 0 if n >= count else leaders[n - 1] if shares else n


@called
def _spread(matrices: np.ndarray, offsets: np.ndarray, spread: np.ndarray) -> None:
    """Put in ``spread`` (term, 8, lane) the ``matrices`` (term, row, 8) of the lanes' rows."""
    keep_apart()
    places = load(offsets, (0,), _ROWS)
    for t in range(len(matrices)):
        for half in range(2):
            four = gather_four(matrices, (t, 0, 4 * half), places)
            for part in range(4):
                store(spread, (t, 4 * half + part, 0), four[part])


@inlined
def _add_term(total: Any, c: Any, spread: np.ndarray, at: Index) -> tuple[Any, Any]:
    """Return total + c·m for one element m of a matrix. Both are a real and an imaginary part."""
    re, im = load(spread, (0, 0, at), _ROWS), load(spread, (0, 0, at + np.uint64(_ROWS)), _ROWS)
    return total[0] + c[0] * re - c[1] * im, total[1] + c[0] * im + c[1] * re


@called
def _sum_terms(
    coherency: np.ndarray,
    index: np.ndarray,
    corner: tuple[Any, Any],
    spread: np.ndarray,
    out: np.ndarray,
) -> None:
    """Put in ``out`` (8, lane) the model of the channel and the rows from ``corner`` on."""
    keep_apart()
    (chan, row), zero, pair = corner, filled(0, _ROWS), np.uint64(2 * _ROWS)
    xx = xy = yx = yy = zero, zero
    for t in range(np.uint64(len(index))):
        # There are too many streams for the processor to foresee.
        prefetch_far(coherency, (index[t], 0, chan, row + _ROWS_AHEAD))
        prefetch_far(coherency, (index[t], 1, chan, row + _ROWS_AHEAD))
        c = (
            load(coherency, (index[t], 0, chan, row), _ROWS),
            load(coherency, (index[t], 1, chan, row), _ROWS),
        )
        at = t * np.uint64(_REALS * _ROWS)
        xx, xy = _add_term(xx, c, spread, at), _add_term(xy, c, spread, at + pair)
        yx = _add_term(yx, c, spread, at + pair + pair)
        yy = _add_term(yy, c, spread, at + pair + pair + pair)
    for part, value in enumerate(xx + xy + yx + yy):
        store(out, (part, 0), value)


@inlined
def add_to_rows(
    model: np.ndarray, vis: np.ndarray, place: tuple[int, int, int], out: np.ndarray
) -> None:
    """Write vis + ``model`` (8, lane). ``place`` is the channel, the first row and their number."""
    (chan, row, count), parts = place, load(_PART_OFFSETS, (0,), _REALS)
    for lane in range(0, _ROWS, 4):
        four = gather_four(model, (0, lane), parts)
        for n in range(4):
            if lane + n < count:
                at = row + lane + n
                prefetch_far(vis, (at + _ROWS, chan, 0))
                prefetch_far(out, (at + _ROWS, chan, 0))
                store(out, (at, chan, 0), load(vis, (at, chan, 0), _REALS) + four[n])


@kernel
def add_corrupted(
    vis: np.ndarray,
    coherency: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    jones: np.ndarray,
    lookup: Lookup,
    span: tuple[int, ...],
    scratch: tuple[np.ndarray, ...],
    out: np.ndarray,
) -> None:
    """Write out = vis + Σ_t c_t · J_p σ_t J_q^H (Yatawatta et al. 2009, eq. 2).

    The matrices are made once for the samples that share them. Rows go through in lanes.

    Parameters
    ----------
    vis, out : float32 (row, chan, 8); they may be the same.
    coherency : float32 (term, 2, chan, row)
    terms : for the terms to add, their indices and directions, int64, and σ, float64 (n, 8).
    jones : float64 (row set, channel set, ant, dir, 8), finite.
    scratch : aligned float32 zeros, (term, *shape) for each of `SCRATCH_SHAPES`, and then
        the numbers of the terms in order.
    """
    vis, coherency, terms, jones, lookup, out = borrowed(
        (vis, coherency, terms, jones, lookup, out)
    )
    (index, direction, sigma), (ant1, ant2, row_set, chan_set) = terms, lookup
    matrices, spread, last_rows, in_order = borrowed(scratch)
    leaders, offsets = on_stack((_BLOCK_ROWS,), np.int64), on_stack((_ROWS,), np.int64)
    model = on_stack((_REALS, _ROWS), np.float32)
    for first in range(span[0], span[1], _BLOCK_ROWS):
        count, high = min(_BLOCK_ROWS, span[1] - first), 0
        _find_leaders(lookup, first, count, leaders)
        while high < len(chan_set):
            low, block = high, chan_set[high]
            while high < len(chan_set) and chan_set[high] == block:
                high += 1
            for n in range(count):
                row = first + n
                for t in range(len(index) if leaders[n] == n else 0):
                    p = load(jones, (row_set[row], block, ant1[row], direction[t], 0), _REALS)
                    q = load(jones, (row_set[row], block, ant2[row], direction[t], 0), _REALS)
                    matrix = _sandwich(p, load(sigma, (t, 0), _REALS), q, np.bool_(False))
                    store(matrices, (t, n, 0), single(matrix))
            for row in range(first, first + count, _ROWS):
                size = min(_ROWS, first + count - row)
                for lane in range(_ROWS):
                    offsets[lane] = _REALS * leaders[row - first + lane]
                _spread(matrices, offsets, spread)
                for chan in range(low, high):
                    if size == _ROWS:
                        _sum_terms(coherency, index, (chan, row), spread, model)
                    else:
                        _copy_rows(coherency, index, (chan, row, size), last_rows)
                        _sum_terms(last_rows, in_order, (np.int64(0), np.int64(0)), spread, model)
                    add_to_rows(model, vis, (chan, row, size), out)


@inlined
def _copy_rows(
    coherency: np.ndarray, index: np.ndarray, place: tuple[int, int, int], out: np.ndarray
) -> None:
    """Copy rows that are too few to fill the lanes, which would reach beyond the array."""
    chan, row, count = place
    for t in range(len(index)):
        for part in range(2):
            for lane in range(count):
                out[t, part, 0, lane] = coherency[index[t], part, chan, row + lane]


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
    coefficients = on_stack((_BLOCK_ROWS, _REALS), np.float32)
    for first in range(span[0], span[1], _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, span[1] - first)
        for chan in range(vis.shape[1]):
            for n in range(count):
                half = 0.5 * load(vis, (first + n, chan, 0), _REALS)
                # XX + YY, XX − YY, XY + YX and i·(YX − XY).
                one, other = pick(half, "01012334"), pick(half, "67674552")
                store(coefficients, (n, 0), one + other * load(_TRACE_SIGNS, (0,), _REALS))
            for k in range(_REALS):
                for n in range(count):
                    out[k // 2, k % 2, chan, np.uint64(first + n)] = coefficients[n, k]


# The three steps of `gains.ambiguity`, for cell after cell. A matrix is a tuple XX, XY, YX, YY.

Matrix = tuple[complex, complex, complex, complex]


@inlined
def _at(jones: np.ndarray, p: int, k: int) -> Matrix:
    return jones[p, k, 0, 0], jones[p, k, 0, 1], jones[p, k, 1, 0], jones[p, k, 1, 1]


@inlined
def _put(jones: np.ndarray, p: int, k: int, m: Matrix) -> None:
    jones[p, k, 0, 0], jones[p, k, 0, 1], jones[p, k, 1, 0], jones[p, k, 1, 1] = m


@inlined
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def _phasor(z: complex) -> complex:
    return z * (1 / np.sqrt(_square(z))) if _square(z) > 0 else 1 + 0j


@inlined
def _product(a: Matrix, b: Matrix) -> Matrix:
    top = a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3]
    return top[0], top[1], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@inlined
def _unit(jones: np.ndarray, p: int, k: int) -> Matrix:
    """Give every station the same say, so that a wild one cannot decide, and none if invalid."""
    a, b, c, d = _at(jones, p, k)
    size = _square(a) + _square(b) + _square(c) + _square(d)
    if not 0 < size < np.inf:
        return 0j, 0j, 0j, 0j
    factor = 1 / np.sqrt(size)
    return a * factor, b * factor, c * factor, d * factor


@called
def _choose(jones: np.ndarray, previous: np.ndarray, k: int, turns: int, station: int) -> Matrix:
    """Return the T of direction k, for gains and their neighbour's, both (ant, dir, 2, 2)."""
    keep_apart()
    contrast, cross = 0.0, 0j
    for p in range(len(jones) if turns == 4 else 0):
        a, b, c, d = _unit(jones, p, k)
        contrast += (_square(c) - _square(a) - _square(d) + _square(b)) / 2
        cross += c.conjugate() * d - a.conjugate() * b
    # The eigenvector of the lower eigenvalue of Σ J^H diag(−1, 1) J.
    radius = np.sqrt(contrast**2 + _square(cross))
    x, y = (radius - contrast + 0j, -cross.conjugate())
    if contrast > 0:
        x, y = -cross, radius + contrast + 0j
    size = np.sqrt(_square(x) + _square(y))
    x, y = (x * (1 / size), y * (1 / size)) if size > 0 else (1 + 0j, 0j)
    rotation = x, -y.conjugate(), y, x.conjugate()

    between = left = right = reference = 0j
    for n in range(len(jones)):
        p = (station + n) % len(jones)
        a, b, c, d = _product(_unit(jones, p, k), rotation)
        e, f, g, h = _unit(previous, p, k)
        between += a * d.conjugate() * (1 + 2 * e.conjugate() * h)
        left += a.conjugate() * e + c.conjugate() * g
        right += b.conjugate() * f + d.conjugate() * h
        reference = a.conjugate() if reference == 0 else reference
    apart = _phasor(between) if turns >= 2 else 1 + 0j
    overlap = left + right * apart.conjugate()
    common = _phasor(overlap if overlap != 0 else reference)
    return _product(rotation, (common, 0j, 0j, common * apart))


@kernel
def turn_gains(
    jones: np.ndarray,
    cells: tuple[np.ndarray, ...],
    subintervals: np.ndarray,
    initial: np.ndarray,
    memory: tuple[np.ndarray, np.ndarray],
    out: np.ndarray,
) -> None:
    """Turn the gains of each cell, and of each subinterval, to follow the one before.

    Parameters
    ----------
    jones : complex128 (cell, part, ant, dir, 2, 2), changed in place.
    cells : the free turns and the reference station, (cell, dir); the block and whether the cell
        is good, (cell,).
    initial : complex128 (cell or 0, ant, dir, 2, 2), for cells that have no neighbour.
    memory : the last good gains (block, ant, dir, 2, 2), and whether each block has any; updated.
    out : complex128 (cell, part, dir, 2, 2), set to the matrices T.
    """
    jones, initial, out = borrowed((jones, initial, out))
    (turns, reference, blocks, good), (last, known) = borrowed((cells, memory))
    part_count, station_count, direction_count = jones.shape[1:4]
    for cell in range(len(jones)):
        block = blocks[cell]
        guide = block - 1 if block > 0 and not known[block] and known[block - 1] else block
        neighbour = last[guide] if known[guide] or not len(initial) else initial[cell]
        for k in range(direction_count):
            turn = 1 + 0j, 0j, 0j, 1 + 0j
            for part in range(part_count):
                own = jones[cell, part]
                if turns[cell, k] and part % (part_count // subintervals[k]) == 0:
                    previous = jones[cell, part - 1] if part else neighbour
                    turn = _choose(own, previous, k, turns[cell, k], reference[cell, k])
                _put(out[cell], part, k, turn)
                for p in range(station_count if turns[cell, k] else 0):
                    _put(own, p, k, _product(_at(own, p, k), turn))
        for p in range(station_count if good[cell] else 0):
            for k in range(direction_count):
                _put(last[block], p, k, _at(jones[cell, part_count - 1], p, k))
        known[block] |= good[cell]
