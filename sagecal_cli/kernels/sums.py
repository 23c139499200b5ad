"""One pass over the samples, to the sums G and b of every baseline. See `tiles` for the layout.

Samples are copied, a batch at a time, into buffers that have the baseline as the vector axis.
G then grows by a rank-k update that keeps four of its elements in registers.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.complex_lanes import (
    LANES,
    add,
    add_product,
    broadcast,
    conj,
    load,
    store,
    weighted,
)
from sagecal_cli.kernels.runtime import inlined, kernel
from sagecal_cli.kernels.tiles import (
    Factors,
    Matrix,
    add_elementwise,
    negated,
    term_model,
    zero_matrix,
)

#: Samples per batch: four terms of it fit the first-level cache. It is odd so that the terms do
#: not compete for the same sets of that cache.
BATCH = 41
#: After the terms, the buffer has four rows each for V, w·V and w, and a row of ones.
EXTRA_ROWS = 13

Arrays = tuple[np.ndarray, ...]


@kernel
def survey_data(vis: np.ndarray, weight: np.ndarray, first: int, stop: int) -> Any:
    """Look over channels ``first`` to ``stop`` of ``vis``, float32 (row, chan, 8), and ``weight``.

    Return the largest real or imaginary part that has weight, the largest weight of each
    correlation, and whether any sample's correlations differ in weight.
    """
    peak = xx = xy = yx = yy = np.float32(0)
    differ = False
    for row in range(len(vis)):
        for chan in range(np.uint64(first), np.uint64(stop)):
            a, b = weight[row, chan, 0], weight[row, chan, 1]
            c, d = weight[row, chan, 2], weight[row, chan, 3]
            xx, xy, yx, yy = max(xx, a), max(xy, b), max(yx, c), max(yy, d)
            differ |= (a != b) | (a != c) | (a != d)
            for part in range(8):
                size = abs(vis[row, chan, part])
                if size > peak and weight[row, chan, part // 2] > 0:
                    peak = size
    return peak, (xx, xy, yx, yy), differ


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
def _gather_data(
    samples: Arrays, place: tuple, scales: tuple, buffer: np.ndarray, where: np.ndarray, counts: Any
) -> None:
    """Copy a batch of V and w, count it, and note in ``where`` its indices and parts."""
    vis, weight, _, part, rows = samples
    tile, first_chan, depth, first, size = place
    at = len(buffer) - EXTRA_ROWS
    for lane in range(LANES):
        chan, step = first_chan + first // depth, first % depth
        first_row, row_count = rows[tile, lane, 0], rows[tile, lane, 1]
        for s in range(size):
            present = step < row_count
            row, used = np.uint64(first_row + step if present else 0), 0
            for corr in range(4):
                w = weight[row, np.uint64(chan), corr]
                use = present & (w > 0)
                real, imag = (
                    vis[row, np.uint64(chan), 2 * corr],
                    vis[row, np.uint64(chan), 2 * corr + 1],
                )
                buffer[np.uint64(at + corr), s, 0, lane] = (
                    real * scales[0] if use else np.float32(0)
                )
                buffer[np.uint64(at + corr), s, 1, lane] = (
                    imag * scales[0] if use else np.float32(0)
                )
                buffer[np.uint64(at + 8 + corr), s, 0, lane] = (
                    w * scales[1] if use else np.float32(0)
                )
                used += use
            counts[tile, np.uint64(part[row]), lane] += used
            where[0, s, lane] = chan * len(vis) + np.int64(row)
            where[1, s, lane] = part[row]
            step += 1
            if step == depth:
                chan, step = chan + 1, 0


@inlined
def _gather_terms(
    coherency: np.ndarray, sources: Arrays, size: int, buffer: np.ndarray, where: np.ndarray
) -> None:
    """Copy a batch of each term, scaled, and zero outside the parts that the term covers."""
    table, scale = sources
    for t in range(len(table)):
        source, factor = np.uint64(table[t, 0]), broadcast(scale[t])
        for s in range(size):
            for lane in range(LANES):
                index = np.uint64(where[0, s, lane])
                buffer[t, s, 0, lane] = coherency[source, 0, index]
                buffer[t, s, 1, lane] = coherency[source, 1, index]
        for s in range(size):
            store(buffer, (t, s), weighted(load(buffer, (t, s)), factor))
        for s in range(size if table[t, 3] else 0):
            for lane in range(LANES):
                if not table[t, 1] <= where[1, s, lane] < table[t, 2]:
                    buffer[t, s, 0, lane] = buffer[t, s, 1, lane] = 0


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
    buffer: np.ndarray, size: int, tile: int, projection: np.ndarray, energy: np.ndarray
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
        energy[tile, lane] += buffer[at, 0, 0, lane]
    for t in range(at):
        sums = _four_sums(buffer, t, at + 12, at + 4, size)
        for corr in range(4):
            store(projection, (tile, t, corr), add(load(projection, (tile, t, corr)), sums[corr]))


@inlined
def _add_gram(buffer: np.ndarray, size: int, tile: int, gram: np.ndarray) -> None:
    at = len(buffer) - EXTRA_ROWS
    for corr in range(gram.shape[2]):
        for u in range(0, at, 4):
            for t in range(u, at):
                sums = _four_sums(buffer, t, at + 8 + corr, u, size)
                for step in range(4):
                    if u + step <= t:
                        index = (tile, t * (t + 1) // 2 + u + step, corr)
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
    """Add samples to the sums of tiles ``start`` to ``stop``.

    Parameters
    ----------
    samples : vis, float32 (row, chan, 8); weight, float32 (row, chan, 4); coherency, float32
        (source term, 2, chan · row); part, int32 (row,); and rows, int64 (tile, lane, 2), the
        first row of each baseline and the number of its rows.
    channels : the first channel to use, and the one after the last.
    scales : factors for vis and for weight.
    sources : int32 (term, 4), which holds the source term, the range of parts in which it counts
        and whether that leaves out any part; and float32 (term,), a factor for each.
    layout : tiles and terms.
    base : a model to subtract from vis first, or four empty arrays.
    sums : gram, projection, energy and counts, all added to. energy, float64 (tile, lane), is
        Σ w|V|², and counts, int64 (tile, part, lane), the number of values with weight. A gram
        with no correlations is left out.
    buffer : lanes (term + EXTRA_ROWS, BATCH), scratch.
    """
    tiles, terms = layout
    gram, projection, energy, counts = sums
    coherency, rows = samples[2], samples[4]
    where = np.empty((2, BATCH, LANES), np.int64)
    for tile in range(start, stop):
        depth = 0
        for lane in range(LANES):
            depth = max(depth, rows[tile, lane, 1])
        count = depth * (channels[1] - channels[0])
        for first in range(0, count, BATCH):
            size = min(BATCH, count - first)
            place = (tile, channels[0], depth, first, size)
            _gather_data(samples, place, scales, buffer, where, counts)
            _gather_terms(coherency, sources, size, buffer, where)
            for t in range(len(terms) if len(base[0]) else 0):
                model = term_model(base, terms, t, tiles[tile, 0], tiles[tile, 1])
                _subtract_term(buffer, t, model, size)
            _add_data(buffer, size, tile, projection, energy)
            _add_gram(buffer, size, tile, gram)
