"""The E step on sums: models taken out of a projection. See `tiles` for the layout.

A model is cheaper to form again from its gains than to fetch from memory, so none is stored.
"""

import numpy as np

from sagecal_cli.kernels import lanes
from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.complex_lanes import LANES, LINE_FLOATS, add, conj, load, store
from sagecal_cli.kernels.runtime import inlined, kernel
from sagecal_cli.kernels.tiles import (
    Factors,
    Matrix,
    add_elementwise,
    conjugate,
    load_gram,
    load_matrix,
    negated,
    store_matrix,
    term_model,
    zero_matrix,
)

# Models are formed this many at a time, and a term's sum over them stays in registers.
_MODELS_AT_ONCE = 8
_NO_POWER = 1e-30


@inlined
def _form_negated(
    factors: Factors, terms: np.ndarray, place: np.ndarray, first: int, stop: int, out: np.ndarray
) -> None:
    """Put in ``out`` the −M_u of the terms ``first`` to ``stop``, on the tile ``place``."""
    for u in range(first, stop):
        store_matrix(out, 0, u - first, negated(term_model(factors, terms, u, place[0], place[1])))


@inlined
def _add_products(
    value: Matrix, gram: np.ndarray, models: np.ndarray, place: tuple, span: tuple, above: bool
) -> Matrix:
    """Return value + Σ_u G_tu ∘ models[u − first], for u that are all above t or all not.

    ``place`` is the tile, t, and a tile and a pair from which to prefetch as many pairs as are
    read. ``span`` is ``first``, and the start and stop of u.
    """
    (tile, t, next_tile, next_pair), (first, start, stop) = place, span
    pair = start * (start + 1) // 2 + t if above else t * (t + 1) // 2 + start
    # The test stays out of the loops, since it would cost them their registers.
    if gram.shape[2] == 4:
        for u in range(start, stop):
            g = load_matrix(gram, tile, pair)
            g = conjugate(g) if above else g
            value = add_elementwise(value, g, load_matrix(models, 0, u - first))
            pair += u + 1 if above else 1
        return value
    for u in range(start, stop):
        for line in range(0, 2 * LANES, LINE_FLOATS):
            lanes.prefetch(gram, (next_tile, next_pair + u - start, 0, 0, line))
        one = conj(load(gram, (tile, pair, 0))) if above else load(gram, (tile, pair, 0))
        value = add_elementwise(value, (one, one, one, one), load_matrix(models, 0, u - first))
        pair += u + 1 if above else 1
    return value


@kernel
def subtract_models(
    gram: np.ndarray,
    tiles: np.ndarray,
    terms: np.ndarray,
    factors: Factors,
    source: np.ndarray,
    out: np.ndarray,
    ranges: tuple[int, int, int, int],
    start: int,
    stop: int,
) -> None:
    """Set out_t = source_t − Σ_u G_tu ∘ M_u on tiles ``start`` to ``stop``.

    ``ranges`` holds the start and stop of t, and then of u. ``out`` is a projection with either
    every term or only the terms t. So is ``source``, which may be ``out``, or empty for zeros.
    """
    gram, tiles, terms, factors, source, out = borrowed((gram, tiles, terms, factors, source, out))
    t0, t1, u0, u1 = ranges
    source_shift = 0 if source.shape[1] == len(terms) else t0
    shift = 0 if out.shape[1] == len(terms) else t0
    models = on_stack((1, _MODELS_AT_ONCE, 4, 2, LANES), np.float32)
    for tile in range(start, stop):
        for t in range(t0, t1):
            for line in range(0, 8 * LANES if len(source) else 0, LINE_FLOATS):
                lanes.prefetch(source, (tile + 2, t - source_shift, 0, 0, line))
            value = load_matrix(source, tile, t - source_shift) if len(source) else zero_matrix()
            store_matrix(out, tile, t - shift, value)
        for first in range(u0, u1, _MODELS_AT_ONCE):
            last = min(first + _MODELS_AT_ONCE, u1)
            _form_negated(factors, terms, tiles[tile], first, last, models)
            # G is large, and its short rows defeat the processor's own prefetching. The next
            # pairs are further along the same rows, or else in the next tile.
            next_tile, next_u = (tile, last) if last < u1 else (tile + 1, u0)
            for t in range(t0, t1):
                place = tile, t, next_tile, t * (t + 1) // 2 + next_u
                middle, value = min(max(t + 1, first), last), load_matrix(out, tile, t - shift)
                value = _add_products(value, gram, models, place, (first, first, middle), False)
                value = _add_products(value, gram, models, place, (first, middle, last), True)
                store_matrix(out, tile, t - shift, value)


