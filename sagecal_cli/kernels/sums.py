"""One pass over the samples, to the sums G and b of every baseline. See `bundles` for the layout.

Samples are copied, a strip at a time, into buffers that have the baseline as the vector axis.
G then grows by a rank-k update that keeps four of its elements in registers.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels import lanes
from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.bundles import (
    Factors,
    Matrix,
    add_elementwise,
    negated,
    term_model,
    zero_matrix,
)
from sagecal_cli.kernels.complex_lanes import (
    LANES,
    LINE_FLOATS,
    add,
    add_product,
    broadcast,
    conj,
    load,
    store,
    weighted,
)
from sagecal_cli.kernels.runtime import called, inlined, keep_apart, kernel

#: Samples per strip: four terms of it fit the first-level cache. It is odd so that the terms do
#: not compete for the same sets of that cache.
STRIP = 33
#: After the terms, the buffer has four rows each for V, w·V and w, and a row of ones.
EXTRA_ROWS = 13
# Elements of G, and values of the terms, in a bundle that the second-level cache holds with ease.
_MOST_PREFETCHED = 2000
_CACHED_TERMS = 30_000
# For each step of a strip: the lanes' rows, their parts or −1 if they have no row, and the rows'
# offsets in the weights and in the data. Last come two hints: whether the rows are consecutive,
# and how many the bundle has.
_ROW, _PART, _WEIGHT, _VIS, _HINT = range(5)

Arrays = tuple[np.ndarray, ...]


@inlined
def _larger(a: Any, b: Any) -> Any:
    return lanes.where_less(a, b, b, a)


@kernel
def survey_data(
    vis: np.ndarray, weight: np.ndarray, first: int, stop: int, out: np.ndarray
) -> None:
    """Look over channels ``first`` to ``stop`` of ``vis``, float32 (row, chan, 8), and ``weight``.

    The rows of ``out``, float32 (3, 8), get the largest magnitude that has weight, the largest
    weight, and the most by which a weight exceeds that of the next correlation.
    """
    zero = peak = heaviest = excess = lanes.filled(0, 8)
    for row in range(len(vis)):
        for chan in range(first, stop):
            w = lanes.pick(lanes.load(weight, (row, chan, 0), 4), "00112233")
            value = lanes.where_less(zero, w, lanes.load(vis, (row, chan, 0), 8), zero)
            peak = _larger(peak, _larger(value, zero - value))
            heaviest = _larger(heaviest, w)
            excess = _larger(excess, w - lanes.pick(w, "23456701"))
    lanes.store(out, (0, 0), peak)
    lanes.store(out, (1, 0), heaviest)
    lanes.store(out, (2, 0), excess)


@kernel
def survey_terms(bits: np.ndarray, first: int, stop: int, peak: np.ndarray) -> None:
    """Raise ``peak`` (term,) to the largest magnitude in ``bits[term, :, first:stop]``.

    Both are int32 views of float32. Magnitudes sort as their bits do, and an integer maximum
    vectorises where a floating one, which must mind NaN, does not.
    """
    for term in range(len(bits)):
        for part in range(2):
            largest = peak[term]
            for index in range(np.uint64(first), np.uint64(stop)):
                largest = max(largest, np.int32(bits[term, part, index] & 0x7FFFFFFF))
            peak[term] = largest


@inlined
def _has_weight(weight: np.ndarray, row: int, channels: tuple[int, int]) -> bool:
    for chan in range(channels[0], channels[1]):
        for corr in range(4):
            if weight[row, chan, corr] > 0:
                return True
    return False


@kernel
def list_weighted_rows(
    weight: np.ndarray, channels: tuple[int, int], ends: Arrays, out: np.ndarray
) -> int:
    """Count the rows that have weight in some ``channels``, which are a start and a stop.

    ``out``, int64 (2, row), gets those rows, and a number for the baseline of each that counts
    from 0. ``ends`` has the two stations of every row.
    """
    weight, (ant1, ant2), out = borrowed((weight, ends, out))
    count, baseline, last = 0, -1, 0
    for row in range(len(weight)):
        if _has_weight(weight, row, channels):
            baseline += count == 0 or ant1[row] != ant1[last] or ant2[row] != ant2[last]
            out[0, count], out[1, count] = row, baseline
            count, last = count + 1, row
    return count


@kernel
def find_rows(ends: Arrays, bundles: np.ndarray, wanted: np.ndarray, out: np.ndarray) -> None:
    """Set ``out``, int64 (bundle, lane, 2), to each baseline's first row and its number of rows.

    That is 0 unless it is ``wanted``, bool (bundle, lane). The rows are sorted by their ``ends``.
    """
    (ant1, ant2), row = ends, 0
    for bundle in range(len(bundles)):
        p = bundles[bundle, 0]
        for lane in range(LANES):
            q = bundles[bundle, 1] + lane
            while row < len(ant1) and (ant1[row] < p or (ant1[row] == p and ant2[row] < q)):
                row += 1
            first = row
            while row < len(ant1) and ant1[row] == p and ant2[row] == q:
                row += 1
            out[bundle, lane, 0] = first
            out[bundle, lane, 1] = (row - first) * wanted[bundle, lane]


@inlined
def _locate(samples: Arrays, bundle: int, steps: tuple[int, int], where: np.ndarray) -> None:
    """Find the rows that a bundle's baselines have at some steps, and put them in ``where``."""
    _, weight, _, part, rows = samples
    bundle_rows = 0
    for lane in range(LANES):
        bundle_rows += rows[bundle, lane, 1]
    for n in range(np.uint64(steps[1] - steps[0])):
        step, consecutive = steps[0] + np.int64(n), True
        for lane in range(LANES):
            present = step < rows[bundle, lane, 1]
            row = (rows[bundle, lane, 0] + step) * present
            where[n, _ROW, lane] = row
            where[n, _PART, lane] = part[np.uint64(row)] if present else -1
            where[n, _WEIGHT, lane] = 4 * weight.shape[1] * row
            where[n, _VIS, lane] = 8 * weight.shape[1] * row
            consecutive &= row == where[n, _ROW, 0] + lane
        where[n, _HINT, 0] = consecutive
        where[n, _HINT, 1] = bundle_rows


