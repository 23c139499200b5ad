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
    ``first[column] + b * height[column] + i``.
residual : complex (group, plane, line), with one height for all baselines.
shape : int64; ``first`` and ``height`` (column,), and the stations of each baseline (baseline, 2).
depth : int32 (group, baseline); the rows that are in use.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.lanes import filled, load, square_root, store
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

_TINY = 1e-30


@inlined
def _get(values: np.ndarray, line: int) -> Complex:
    at = line * 2 * LANES
    return load(values, (0, 0, at), LANES), load(values, (0, 0, at + LANES), LANES)


@inlined
def _put(values: np.ndarray, line: int, value: Complex) -> None:
    store(values, (0, 0, line * 2 * LANES), value[0])
    store(values, (0, 0, line * 2 * LANES + LANES), value[1])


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
            # A column of zeros is reflected as if it were tiny, so that nothing divides by 0.
            old, size = square_root(old * old + _TINY), square_root(square + _TINY)
            lead, mirror = (pivot, count), (old, 1 / size, 1 / (old + size))
            for c in range(j + 1, width):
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


@inlined
def _take_sample(
    piece: Arrays, row: int, chan: int, planes: Arrays, scale: float, found: np.ndarray
) -> tuple[float, float, int]:
    """Fill ``found`` (plane, 3) with √w and √w·V of each plane. Return what `ENERGY` lists."""
    vis, weight, plane_of = piece[0], piece[1], planes[0]
    for plane in range(len(found)):
        found[plane, 0] = found[plane, 1] = found[plane, 2] = 0
    energy, count = 0.0, 0
    for corr in range(4):
        w, value, plane = weight[row, chan, corr] * scale, vis[row, chan, corr], plane_of[corr]
        if w > 0:
            re, im = np.float64(value.real), np.float64(value.imag)
            energy, count = energy + w * (re * re + im * im), count + 1
            if plane >= 0:
                found[plane, 0] += w
                found[plane, 1] += w * re
                found[plane, 2] += w * im
    rest = energy
    for plane in range(len(found)):
        if found[plane, 0] > 0:
            root = np.sqrt(found[plane, 0])
            re, im = found[plane, 1] / root, found[plane, 2] / root
            found[plane, 0], found[plane, 1], found[plane, 2] = root, re, im
            rest -= re * re + im * im
    return energy, max(rest, 0.0), count


