"""One pass over the samples, to the sums G and b of every baseline. See `tiles` for the layout.

Samples are copied, a batch at a time, into buffers that have the baseline as the vector axis.
G then grows by a rank-k update that keeps four of its elements in registers.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels import lanes
from sagecal_cli.kernels.complex_lanes import (
    LANES,
    add,
    add_product,
    borrowed,
    broadcast,
    conj,
    load,
    store,
    weighted,
    where_weighted,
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
# Elements of G in a tile that the second-level cache holds with ease.
_MOST_PREFETCHED = 2000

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
def _gather_data(
    samples: Arrays, place: tuple, buffer: np.ndarray, where: np.ndarray, counts: np.ndarray
) -> None:
    """Copy a batch of V and w, and count it.

    For each sample, ``where`` gets the lanes' indices in a term; their parts; and an index to
    prefetch, with whether the lanes are consecutive.
    """
    vis, weight, _, part, rows = samples
    tile, first_chan, depth, first, size = place
    at = np.uint64(len(buffer) - EXTRA_ROWS)
    data, weights, counted = buffer[at:], buffer[at + np.uint64(8) :], counts[tile]
    baselines = rows[tile]
    chan, step = np.uint64(first_chan + first // depth), first % depth
    for s in range(np.uint64(size)):
        for lane in range(LANES):
            present = step < baselines[lane, 1]
            row, used = np.uint64((baselines[lane, 0] + step) * present), 0
            for corr in range(4):
                w = weight[row, chan, corr] * np.float32(present)
                weights[corr, s, 0, lane] = w
                data[corr, s, 0, lane] = vis[row, chan, 2 * corr]
                data[corr, s, 1, lane] = vis[row, chan, 2 * corr + 1]
                used += w > 0
            counted[np.uint64(part[row]), lane] += used
            where[0, s, lane] = chan * np.uint64(len(vis)) + row
            where[1, s, lane] = part[row]
        # A cache line of the next tile's coherencies: over all steps, the whole of them.
        where[2, s, 0] = where[0, s, LANES - 1] + depth + (LANES - 1) * step
        consecutive = True
        for lane in range(LANES):
            consecutive &= where[0, s, lane] == where[0, s, 0] + lane
        where[2, s, 1] = consecutive
        step += 1
        if step == depth:
            chan, step = chan + np.uint64(1), 0


@inlined
def _scale_data(buffer: np.ndarray, scales: tuple, size: int) -> None:
    at = len(buffer) - EXTRA_ROWS
    for corr in range(4):
        for s in range(size):
            weight = load(buffer, (at + 8 + corr, s))
            value = where_weighted(load(buffer, (at + corr, s)), weight)
            store(buffer, (at + corr, s), weighted(value, broadcast(scales[0])))
            store(buffer, (at + 8 + corr, s), weighted(weight, broadcast(scales[1])))


@inlined
def _gather_terms(
    coherency: np.ndarray, sources: Arrays, size: int, buffer: np.ndarray, where: np.ndarray
) -> None:
    """Copy a batch of each term, scaled, and zero outside the parts that the term covers."""
    table, scale = sources
    for t in range(len(table)):
        for s in range(size):
            index = lanes.load(where, (0, s, 0), LANES)
            for half in range(2):
                lanes.prefetch(coherency, (table[t, 0], half, where[2, s, 0]))
                if where[2, s, 1]:
                    values = lanes.load(coherency, (table[t, 0], half, where[0, s, 0]), LANES)
                else:
                    values = lanes.gather(coherency, (table[t, 0], half, 0), index)
                lanes.store(buffer, (t, s, half, 0), values * scale[t])
        for s in range(size if table[t, 3] else 0):
            for lane in range(LANES):
                if not table[t, 1] <= where[1, s, lane] < table[t, 2]:
                    buffer[t, s, 0, lane] = buffer[t, s, 1, lane] = 0


@inlined
def _prefetch_tile(sums: np.ndarray, tile: int) -> None:
    """Fetch a tile's sums early: with few samples, waiting for them is most of the work."""
    for line in range(2 * sums.shape[1] * sums.shape[2]):
        lanes.prefetch(sums, (tile, 0, 0, line, 0))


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
    samples, sources, base, buffer = borrowed((samples, sources, base, buffer))
    (tiles, terms), (gram, projection, energy, counts) = borrowed((layout, sums))
    coherency, rows = samples[2], samples[4]
    where = np.empty((3, BATCH, LANES), np.int64)
    for tile in range(start, stop):
        depth = 0
        for lane in range(LANES):
            depth = max(depth, rows[tile, lane, 1])
        count = depth * (channels[1] - channels[0])
        for first in range(0, count, BATCH):
            size = min(BATCH, count - first)
            place = (tile, channels[0], depth, first, size)
            _gather_data(samples, place, buffer, where, counts)
            if count <= BATCH and gram.shape[1] * gram.shape[2] <= _MOST_PREFETCHED:
                _prefetch_tile(projection, tile)
                _prefetch_tile(gram, tile)
            _scale_data(buffer, scales, size)
            _gather_terms(coherency, sources, size, buffer, where)
            for t in range(len(terms) if len(base[0]) else 0):
                model = term_model(base, terms, t, tiles[tile, 0], tiles[tile, 1])
                _subtract_term(buffer, t, model, size)
            _add_data(buffer, size, tile, projection, energy)
            _add_gram(buffer, size, tile, gram)
