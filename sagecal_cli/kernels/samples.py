"""SAGE on the samples of small cells, with one cell in each lane of the processor's vectors.

A *plane* is one correlation, or several that the gains and the sky cannot tell apart. A *feed* is
one row of a station's Jones matrix: two *columns* for a full matrix, and otherwise just its element
on the diagonal. Scalar gains have one feed for each station. A *link* is one plane of one baseline.
It joins two feeds u and v, and its model is c · M with M = Σ_a gain[u, a] · conj(gain[v, a]).

Arrays are float32, and those marked as complex end in (2, LANES): real parts, then imaginary parts.

samples : the data, complex (plane, sample); their weights (plane, sample, LANES); and the
    coherencies, complex (source, sample).
layout : int64; the source of each (direction, plane); the first sample of each baseline, and then
    their number; and u and v of each link, (baseline, plane, 2).
neighbours : int64; the first entry of each feed, and then their number; and for each entry a
    link, the feed at its other end, and 1 if the feed is u or −1 if it is v.
gains : complex (direction, feed, column).
allowed : the gain model's axes (axis, 2); its least parameter and whether it has unit modulus;
    and the gain that stands for 1, (direction, LANES).
span : the first and the end of the *groups* of LANES cells that a kernel works on. In its
    arguments, whatever belongs to cells has the group as a further, leading axis.
scratch : the residual, like the data; and for each link x, G and M, as (link, LINES, LANES).
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.convergence import MOST_SWEEPS, is_within_reach
from sagecal_cli.kernels.lanes import (
    CELL_LANES,
    double,
    filled,
    gather,
    load,
    square_root,
    store,
    where_less,
)
from sagecal_cli.kernels.runtime import called, inlined, keep_apart, kernel
from sagecal_cli.kernels.waves import product

#: Cells in a group. With more, a group of LOFAR's cells would not stay in the processor's caches.
LANES = CELL_LANES

Arrays = tuple[np.ndarray, ...]
Complex = tuple[Any, Any]

_HIDDEN, _CURVATURE, _MODEL, LINES = 0, 2, 3, 5
# The state of each cell: whether it is still being solved, its momentum, whether its last sweep is
# to be undone, and the number of sweeps since that last happened.
_RUNNING, _MOMENTUM, _UNDO, _STREAK = range(4)
# What the data do not determine keeps its value. This is as little as float32 resolves.
_DAMPING = 1e-5
_LEAST_CURVATURE = 1e-24


# These count along the last axis, past its end, so that the compiler knows the size of a step.


@inlined
def _get(values: np.ndarray, i: int, j: int) -> Complex:
    at = (i * values.shape[1] + j) * 2 * LANES
    return load(values, (0, 0, 0, at), LANES), load(values, (0, 0, 0, at + LANES), LANES)


@inlined
def _put(values: np.ndarray, i: int, j: int, value: Complex) -> None:
    at = (i * values.shape[1] + j) * 2 * LANES
    store(values, (0, 0, 0, at), value[0])
    store(values, (0, 0, 0, at + LANES), value[1])


@inlined
def _weight(weights: np.ndarray, plane: int, s: int) -> Any:
    return load(weights, (0, 0, (plane * weights.shape[1] + s) * LANES), LANES)


@inlined
def _line(sums: np.ndarray, link: int, line: int) -> Any:
    return load(sums, (0, 0, (link * LINES + line) * LANES), LANES)


@inlined
def _put_line(sums: np.ndarray, link: int, line: int, value: Any) -> None:
    store(sums, (0, 0, (link * LINES + line) * LANES), value)


@inlined
def _add_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Return total + a · conj(b)."""
    return total[0] + (a[0] * b[0] + a[1] * b[1]), total[1] + (a[1] * b[0] - a[0] * b[1])


@inlined
def _less_product(total: Complex, a: Complex, b: Complex) -> Complex:
    """Return total − a · b."""
    return total[0] - a[0] * b[0] + a[1] * b[1], total[1] - a[0] * b[1] - a[1] * b[0]


@inlined
def _dot(a: Complex, b: Complex) -> Any:
    return a[0] * b[0] + a[1] * b[1]


@inlined
def _chosen(mask: Any, yes: Complex, no: Complex) -> Complex:
    """Return ``yes`` in the lanes where ``mask`` is above 0, and ``no`` in the others."""
    zero = filled(0, LANES)
    return where_less(zero, mask, yes[0], no[0]), where_less(zero, mask, yes[1], no[1])