@called
def _scatter(
    coherency: np.ndarray, mixture: Arrays, listed: Arrays, count: int, out: Arrays
) -> None:
    """Add the weighted coherencies of the samples ``listed`` to their columns."""
    keep_apart()
    (entries, factors), (source, target, roots), (columns, lines) = mixture, listed, out
    for n in range(len(entries)):
        design, column, term = entries[n, 0], entries[n, 1], entries[n, 2]
        own, root, re, im = columns[design], roots[design], coherency[term, 0], coherency[term, 1]
        start, a, b = np.uint64(lines[column] * 2 * LANES), factors[n].real, factors[n].imag
        for s in range(count):
            x, y, at = re[0, source[s]] * root[s], im[0, source[s]] * root[s], start + target[s]
            own[0, 0, at] += a * x - b * y
            own[0, 1, at] += a * y + b * x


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
    span : some of the pairs of a group and one of the piece's baselines.
    piece : the visibilities and weights (row, chan, 4), and the coherency (term, 2, chan, row).
    places : int64; the groups; the piece's baselines; the first place of each, and then their
        number; the row at each (part, place); the channel at each (strip, place); and the part and
        the strip of each (group, lane). Rows and channels are padded with −1.
    planes : int64; the plane of each correlation or −1, and the design of each plane.
    mixture : int64 (n, 3), a design, a column and a term; and the complex64 factor of that term.
    scale : multiplies the weights.
    held : the columns, the residual and the depth; and int32 (group, baseline, LANES), the rows
        that each cell has filled.
    scratch : complex zeros (design, column × FOLD_ROWS) and (plane, FOLD_ROWS); the first is empty
        if nothing is folded.
    out : (group, baseline, 3, LANES) for what `ENERGY` lists; and bool, for what is amiss.
    """
    piece, places, planes, mixture = borrowed((piece, places, planes, mixture))
    (columns, residual, depth, fill), (first, height, _) = borrowed((held, shape))
    scratch, (totals, amiss) = borrowed((scratch, out))
    (groups, baselines, bounds, rows, chans, parts, strips), design_of = places, planes[1]
    folds, most, row_count = scratch[0].size > 0, FOLD_ROWS * LANES, piece[2].shape[3]
    source, target = on_stack((most,), np.uint64), on_stack((most,), np.uint64)
    roots, found = on_stack((4, most), np.float32), on_stack((4, 3), np.float64)[: len(design_of)]
    lines, tall = on_stack((len(first),), np.int64), residual.shape[2] // depth.shape[1]
    for task in range(span[0], span[1]):
        g, n = groups[task // len(baselines)], task % len(baselines)
        b, size = baselines[n], (bounds[n + 1] - bounds[n]) * chans.shape[1]
        data, base = (scratch[1], 0) if folds else (residual[g], b * tall)
        own, sums = fill[g, b], totals[g, b]
        for column in range(len(first)):
            lines[column] = column * FOLD_ROWS if folds else first[column] + b * height[column]
        for start in range(0, size, FOLD_ROWS):
            count = 0
            for s in range(start, min(start + FOLD_ROWS, size)):
                place, across = bounds[n] + s // chans.shape[1], s % chans.shape[1]
                for lane in range(LANES):
                    row, chan = rows[parts[g, lane], place], chans[strips[g, lane], across]
                    if row < 0 or chan < 0:
                        continue
                    energy, rest, values = _take_sample(piece, row, chan, planes, scale, found)
                    if not energy > 0:
                        continue
                    if own[lane] >= tall and not folds:
                        amiss[TOO_DEEP] = True
                        continue
                    sums[ENERGY, lane] += energy
                    sums[REST, lane] += rest
                    sums[COUNT, lane] += values
                    for plane in range(len(found)):
                        data[plane, base + own[lane], 0, lane] = found[plane, 1]
                        data[plane, base + own[lane], 1, lane] = found[plane, 2]
                        roots[design_of[plane], count] = found[plane, 0]
                        if plane and len(columns[g]) == 1 and found[plane, 0] != found[0, 0]:
                            amiss[UNEQUAL_WEIGHTS] = True
                    source[count] = chan * row_count + row
                    target[count] = own[lane] * 2 * LANES + lane
                    count, own[lane] = count + 1, own[lane] + 1
            into = scratch[0] if folds else columns[g]
            _scatter(piece[2], mixture, (source, target, roots), count, (into, lines))
            deepest = 0
            for lane in range(LANES):
                deepest, own[lane] = max(deepest, own[lane]), 0 if folds else own[lane]
            if folds and deepest:
                _fold(columns[g], residual[g], first, design_of, scratch, b, deepest, sums[REST])
            depth[g, b] = max(depth[g, b], tall if folds and deepest else deepest)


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
    tall, elements = len(residual) // len(depth), product[5]
    was, will = max(moved, 0), max(wanted, 0)
    for b in range(len(depth)):
        u, v = pairs[b, 0] * elements + product[3], pairs[b, 1] * elements + product[4]
        if moved >= 0:
            change = _add_product((zero, zero), _get(old, u), _get(old, v))
            change = _add_product((0 - change[0], 0 - change[1]), _get(new, u), _get(new, v))
            line, at, end = b * tall, first[was] + b * height[was], min(depth[b], height[was])
            i = 0
            while i < end:  # Baselines are short. Unlike a range, this loop is not unrolled.
                rest = _less_product(_get(residual, line + i), _get(columns, at + i), change)
                _put(residual, line + i, rest)
                i += 1
        if wanted >= 0:
            line, at, end = b * tall, first[will] + b * height[will], min(depth[b], height[will])
            x, power, i = (zero, zero), zero, 0
            while i < end:
                c = _get(columns, at + i)
                x, power = _add_product(x, _get(residual, line + i), c), power + _power(c)
                i += 1
            one, other = _get(now, u), _get(now, v)
            x, power = (x[0] * weights[b], x[1] * weights[b]), power * weights[b]
            _put(gradient, u, _add_product(_get(gradient, u), x, (other[0], 0 - other[1])))
            _put(gradient, v, _add_product(_get(gradient, v), one, x))
            at_u, at_v = (0, 0, u * 2 * LANES), (0, 0, v * 2 * LANES)
            store(curvature, at_u, load(curvature, at_u, LANES) + power * _power(other))
            store(curvature, at_v, load(curvature, at_v, LANES) + power * _power(one))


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
        for u in range(lanes.shape[1]):
            for n in range(3):
                for lane in range(LANES):
                    value = gains[n][u, g * LANES + lane]
                    lanes[n, u, 0, lane], lanes[n, u, 1, lane] = value.real, value.imag
            for n in range(3, 5):
                _put(lanes[n], u, (filled(0, LANES), filled(0, LANES)))
        for turn in range(rounds):
            for product in products:
                own = columns[g, product[1]], residual[g, product[0]], depth[g], shape, product
                was = moved + product[2] if moved >= 0 and turn == 0 else -1
                will = wanted + product[2] if wanted >= 0 and turn == rounds - 1 else -1
                _pass(*own, was, will, lanes, weights)
        for u in range(lanes.shape[1]):
            for lane in range(LANES):
                gradient[u, g * LANES + lane] = complex(lanes[3, u, 0, lane], lanes[3, u, 1, lane])
                curvature[u, g * LANES + lane] = lanes[4, u, 0, lane]


@kernel
def along_model(
    held: Arrays,
    shape: Arrays,
    products: np.ndarray,
    wanted: int,
    gains: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add up Σ conj(m) r and Σ |m|² of one direction's model m, for each baseline.

    ``gains`` is complex (group, ant × element), and ``out`` is complex (baseline, 2).
    """
    (columns, residual, depth), (first, height, pairs) = borrowed((held, shape))
    products, gains, out = borrowed((products, gains, out))
    tall, zero = residual.shape[2] // depth.shape[1], filled(0, LANES)
    for g in range(len(columns)):
        for product in products:
            own, rest, n = columns[g, product[1]], residual[g, product[0]], wanted + product[2]
            for b in range(len(pairs)):
                u, v = pairs[b, 0] * product[5] + product[3], pairs[b, 1] * product[5] + product[4]
                both = _add_product((zero, zero), _get(gains[g], u), _get(gains[g], v))
                x, power = (zero, zero), zero
                for i in range(min(depth[g, b], height[n])):
                    c = _get(own, first[n] + b * height[n] + i)
                    x, power = _add_product(x, _get(rest, b * tall + i), c), power + _power(c)
                _put(out[b], 0, _add_product(_get(out[b], 0), x, both))
                _put(out[b], 1, (_get(out[b], 1)[0] + power * _power(both), zero))


@kernel
def residual_energy(
    span: tuple[int, int], residual: np.ndarray, depth: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` (group, baseline, LANES) with Σ |r|²."""
    residual, depth, out = borrowed((residual, depth, out))
    tall = residual.shape[2] // depth.shape[1]
    for g in range(span[0], span[1]):
        for b in range(depth.shape[1]):
            total = filled(0, LANES)
            for plane in range(residual.shape[1]):
                for i in range(depth[g, b]):
                    total += _power(_get(residual[g, plane], b * tall + i))
            store(out, (g, b, 0), total)
