"""The moments of `series`, for some rows. Sources go through in lanes.

Each pass over the sources is a short loop that fits the registers. What later passes need is kept
in scratch, which has a line for each quantity. Passes with long chains of operations take `LANES`
sources at a time, to hide their latency. Those with many sums have room for only `WIDTH`.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed
from sagecal_cli.kernels.deferred import intrinsic, ir
from sagecal_cli.kernels.lanes import LANES, filled, load, nearest, store, times_minus_one_to
from sagecal_cli.kernels.runtime import called, inlined, keep_apart
from sagecal_cli.kernels.series_inputs import (
    MOST_ORDERS,
    MOST_POWERS,
    MOST_SLOTS,
    MOST_SOURCES,
    TABLE_PARTS,
    WIDTH,
)
from sagecal_cli.kernels.waves import central_phasor, decay, sinc

#: What is known of a row, as numbers: UVW in wavelengths; its exposure; the factor from ν₀δ to the
#: argument of T_k; the smearing's argument for the centre; and the smearing as a cubic in ν₀δ.
UVW, EXPOSURE, SCALE, SMEAR, CUBIC, NUMBERS = 0, 3, 4, 5, 6, 10
#: And as integers: where its two entries begin in the table; whether the cubic holds; how many
#: sources it does not resolve out; and its level.
FIRST, SECOND, IS_CUBIC, COUNT, LEVEL, INTEGERS = range(6)
#: So many rows are a batch. Each step is taken for all of them, so that their work can overlap.
BATCH = MOST_SLOTS
#: The floats that a row's moments take, as (j, k, 2).
MOMENTS = MOST_POWERS * MOST_ORDERS * 2

# The lines.
_RE, _IM, _AMPLITUDE = 0, 1, 2
_CHEBYSHEV = _AMPLITUDE + MOST_POWERS
_SHARE = _CHEBYSHEV + MOST_ORDERS
_LINE = MOST_SOURCES + 16
#: The floats of the scratch.
SCRATCH = (_SHARE + MOST_POWERS) * _LINE
# The first of the three parts of each of a source's vectors.
_RATE, _MAJOR, _MINOR = 0, 3, 6
_LN_2, _PI = 0.6931471805599453, 3.141592653589793


@intrinsic
def _totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return four lanes, which are the sums over the lanes of each argument."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def picked(first: Any, second: Any, order: list[int]) -> Any:
            mask = ir.VectorType(ir.IntType(32), len(order))(order)
            return builder.shuffle_vector(first, second, mask)

        def paired(first: Any, second: Any) -> Any:
            """Within each four lanes, add the neighbours of ``first``, and then of ``second``."""
            even = [n + k for n in range(0, WIDTH, 4) for k in (0, 2, WIDTH, WIDTH + 2)]
            odd = [n + 1 for n in even]
            return builder.fadd(picked(first, second, even), picked(first, second, odd))

        def folded(value: Any, width: int) -> Any:
            while (half := value.type.count // 2) >= width:
                low, high = (picked(value, value, [*range(n, n + half)]) for n in (0, half))
                value = builder.fadd(low, high)
            return value

        values = [folded(value, WIDTH) for value in values]
        return folded(paired(paired(*values[:2]), paired(*values[2:])), 4)

    return type(a)(a.dtype, 4)(a, b, c, d), generate


@inlined
def _wide(lines: np.ndarray, line: int, source: int) -> Any:
    return load(lines, (line * _LINE + source,), LANES)


@inlined
def _get(lines: np.ndarray, line: int, source: int) -> Any:
    return load(lines, (line * _LINE + source,), WIDTH)


@inlined
def _put(lines: np.ndarray, line: int, source: int, value: Any) -> None:
    store(lines, (line * _LINE + source,), value)


@inlined
def dot(vectors: np.ndarray, first: int, source: int, uvw: tuple[Any, Any, Any]) -> Any:
    return (
        load(vectors, (first, source), LANES) * uvw[0]
        + load(vectors, (first + 1, source), LANES) * uvw[1]
        + load(vectors, (first + 2, source), LANES) * uvw[2]
    )


@inlined
def begin_lines(share: np.ndarray, lines: np.ndarray) -> None:
    """Put in what all rows of a segment have in common. ``share`` is (j, source)."""
    for j in range(MOST_POWERS):
        for s in range(0, share.shape[1], LANES):
            value = load(share, (j, s), LANES) if j < len(share) else filled(0, LANES)
            _put(lines, _SHARE + j, s, value)
            _put(lines, _AMPLITUDE + j, s, value)


@inlined
def _times_series(lines: np.ndarray, line: int, s: int, series: Any, powers: int) -> None:
    """Make the amplitudes the product of ``series`` and the one that begins at ``line``."""
    (one, two, three, four), a, b = series, _wide(lines, line, s), _wide(lines, line + 1, s)
    if powers > 2:
        c, d = _wide(lines, line + 2, s), _wide(lines, line + 3, s)
        _put(lines, _AMPLITUDE + 2, s, a * three + b * two + c * one)
        _put(lines, _AMPLITUDE + 3, s, a * four + b * three + c * two + d * one)
    if powers > 1:
        _put(lines, _AMPLITUDE + 1, s, a * two + b * one)
    _put(lines, _AMPLITUDE, s, a * one)


@inlined
def _smear_in_time(
    vectors: np.ndarray, uvw: Any, count: int, powers: int, lines: np.ndarray
) -> None:
    """Multiply the shares by sin(πy(1 + u))/(πy), where y is ``uvw`` times DELAY_RATE."""
    for s in range(0, count, LANES):
        y = dot(vectors, _RATE, s, uvw)
        whole, bend = nearest(y), y * y * (-_PI * _PI / 2)
        value, slope = sinc(y), times_minus_one_to(central_phasor(y - whole)[0], whole)
        _times_series(
            lines, _SHARE, s, (value, slope, value * bend, slope * bend * (1 / 3)), powers
        )


@inlined
def _taper(
    vectors: np.ndarray, uvw: Any, span: tuple[int, int], line: int, powers: int, lines: np.ndarray
) -> None:
    """Multiply the series that begins at ``line`` by the Gaussians' 2^(x(1 + u)²)."""
    for s in range(span[0], span[1], LANES):
        major, minor = dot(vectors, _MAJOR, s, uvw), dot(vectors, _MINOR, s, uvw)
        _put(lines, _RE, s, 0 - (major * major + minor * minor))
    for s in range(span[0], span[1], LANES):
        value, rate = decay(_wide(lines, _RE, s)), _wide(lines, _RE, s) * _LN_2
        slope = value * (rate + rate)
        bend = (slope + value) * rate
        _times_series(
            lines, line, s, (value, slope, bend, (bend + slope) * (rate * (2 / 3))), powers
        )