@inlined
def _add_to(cost: np.ndarray, value: Any) -> None:
    store(cost, (0,), load(cost, (0,), LANES) + double(value))


@inlined
def _link_model(gains: np.ndarray, u: int, v: int) -> Complex:
    """Return M, for one direction's gains."""
    zero = filled(0, LANES)
    model = _add_product((zero, zero), _get(gains, u, 0), _get(gains, v, 0))
    return (
        _add_product(model, _get(gains, u, 1), _get(gains, v, 1)) if gains.shape[1] > 1 else model
    )


@called
def _subtract_all(
    samples: Arrays, layout: Arrays, gains: np.ndarray, residual: np.ndarray, cost: np.ndarray
) -> None:
    """Set ``residual`` to the data less every model, and add its cost to ``cost``: eq. 5."""
    keep_apart()
    (data, weight, coherency), (source, bounds, ends) = samples, layout
    for plane in range(len(data)):
        for s in range(data.shape[1]):
            _put(residual, plane, s, _get(data, plane, s))
        for k in range(len(gains)):
            own, now, s = gains[k], source[k, plane], 0
            for baseline in range(len(ends)):
                model = _link_model(own, ends[baseline, plane, 0], ends[baseline, plane, 1])
                # Baselines are short. Unlike a range, this loop is not unrolled.
                while s < bounds[baseline + 1]:
                    rest = _less_product(_get(residual, plane, s), _get(coherency, now, s), model)
                    _put(residual, plane, s, rest)
                    s += 1
        for baseline in range(len(ends)):
            power = filled(0, LANES)
            for s in range(bounds[baseline], bounds[baseline + 1]):
                rest = _get(residual, plane, s)
                power += _weight(weight, plane, s) * _dot(rest, rest)
            _add_to(cost, power)


@called
def _expect(
    samples: Arrays, layout: Arrays, gains: np.ndarray, scratch: Arrays, done: int, k: int
) -> None:
    """The E step, eq. 14: reduce direction k's hidden data to x and G on each link.

    With r the residual, x = Σ w conj(c) (r + c M) and G = Σ w |c|². On the way, the residual takes
    in the new gains of the direction that was ``done`` before, unless that is negative.
    """
    keep_apart()
    (_, weight, coherency), (source, bounds, ends), (residual, sums) = samples, layout, scratch
    zero, last, own = filled(0, LANES), gains[max(done, 0)], gains[k]
    for plane in range(len(weight)):
        before, now, s = source[max(done, 0), plane], source[k, plane], 0
        for baseline in range(len(ends)):
            link, change = baseline * len(weight) + plane, (zero, zero)
            u, v = ends[baseline, plane, 0], ends[baseline, plane, 1]
            if done >= 0:
                new = _link_model(last, u, v)
                change = new[0] - _line(sums, link, _MODEL), new[1] - _line(sums, link, _MODEL + 1)
            hidden, curvature = (zero, zero), zero
            while s < bounds[baseline + 1]:
                rest = _less_product(_get(residual, plane, s), _get(coherency, before, s), change)
                _put(residual, plane, s, rest)
                c, w = _get(coherency, now, s), _weight(weight, plane, s)
                weighted = w * c[0], w * c[1]
                hidden = _add_product(hidden, rest, weighted)
                curvature += _dot(weighted, c)
                s += 1
            model = _link_model(own, u, v)
            _put_line(sums, link, _CURVATURE, curvature)
            _put_line(sums, link, _HIDDEN, hidden[0] + curvature * model[0])
            _put_line(sums, link, _HIDDEN + 1, hidden[1] + curvature * model[1])
            _put_line(sums, link, _MODEL, model[0])
            _put_line(sums, link, _MODEL + 1, model[1])


@inlined
def _nearest(value: Complex, allowed: Arrays, k: int) -> Complex:
    """Return the nearest element that the gain model allows; see `GainModel.nearest`."""
    axes, limits, units = allowed
    unit = load(units, (k, 0), LANES)
    re = im = filled(0, LANES)
    for j in range(len(axes)):
        along, least = value[0] * axes[j, 0] + value[1] * axes[j, 1], unit * limits[0]
        along = where_less(along, least, least, along)
        re, im = re + along * axes[j, 0], im + along * axes[j, 1]
    if limits[1]:
        size = square_root(re * re + im * im)
        return _chosen(size, (re * unit / size, im * unit / size), (unit, 0 * unit))
    return re, im


