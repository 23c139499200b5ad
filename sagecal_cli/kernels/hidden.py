"""The E step on sums: models taken out of a projection. See `tiles` for the layout.

A model is cheaper to form again from its gains than to fetch from memory, so none is stored.
"""

import numpy as np

from sagecal_cli.kernels.complex_lanes import LANES, add, borrowed, store
from sagecal_cli.kernels.lanes import prefetch
from sagecal_cli.kernels.runtime import inlined, kernel
from sagecal_cli.kernels.tiles import (
    Factors,
    Matrix,
    add_elementwise,
    conjugate,
    load_gram,
    load_matrix,
    negated,
    pair_gram,
    store_matrix,
    term_model,
    zero_matrix,
)

_PAIRS_AHEAD = 48


@inlined
def _prefetch_pair(gram: np.ndarray, tile: int, pair: int) -> None:
    """G is the largest array, and its short rows defeat the processor's own prefetching."""
    prefetch(gram, (tile, pair, 0, 0, 0))
    prefetch(gram, (tile, pair, 0, 1, 0))


@inlined
def _add_to(out: np.ndarray, tile: int, row: int, gram: Matrix, model: Matrix) -> None:
    store_matrix(out, tile, row, add_elementwise(load_matrix(out, tile, row), gram, model))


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
    for tile in range(start, stop):
        for t in range(t0, t1):
            for corr in range(4 if len(source) else 0):
                prefetch(source, (tile + 2, t - source_shift, corr, 0, 0))
                prefetch(source, (tile + 2, t - source_shift, corr, 1, 0))
            value = load_matrix(source, tile, t - source_shift) if len(source) else zero_matrix()
            store_matrix(out, tile, t - shift, value)
        for u in range(u0, u1):
            minus = negated(term_model(factors, terms, u, tiles[tile, 0], tiles[tile, 1]))
            for t in range(t0, t1):
                _prefetch_pair(gram, tile + 1, t * (t + 1) // 2 + u)
                _add_to(out, tile, t - shift, load_gram(gram, tile, t, u), minus)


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
    lanes = np.empty((1, 2, LANES), np.float32)
    for tile in range(start, stop):
        p, q0 = tiles[tile, 0], tiles[tile, 1]
        for u in range(len(terms)):
            store_matrix(out, tile, u, load_matrix(source, tile, u))
            if terms[u, 2]:
                minus = negated(term_model(factors, terms, u, p, q0))
                for t in range(terms[u, 2]):
                    _prefetch_pair(gram, tile, u * (u + 1) // 2 + t + _PAIRS_AHEAD)
                    element = conjugate(pair_gram(gram, tile, u * (u + 1) // 2 + t))
                    _add_to(out, tile, t, element, minus)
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
            store(lanes, (0,), add(add(part[0], part[1]), add(part[2], part[3])))
            for lane in range(LANES):
                change[tile, lane] += lanes[0, 0, lane]
