"""The station pass: one trip through the residual gives each gain's gradient and curvature.

It serves solves whose cells are coupled, and has one cell in each lane of the processor's vectors.
On one baseline and in one cell the model is linear: a *plane* of data, which is one correlation or
several that nothing tells apart, is a sum of *columns* of coherencies, each times a product of two
gains. Planes whose weights and columns are the same share a *design*. Data and columns are
multiplied by the root of their weight.

A cell's samples are the rows of that small least-squares problem. Where they outnumber the columns
they are *folded* by Householder reflections into a triangle, which has the same cost for all gains.

Arrays are float32 and lead with the *group* of LANES cells. Complex ones end in (2, LANES).

columns : complex (group, design, line). Row i of a column, for a baseline b, is the line
    ``first[column] + b * height[column] + i``. Columns that end in (1, LANES) are `lanes.packed`.
residual : complex (group, plane, line), with one height for all baselines.
shape : int64; ``first`` and ``height`` (column,), and the stations of each baseline (baseline, 2).
depth : int32 (group, baseline); the rows that are in use.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import (
    all_less,
    filled,
    gather,
    gather_four,
    load,
    load_complex,
    packed,
    prefetch_far,
    square_root,
    store,
    store_complex,
    unpacked,
    where_less,
)
from sagecal_cli.kernels.runtime import called, inlined, keep_apart, kernel

#: Cells in a group. It is the same on every processor, since the plan depends on it.
LANES = 16
#: The samples of a cell that are folded at a time.
FOLD_ROWS = 16
#: What `take_in` can find amiss.
UNEQUAL_WEIGHTS, TOO_DEEP = range(2)
#: What it adds up for each baseline and cell: Σ w|V|², what no gains can fit, and the values.
ENERGY, REST, COUNT = range(3)

Arrays = tuple[np.ndarray, ...]
Complex = tuple[Any, Any]

_TINY, _LEAST = 1e-30, 1.2e-38
# A piece is taken in by so many baselines at a time, whose coherencies then stay in the cache.
_NEIGHBOURS = 8
# The rows that wait for their coherencies, and the floats in a line of the cache.
_WAITING, _LINE = 128, 16
# A pass asks for the lines that are this far ahead.
_AHEAD = 24


@inlined
def _get(values: np.ndarray, line: int) -> Complex:
    at = line * 2 * LANES
    return load(values, (0, 0, at), LANES), load(values, (0, 0, at + LANES), LANES)


@inlined
def _put(values: np.ndarray, line: int, value: Complex) -> None:
    store(values, (0, 0, line * 2 * LANES), value[0])
    store(values, (0, 0, line * 2 * LANES + LANES), value[1])


@inlined
def _add_real(values: np.ndarray, line: int, value: Any) -> None:
    at = (0, 0, line * 2 * LANES)
    store(values, at, load(values, at, LANES) + value)


@inlined
def _ask_for(values: np.ndarray, line: int) -> None:
    prefetch_far(values, (0, 0, line * values.shape[1] * LANES))
    prefetch_far(values, (0, 0, line * values.shape[1] * LANES + LANES))


@inlined
def _column(values: np.ndarray, line: int, is_packed: bool) -> Complex:
    return unpacked(load(values, (0, 0, line * LANES), LANES)) if is_packed else _get(values, line)


@inlined
def _product(a: Complex, b: Complex) -> Complex:
    """Return a · conj(b)."""
    return a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]


@inlined
def _add_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Return total + a · conj(b)."""
    return total[0] + a[0] * b[0] + a[1] * b[1], total[1] + a[1] * b[0] - a[0] * b[1]