@inlined
def _update_element(
    sums: np.ndarray,
    entries: np.ndarray,
    gains: np.ndarray,
    u: int,
    allowed: Arrays,
    k: int,
    free: Any,
) -> Any:
    """Solve a feed that has one column, and return the fall in cost."""
    zero = curvature = filled(0, LANES)
    gradient = zero, zero
    for n in range(len(entries)):
        link, other, sign = entries[n, 0], _get(gains, entries[n, 1], 0), np.float32(-entries[n, 2])
        hidden = _line(sums, link, _HIDDEN), sign * _line(sums, link, _HIDDEN + 1)
        gradient = _add_product(gradient, other, hidden)
        curvature += _line(sums, link, _CURVATURE) * _dot(other, other)
    old, inverse = _get(gains, u, 0), 1 / curvature
    new = _nearest((gradient[0] * inverse, gradient[1] * inverse), allowed, k)
    new = _chosen(free * (curvature - _LEAST_CURVATURE), new, old)
    _put(gains, u, 0, new)
    step = new[0] - old[0], new[1] - old[1]
    slope = gradient[0] - curvature * old[0], gradient[1] - curvature * old[1]
    return 2 * _dot(step, slope) - curvature * _dot(step, step)


@inlined
def _update_row(sums: np.ndarray, entries: np.ndarray, gains: np.ndarray, u: int, free: Any) -> Any:
    """Solve a feed that has two columns, as `sweep` does, and return the fall in cost."""
    zero = xx = yy = filled(0, LANES)
    g0 = g1 = xy = zero, zero
    for n in range(len(entries)):
        link, v, sign = entries[n, 0], entries[n, 1], np.float32(-entries[n, 2])
        hidden = _line(sums, link, _HIDDEN), sign * _line(sums, link, _HIDDEN + 1)
        a, b, g = _get(gains, v, 0), _get(gains, v, 1), _line(sums, link, _CURVATURE)
        g0, g1 = _add_product(g0, a, hidden), _add_product(g1, b, hidden)
        weighted = g * a[0], g * a[1]
        xx, yy, xy = xx + _dot(weighted, a), yy + g * _dot(b, b), _add_product(xy, b, weighted)
    j0, j1, yx = _get(gains, u, 0), _get(gains, u, 1), (xy[0], 0 - xy[1])
    g0 = _less_product((g0[0] - j0[0] * xx, g0[1] - j0[1] * xx), j1, yx)
    g1 = _less_product((g1[0] - j1[0] * yy, g1[1] - j1[1] * yy), j0, xy)
    # The second column is eliminated, so that no product of two curvatures can underflow.
    damping = _DAMPING * (xx + yy) + _LEAST_CURVATURE
    inverse = 1 / (yy + damping)
    ratio = yx[0] * inverse, yx[1] * inverse
    reduced, pivot = _less_product(g0, g1, ratio), 1 / (xx + damping - _dot(ratio, yx))
    s0 = _chosen(free, (reduced[0] * pivot, reduced[1] * pivot), (zero, zero))
    rest = _less_product(g1, s0, xy)
    s1 = _chosen(free, (rest[0] * inverse, rest[1] * inverse), (zero, zero))
    _put(gains, u, 0, (j0[0] + s0[0], j0[1] + s0[1]))
    _put(gains, u, 1, (j1[0] + s1[0], j1[1] + s1[1]))
    return _dot(s0, g0) + _dot(s1, g1) + damping * (_dot(s0, s0) + _dot(s1, s1))


@called
def _maximise(
    sums: np.ndarray,
    neighbours: Arrays,
    gains: np.ndarray,
    allowed: Arrays,
    k: int,
    moving: np.ndarray,
    cost: np.ndarray,
) -> None:
    """The M step of direction k, for the cells that are ``moving``. It lowers ``cost`` to match.

    Feed by feed, x and G are reduced to the gradient and the curvature of the cost in that feed's
    gain, which then goes to the least cost with the other feeds held.
    """
    keep_apart()
    (starts, entries), own, free = neighbours, gains[k], load(moving, (0,), LANES)
    fall = filled(0, LANES)
    for u in range(len(own)):
        some = entries[starts[u] : starts[u + 1]]
        if own.shape[1] == 1:
            fall += _update_element(sums, some, own, u, allowed, k, free)
        else:
            fall += _update_row(sums, some, own, u, free)
    _add_to(cost, 0 - fall)


