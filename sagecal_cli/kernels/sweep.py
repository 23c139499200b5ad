"""The compiled parts of a sweep on sums. See `bundles` for the layout.

The E step takes models out of a projection. A model is cheaper to form again from its gains than
to fetch from memory, so none is stored.

The M step solves the stations one after another. With the others held, the cost is quadratic in
each row i of J_p. Writing B_t = J_q σ_t,

    N = Σ_q Σ_t x_t B_t        D_i = Σ_q Σ_tu B_u^H diag_j(G_tu[i, j]) B_t        J_p[i] D_i = N[i]

where x is the hidden data, and a baseline stored as qp enters with x^H and G^H. Only baselines
with p < q are stored. So a station sums along its own bundles, and once it is updated it hands its
share on to the stations after it. Both run along the vector axis.

`sweep_components` makes both steps of SAGE for several components in one call, since every return
to Python must wait for the interpreter's lock.
"""

import numpy as np

from sagecal_cli.kernels import lanes
from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.bundles import (
    Factors,
    Matrix,
    add_elementwise,
    add_matmul,
    adjoint,
    conjugate,
    load_gram,
    load_matrix,
    many_stations,
    negated,
    one_station,
    store_matrix,
    term_model,
    times_pauli,
    zero_matrix,
)
from sagecal_cli.kernels.complex_lanes import (
    LANES,
    LINE_FLOATS,
    add,
    conj,
    load,
    store,
    total,
    weighted,
)
from sagecal_cli.kernels.runtime import called, inlined, keep_apart, kernel

# Models are formed this many at a time, and a term's sum over them stays in registers.
_MODELS_AT_ONCE = 8
_NO_POWER = 1e-30

Arrays = tuple[np.ndarray, ...]


@inlined
def _form_negated(
    factors: Factors, terms: np.ndarray, place: np.ndarray, first: int, stop: int, out: np.ndarray
) -> None:
    """Put in ``out`` the −M_u of the terms ``first`` to ``stop``, on the bundle ``place``."""
    for u in range(first, stop):
        store_matrix(out, 0, u - first, negated(term_model(factors, terms, u, place[0], place[1])))


@inlined
def _add_products(
    value: Matrix, gram: np.ndarray, models: np.ndarray, place: tuple, span: tuple, above: bool
) -> Matrix:
    """Return value + Σ_u G_tu ∘ models[u − first], for u that are all above t or all not.

    ``place`` is the bundle, t, and a bundle and a pair from which to prefetch as many pairs as are
    read. ``span`` is ``first``, and the start and stop of u.
    """
    (bundle, t, next_bundle, next_pair), (first, start, stop) = place, span
    pair = start * (start + 1) // 2 + t if above else t * (t + 1) // 2 + start
    # The test stays out of the loops, since it would cost them their registers.
    if gram.shape[2] == 4:
        for u in range(start, stop):
            g = load_matrix(gram, bundle, pair)
            g = conjugate(g) if above else g
            value = add_elementwise(value, g, load_matrix(models, 0, u - first))
            pair += u + 1 if above else 1
        return value
    for u in range(start, stop):
        for line in range(0, 2 * LANES, LINE_FLOATS):
            lanes.prefetch(gram, (next_bundle, next_pair + u - start, 0, 0, line))
        one = conj(load(gram, (bundle, pair, 0))) if above else load(gram, (bundle, pair, 0))
        value = add_elementwise(value, (one, one, one, one), load_matrix(models, 0, u - first))
        pair += u + 1 if above else 1
    return value


@called
def _subtract(layout: Arrays, factors: Factors, ends: tuple, ranges: tuple, span: tuple) -> None:
    """`subtract_models`. ``ends`` has the source and the output, each with its first term."""
    keep_apart()
    (gram, bundles, terms), (source, source_shift, out, shift) = layout, ends
    (t0, t1, u0, u1), (start, stop) = ranges, span
    models = on_stack((1, _MODELS_AT_ONCE, 4, 2, LANES), np.float32)
    for bundle in range(start, stop):
        for t in range(t0, t1):
            for line in range(0, 8 * LANES if len(source) else 0, LINE_FLOATS):
                lanes.prefetch(source, (bundle + 2, t - source_shift, 0, 0, line))
            value = load_matrix(source, bundle, t - source_shift) if len(source) else zero_matrix()
            store_matrix(out, bundle, t - shift, value)
        for first in range(u0, u1, _MODELS_AT_ONCE):
            last = min(first + _MODELS_AT_ONCE, u1)
            _form_negated(factors, terms, bundles[bundle], first, last, models)
            # G is large, and its short rows defeat the processor's own prefetching. The next
            # pairs are further along the same rows, or else in the next bundle.
            next_bundle, next_u = (bundle, last) if last < u1 else (bundle + 1, u0)
            for t in range(t0, t1):
                place = bundle, t, next_bundle, t * (t + 1) // 2 + next_u
                middle, value = min(max(t + 1, first), last), load_matrix(out, bundle, t - shift)
                value = _add_products(value, gram, models, place, (first, first, middle), False)
                value = _add_products(value, gram, models, place, (first, middle, last), True)
                store_matrix(out, bundle, t - shift, value)


