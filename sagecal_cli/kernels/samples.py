"""The E step on samples, for cells that have few of them. See `tiles` for the other layouts.

root : lanes (term, tile, sample); R_t = √w c_t, so that G = R^H R.
total : lanes (tile, sample, 4); y = Σ_t R_t M_t, the weighted model of all directions.
"""

import numpy as np

from sagecal_cli.kernels.arrays import borrowed
from sagecal_cli.kernels.complex_lanes import LANES, LINE_FLOATS, add, conj, load, negative, store
from sagecal_cli.kernels.lanes import prefetch_far
from sagecal_cli.kernels.runtime import inlined, kernel
from sagecal_cli.kernels.tiles import (
    Factors,
    Matrix,
    add_elementwise,
    conjugate,
    load_matrix,
    negated,
    store_matrix,
    term_model,
    zero_matrix,
)


@inlined
def _add_model(total: np.ndarray, root: np.ndarray, t: int, tile: int, model: Matrix) -> None:
    for s in range(root.shape[2]):
        r = load(root, (t, tile, s))
        for line in range(0, 2 * LANES, LINE_FLOATS):
            prefetch_far(root, (t, tile + 1, s, 0, line))
        value = add_elementwise(load_matrix(total, tile, s), (r, r, r, r), model)
        store_matrix(total, tile, s, value)


@kernel
def sum_models(
    root: np.ndarray,
    tiles: np.ndarray,
    terms: np.ndarray,
    factors: Factors,
    source: np.ndarray,
    total: np.ndarray,
    change: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Set ``total``, and the real part of ``change``, lanes (tile,), to |y|² − 2 Re M^H source."""
    root, tiles, terms, factors, source, total = borrowed(
        (root, tiles, terms, factors, source, total)
    )
    for tile in range(start, stop):
        for s in range(root.shape[2]):
            store_matrix(total, tile, s, zero_matrix())
        cross = power = zero_matrix()
        for t in range(len(terms)):
            model = term_model(factors, terms, t, tiles[tile, 0], tiles[tile, 1])
            _add_model(total, root, t, tile, model)
            cross = add_elementwise(cross, conjugate(model), load_matrix(source, tile, t))
        for s in range(root.shape[2]):
            value = load_matrix(total, tile, s)
            power = add_elementwise(power, conjugate(value), value)
        half = negative(add(add(cross[0], cross[1]), add(cross[2], cross[3])))
        whole = add(add(power[0], power[1]), add(power[2], power[3]))
        store(change, (tile,), add(add(whole, half), half))


@kernel
def exchange_models(
    root: np.ndarray,
    tiles: np.ndarray,
    terms: np.ndarray,
    factors: Factors,
    source: np.ndarray,
    total: np.ndarray,
    out: np.ndarray,
    ranges: tuple[int, int, int, int],
    start: int,
    stop: int,
) -> None:
    """Take the terms t out of ``total``, put the terms u in, and set out_t = source_t − R_t^H y.

    ``ranges`` holds the start and stop of t, and then of u. ``out`` has only the terms t.
    """
    root, tiles, terms, factors, source, total, out = borrowed(
        (root, tiles, terms, factors, source, total, out)
    )
    t0, t1, u0, u1 = ranges
    for tile in range(start, stop):
        p, q0 = tiles[tile, 0], tiles[tile, 1]
        for u in range(u0, u1):
            _add_model(total, root, u, tile, term_model(factors, terms, u, p, q0))
        for t in range(t0, t1):
            for line in range(0, 8 * LANES, LINE_FLOATS):
                prefetch_far(source, (tile + 2, t, 0, 0, line))
            _add_model(total, root, t, tile, negated(term_model(factors, terms, t, p, q0)))
        for t in range(t0, t1):
            value = load_matrix(source, tile, t)
            for s in range(root.shape[2]):
                r = negative(conj(load(root, (t, tile, s))))
                value = add_elementwise(value, (r, r, r, r), load_matrix(total, tile, s))
            store_matrix(out, tile, t - t0, value)