@inlined
def _judge(
    cost: float, limits: np.ndarray, history: np.ndarray, count: int, state: np.ndarray, lane: int
) -> bool:
    """Record sweep ``count`` of one cell, choose its next move, and say if it has converged."""
    undo = state[_MOMENTUM, lane] > 0 and not cost <= history[count - 1]
    history[count] = history[count - 1] if undo else cost
    tolerance = max(limits[1, lane] * history[count], limits[2, lane])
    done = not undo and is_within_reach(history[: count + 1], tolerance, 8)
    running = not done and count < MOST_SWEEPS and history[count] < np.inf
    streak = 0 if undo else state[_STREAK, lane] + 1
    state[_RUNNING, lane], state[_UNDO, lane], state[_STREAK, lane] = running, undo, streak
    state[_MOMENTUM, lane] = max(streak - 1, 0) / (streak + 2) if running else 0
    return done


@called
def _carry_on(
    gains: np.ndarray, last: np.ndarray, allowed: Arrays, free: np.ndarray, state: np.ndarray
) -> None:
    """Undo the sweeps that raised the cost, and move the other cells on in their direction."""
    keep_apart()
    undo, momentum = load(state, (_UNDO, 0), LANES), load(state, (_MOMENTUM, 0), LANES)
    for k in range(len(gains)):
        now, before, moving = gains[k], last[k], momentum * load(free, (k, 0), LANES)
        for u in range(len(now)):
            for a in range(now.shape[1]):
                old = _get(before, u, a)
                new = _chosen(undo, old, _get(now, u, a))
                step = new[0] - old[0], new[1] - old[1]
                ahead = _nearest(
                    (new[0] + momentum * step[0], new[1] + momentum * step[1]), allowed, k
                )
                _put(before, u, a, new)
                _put(now, u, a, _chosen(moving * _dot(step, step), ahead, new))


@inlined
def _of_group(arrays: Arrays, g: int) -> Arrays:
    return arrays[0][g], arrays[1][g], arrays[2][g]


@kernel
def converge(
    span: tuple[int, int],
    samples: Arrays,
    layout: Arrays,
    scratch: Arrays,
    neighbours: Arrays,
    allowed: Arrays,
    cells: Arrays,
    out: Arrays,
) -> None:
    """Call `_converge` on each group. ``cells`` holds gains, last, free and limits."""
    samples, layout, scratch, neighbours = borrowed((samples, layout, scratch, neighbours))
    (axes, bounds, units), (gains, last, free, limits), out = borrowed((allowed, cells, out))
    for g in range(span[0], span[1]):
        fixed = _of_group(samples, g), layout, neighbours, (axes, bounds, units[g])
        _converge(*fixed, gains[g], free[g], limits[g], scratch, last[g], _of_group(out, g))


