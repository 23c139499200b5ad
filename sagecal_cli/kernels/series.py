"""The sum over a clump of sources, as a series in frequency whose coefficients are moments.

It is the sum of `predict`, for points and Gaussians. In a segment of the channels with its middle
at ν₀, let ν = ν₀(1 + u), with |u| ≤ ε. Let τ₀ be the delay of the clump's centre and δ a source's
delay less that, with 2πν₀ε|δ| ≤ ρ. By the Jacobi-Anger expansion,

    c(row, ν) = exp(2πiντ₀) · Σ_j u^j · Σ_k (2 − [k = 0]) · i^k · J_k(ρu/ε) · M_jk
    M_jk = Σ_s exp(2πiν₀δ) · sinc(Δν(τ₀ + δ)) · a_j · T_k(2πν₀εδ/ρ)

Here J_k and T_k are Bessel's function and Chebyshev's polynomial, and Σ a_j u^j is the source's
flux times its shape and its smearing in time. The phasor is a product of one for each station,
so no sine is taken for a baseline and a source.

The double sum changes slowly with time, so along a track, which is one baseline's rows in a block
of time slots, it is found at a few of them, the nodes, and interpolated to the others.
`model.large_sky.segments` says how many moments are needed, and `tracks` how many nodes.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import (
    LANES,
    add_to_first,
    filled,
    gather_four,
    load,
    prefetch_far,
    single,
    square_root,
    store,
    where_less,
)
from sagecal_cli.kernels.moments import (
    BATCH,
    COUNT,
    CUBIC,
    EXPOSURE,
    FIRST,
    INTEGERS,
    IS_CUBIC,
    LEVEL,
    MOMENTS,
    NUMBERS,
    SCALE,
    SCRATCH,
    SECOND,
    SMEAR,
    UVW,
    begin_lines,
    dot,
    find_moments,
    known,
)
from sagecal_cli.kernels.runtime import Index, called, inlined, keep_apart, kernel
from sagecal_cli.kernels.series_inputs import (
    FIRST_LEVEL_BITS,
    LEVEL_RAD,
    MOST_CHANNELS,
    MOST_NODES,
    MOST_ORDERS,
    MOST_POWERS,
    MOST_SLOTS,
    TABLE_PARTS,
    WIDTH,
    Given,
    SegmentTables,
    TrackTables,
)
from sagecal_cli.kernels.waves import phasor, product, sinc

# Lines that are a power of two apart would push each other out of the cache.
_PADDED_CHANNELS = MOST_CHANNELS + 16
_LANE_NUMBERS = np.arange(WIDTH, dtype=np.float32)
# The smearing is found at the zeros of a Chebyshev polynomial, and these give its cubic.
_ZEROS = np.cos((np.arange(4) + 0.5) * np.pi / 4)
_TO_CUBIC = np.ascontiguousarray(np.linalg.inv(_ZEROS[:, None] ** np.arange(4)))


@called
def _fill_table(station_s: np.ndarray, offset: np.ndarray, hz: float, table: np.ndarray) -> None:
    keep_apart()
    at = 0
    for entry in range(np.uint64(len(station_s))):
        uvw = station_s[entry, 0] * hz, station_s[entry, 1] * hz, station_s[entry, 2] * hz
        for source in range(0, offset.shape[1], LANES):
            turns = dot(offset, 0, source, uvw)
            re, im = phasor(turns * 2)
            store(table, (at,), re)
            store(table, (at + LANES,), im)
            store(table, (at + 2 * LANES,), single(turns))
            at += TABLE_PARTS * LANES


@inlined
def _projected(uvw: tuple[Any, Any, Any], place: np.ndarray, axis: int) -> Any:
    return uvw[0] * place[axis, 0] + uvw[1] * place[axis, 1] + uvw[2] * place[axis, 2]


@inlined
def _choose_nodes(
    rows: TrackTables, task: np.ndarray, first: int, limit_s: np.ndarray, batch: Any
) -> tuple[int, int]:
    """Fill a batch from the track ``first`` on. Return the track that is next, and its size.

    A batch is the rows that are nodes, and the number of each track's nodes.
    """
    (nodes, counts), size = batch, 0
    for track in range(first, task[2]):
        start = rows.edges[np.uint64(track)]
        n, slots = 1, rows.edges[np.uint64(track + 1)] - start
        while n < slots and (n > MOST_NODES or rows.radius_s[np.uint64(track)] > limit_s[n]):
            n += 1
        if size + n > BATCH:
            return track, size
        for node in range(n):
            nodes[size + node] = start + (node if n == slots else rows.nodes[task[0], n, node])
        counts[track - first], size = n, size + n
    return task[2], size


@inlined
def _note(table: np.ndarray, what: int, row: int, value: Any) -> None:
    table[np.uint64(what * BATCH + row)] = value


@inlined
def _fit_cubics(centre: Any, most_turns: Any, slope: float, numbers: np.ndarray, at: int) -> None:
    """Write the cubics in x that stand for sinc(``centre`` + ``slope``·x) up to ``most_turns``."""
    reach = most_turns * slope
    a, b = sinc(centre + reach * _ZEROS[0]), sinc(centre + reach * _ZEROS[1])
    c, d = sinc(centre + reach * _ZEROS[2]), sinc(centre + reach * _ZEROS[3])
    scale, step = filled(1, LANES), 1 / most_turns
    for k in range(4):
        # Differences keep the rounding of a smearing that hardly changes from being magnified.
        change = (b - a) * _TO_CUBIC[k, 1] + (c - a) * _TO_CUBIC[k, 2] + (d - a) * _TO_CUBIC[k, 3]
        store(numbers, ((CUBIC + k) * BATCH + at,), change * scale if k else change + a)
        scale *= step


@called
def _describe(
    given: Given,
    segment: Index,
    first_entry: int,
    nodes: np.ndarray,
    numbers: np.ndarray,
    integers: np.ndarray,
) -> None:
    """Write what `find_moments` has to know of these rows."""
    keep_apart()
    (rows, segments, clump), numbers, integers = borrowed((given, numbers, integers))
    hz, size = segments.facts[segment, 0], clump.offset.shape[1] * TABLE_PARTS
    found = on_stack((3, BATCH), np.float32)
    slope, to_rad = segments.facts[segment, 2] / hz, 2 * np.pi * segments.facts[segment, 1]
    for at in range(len(nodes)):
        row = np.uint64(nodes[np.uint64(at)])
        uvw = rows.uvw_s[row, 0] * hz, rows.uvw_s[row, 1] * hz, rows.uvw_s[row, 2] * hz
        for axis in range(3):
            _note(numbers, UVW + axis, at, uvw[axis])
        _note(numbers, EXPOSURE, at, rows.exposure_s[row] if len(rows.exposure_s) else 0)
        _note(integers, FIRST, at, (rows.places[row, 1] - first_entry) * size)
        _note(integers, SECOND, at, (rows.places[row, 2] - first_entry) * size)
    for at in range(0, len(nodes), LANES):
        u, v = (
            load(numbers, (UVW * BATCH + at,), LANES),
            load(numbers, ((UVW + 1) * BATCH + at,), LANES),
        )
        w = load(numbers, ((UVW + 2) * BATCH + at,), LANES)
        square, centre = filled(1e-6, LANES), _projected((u, v, w), clump.place, 0) * slope
        for axis in range(1, 4):
            part = _projected((u, v, w), clump.place, axis)
            square += part * part
        most_turns = square_root(square)
        store(numbers, (SMEAR * BATCH + at,), centre)
        _fit_cubics(centre, most_turns, slope, numbers, at)
        length = square_root(u * u + v * v) - square_root(w * w) * clump.resolving[0]
        count = filled(clump.counts[0], LANES)
        for group in range(np.uint64(1), np.uint64(len(clump.resolving))):
            count += where_less(length, clump.resolving[group], LANES, 0)
        store(found, (0, at), square * to_rad**2)
        store(found, (1, at), most_turns * slope)
        store(found, (2, at), count)
    for at in range(len(nodes)):
        k = np.uint64(at)
        bits = int(np.float32(found[0, k]).view(np.int32)) >> 22
        level = min(max(bits - FIRST_LEVEL_BITS, 0), len(LEVEL_RAD) - 1)
        _note(integers, LEVEL, at, level)
        _note(numbers, SCALE, at, to_rad / LEVEL_RAD[np.uint64(level)])
        _note(integers, IS_CUBIC, at, found[1, k] <= clump.most_smear[0])
        _note(integers, COUNT, at, min(np.int64(found[2, k]), clump.counts[1]))


@called
def _sum_series(
    segments: SegmentTables, segment: Index, batch: Any, moments: np.ndarray, values: np.ndarray
) -> None:
    """Write the double sums of a batch's nodes to ``values``, (node, 2, chan)."""
    keep_apart()
    size, (integers, needed) = batch[0], borrowed((batch[2], batch[3]))
    start, stop = segments.edges[segment], segments.edges[segment + np.uint64(1)]
    if segments.facts[segment, 1] == 0:  # With one frequency there is only one moment.
        for at in range(0, stop - start, WIDTH):
            for node in range(size):
                first = np.uint64(node * MOMENTS)
                store(values, (node, 0, at), filled(moments[first], WIDTH))
                store(values, (node, 1, at), filled(moments[first + np.uint64(1)], WIDTH))
        return
    for node in range(size):
        level = np.uint64(known(integers, LEVEL, node))
        for chan in range(start, stop, WIDTH):
            offset = load(segments.offset, (chan,), WIDTH)
            re = im = zero = filled(0, WIDTH)
            for j in range(MOST_POWERS - 1, -1, -1):
                re, im, odd_re, odd_im = re * offset, im * offset, zero, zero
                for k in range(0, needed[level, np.uint64(j)], 2):
                    even = load(segments.weight, (level, k, chan), WIDTH)
                    odd = load(segments.weight, (level, k + 1, chan), WIDTH)
                    m = np.uint64(node * MOMENTS + 2 * (j * MOST_ORDERS + k))
                    re, im = re + even * moments[m], im + even * moments[m + np.uint64(1)]
                    odd_re += odd * moments[m + np.uint64(2)]
                    odd_im += odd * moments[m + np.uint64(3)]
                re, im = re - odd_im, im + odd_re
            store(values, (node, 0, chan - start), re)
            store(values, (node, 1, chan - start), im)