@inlined
def _of_baseline(table: np.ndarray, p: int, q: int, source: int) -> tuple[Any, Any, Any]:
    """Return the phasor and ν₀δ, from the stations whose entries begin at ``p`` and ``q``."""
    p, q = p + source * TABLE_PARTS, q + source * TABLE_PARTS
    p_re, p_im = load(table, (p,), LANES), load(table, (p + LANES,), LANES)
    q_re, q_im = load(table, (q,), LANES), load(table, (q + LANES,), LANES)
    turns = load(table, (q + 2 * LANES,), LANES) - load(table, (p + 2 * LANES,), LANES)
    return q_re * p_re + q_im * p_im, q_im * p_re - q_re * p_im, turns


@inlined
def _cubic(turns: Any, c: Any) -> Any:
    return c[0] + turns * (c[1] + turns * (c[2] + turns * c[3]))


@inlined
def _keep_phasor(lines: np.ndarray, s: int, re: Any, im: Any, taper: Any, first: Any) -> None:
    _put(lines, _RE, s, re * taper)
    _put(lines, _IM, s, im * taper)
    _put(lines, _CHEBYSHEV + 1, s, first)


@inlined
def _start(table: np.ndarray, baseline: Any, count: int, lines: np.ndarray) -> None:
    """Write the smeared phasors, and T₁."""
    p, q, is_cubic, scale, smear, slope, cubic = baseline
    if is_cubic:
        for s in range(0, count, LANES):
            re, im, turns = _of_baseline(table, p, q, s)
            _keep_phasor(lines, s, re, im, _cubic(turns, cubic), turns * scale)
        return
    for s in range(0, count, LANES):
        re, im, turns = _of_baseline(table, p, q, s)
        _keep_phasor(lines, s, re, im, sinc(smear + turns * slope), turns * scale)