@called
def _gather_data(
    samples: Arrays,
    place: tuple,
    scales: tuple,
    buffer: np.ndarray,
    where: np.ndarray,
    counted: Any,
) -> None:
    """Copy a strip of V and w, scaled, with V zero where w is. Count it in ``counted``."""
    keep_apart()
    vis, weight = samples[0], samples[1]
    step_count, first_chan, width = place
    at, zero = len(buffer) - EXTRA_ROWS, lanes.filled(0, LANES)
    onward = where[0, _HINT, 1]
    for n in range(step_count):
        for lane in range(LANES):
            buffer[at + 12, 0, 0, lane] = where[n, _PART, lane] >= 0
            for ahead in range(0, 8 * width, 16):
                lanes.prefetch_far(vis, (onward, first_chan, where[n, _VIS, lane] + ahead))
            for ahead in range(0, 4 * width, 16):
                lanes.prefetch_far(weight, (onward, first_chan, where[n, _WEIGHT, lane] + ahead))
        present, used = lanes.load(buffer, (at + 12, 0, 0, 0), LANES), zero
        for chan in range(first_chan, first_chan + width):
            s = n * width + chan - first_chan
            four = lanes.gather_four(
                weight, (0, chan, 0), lanes.load(where, (n, _WEIGHT, 0), LANES)
            )
            for pair in range(2):
                offsets = lanes.load(where, (n, _VIS, 0), LANES)
                parts = lanes.gather_four(vis, (0, chan, 4 * pair), offsets)
                for second in range(2):
                    corr = 2 * pair + second
                    w = four[corr] * present
                    used += lanes.where_less(zero, w, 1, 0)
                    lanes.store(buffer, (at + 8 + corr, s, 0, 0), w * scales[1])
                    for half in range(2):
                        value = lanes.where_less(zero, w, parts[2 * second + half], 0)
                        lanes.store(buffer, (at + corr, s, half, 0), value * scales[0])
        lanes.store(buffer, (at + 12, 0, 0, 0), used)
        for lane in range(LANES):
            part = np.uint64(max(where[n, _PART, lane], 0))
            counted[part, lane] += np.int64(buffer[at + 12, 0, 0, lane])


