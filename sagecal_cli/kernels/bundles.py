"""The layout that the solver's kernels share, and 2 × 2 algebra on it.

A bundle has one baseline in each lane: station p with the LANES stations from q0 on, where q0 is a
multiple of LANES. Lanes with q <= p, or beyond the last station, hold zeros. A matrix is a tuple
of four lanes, in the order XX, XY, YX, YY.

bundles : int32 (bundle, 2); p and q0, ascending.
terms : int32 (term, 3); the index of the term's gains, its index in PAULI, and the first of the
    consecutive terms that share those gains.
gains : complex64 (component, 2, 2, ant), with ant padded to a multiple of LANES.
factors : four such arrays a, b, c, d, which stand for M_t = a_p σ_t b_q^H + c_p σ_t d_q^H. That
    covers a model, a difference of models and a derivative. c and d may be empty.
gram : lanes (bundle, pair, 1 or 4); G_tu = Σ w conj(c_t) c_u for t >= u, at pair t(t + 1)/2 + u.
    It has one value per correlation, or one for all.
projection : lanes (bundle, term, 4); b_t = Σ w conj(c_t) V, or the same with models subtracted.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.complex_lanes import (
    add_product,
    broadcast,
    conj,
    load,
    negative,
    store,
    times_i,
)
from sagecal_cli.kernels.runtime import Index, inlined

Matrix = tuple[Any, Any, Any, Any]
Factors = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@inlined
def zero_matrix() -> Matrix:
    zero = broadcast(0.0)
    return zero, zero, zero, zero


@inlined
def load_matrix(array: np.ndarray, i: int, j: int) -> Matrix:
    return (
        load(array, (i, j, 0)),
        load(array, (i, j, 1)),
        load(array, (i, j, 2)),
        load(array, (i, j, 3)),
    )


@inlined
def store_matrix(array: np.ndarray, i: int, j: int, m: Matrix) -> None:
    store(array, (i, j, 0), m[0])
    store(array, (i, j, 1), m[1])
    store(array, (i, j, 2), m[2])
    store(array, (i, j, 3), m[3])


@inlined
def one_station(gains: np.ndarray, k: Index, p: Index) -> Matrix:
    """Return station p's matrix, in every lane."""
    return (
        broadcast(gains[k, 0, 0, p]),
        broadcast(gains[k, 0, 1, p]),
        broadcast(gains[k, 1, 0, p]),
        broadcast(gains[k, 1, 1, p]),
    )


@inlined
def many_stations(gains: np.ndarray, k: Index, q0: int) -> Matrix:
    """Return the matrices of the stations from q0 on, one in each lane."""
    return (
        load(gains, (k, 0, 0, q0)),
        load(gains, (k, 0, 1, q0)),
        load(gains, (k, 1, 0, q0)),
        load(gains, (k, 1, 1, q0)),
    )


@inlined
def conjugate(m: Matrix) -> Matrix:
    return conj(m[0]), conj(m[1]), conj(m[2]), conj(m[3])


@inlined
def adjoint(m: Matrix) -> Matrix:
    return conj(m[0]), conj(m[2]), conj(m[1]), conj(m[3])


@inlined
def negated(m: Matrix) -> Matrix:
    return negative(m[0]), negative(m[1]), negative(m[2]), negative(m[3])


@inlined
def add_matmul(m: Matrix, a: Matrix, b: Matrix) -> Matrix:
    """Return m + a b."""
    return (
        add_product(add_product(m[0], a[0], b[0]), a[1], b[2]),
        add_product(add_product(m[1], a[0], b[1]), a[1], b[3]),
        add_product(add_product(m[2], a[2], b[0]), a[3], b[2]),
        add_product(add_product(m[3], a[2], b[1]), a[3], b[3]),
    )


@inlined
def add_elementwise(m: Matrix, a: Matrix, b: Matrix) -> Matrix:
    """Return m + a ∘ b, the product taken correlation by correlation."""
    return (
        add_product(m[0], a[0], b[0]),
        add_product(m[1], a[1], b[1]),
        add_product(m[2], a[2], b[2]),
        add_product(m[3], a[3], b[3]),
    )


@inlined
def times_pauli(m: Matrix, pauli: int) -> Matrix:
    """Return m · PAULI[pauli]."""
    if pauli == 0:
        return m
    if pauli == 1:
        return m[0], negative(m[1]), m[2], negative(m[3])
    if pauli == 2:
        return m[1], m[0], m[3], m[2]
    return negative(times_i(m[1])), times_i(m[0]), negative(times_i(m[3])), times_i(m[2])


@inlined
def _pair_gram(gram: np.ndarray, bundle: int, pair: int) -> Matrix:
    """Return one stored element of G, for each correlation."""
    if gram.shape[2] == 4:
        return load_matrix(gram, bundle, pair)
    shared = load(gram, (bundle, pair, 0))
    return shared, shared, shared, shared


@inlined
def load_gram(gram: np.ndarray, bundle: int, t: int, u: int) -> Matrix:
    """Return G_tu, for any order of t and u."""
    if t >= u:
        return _pair_gram(gram, bundle, t * (t + 1) // 2 + u)
    return conjugate(_pair_gram(gram, bundle, u * (u + 1) // 2 + t))


@inlined
def term_model(factors: Factors, terms: np.ndarray, t: int, p: int, q0: int) -> Matrix:
    """Return M_t on one bundle."""
    a, b, c, d = factors
    k, pauli, station = np.uint64(terms[t, 0]), terms[t, 1], np.uint64(p)
    left = times_pauli(one_station(a, k, station), pauli)
    model = add_matmul(zero_matrix(), left, adjoint(many_stations(b, k, q0)))
    if len(c):
        left = times_pauli(one_station(c, k, station), pauli)
        model = add_matmul(model, left, adjoint(many_stations(d, k, q0)))
    return model