@inlined
def _only_moment(table: np.ndarray, baseline: Any, count: int, lines: np.ndarray) -> Any:
    """Return M₀₀, which is all that a segment of one frequency needs."""
    p, q, is_cubic, _, smear, slope, cubic = baseline
    sum_re = sum_im = zero = filled(0, LANES)
    if is_cubic:
        for s in range(0, count, LANES):
            re, im, turns = _of_baseline(table, p, q, s)
            flux = _cubic(turns, cubic) * _wide(lines, _AMPLITUDE, s)
            sum_re, sum_im = sum_re + re * flux, sum_im + im * flux
    else:
        for s in range(0, count, LANES):
            re, im, turns = _of_baseline(table, p, q, s)
            flux = sinc(smear + turns * slope) * _wide(lines, _AMPLITUDE, s)
            sum_re, sum_im = sum_re + re * flux, sum_im + im * flux
    return _totals(sum_re, sum_im, zero, zero)


@inlined
def _keep(moments: np.ndarray, at: int, sums: Any) -> None:
    """Write two moments, from their real and imaginary parts in lanes."""
    store(moments, (at,), _totals(sums[0], sums[1], sums[2], sums[3]))


@inlined
def _added(sums: Any, value: tuple[Any, Any], pair: tuple[Any, Any]) -> Any:
    (re, im), (one, two) = value, pair
    return sums[0] + re * one, sums[1] + im * one, sums[2] + re * two, sums[3] + im * two


@inlined
def _weighted(lines: np.ndarray, j: int, s: int) -> tuple[Any, Any]:
    amplitude = _get(lines, _AMPLITUDE + j, s)
    return _get(lines, _RE, s) * amplitude, _get(lines, _IM, s) * amplitude


@inlined
def _pair(lines: np.ndarray, k: int, s: int) -> tuple[Any, Any]:
    """Return T_k and T_(k+1)."""
    return _get(lines, _CHEBYSHEV + k, s), _get(lines, _CHEBYSHEV + k + 1, s)


@inlined
def _first_two(j: int, count: int, lines: np.ndarray) -> Any:
    zero = filled(0, WIDTH)
    low = zero, zero, zero, zero
    for s in range(0, count, WIDTH):
        (re, im), first = _weighted(lines, j, s), _get(lines, _CHEBYSHEV + 1, s)
        low = low[0] + re, low[1] + im, low[2] + re * first, low[3] + im * first
    return low


@inlined
def _first_four(j: int, count: int, lines: np.ndarray) -> tuple[Any, Any]:
    """Return the moments with k below 4, which need no polynomial but T₁."""
    zero = filled(0, WIDTH)
    low = high = zero, zero, zero, zero
    for s in range(0, count, WIDTH):
        (re, im), first = _weighted(lines, j, s), _get(lines, _CHEBYSHEV + 1, s)
        square = first * first
        low = low[0] + re, low[1] + im, low[2] + re * first, low[3] + im * first
        high = _added(high, (re, im), (square, square * first))
    # T₂ = 2x² − 1 and T₃ = 4x³ − 3x.
    second = high[0] * 2 - low[0], high[1] * 2 - low[1]
    return low, (second[0], second[1], high[2] * 4 - low[2] * 3, high[3] * 4 - low[3] * 3)


@called
def _polynomials(orders: int, count: int, lines: np.ndarray) -> None:
    """Write T_k from k = 2 on, two at a time."""
    keep_apart()
    lines = borrowed(lines)
    for s in range(0, count, LANES):
        _put(lines, _CHEBYSHEV, s, filled(1, LANES))
    for k in range(_CHEBYSHEV + 2, _CHEBYSHEV + orders, 2):
        for s in range(0, count, LANES):
            twice, last = _wide(lines, _CHEBYSHEV + 1, s) * 2, _wide(lines, k - 1, s)
            new = twice * last - _wide(lines, k - 2, s)
            _put(lines, k, s, new)
            _put(lines, k + 1, s, twice * new - last)