@called
def _converge(
    samples: Arrays,
    layout: Arrays,
    neighbours: Arrays,
    allowed: Arrays,
    gains: np.ndarray,
    free: np.ndarray,
    limits: np.ndarray,
    scratch: Arrays,
    last: np.ndarray,
    out: Arrays,
) -> None:
    """Sweep over the directions until each cell has converged, changing ``gains`` in place.

    Sweeps are carried on by Nesterov's momentum. One that ends above the last is undone, so the
    cost never rises. A cell that has stopped keeps its gains, whatever the others go on to do.

    Parameters
    ----------
    free : float32 (direction, LANES); 1 for the gains to solve. Cells with none are left alone.
    limits : float64 (3, LANES); the cost that no gains can change, and the tolerance as a share of
        the cost and at its least.
    last : room for a copy of ``gains``.
    out : the cost before and after each sweep, float64 (LANES, MOST_SWEEPS + 1); the number of
        sweeps, int64 (LANES,); and whether each cell converged, bool (LANES,).
    """
    keep_apart()
    history, sweeps, converged = out
    state, moving = on_stack((4, LANES), np.float32), on_stack((LANES,), np.float32)
    cost, running = on_stack((LANES,), np.float64), 0
    for lane in range(LANES):
        state[_RUNNING, lane] = state[_MOMENTUM, lane] = state[_STREAK, lane] = 0
        state[_UNDO, lane] = 0
        for k in range(len(gains)):
            state[_RUNNING, lane] = max(state[_RUNNING, lane], free[k, lane])
        sweeps[lane], converged[lane] = 0, state[_RUNNING, lane] == 0
        running += not converged[lane]
    # A second visit to the stations saves sweeps, but pays only where the E step costs more.
    iterations, is_first = 1 + (len(scratch[0][0]) > 2 * len(layout[2])), True
    while running or is_first:
        store(cost, (0,), load(limits, (0, 0), LANES))
        _subtract_all(samples, layout, gains, scratch[0], cost)
        for lane in range(LANES):
            history[lane, 0] = history[lane, 0] if sweeps[lane] else cost[lane]
        done = -1
        for k in range(len(gains)):
            some = False
            for lane in range(LANES):
                moving[lane] = free[k, lane] * state[_RUNNING, lane]
                some |= moving[lane] > 0
            if some:
                _expect(samples, layout, gains, scratch, done, k)
                for _ in range(iterations):
                    _maximise(scratch[1], neighbours, gains, allowed, k, moving, cost)
                done = k
        running, is_first = 0, False
        for lane in range(LANES):
            state[_UNDO, lane] = 0
            if state[_RUNNING, lane]:
                sweeps[lane] += 1
                converged[lane] = _judge(
                    cost[lane], limits, history[lane], sweeps[lane], state, lane
                )
                running += state[_RUNNING, lane] > 0
        _carry_on(gains, last, allowed, free, state)


@kernel
def measure(
    span: tuple[int, int],
    samples: Arrays,
    layout: Arrays,
    scratch: Arrays,
    gains: np.ndarray,
    model: np.ndarray,
    out: Arrays,
) -> None:
    """Put the sum of all directions' models in ``model``, and add to the arrays of ``out``.

    They are float64: the cost (LANES,); the rise in cost without each direction, (direction,
    LANES); and Σ w|c|² over the links of each feed, (direction, feed, LANES).
    """
    samples, layout, scratch, gains, model, out = borrowed(
        (samples, layout, scratch, gains, model, out)
    )
    (residual, sums), ends = scratch, layout[2]
    for g in range(span[0], span[1]):
        own, (cost, rise, power), found = _of_group(samples, g), _of_group(out, g), model[g]
        _subtract_all(own, layout, gains[g], residual, cost)
        for plane in range(len(residual)):
            for s in range(residual.shape[1]):
                data, rest = _get(own[0], plane, s), _get(residual, plane, s)
                _put(found, plane, s, (data[0] - rest[0], data[1] - rest[1]))
        for k in range(len(rise)):
            _expect(own, layout, gains[g], scratch, -len(rise), k)
            baseline = plane = 0
            for link in range(len(sums)):
                hidden = _line(sums, link, _HIDDEN), _line(sums, link, _HIDDEN + 1)
                fitted = _line(sums, link, _MODEL), _line(sums, link, _MODEL + 1)
                curvature = _line(sums, link, _CURVATURE)
                _add_to(rise[k], 2 * _dot(fitted, hidden) - curvature * _dot(fitted, fitted))
                for end in range(2):
                    _add_to(power[k, ends[baseline, plane, end]], curvature)
                baseline, plane = (
                    (baseline + 1, 0) if plane + 1 == len(residual) else (baseline, plane + 1)
                )


# The kernels below move samples between a piece and the lanes. ``where`` is int32 (2, sample,
# LANES): the row and the channel of each cell's samples, with a row of −1 where it has none. Those
# are the samples from ``first`` on.