@inlined
def _less_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Return total − a · b."""
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]


@inlined
def _power(a: Complex) -> Any:
    return a[0] * a[0] + a[1] * a[1]


@inlined
def _reflect(top: np.ndarray, line: int, rows: np.ndarray, lead: Any, mirror: Any) -> None:
    """Apply the reflection of the column ``lead`` to one whose triangle has ``top[line]``."""
    (pivot, count), (old, inverse, share) = lead, mirror
    before = _get(top, line)
    total = old * before[0], old * before[1]
    for i in range(count):
        total = _add_product(total, _get(rows, i), _get(pivot, i))
    after = total[0] * inverse, total[1] * inverse
    _put(top, line, after)
    factor = (before[0] + after[0]) * share, (before[1] + after[1]) * share
    for i in range(count):
        _put(rows, i, _less_product(_get(rows, i), _get(pivot, i), factor))


@called
def _fold(
    columns: np.ndarray,
    residual: np.ndarray,
    first: np.ndarray,
    design_of: np.ndarray,
    scratch: Arrays,
    b: int,
    count: int,
    rest: np.ndarray,
) -> None:
    """Fold ``count`` rows of the scratch into a baseline's triangles, and leave it zero."""
    keep_apart()
    (new_columns, new_data), width, zero = scratch, len(first), filled(0, LANES)
    for design in range(len(columns)):
        own, new = columns[design], new_columns[design]
        for j in range(width):
            pivot, line = new[j * FOLD_ROWS :], first[j] + b * (j + 1) + j
            old = _get(own, line)[0]
            square = old * old
            for i in range(count):
                square += _power(_get(pivot, i))
            _put(own, line, (square_root(square), zero))
            _ask_for(own, line + j + 1)
            # A column of zeros is reflected as if it were tiny, so that nothing divides by 0.
            old, size = square_root(old * old + _TINY), square_root(square + _TINY)
            lead, mirror = (pivot, count), (old, 1 / size, 1 / (old + size))
            for c in range(j + 1, width):
                _ask_for(own, first[c] + (b + 1) * (c + 1) + j)
                _reflect(own, first[c] + b * (c + 1) + j, new[c * FOLD_ROWS :], lead, mirror)
            for plane in range(len(residual)):
                if design_of[plane] == design:
                    _reflect(residual[plane], b * width + j, new_data[plane], lead, mirror)
            for i in range(count):
                _put(pivot, i, (zero, zero))
    left = load(rest, (0,), LANES)
    for plane in range(len(residual)):
        for i in range(count):
            left += _power(_get(new_data[plane], i))
            _put(new_data[plane], i, (zero, zero))
    store(rest, (0,), left)


@called
def _take_samples(
    piece: Arrays, at: np.ndarray, plane_of: np.ndarray, scale: float, out: Arrays
) -> bool:
    """Weigh one sample of each lane, and say if any has data.

    ``at`` is (2, LANES): where each lies in the weights and in the visibilities. ``out`` has the
    float32 arrays (5, 3, LANES) for scratch, whose last line comes with 1 for the lanes that have a
    sample; (plane, 3, LANES) for √w and √w·V; and (3, LANES), which gains what `ENERGY` lists.
    """
    keep_apart()
    (own, found, sums), zero = out, filled(0, LANES)
    weights = gather_four(piece[1], (0, 0, 0), load(at, (0, 0), LANES))
    places = load(at, (1, 0), LANES)
    parts = gather_four(piece[0], (0, 0, 0), places) + gather_four(piece[0], (0, 0, 4), places)
    energy, factor = zero, load(own, (4, 0, 0), LANES) * scale
    for corr in range(4):
        w = weights[corr] * factor
        re, im = (
            where_less(w, _LEAST, 0, parts[2 * corr]),
            where_less(w, _LEAST, 0, parts[2 * corr + 1]),
        )
        energy += w * re * re + w * im * im
        store(own, (corr, 0, 0), w)
        store(own, (corr, 1, 0), re)
        store(own, (corr, 2, 0), im)
    if all_less(energy, _LEAST):
        return False
    rest, count = zero, zero
    for plane in range(-1, len(found)):
        total, re, im = zero, zero, zero
        for corr in range(4):
            if plane_of[corr] == plane:
                w = where_less(energy, _LEAST, 0, load(own, (corr, 0, 0), LANES))
                total, count = total + w, count + where_less(w, _LEAST, 0, 1)
                re += w * load(own, (corr, 1, 0), LANES)
                im += w * load(own, (corr, 2, 0), LANES)
        inverse = where_less(total, _LEAST, 0, 1 / total) * min(plane + 1, 1)
        re, im, root = re * inverse, im * inverse, square_root(total)
        for corr in range(4):
            if plane_of[corr] == plane:
                w = load(own, (corr, 0, 0), LANES)
                x, y = load(own, (corr, 1, 0), LANES) - re, load(own, (corr, 2, 0), LANES) - im
                rest += w * x * x + w * y * y
        if plane >= 0:
            store(found, (plane, 0, 0), root)
            store(found, (plane, 1, 0), root * re)
            store(found, (plane, 2, 0), root * im)
    store(sums, (ENERGY, 0), load(sums, (ENERGY, 0), LANES) + energy)
    store(sums, (REST, 0), load(sums, (REST, 0), LANES) + rest)
    store(sums, (COUNT, 0), load(sums, (COUNT, 0), LANES) + count)
    return True