@inlined
def _delay_s(given: Given, row: Index) -> float:
    """Return that of the clump's centre."""
    uvw_s = given[0].uvw_s
    return float(_projected((uvw_s[row, 0], uvw_s[row, 1], uvw_s[row, 2]), given[2].place, 0))


@inlined
def _add_along_time(
    given: Given, chans: tuple[int, int], track: Any, values: np.ndarray, room: Any, out: np.ndarray
) -> None:
    """Add a track whose rows are neighbours in ``out`` and fill the lanes."""
    (rows, segments, clump), (block, first, slots, node, n), (delays, own) = given, track, room
    for slot in range(slots):
        delays[np.uint64(slot)] = 2 * _delay_s(given, np.uint64(first + slot))
    for done in range(0, slots, WIDTH):
        # The last lanes end with the track, and add nothing where they overlap those before.
        slot = min(done, slots - WIDTH)
        is_new = where_less(load(_LANE_NUMBERS, (0,), WIDTH), done - slot, 0, 1)
        delay, target = load(delays, (slot,), WIDTH), rows.places[np.uint64(first), 0] + slot
        for chan in range(np.uint64(chans[0]), np.uint64(chans[1])):
            at = chan - np.uint64(chans[0])
            # The next track mostly follows this one, in too many streams to be foreseen.
            prefetch_far(out, (0, chan, target + slots + WIDTH - 1))
            prefetch_far(out, (1, chan, target + slots + WIDTH - 1))
            if n == slots:
                for lane in range(WIDTH):
                    row = np.uint64(node + slot + lane)
                    own[0, lane], own[1, lane] = values[row, 0, at], values[row, 1, at]
                re, im = load(own, (0, 0), WIDTH), load(own, (1, 0), WIDTH)
            else:
                re = im = filled(0, WIDTH)
                for m in range(n):
                    weight = load(rows.weight, (block, n, m, slot), WIDTH)
                    re += weight * values[np.uint64(node + m), 0, at]
                    im += weight * values[np.uint64(node + m), 1, at]
            cos, sin = phasor(delay * segments.freq_hz[chan])
            flux_jy = is_new * clump.total_jy[chan]
            re, im = product(re * flux_jy, im * flux_jy, cos, sin)
            store(out, (0, chan, target), load(out, (0, chan, target), WIDTH) + re)
            store(out, (1, chan, target), load(out, (1, chan, target), WIDTH) + im)