@called
def _gather_terms(
    coherency: np.ndarray, sources: Arrays, place: tuple, buffer: np.ndarray, where: np.ndarray
) -> None:
    """Copy a strip of each term, scaled, and zero outside the parts that the term covers.

    A lane without a row gets some other row's values, and has no weight.
    """
    keep_apart()
    (table, scale), (step_count, first_chan, width, row_count) = sources, place
    rows, last_row = lanes.load(where, (0, _ROW, 0), LANES), 0
    for lane in range(LANES):
        last_row = max(last_row, where[0, _ROW, lane])
    # A baseline's rows are neighbours, so four steps come in one load unless the array ends there.
    by_fours = step_count > 1 and last_row + step_count + 3 <= row_count
    # There are too many streams for the processor to foresee. Fetch those of the next bundle, or of
    # the next term if two bundles would not fit the cache.
    bundle_rows = where[0, _HINT, 1]
    is_small = bundle_rows * len(table) * (coherency.shape[2] // row_count) <= _CACHED_TERMS
    # Its first line is mostly the last of this one, and so is in the cache already.
    onward, next_term = (bundle_rows + LINE_FLOATS, 0) if is_small else (0, 1)
    lanes_per_line = max(LINE_FLOATS * LANES // max(bundle_rows, 1), 1)
    for t in range(np.uint64(len(table))):
        source, factor = table[t, 0], scale[t]
        for m in range(width):
            for half in range(2):
                first = (first_chan + m) * row_count
                for lane in range(0, LANES, lanes_per_line):
                    for n in range(0, step_count, LINE_FLOATS):
                        at = first + where[0, _ROW, lane] + n + onward
                        lanes.prefetch_far(coherency, (source + next_term, half, at))
                for n in range(0, step_count if by_fours else 0, 4):
                    four = lanes.gather_four(coherency, (source, half, first + n), rows)
                    for k in range(4):
                        if n + k < step_count:
                            lanes.store(buffer, (t, (n + k) * width + m, half, 0), four[k] * factor)
                for n in range(0 if by_fours else step_count):
                    if where[n, _HINT, 0]:
                        values = lanes.load(
                            coherency, (source, half, first + where[n, _ROW, 0]), LANES
                        )
                    else:
                        these = lanes.load(where, (n, _ROW, 0), LANES)
                        values = lanes.gather(coherency, (source, half, first), these)
                    lanes.store(buffer, (t, n * width + m, half, 0), values * factor)
        for s in range(step_count * width if table[t, 3] else 0):
            for lane in range(LANES):
                if not table[t, 1] <= where[s // width, _PART, lane] < table[t, 2]:
                    buffer[t, s, 0, lane] = buffer[t, s, 1, lane] = 0


@inlined
def _prefetch_bundle(sums: np.ndarray, bundle: int) -> None:
    """Fetch a bundle's sums early: with few samples, waiting for them is most of the work."""
    for line in range(2 * sums.shape[1] * sums.shape[2]):
        lanes.prefetch_far(sums, (bundle, 0, 0, line, 0))


@inlined
def _four_rows(buffer: np.ndarray, row: int, s: int) -> Matrix:
    return (
        load(buffer, (row, s)),
        load(buffer, (row + 1, s)),
        load(buffer, (row + 2, s)),
        load(buffer, (row + 3, s)),
    )


@inlined
def _four_sums(buffer: np.ndarray, t: int, weights: int, u: int, size: int) -> Matrix:
    """Return Σ_s conj(row t) · (row ``weights``) · (each of the four rows from u on)."""
    sums = zero_matrix()
    for s in range(size):
        left = conj(weighted(load(buffer, (t, s)), load(buffer, (weights, s))))
        sums = add_elementwise(sums, (left, left, left, left), _four_rows(buffer, u, s))
    return sums


@inlined
def _subtract_term(buffer: np.ndarray, t: int, model: Matrix, size: int) -> None:
    at, minus = len(buffer) - EXTRA_ROWS, negated(model)
    for s in range(size):
        c = load(buffer, (t, s))
        rest = add_elementwise(_four_rows(buffer, at, s), (c, c, c, c), minus)
        for corr in range(4):
            store(buffer, (at + corr, s), rest[corr])


@inlined
def _add_data(
    buffer: np.ndarray, size: int, bundle: int, projection: np.ndarray, energy: np.ndarray
) -> None:
    at = len(buffer) - EXTRA_ROWS
    power = broadcast(0.0)
    for s in range(size):
        for corr in range(4):
            value = load(buffer, (at + corr, s))
            product = weighted(value, load(buffer, (at + 8 + corr, s)))
            store(buffer, (at + 4 + corr, s), product)
            power = add_product(power, conj(value), product)
        store(buffer, (at + 12, s), broadcast(1.0))
    store(buffer, (at, 0), power)
    for lane in range(LANES):
        energy[bundle, lane] += buffer[at, 0, 0, lane]
    for t in range(at):
        sums = _four_sums(buffer, t, at + 12, at + 4, size)
        for corr in range(4):
            store(
                projection, (bundle, t, corr), add(load(projection, (bundle, t, corr)), sums[corr])
            )


@inlined
def _add_gram(buffer: np.ndarray, size: int, bundle: int, gram: np.ndarray) -> None:
    at = len(buffer) - EXTRA_ROWS
    for corr in range(gram.shape[2]):
        for u in range(0, at, 4):
            for t in range(u, at):
                for line in range(0, 8 * LANES if size > STRIP // 4 else 0, LINE_FLOATS):
                    lanes.prefetch(gram, (bundle, t * (t + 1) // 2 + u, 0, 0, line))
                sums = _four_sums(buffer, t, at + 8 + corr, u, size)
                for step in range(4):
                    if u + step <= t:
                        index = (bundle, t * (t + 1) // 2 + u + step, corr)
                        store(gram, index, add(load(gram, index), sums[step]))


@kernel
def add_samples(
    samples: Arrays,
    channels: tuple[int, int],
    scales: tuple[np.float32, np.float32],
    sources: Arrays,
    layout: Arrays,
    base: Factors,
    sums: Arrays,
    buffer: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add samples to the sums of bundles ``start`` to ``stop``.

    Parameters
    ----------
    samples : vis, float32 (row, chan, 8); weight, float32 (row, chan, 4); coherency, float32
        (source term, 2, chan · row); part, int32 (row,); and rows, int64 (bundle, lane, 2), the
        first row of each baseline and the number of its rows.
    channels : the first channel to use, and the one after the last.
    scales : factors for vis and for weight.
    sources : int32 (term, 4), which holds the source term, the range of parts in which it counts
        and whether that leaves out any part; and float32 (term,), a factor for each.
    layout : bundles and terms.
    base : a model to subtract from vis first, or four empty arrays.
    sums : gram, projection, energy and counts, all added to. energy, float64 (bundle, lane), is
        Σ w|V|², and counts, int64 (bundle, part, lane), the number of values with weight. A gram
        with no correlations is left out.
    buffer : lanes (term + EXTRA_ROWS, STRIP), scratch.
    """
    samples, sources, base, buffer = borrowed((samples, sources, base, buffer))
    (bundles, terms), (gram, projection, energy, counts) = borrowed((layout, sums))
    rows, where = samples[4], on_stack((STRIP, _HINT + 1, LANES), np.int64)
    for bundle in range(start, stop):
        depth = 0
        for lane in range(LANES):
            depth = max(depth, rows[bundle, lane, 1])
        most_channels = max(STRIP // max(depth, 1), 1)
        is_brief = 0 < depth * (channels[1] - channels[0]) <= STRIP
        if is_brief and gram.shape[1] * gram.shape[2] <= _MOST_PREFETCHED:
            _prefetch_bundle(projection, bundle)
            _prefetch_bundle(gram, bundle)
        for chan in range(channels[0], channels[1], most_channels):
            width = min(most_channels, channels[1] - chan)
            most_steps = STRIP if depth <= STRIP else STRIP // 4 * 4
            for first in range(0, depth, most_steps):
                step_count = min(most_steps, depth - first)
                place, size = (step_count, chan, width), step_count * width
                _locate(samples, bundle, (first, first + step_count), where)
                _gather_data(samples, place, scales, buffer, where, counts[bundle])
                _gather_terms(samples[2], sources, (*place, len(samples[0])), buffer, where)
                for t in range(len(terms) if len(base[0]) else 0):
                    model = term_model(base, terms, t, bundles[bundle, 0], bundles[bundle, 1])
                    _subtract_term(buffer, t, model, size)
                _add_data(buffer, size, bundle, projection, energy)
                _add_gram(buffer, size, bundle, gram)