@inlined
def _add_where(values: np.ndarray, line: int, value: Complex, chosen: Any) -> None:
    """Add to the lanes in which ``chosen`` is above 0. In the others the value may be NaN."""
    re, im = _column(values, line, values.shape[1] == 1)
    re += where_less(chosen, _LEAST, 0, value[0])
    im += where_less(chosen, _LEAST, 0, value[1])
    if values.shape[1] == 1:
        store(values, (0, 0, line * LANES), packed(re, im))
    else:
        _put(values, line, (re, im))


@called
def _add_coherencies(
    coherency: np.ndarray, mixture: Arrays, waiting: Arrays, count: int, out: Arrays
) -> None:
    """Add the weighted coherencies of ``count`` rows to their columns, one term after another.

    ``waiting`` has for each row its lanes' places in a coherency, their √w in each design, and its
    group, baseline and number. ``out`` has the columns, with their ``first`` and ``height``.
    """
    keep_apart()
    (entries, factors), (source, roots, target), (columns, first, height) = mixture, waiting, out
    for n in range(len(entries)):
        design, column, term = entries[n, 0], entries[n, 1], entries[n, 2]
        a, b = factors[n].real, factors[n].imag
        for s in range(count):
            # There are too many streams for the processor to foresee.
            for lane in range(LANES if source[s, 0] % _LINE == 0 else 0):
                prefetch_far(coherency, (term, 0, 0, source[s, lane] + 4 * _LINE))
                prefetch_far(coherency, (term, 1, 0, source[s, lane] + 4 * _LINE))
            own = columns[target[s, 0], design]
            line = first[column] + target[s, 1] * height[column] + target[s, 2]
            _ask_for(own, line + _NEIGHBOURS * height[column])
            root, places = load(roots, (s, design, 0), LANES), load(source, (s, 0), LANES)
            x = gather(coherency, (term, 0, 0, 0), places) * root
            y = gather(coherency, (term, 1, 0, 0), places) * root
            _add_where(own, line, (a * x - b * y, a * y + b * x), root)