@inlined
def _interpolate(
    weight: np.ndarray, chan_count: int, track: Any, values: np.ndarray, slot: int, out: np.ndarray
) -> None:
    """Write the double sums of one of a track's slots to ``out``, (2, chan)."""
    block, _, _, node, n = track
    for at in range(0, chan_count, WIDTH):
        re = im = filled(0, WIDTH)
        for m in range(n):
            share = weight[block, np.uint64(n), np.uint64(m), np.uint64(slot)]
            re += load(values, (node + m, 0, at), WIDTH) * share
            im += load(values, (node + m, 1, at), WIDTH) * share
        store(out, (0, at), re)
        store(out, (1, at), im)


@called
def _add_gathered(
    given: Given,
    chans: tuple[int, int],
    waiting: np.ndarray,
    count: int,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add ``count`` rows of any tracks, one in each lane.

    ``waiting`` is (2, WIDTH): the rows, and where their double sums begin in ``values``.
    """
    keep_apart()
    given = borrowed(given)
    (rows, segments, clump), is_run = given, True
    delays, targets = on_stack((WIDTH,), np.float64), on_stack((WIDTH,), np.uint64)
    turned = on_stack((2, WIDTH), np.float32)
    for lane in range(np.uint64(WIDTH)):
        own = lane if lane < count else np.uint64(0)
        row, waiting[1, lane] = np.uint64(waiting[0, own]), waiting[1, own]
        delays[lane], targets[lane] = 2 * _delay_s(given, row), rows.places[row, 0]
        is_run &= targets[lane] == targets[0] + own
    delay, offsets = load(delays, (0,), WIDTH), load(waiting, (1, 0), WIDTH)
    for at in range(0, chans[1] - chans[0], 4):
        four = gather_four(values, (0, 0, at), offsets), gather_four(values, (0, 1, at), offsets)
        for n in range(min(4, chans[1] - chans[0] - at)):
            chan = np.uint64(chans[0] + at + n)
            cos, sin = phasor(delay * segments.freq_hz[chan])
            re, im = product(four[0][n], four[1][n], cos, sin)
            for part, value in enumerate((re * clump.total_jy[chan], im * clump.total_jy[chan])):
                if is_run:
                    prefetch_far(out, (part, chan, targets[0] + np.uint64(2 * WIDTH)))
                    add_to_first(out, (part, chan, targets[0]), value, count)
                    continue
                store(turned, (part, 0), value)
                line = out[part, chan]
                for lane in range(np.uint64(count)):
                    line[targets[lane]] += turned[part, lane]


@called
def _add_rows(
    given: Given,
    segment: Index,
    tracks: tuple[int, int],
    counts: np.ndarray,
    values: np.ndarray,
    out: np.ndarray,
) -> None:
    """Interpolate a batch's ``values``, and add them with the flux and the centre's phase.

    ``tracks`` are the block and the first track. After the batch, ``values`` has room for the
    rows of short tracks, which wait there until they fill the lanes.
    """
    keep_apart()
    given = borrowed(given)
    rows, edges, node, count = given[0], given[1].edges, 0, 0
    room = on_stack((MOST_SLOTS,), np.float64), on_stack((2, WIDTH), np.float32)
    chans = edges[segment], edges[segment + np.uint64(1)]
    waiting = on_stack((2, WIDTH), np.int64)
    for k in range(len(counts)):
        first, stop = rows.edges[np.uint64(tracks[1] + k)], rows.edges[np.uint64(tracks[1] + k + 1)]
        slots, n = stop - first, counts[np.uint64(k)]
        track = np.uint64(tracks[0]), first, slots, node, n
        if slots >= WIDTH and rows.places[stop - 1, 0] - rows.places[first, 0] + 1 == slots:
            _add_along_time(given, chans, track, values, room, out)
            slots = 0
        for slot in range(slots):
            line = node + slot if n == slots else BATCH + count
            if n < slots:
                _interpolate(rows.weight, chans[1] - chans[0], track, values, slot, values[line])
            waiting[0, np.uint64(count)] = first + slot
            waiting[1, np.uint64(count)] = line * 2 * _PADDED_CHANNELS
            count += 1
            if count == WIDTH:
                _add_gathered(given, chans, waiting, count, values, out)
                count = 0
        node += n
    if count:
        _add_gathered(given, chans, waiting, count, values, out)


@kernel
def add_clump(given: Given, tasks: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Add the clump to one term's float32 (2, chan, row), for the tracks of ``tasks``.

    ``tasks`` is int64 (task, 5): a block, the start and stop of some of its tracks, and those of
    its entries. ``table`` is float32 scratch, of `TABLE_PARTS` for each of those and each source.
    """
    given, tasks, table, out = borrowed((given, tasks, table, out))
    rows, segments, clump = given
    lines = on_stack((SCRATCH,), np.float32)
    nodes, counts = on_stack((BATCH,), np.int64), on_stack((BATCH,), np.int64)
    numbers = on_stack((NUMBERS * BATCH,), np.float32)
    integers = on_stack((INTEGERS * BATCH,), np.int64)
    for at in range(0, len(numbers), LANES):  # Lanes beyond a batch's end go through too.
        store(numbers, (at,), filled(0, LANES))
    moments = on_stack((BATCH * MOMENTS,), np.float32)
    values = on_stack((BATCH + WIDTH, 2, _PADDED_CHANNELS), np.float32)
    for index in range(len(tasks)):
        task = tasks[index]
        for segment in range(np.uint64(len(segments.facts))):
            begin_lines(clump.share[segment], lines)
            _fill_table(
                rows.station_s[task[3] : task[4]], clump.offset, segments.facts[segment, 0], table
            )
            track, limit_s = task[1], clump.most_radius_s[task[0]]
            facts, orders = segments.facts[segment], clump.orders[segment]
            kind = facts[2] / facts[0], len(rows.exposure_s) > 0, facts[1] == 0
            while track < task[2]:
                stop, size = _choose_nodes(rows, task, track, limit_s, (nodes, counts))
                _describe(given, segment, task[3], nodes[:size], numbers, integers)
                batch = size, numbers, integers, orders
                find_moments(batch, kind, (clump.vectors, clump.counts[0]), table, lines, moments)
                _sum_series(segments, segment, batch, moments, values)
                _add_rows(given, segment, (task[0], track), counts[: stop - track], values, out)
                track = stop