@called
def _higher_moments(
    j: int, orders: int, count: int, lines: np.ndarray, out: np.ndarray, at: int
) -> None:
    """Find those from k = 4 on."""
    keep_apart()
    lines, out = borrowed((lines, out))
    zero = filled(0, WIDTH)
    for k in range(4, orders - 2, 4):
        low = high = zero, zero, zero, zero
        for s in range(0, count, WIDTH):
            value = _weighted(lines, j, s)
            low = _added(low, value, _pair(lines, k, s))
            high = _added(high, value, _pair(lines, k + 2, s))
        _keep(out, at + 2 * k, low)
        _keep(out, at + 2 * k + 4, high)
    if orders & 2:
        low = zero, zero, zero, zero
        for s in range(0, count, WIDTH):
            low = _added(low, _weighted(lines, j, s), _pair(lines, orders - 2, s))
        _keep(out, at + 2 * orders - 4, low)


@inlined
def known(table: np.ndarray, what: int, row: int) -> Any:
    """Return one of a batch's `NUMBERS` or `INTEGERS`, which are flat (what, row)."""
    return table[np.uint64(what * BATCH + row)]


@called
def find_moments(
    batch: tuple[int, np.ndarray, np.ndarray, np.ndarray],
    segment: tuple[float, bool, bool],
    sources: tuple[np.ndarray, int],
    table: np.ndarray,
    lines: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Write `MOMENTS` for each row of a batch.

    Parameters
    ----------
    batch : its size, `NUMBERS` and `INTEGERS`, and the orders (level, j).
    segment : Δν/ν₀, and whether there is smearing in time, and only one frequency.
    sources : the ``vectors`` of `ClumpTables`, and the first of its ``counts``.
    """
    keep_apart()
    size, (slope, has_exposure, is_lone), point_count = batch[0], segment, sources[1]
    # Borrowing again tells the compiler that it need not count references here.
    numbers, integers, needed = borrowed((batch[1], batch[2], batch[3]))
    vectors, table, lines, moments = borrowed((sources[0], table, lines, moments))
    for row in range(size):
        level, count = np.uint64(known(integers, LEVEL, row)), known(integers, COUNT, row)
        powers, line = 4 if needed[level, 2] else 2 if needed[level, 1] else 1, _SHARE
        u, v = known(numbers, UVW, row), known(numbers, UVW + 1, row)
        w = known(numbers, UVW + 2, row)
        if has_exposure:
            time_s, line = known(numbers, EXPOSURE, row), _AMPLITUDE
            _smear_in_time(vectors, (u * time_s, v * time_s, w * time_s), count, powers, lines)
        _taper(vectors, (u, v, w), (point_count, count), line, powers, lines)

        a, b = known(numbers, CUBIC, row), known(numbers, CUBIC + 1, row)
        cubic = a, b, known(numbers, CUBIC + 2, row), known(numbers, CUBIC + 3, row)
        p, q = known(integers, FIRST, row), known(integers, SECOND, row)
        scale, smear = known(numbers, SCALE, row), known(numbers, SMEAR, row)
        baseline = p, q, known(integers, IS_CUBIC, row), scale, smear, slope, cubic
        if is_lone:
            store(moments, (row * MOMENTS,), _only_moment(table, baseline, count, lines))
            continue
        _start(table, baseline, count, lines)
        if needed[level, 0] > 4:
            _polynomials(needed[level, 0], count, lines)
        for j in range(powers):
            orders, at = needed[level, np.uint64(j)], row * MOMENTS + j * 2 * MOST_ORDERS
            if orders > 2:
                low, high = _first_four(j, count, lines)
                _keep(moments, at, low)
                _keep(moments, at + 4, high)
            elif orders:
                _keep(moments, at, _first_two(j, count, lines))
            if orders > 4:
                _higher_moments(j, orders, count, lines, moments, at)