@kernel
def subtract_models(
    gram: np.ndarray,
    bundles: np.ndarray,
    terms: np.ndarray,
    factors: Factors,
    source: np.ndarray,
    out: np.ndarray,
    ranges: tuple[int, int, int, int],
    start: int,
    stop: int,
) -> None:
    """Set out_t = source_t − Σ_u G_tu ∘ M_u on bundles ``start`` to ``stop``.

    ``ranges`` holds the start and stop of t, and then of u. ``out`` is a projection with either
    every term or only the terms t. So is ``source``, which may be ``out``, or empty for zeros.
    """
    layout, factors, source, out = borrowed(((gram, bundles, terms), factors, source, out))
    source_shift = 0 if source.shape[1] == len(terms) else ranges[0]
    shift = 0 if out.shape[1] == len(terms) else ranges[0]
    _subtract(layout, factors, (source, source_shift, out, shift), ranges, (start, stop))


@kernel
def subtract_later(
    gram: np.ndarray,
    bundles: np.ndarray,
    terms: np.ndarray,
    factors: Factors,
    source: np.ndarray,
    out: np.ndarray,
    change: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Take from each term the models of all later components, and find the cost on the way.

    out_t = source_t − Σ_u G_tu ∘ M_u, over the terms u of later components. G is Hermitian, so
    this half of it also gives ``change``, float64 (bundle, lane), by how much the cost of each
    baseline changes when all the models are subtracted:

        M^H G M − 2 Re M^H source = Re Σ_t M_t^H (Σ_u G_tu ∘ M_u − 2 out_t),

    where u runs over the terms of t's own component.
    """
    gram, bundles, terms, factors, source, out = borrowed(
        (gram, bundles, terms, factors, source, out)
    )
    parts = on_stack((1, 2, LANES), np.float32)
    models = on_stack((1, _MODELS_AT_ONCE, 4, 2, LANES), np.float32)
    for bundle in range(start, stop):
        p, q0 = bundles[bundle, 0], bundles[bundle, 1]
        for first in range(0, len(terms), _MODELS_AT_ONCE):
            last = min(first + _MODELS_AT_ONCE, len(terms))
            _form_negated(factors, terms, bundles[bundle], first, last, models)
            for u in range(first, last):
                store_matrix(out, bundle, u, load_matrix(source, bundle, u))
            later = first
            for t in range(terms[last - 1, 2]):
                while terms[np.uint64(later), 2] <= t:
                    later += 1
                place = bundle, t, bundle, last * (last + 1) // 2 + _MODELS_AT_ONCE * t
                value = load_matrix(out, bundle, t)
                value = _add_products(value, gram, models, place, (first, later, last), True)
                store_matrix(out, bundle, t, value)
        for lane in range(LANES):
            change[bundle, lane] = 0
        for t in range(len(terms)):
            model = term_model(factors, terms, t, p, q0)
            rest = negated(load_matrix(out, bundle, t))
            for u in range(terms[t, 2], t):
                other = term_model(factors, terms, u, p, q0)
                rest = add_elementwise(rest, load_gram(gram, bundle, t, u), other)
            rest = (
                add(rest[0], rest[0]),
                add(rest[1], rest[1]),
                add(rest[2], rest[2]),
                add(rest[3], rest[3]),
            )
            rest = add_elementwise(rest, load_gram(gram, bundle, t, t), model)
            part = add_elementwise(zero_matrix(), conjugate(model), rest)
            store(parts, (0,), add(add(part[0], part[1]), add(part[2], part[3])))
            for lane in range(LANES):
                change[bundle, lane] += parts[0, 0, lane]


@kernel
def sum_overlaps(
    gram: np.ndarray, terms: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Set ``out`` (bundle, 1 or 4, lane) to Σ_tu |G_tu|² / (G_tt G_uu), over rising ``terms``."""
    gram, terms, out = borrowed((gram, terms, out))
    inverse = on_stack((len(terms), LANES), np.float32)
    for bundle in range(start, stop):
        for corr in range(gram.shape[2]):
            whole = lanes.filled(0, LANES)
            for n in range(len(terms)):
                row = terms[n] * (terms[n] + 1) // 2
                own = lanes.load(gram, (bundle, row + terms[n], corr, 0, 0), LANES)
                part, scale = lanes.filled(0, LANES), lanes.where_less(own, _NO_POWER, 0, 1 / own)
                lanes.store(inverse, (n, 0), scale)
                for m in range(n):
                    real = lanes.load(gram, (bundle, row + terms[m], corr, 0, 0), LANES)
                    imag = lanes.load(gram, (bundle, row + terms[m], corr, 1, 0), LANES)
                    part += (real * real + imag * imag) * lanes.load(inverse, (m, 0), LANES)
                whole += (2 * part + own) * scale
            lanes.store(out, (bundle, corr, 0), whole)


# The M step.

#: What to do at each station: find N; find N and D; or also solve for that many elements.
GRADIENT, EQUATIONS, _SCALAR, _FULL = -1, 0, 1, 4
#: A gain model's axes, complex128 (axis,); its least parameter; its modulus, or 0 for any; and the
#: share of the way to its best value that a gain moves.
Allowed = tuple[np.ndarray, float, float, float]

# Damping, relative to D and absolute. What the data do not determine keeps its value, and a
# solution that has converged is not biased.
_DAMPING = 1e-6
_LEAST_CURVATURE = 1e-24

Equations = tuple[Matrix, Matrix, Matrix]


@inlined
def _add_bundle(
    sums: Equations, arrays: tuple, place: tuple, other: Matrix, flipped: bool, action: int
) -> Equations:
    """Add one bundle's baselines to N, D_0 and D_1. With a shared G, D_1 is left out."""
    numerator, first, second = sums
    gram, terms, hidden = arrays
    bundle, t0, t1 = place
    for t in range(t0, t1):
        right = times_pauli(other, terms[t, 1])
        data = load_matrix(hidden, bundle, t)
        numerator = add_matmul(numerator, adjoint(data) if flipped else data, right)
        for u in range(t0, t0 if action == GRADIENT else t1):
            left = adjoint(times_pauli(other, terms[u, 1]))
            g = load_gram(gram, bundle, t, u)
            g = adjoint(g) if flipped else g
            scaled = add_elementwise(zero_matrix(), (g[0], g[0], g[1], g[1]), right)
            first = add_matmul(first, left, scaled)
            if gram.shape[2] == 4:
                scaled = add_elementwise(zero_matrix(), (g[2], g[2], g[3], g[3]), right)
                second = add_matmul(second, left, scaled)
    return numerator, first, second


@inlined
def _add_plain_bundle(
    sums: tuple[Matrix, Matrix], arrays: tuple, place: tuple, other: Matrix, flipped: bool
) -> tuple[Matrix, Matrix]:
    """`_add_bundle` for one unpolarised term with a shared G, which is the usual case."""
    (gram, _, hidden), (bundle, t) = arrays, place
    data, g = load_matrix(hidden, bundle, t), load(gram, (bundle, t * (t + 3) // 2, 0))
    scaled = (
        weighted(other[0], g),
        weighted(other[1], g),
        weighted(other[2], g),
        weighted(other[3], g),
    )
    numerator = add_matmul(sums[0], adjoint(data) if flipped else data, other)
    return numerator, add_matmul(sums[1], adjoint(other), scaled)


@inlined
def _collect(own: Matrix, handed: np.ndarray, which: int, p: int, out: np.ndarray) -> None:
    block, lane = p // LANES, p % LANES
    for n in range(4):
        earlier = complex(handed[block, which, n, 0, lane], handed[block, which, n, 1, lane])
        out[which, n // 2, n % 2] = total(own[n]) + earlier


@inlined
def _full_step(g0: complex, g1: complex, d: np.ndarray, i: int) -> tuple[complex, complex]:
    """Solve step · D_i = g for one row."""
    damping = _DAMPING * (d[1 + i, 0, 0].real + d[1 + i, 1, 1].real) + _LEAST_CURVATURE
    xx, yy, xy = d[1 + i, 0, 0].real + damping, d[1 + i, 1, 1].real + damping, d[1 + i, 0, 1]
    inverse = 1 / (xx * yy - xy.real**2 - xy.imag**2)
    return (g0 * yy - g1 * xy.conjugate()) * inverse, (g1 * xx - g0 * xy) * inverse


@inlined
def _diagonal_step(d: np.ndarray, i: int, form: int, old: complex, allowed: Allowed) -> complex:
    """Return the change in element i of the diagonal."""
    numerator, curvature = d[0, i, i], d[1 + i, i, i].real
    if form == _SCALAR:
        numerator, curvature = d[0, 0, 0] + d[0, 1, 1], d[1, 0, 0].real + d[2, 1, 1].real
    if not curvature > _LEAST_CURVATURE:
        return 0j
    # The cost rises alike in all directions from its least, so the nearest allowed value is best.
    axes, least, modulus, length = allowed
    best, new = old + (numerator * (1 / curvature) - old) * length, 0j
    for j in range(len(axes)):
        along = (best * axes[j].conjugate()).real
        new += (least if along < least else along) * axes[j]
    if modulus > 0:
        size = np.sqrt(new.real**2 + new.imag**2)
        return new * (modulus / size) - old if size > 0 else 0j
    return new - old


@inlined
def _update(d: np.ndarray, gains: np.ndarray, k: int, p: int, form: int, allowed: Allowed) -> float:
    """Solve one station, and return the fall in cost, which needs no difference of costs."""
    fall = 0.0
    for i in range(2):
        j0, j1 = np.complex128(gains[k, i, 0, p]), np.complex128(gains[k, i, 1, p])
        xx, yy, xy = d[1 + i, 0, 0].real, d[1 + i, 1, 1].real, d[1 + i, 0, 1]
        g0 = d[0, i, 0] - j0 * xx - j1 * xy.conjugate()
        g1 = d[0, i, 1] - j0 * xy - j1 * yy
        if form == _FULL:
            s0, s1 = _full_step(g0 * allowed[3], g1 * allowed[3], d, i)
        elif i == 0:
            s0, s1 = _diagonal_step(d, i, form, j0, allowed), 0j
        else:
            s0, s1 = 0j, _diagonal_step(d, i, form, j1, allowed)
        gains[k, i, 0, p], gains[k, i, 1, p] = j0 + s0, j1 + s1
        fall += ((2 * g0 - s0 * xx - s1 * xy.conjugate()) * s0.conjugate()).real
        fall += ((2 * g1 - s0 * xy - s1 * yy) * s1.conjugate()).real
    return fall


@called
def _visit(
    own: Arrays,
    terms: tuple,
    gains: np.ndarray,
    action: int,
    allowed: Allowed,
    room: Arrays,
) -> float:
    """`visit_stations` for the one component of ``gains``, whose ``terms`` have a start and a stop.

    ``own`` has G, the bundles and the hidden data, and ``room`` its equations and ``handed``.
    """
    keep_apart()
    (gram, bundles, hidden), (table, t0, t1), (equations, handed) = own, terms, room
    arrays, zero, separate, fall = (gram, table, hidden), zero_matrix(), gram.shape[2] == 4, 0.0
    stop, is_plain = 0, t1 == t0 + 1 and table[t0, 1] == 0 and not separate
    for p in range(len(equations)):
        start = stop
        while stop < len(bundles) and bundles[stop, 0] == p:
            stop += 1
        if is_plain:
            two = zero, zero
            for bundle in range(start, stop):
                other = many_stations(gains, 0, bundles[bundle, 1])
                two = _add_plain_bundle(two, arrays, (bundle, t0), other, False)
            sums = two[0], two[1], zero
        else:
            sums = zero, zero, zero
            for bundle in range(start, stop):
                other = many_stations(gains, 0, bundles[bundle, 1])
                sums = _add_bundle(sums, arrays, (bundle, t0, t1), other, False, action)
        found = equations[p]
        _collect(sums[0], handed, 0, p, found)
        _collect(sums[1], handed, 1, p, found)
        if separate:
            _collect(sums[2], handed, 2, p, found)
        else:
            for n in range(4):
                found[2, n // 2, n % 2] = found[1, n // 2, n % 2]
        if action > EQUATIONS:
            fall += _update(found, gains, 0, p, action, allowed)
        other = one_station(gains, 0, p)
        for bundle in range(start, stop if is_plain else start):
            block = bundles[bundle, 1] // LANES
            two = load_matrix(handed, block, 0), load_matrix(handed, block, 1)
            two = _add_plain_bundle(two, arrays, (bundle, t0), other, True)
            store_matrix(handed, block, 0, two[0])
            store_matrix(handed, block, 1, two[1])
        for bundle in range(start, start if is_plain else stop):
            block = bundles[bundle, 1] // LANES
            second = load_matrix(handed, block, 2) if separate else zero
            sums = (load_matrix(handed, block, 0), load_matrix(handed, block, 1), second)
            sums = _add_bundle(sums, arrays, (bundle, t0, t1), other, True, action)
            store_matrix(handed, block, 0, sums[0])
            store_matrix(handed, block, 1, sums[1])
            if separate:
                store_matrix(handed, block, 2, sums[2])
    for block in range(len(handed)):
        for which in range(3):
            store_matrix(handed, block, which, zero)
    return fall


@kernel
def visit_stations(
    gram: np.ndarray,
    bundles: np.ndarray,
    terms: np.ndarray,
    hidden: np.ndarray,
    gains: np.ndarray,
    action: int,
    allowed: Allowed,
    equations: np.ndarray,
    handed: np.ndarray,
) -> float:
    """Form the equations of every component and station in turn, and do ``action`` with them.

    Parameters
    ----------
    hidden : a projection, x.
    gains : updated in place if ``action`` is the form of a gain model.
    allowed : how far the gains move, and the values that diagonal and scalar ones may have.
    equations : complex128 (component, ant, 3, 2, 2); set to N, D_0 and D_1. ant is not padded.
    handed : lanes (padded ant / LANES, 3, 4); a prior, to be added to N, D_0 and D_1 of the
        first component, or else zeros. It then serves as scratch, and is left at zero.

    Returns
    -------
    The fall in cost.
    """
    own, terms, gains = borrowed(((gram, bundles, hidden), terms, gains))
    equations, handed = borrowed((equations, handed))
    allowed, fall, t1 = (borrowed(allowed[0]), allowed[1], allowed[2], allowed[3]), 0.0, 0
    for k in range(len(gains)):
        t0 = t1
        while t1 < len(terms) and terms[t1, 0] == k:
            t1 += 1
        room = equations[k], handed
        fall += _visit(own, (terms, t0, t1), gains[k : k + 1], action, allowed, room)
    return fall


# Both steps of SAGE.


@called
def _weigh(gram: np.ndarray, t0: int, t1: int, weight: np.ndarray, out: Arrays) -> None:
    """Copy a component's own block of G to ``out[0]``, and weight that and its hidden data."""
    keep_apart()
    own, hidden = out
    for bundle in range(len(gram)):
        factor = lanes.load(weight, (bundle, 0), LANES)
        for t in range(t1 - t0):
            row = (t0 + t) * (t0 + t + 1) // 2 + t0
            for at in range(0, (t + 1) * gram.shape[2] * 2 * LANES, LANES):
                lanes.prefetch(gram, (bundle + 8, row, 0, 0, at))
                value = lanes.load(gram, (bundle, row, 0, 0, at), LANES)
                lanes.store(own, (bundle, t * (t + 1) // 2, 0, 0, at), value * factor)
        for at in range(0, (t1 - t0) * 8 * LANES, LANES):
            value = lanes.load(hidden, (bundle, 0, 0, 0, at), LANES)
            lanes.store(hidden, (bundle, 0, 0, 0, at), value * factor)


@kernel
def sweep_components(
    layout: Arrays,
    components: Arrays,
    span: tuple[int, int],
    given: Arrays,
    gains: np.ndarray,
    step: tuple[int, int, Allowed],
    room: Arrays,
) -> float:
    """Make the E step and the M step of each free component in ``span``. Return the fall in cost.

    Parameters
    ----------
    layout : G, the bundles and the terms.
    components : int64, each one's first term and then the number of terms; bool, whether it is
        free; and float64, the gain that stands for 1.
    given : a projection, less the models of all later components and of those before ``span``;
        and float32 (bundle, lane), a further weight for each baseline.
    step : the iterations of each M step, the form of the gains, and their `Allowed` in units of 1.
    room : for one component, its hidden data and own block of G; and the ``equations`` of one
        component and ``handed``, as in `visit_stations`.
    """
    layout, (bounds, free, unit), (rest, weight) = borrowed((layout, components, given))
    gains, (hidden, own, equations, handed) = borrowed((gains, room))
    (gram, bundles, terms), (iterations, form, (axes, least, modulus, length)) = layout, step
    models, fall = (gains, gains, gains[:0], gains[:0]), 0.0
    for k in range(span[0], span[1]):
        if free[k]:
            t0, t1 = bounds[k], bounds[k + 1]
            ends, ranges = (rest, np.int64(0), hidden, t0), (t0, t1, bounds[span[0]], t0)
            _subtract(layout, models, ends, ranges, (np.int64(0), len(bundles)))
            _weigh(gram, t0, t1, weight, (own, hidden))
            allowed = borrowed(axes), least * unit[k], modulus * unit[k], length
            for _ in range(iterations):
                fall += _visit(
                    (own, bundles, hidden),
                    (terms[t0:t1], np.int64(0), t1 - t0),
                    gains[k : k + 1],
                    form,
                    allowed,
                    (equations, handed),
                )
    return fall