@kernel
def gather_coherency(
    span: tuple[int, int],
    coherency: np.ndarray,
    where: np.ndarray,
    first: int,
    mixture: Arrays,
    out: np.ndarray,
) -> None:
    """Add terms of ``coherency`` (term, 2, chan, row) to ``out``.

    ``mixture`` is int64 (n, 2), a term and the source that it is added to, and complex64 factors.
    """
    coherency, where, (terms, factors), out = borrowed((coherency, where, mixture, out))
    row_count, offsets = np.int32(coherency.shape[3]), on_stack((256, LANES), np.int32)
    for g in range(span[0], span[1]):
        own = out[g]
        for start in range(0, where.shape[2], len(offsets)):
            count = min(len(offsets), where.shape[2] - start)
            for s in range(count):
                for lane in range(LANES):
                    row, chan = where[g, 0, start + s, lane], where[g, 1, start + s, lane]
                    offsets[s, lane] = chan * row_count + row if row >= 0 else 0
            for n in range(len(terms)):
                term, source, factor = terms[n, 0], terms[n, 1], factors[n]
                for s in range(count):
                    at, total = load(offsets, (s, 0), LANES), _get(own, source, first + start + s)
                    re = gather(coherency, (term, 0, 0, 0), at)
                    im = gather(coherency, (term, 1, 0, 0), at)
                    re, im = product(re, im, factor.real, factor.imag)
                    _put(own, source, first + start + s, (total[0] + re, total[1] + im))


@inlined
def _moments(piece: Arrays, row: int, chan: int, plane: int) -> tuple[float, float, float, float]:
    """Return Σ w, Σ w V in two parts, and Σ w|V|², over a sample's correlations of one plane."""
    vis, weight, planes = piece
    total = re = im = power = 0.0
    for corr in range(4):
        w, value = np.float64(weight[row, chan, corr]), np.complex128(vis[row, chan, corr])
        if planes[corr] == plane and w > 0:
            total, re, im = total + w, re + w * value.real, im + w * value.imag
            power += w * (value.real * value.real + value.imag * value.imag)
    return total, re, im, power


@kernel
def gather_data(
    span: tuple[int, int], piece: Arrays, where: np.ndarray, first: int, scales: Arrays, out: Arrays
) -> None:
    """Fill ``out``, the data and their weights, with each plane's weighted mean and total weight.

    ``piece`` is the visibilities and their weights, (row, chan, 4), and the plane of each
    correlation, or −1. ``scales`` multiply the visibilities, float64 (LANES,), and the weights,
    float64 (LANES, sample). ``out`` must hold zeros, and ends in float64 (LANES,), which gets the
    cost of what the planes leave out.
    """
    piece, where, (unit, factors), (data, weight, rest) = borrowed((piece, where, scales, out))
    for g in range(span[0], span[1]):
        for s in range(first, first + where.shape[2]):
            for lane in range(LANES):
                row, chan = where[g, 0, s - first, lane], where[g, 1, s - first, lane]
                factor = factors[g, lane, s]
                for plane in range(-1, data.shape[1] if row >= 0 and factor > 0 else -1):
                    total, re, im, power = _moments(piece, row, chan, plane)
                    if plane >= 0 and total > 0:
                        inverse = 1 / total
                        data[g, plane, s, 0, lane] = re * inverse * unit[g, lane]
                        data[g, plane, s, 1, lane] = im * inverse * unit[g, lane]
                        weight[g, plane, s, lane] = total * factor
                        power -= (re * re + im * im) * inverse
                    rest[g, lane] += max(power, 0.0) * factor * unit[g, lane] ** 2


@kernel
def sample_powers(
    span: tuple[int, int], piece: Arrays, where: np.ndarray, first: int, model: Arrays, out: Arrays
) -> None:
    """Find Σ w|V − model|² of each sample, with its own weights and in double precision.

    ``model`` is an array like the data, and its unit (LANES,). ``out`` is (LANES, sample) three
    times: these powers, the sum of the weights, and a bit for each correlation that has weight.
    """
    (vis, weight, planes), where, (fitted, unit), out = borrowed((piece, where, model, out))
    for g in range(span[0], span[1]):
        power, heaviness, present = _of_group(out, g)
        for s in range(first, first + where.shape[2]):
            for lane in range(LANES):
                row, chan = where[g, 0, s - first, lane], where[g, 1, s - first, lane]
                total, weights, bits = 0.0, 0.0, 0
                for corr in range(4 if row >= 0 else 0):
                    plane, w = planes[corr], np.float64(weight[row, chan, corr])
                    value = np.complex128(vis[row, chan, corr])
                    re, im = value.real, value.imag
                    if plane >= 0:
                        re -= unit[g, lane] * fitted[g, plane, s, 0, lane]
                        im -= unit[g, lane] * fitted[g, plane, s, 1, lane]
                    if w > 0:
                        total, weights = total + w * (re * re + im * im), weights + w
                        bits |= 1 << corr
                power[lane, s], heaviness[lane, s], present[lane, s] = total, weights, bits