@kernel
def take_in(
    span: tuple[int, int],
    piece: Arrays,
    places: Arrays,
    planes: Arrays,
    mixture: Arrays,
    scale: float,
    held: Arrays,
    shape: Arrays,
    scratch: Arrays,
    out: Arrays,
) -> None:
    """Add a piece's samples to their cells. A sample whose data are all exactly 0 is left out.

    Parameters
    ----------
    span : some of the piece's baselines.
    piece : the visibilities, float32 (row, chan, 8); the weights (row, chan, 4); and the coherency
        (term, 2, chan, row).
    places : int64; the groups; the piece's baselines; the first place of each, and then their
        number; the row at each (part, place); the channel at each (strip, place); and the part and
        the strip of each (group, lane). Rows and channels are padded with −1.
    planes : int64; the plane of each correlation or −1, and the design of each plane.
    mixture : int64 (n, 3), a design, a column and a term; and the complex64 factor of that term.
    scale : multiplies the weights.
    held : the columns, the residual and the depth; and int32 (group, baseline, LANES), the rows
        that each cell has filled.
    scratch : complex zeros (1, design, column × FOLD_ROWS) and (plane, FOLD_ROWS); the first is
        empty if nothing is folded.
    out : (group, baseline, 3, LANES) for what `ENERGY` lists; and bool, for what is amiss.
    """
    piece, places, planes, mixture = borrowed((piece, places, planes, mixture))
    (columns, residual, depth, fill), (first, height, _) = borrowed((held, shape))
    scratch, (totals, amiss) = borrowed((scratch, out))
    (groups, baselines, bounds, rows, chans, parts, strips), design_of = places, planes[1]
    folds, (chan_count, row_count) = scratch[0].size > 0, piece[2].shape[2:]
    at, level = on_stack((3, LANES), np.int64), on_stack((LANES,), np.float32)
    room, found = (
        on_stack((5, 3, LANES), np.float32),
        on_stack((len(design_of), 3, LANES), np.float32),
    )
    source, target = on_stack((_WAITING, LANES), np.int64), on_stack((_WAITING, 3), np.int64)
    roots, count = on_stack((_WAITING, len(design_of), LANES), np.float32), 0
    waiting, tall = (source, roots, target), residual.shape[2] // depth.shape[1]
    lines = on_stack((2, len(first)), np.int64)
    for column in range(len(first)):
        lines[0, column] = column * FOLD_ROWS if folds else first[column]
        lines[1, column] = 0 if folds else height[column]
    into, new = (scratch[0] if folds else columns, lines[0], lines[1]), (scratch[0][0], scratch[1])
    for task in range(-(-(span[1] - span[0]) // _NEIGHBOURS) * _NEIGHBOURS * len(groups)):
        g = groups[task // _NEIGHBOURS % len(groups)]
        n = span[0] + task // (_NEIGHBOURS * len(groups)) * _NEIGHBOURS + task % _NEIGHBOURS
        if n >= span[1]:
            continue
        b, size = baselines[n], (bounds[n + 1] - bounds[n]) * chans.shape[1]
        data, base = (scratch[1], 0) if folds else (residual[g], b * tall)
        own, sums, deepest = fill[g, b], totals[g, b], 0
        for s in range(size):
            place, across = bounds[n] + s // chans.shape[1], s % chans.shape[1]
            low, high = FOLD_ROWS + tall, -1
            for lane in range(LANES):
                row, chan = rows[parts[g, lane], place], chans[strips[g, lane], across]
                is_there = row >= 0 and chan >= 0
                row, chan = row * is_there, chan * is_there
                at[0, lane], at[2, lane] = 4 * (row * chan_count + chan), chan * row_count + row
                at[1, lane], room[4, 0, lane] = 2 * at[0, lane], is_there
                level[lane] = own[lane] if is_there else -1
                if is_there:
                    low, high = min(low, own[lane]), max(high, own[lane])
            if high >= 0 and _take_samples(piece, at, planes[0], scale, (room, found, sums)):
                if high >= tall and not folds:
                    amiss[TOO_DEEP] = True
                    return
                for plane in range(1, len(found) if len(columns[g]) == 1 else 0):
                    apart = load(found, (plane, 0, 0), LANES) - load(found, (0, 0, 0), LANES)
                    if not (all_less(apart, _LEAST) and all_less(0 - apart, _LEAST)):
                        amiss[UNEQUAL_WEIGHTS] = True
                        return
                for row in range(low, high + 1):
                    apart = load(level, (0,), LANES) - row
                    chosen = where_less(apart * apart, 0.5, 1, 0)
                    for plane in range(len(found)):
                        value = load(found, (plane, 1, 0), LANES), load(found, (plane, 2, 0), LANES)
                        _add_where(data[plane], base + row, value, chosen)
                        store(roots, (count, plane, 0), load(found, (plane, 0, 0), LANES) * chosen)
                    store(source, (count, 0), load(at, (2, 0), LANES))
                    target[count, 0], target[count, 1], target[count, 2] = g * (not folds), b, row
                    count += 1
                    if count == _WAITING:
                        _add_coherencies(piece[2], mixture, waiting, count, into)
                        count = 0
                for lane in range(LANES):
                    own[lane] += level[lane] >= 0
                deepest = max(deepest, high + 1)
            if folds and deepest and (deepest == FOLD_ROWS or s == size - 1):
                _add_coherencies(piece[2], mixture, waiting, count, into)
                _fold(columns[g], residual[g], first, design_of, new, b, deepest, sums[REST])
                depth[g, b], deepest, count = tall, 0, 0
                for lane in range(LANES):
                    own[lane] = 0
        depth[g, b] = max(depth[g, b], deepest)
    _add_coherencies(piece[2], mixture, waiting, count, into)


@called
def _pass(
    columns: np.ndarray,
    residual: np.ndarray,
    depth: np.ndarray,
    shape: Arrays,
    product: np.ndarray,
    moved: int,
    wanted: int,
    lanes: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Move the residual by the column ``moved``, and reduce it along the column ``wanted``.

    Either may be negative for none. ``lanes`` is complex (5, ant × element): the old and the new
    gains of the first, and of the second the gains, the gradient and the curvature.
    """
    keep_apart()
    (first, height, pairs), zero = shape, filled(0, LANES)
    old, new, now, gradient, curvature = lanes[0], lanes[1], lanes[2], lanes[3], lanes[4]
    # Whatever is read from an array within the loops is read again after every store.
    tall, left, right, elements = len(residual) // len(depth), product[3], product[4], product[5]
    was, was_height = first[max(moved, 0)], height[max(moved, 0)]
    will, will_height = first[max(wanted, 0)], height[max(wanted, 0)]
    b, is_packed = 0, columns.shape[1] == 1
    while b < len(depth):
        # The baselines of one first station follow each other, and its sums stay in registers.
        station = pairs[b, 0]
        u = station * elements + left
        one, own_gradient, own_curvature = _get(now, u), (zero, zero), zero
        old_one, new_one, one_power = _get(old, u), _get(new, u), _power(one)
        old_one = zero - old_one[0], zero - old_one[1]
        while b < len(depth) and pairs[b, 0] == station:
            v, line, rows = pairs[b, 1] * elements + right, b * tall, depth[b]
            _ask_for(residual, line + _AHEAD)
            if moved >= 0:
                change = _add_product(_product(old_one, _get(old, v)), new_one, _get(new, v))
                at, end, i = was + b * was_height, min(rows, was_height), 0
                _ask_for(columns, at + _AHEAD)
                while i < end:  # Baselines are short. Unlike a range, this loop is not unrolled.
                    c = _column(columns, at + i, is_packed)
                    _put(residual, line + i, _less_product(_get(residual, line + i), c, change))
                    i += 1
            at, end, i = will + b * will_height, min(rows, will_height), 1
            if wanted >= 0 and end > 0:
                _ask_for(columns, at + _AHEAD)
                c = _column(columns, at, is_packed)
                x, power = _product(_get(residual, line), c), _power(c)
                while i < end:
                    c = _column(columns, at + i, is_packed)
                    x, power = _add_product(x, _get(residual, line + i), c), power + _power(c)
                    i += 1
                other, weight = _get(now, v), weights[b]
                x, power = (x[0] * weight, x[1] * weight), power * weight
                own_gradient = _less_product(own_gradient, x, other)
                own_curvature += power * _power(other)
                _put(gradient, v, _add_product(_get(gradient, v), one, x))
                _add_real(curvature, v, power * one_power)
            b += 1
        before = _get(gradient, u)
        _put(gradient, u, (before[0] - own_gradient[0], before[1] - own_gradient[1]))
        _add_real(curvature, u, own_curvature)


@kernel
def station_pass(
    span: tuple[int, int],
    held: Arrays,
    shape: Arrays,
    products: np.ndarray,
    moved: int,
    wanted: int,
    gains: Arrays,
    lanes: np.ndarray,
    weights: np.ndarray,
    out: Arrays,
) -> None:
    """The E step: take one direction's new gains into the residual, and reduce it for the next.

    With m = c · g_u · conj(g_v) the model and r the residual, the cost changes with one gain as
    h |δg_u|² − 2 Re(conj(δg_u) · z), where z = Σ conj(c) r g_v and h = Σ |c|² |g_v|². For full
    matrices on a model with cross hands, h lacks the products of different columns. That changes
    the length of a step, and not where the steps end.

    Parameters
    ----------
    products : int64 (n, 6); a plane, its design, a column counted from the direction's first, the
        elements of the two stations' gains, and the number of elements.
    moved, wanted : the first columns of the two directions, or negative for none.
    gains : complex64 (ant × element, cell); the old and new gains of one, and those of the other.
    weights : float32 (baseline,); multiply each one's part in z and h.
    out : z, complex64, and h, float32, in that shape.
    """
    (columns, residual, depth), shape, products = borrowed((held, shape, products))
    gains, lanes, weights, (gradient, curvature) = borrowed((gains, lanes, weights, out))
    # A plane that has several products must take in all of them before it is reduced.
    rounds = 1 + (len(products) > residual.shape[1])
    for g in range(span[0], span[1]):
        cells = g * LANES
        for u in range(lanes.shape[1]):
            # These rows are far apart, so the processor does not foresee the next group's.
            for ahead in (cells + LANES, cells + LANES + LANES // 2):
                for n in range(3):
                    prefetch_far(gains[n], (u, ahead))
                prefetch_far(gradient, (u, ahead))
            prefetch_far(curvature, (u, cells + LANES))
            for n in range(3):
                real, imag = load_complex(gains[n], (u, cells), LANES)
                _put(lanes[n], u, (real, imag))
            for n in range(3, 5):
                _put(lanes[n], u, (filled(0, LANES), filled(0, LANES)))
        for turn in range(rounds):
            for product in products:
                own = columns[g, product[1]], residual[g, product[0]], depth[g], shape, product
                was = moved + product[2] if moved >= 0 and turn == 0 else -1
                will = wanted + product[2] if wanted >= 0 and turn == rounds - 1 else -1
                _pass(*own, was, will, lanes, weights)
        for u in range(lanes.shape[1]):
            real, imag = _get(lanes[3], u)
            store_complex(gradient, (u, cells), real, imag)
            store(curvature, (u, cells), _get(lanes[4], u)[0])


@kernel
def along_models(
    span: tuple[int, int],
    held: Arrays,
    shape: Arrays,
    products: np.ndarray,
    wanted: np.ndarray,
    gains: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up Σ conj(m) r and Σ |m|² of some directions' models m, for the baselines in ``span``.

    ``wanted`` has each one's first column. ``gains`` is complex (dir, group, ant × element), and
    ``out`` is complex (dir, baseline × 2).
    """
    (columns, residual, depth), (first, height, pairs) = borrowed((held, shape))
    products, wanted, gains, out = borrowed((products, wanted, gains, out))
    tall, zero = residual.shape[2] // depth.shape[1], filled(0, LANES)
    for task in range(len(columns) * len(wanted)):
        g, k = divmod(task, len(wanted))
        now, sums = gains[k, g], out[k]
        for product in products:
            own, rest, n = columns[g, product[1]], residual[g, product[0]], wanted[k] + product[2]
            start, rows = first[n], height[n]
            left, right, elements = product[3], product[4], product[5]
            for b in range(span[0], span[1]):
                u, v = pairs[b, 0] * elements + left, pairs[b, 1] * elements + right
                both, x, power, i = _product(_get(now, u), _get(now, v)), (zero, zero), zero, 0
                while i < min(depth[g, b], rows):
                    c = _column(own, start + b * rows + i, own.shape[1] == 1)
                    x, power = _add_product(x, _get(rest, b * tall + i), c), power + _power(c)
                    i += 1
                _put(sums, 2 * b, _add_product(_get(sums, 2 * b), x, both))
                _add_real(sums, 2 * b + 1, power * _power(both))


@kernel
def column_energy(
    span: tuple[int, int], columns: np.ndarray, ends: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` (group, design, column, LANES) with Σ |c|², between the lines in ``ends``."""
    columns, ends, out = borrowed((columns, ends, out))
    for g in range(span[0], span[1]):
        for design in range(columns.shape[1]):
            for n in range(len(ends) - 1):
                total, own = filled(0, LANES), columns[g, design]
                for line in range(ends[n], ends[n + 1]):
                    total += _power(_column(own, line, own.shape[1] == 1))
                store(out, (g, design, n, 0), total)


@kernel
def residual_energy(
    span: tuple[int, int], residual: np.ndarray, depth: np.ndarray, out: np.ndarray
) -> None:
    """Add Σ |r|² to ``out`` (group or 1, baseline, LANES), for the baselines in ``span``."""
    residual, depth, out = borrowed((residual, depth, out))
    tall = residual.shape[2] // depth.shape[1]
    for g in range(len(residual)):
        sums = out[min(g, len(out) - 1)]
        for plane in range(residual.shape[1]):
            own = residual[g, plane]
            for b in range(span[0], span[1]):
                total, i = filled(0, LANES), 0
                while i < depth[g, b]:
                    total, i = total + _power(_get(own, b * tall + i)), i + 1
                store(sums, (b, 0), load(sums, (b, 0), LANES) + total)