@kernel
def subtract_later(
    gram: np.ndarray,
    tiles: np.ndarray,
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
    this half of it also gives ``change``, float64 (tile, lane), by how much the cost of each
    baseline changes when all the models are subtracted:

        M^H G M − 2 Re M^H source = Re Σ_t M_t^H (Σ_u G_tu ∘ M_u − 2 out_t),

    where u runs over the terms of t's own component.
    """
    gram, tiles, terms, factors, source, out = borrowed((gram, tiles, terms, factors, source, out))
    parts = on_stack((1, 2, LANES), np.float32)
    models = on_stack((1, _MODELS_AT_ONCE, 4, 2, LANES), np.float32)
    for tile in range(start, stop):
        p, q0 = tiles[tile, 0], tiles[tile, 1]
        for first in range(0, len(terms), _MODELS_AT_ONCE):
            last = min(first + _MODELS_AT_ONCE, len(terms))
            _form_negated(factors, terms, tiles[tile], first, last, models)
            for u in range(first, last):
                store_matrix(out, tile, u, load_matrix(source, tile, u))
            later = first
            for t in range(terms[last - 1, 2]):
                while terms[np.uint64(later), 2] <= t:
                    later += 1
                place = tile, t, tile, last * (last + 1) // 2 + _MODELS_AT_ONCE * t
                value = load_matrix(out, tile, t)
                value = _add_products(value, gram, models, place, (first, later, last), True)
                store_matrix(out, tile, t, value)
        for lane in range(LANES):
            change[tile, lane] = 0
        for t in range(len(terms)):
            model = term_model(factors, terms, t, p, q0)
            rest = negated(load_matrix(out, tile, t))
            for u in range(terms[t, 2], t):
                other = term_model(factors, terms, u, p, q0)
                rest = add_elementwise(rest, load_gram(gram, tile, t, u), other)
            rest = (
                add(rest[0], rest[0]),
                add(rest[1], rest[1]),
                add(rest[2], rest[2]),
                add(rest[3], rest[3]),
            )
            rest = add_elementwise(rest, load_gram(gram, tile, t, t), model)
            part = add_elementwise(zero_matrix(), conjugate(model), rest)
            store(parts, (0,), add(add(part[0], part[1]), add(part[2], part[3])))
            for lane in range(LANES):
                change[tile, lane] += parts[0, 0, lane]


@kernel
def sum_overlaps(
    gram: np.ndarray, terms: np.ndarray, out: np.ndarray, start: int, stop: int
) -> None:
    """Set ``out`` (tile, 1 or 4, lane) to Σ_tu |G_tu|² / (G_tt G_uu), over ascending ``terms``."""
    gram, terms, out = borrowed((gram, terms, out))
    inverse = on_stack((len(terms), LANES), np.float32)
    for tile in range(start, stop):
        for corr in range(gram.shape[2]):
            whole = lanes.filled(0, LANES)
            for n in range(len(terms)):
                row = terms[n] * (terms[n] + 1) // 2
                own = lanes.load(gram, (tile, row + terms[n], corr, 0, 0), LANES)
                part, scale = lanes.filled(0, LANES), lanes.where_less(own, _NO_POWER, 0, 1 / own)
                lanes.store(inverse, (n, 0), scale)
                for m in range(n):
                    real = lanes.load(gram, (tile, row + terms[m], corr, 0, 0), LANES)
                    imag = lanes.load(gram, (tile, row + terms[m], corr, 1, 0), LANES)
                    part += (real * real + imag * imag) * lanes.load(inverse, (m, 0), LANES)
                whole += (2 * part + own) * scale
            lanes.store(out, (tile, corr, 0), whole)
