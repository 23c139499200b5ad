"""The normal equations of each station, and the M step that solves them one after another.

With the other stations held, the cost is quadratic in each row i of J_p. Writing B_t = J_q σ_t,

    N = Σ_q Σ_t x_t B_t        D_i = Σ_q Σ_tu B_u^H diag_j(G_tu[i, j]) B_t        J_p[i] D_i = N[i]

where x is the hidden data, and a baseline stored as qp enters with x^H and G^H. Only baselines
with p < q are stored. So a station sums along its own tiles, and once it is updated it hands its
share on to the stations after it. Both run along the vector axis. See `tiles` for the layout.
"""

import numpy as np

from sagecal_cli.kernels.arrays import borrowed
from sagecal_cli.kernels.complex_lanes import LANES, load, total, weighted
from sagecal_cli.kernels.runtime import inlined, kernel
from sagecal_cli.kernels.tiles import (
    Matrix,
    add_elementwise,
    add_matmul,
    adjoint,
    load_gram,
    load_matrix,
    many_stations,
    one_station,
    store_matrix,
    times_pauli,
    zero_matrix,
)

#: What to do at each station: find N; find N and D; or also solve for a matrix of some form.
GRADIENT, EQUATIONS, FULL, DIAGONAL, SCALAR = range(5)

# Damping, relative to D and absolute. What the data do not determine keeps its value, and a
# solution that has converged is not biased.
_DAMPING = 1e-6
_LEAST_CURVATURE = 1e-24

Equations = tuple[Matrix, Matrix, Matrix]


@inlined
def _add_tile(
    sums: Equations, arrays: tuple, place: tuple, other: Matrix, flipped: bool, action: int
) -> Equations:
    """Add one tile's baselines to N, D_0 and D_1. With a shared G, D_1 is left out."""
    numerator, first, second = sums
    gram, terms, hidden = arrays
    tile, t0, t1 = place
    for t in range(t0, t1):
        right = times_pauli(other, terms[t, 1])
        data = load_matrix(hidden, tile, t)
        numerator = add_matmul(numerator, adjoint(data) if flipped else data, right)
        for u in range(t0, t0 if action == GRADIENT else t1):
            left = adjoint(times_pauli(other, terms[u, 1]))
            g = load_gram(gram, tile, t, u)
            g = adjoint(g) if flipped else g
            scaled = add_elementwise(zero_matrix(), (g[0], g[0], g[1], g[1]), right)
            first = add_matmul(first, left, scaled)
            if gram.shape[2] == 4:
                scaled = add_elementwise(zero_matrix(), (g[2], g[2], g[3], g[3]), right)
                second = add_matmul(second, left, scaled)
    return numerator, first, second


@inlined
def _add_plain_tile(
    sums: tuple[Matrix, Matrix], arrays: tuple, place: tuple, other: Matrix, flipped: bool
) -> tuple[Matrix, Matrix]:
    """`_add_tile` for one unpolarised term with a shared G, which is the usual case."""
    (gram, _, hidden), (tile, t) = arrays, place
    data, g = load_matrix(hidden, tile, t), load(gram, (tile, t * (t + 3) // 2, 0))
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
def _diagonal_step(d: np.ndarray, i: int, form: int, old: complex, amplitude: float) -> complex:
    """Return the change in element i of the diagonal."""
    numerator, curvature = d[0, i, i], d[1 + i, i, i].real
    if form == SCALAR:
        numerator, curvature = d[0, 0, 0] + d[0, 1, 1], d[1, 0, 0].real + d[2, 1, 1].real
    if amplitude > 0:
        size = np.sqrt(numerator.real**2 + numerator.imag**2)
        return numerator * (amplitude / size) - old if size > 0 else 0j
    return (numerator - old * curvature) * (1 / (curvature + _LEAST_CURVATURE))


@inlined
def _update(d: np.ndarray, gains: np.ndarray, k: int, p: int, form: int, amplitude: float) -> float:
    """Solve one station, and return the fall in cost, which needs no difference of costs."""
    fall = 0.0
    for i in range(2):
        j0, j1 = np.complex128(gains[k, i, 0, p]), np.complex128(gains[k, i, 1, p])
        xx, yy, xy = d[1 + i, 0, 0].real, d[1 + i, 1, 1].real, d[1 + i, 0, 1]
        g0 = d[0, i, 0] - j0 * xx - j1 * xy.conjugate()
        g1 = d[0, i, 1] - j0 * xy - j1 * yy
        if form == FULL:
            s0, s1 = _full_step(g0, g1, d, i)
        elif i == 0:
            s0, s1 = _diagonal_step(d, i, form, j0, amplitude), 0j
        else:
            s0, s1 = 0j, _diagonal_step(d, i, form, j1, amplitude)
        gains[k, i, 0, p], gains[k, i, 1, p] = j0 + s0, j1 + s1
        fall += ((2 * g0 - s0 * xx - s1 * xy.conjugate()) * s0.conjugate()).real
        fall += ((2 * g1 - s0 * xy - s1 * yy) * s1.conjugate()).real
    return fall


@kernel
def visit_stations(
    gram: np.ndarray,
    tiles: np.ndarray,
    terms: np.ndarray,
    hidden: np.ndarray,
    gains: np.ndarray,
    action: int,
    amplitude: float,
    equations: np.ndarray,
    handed: np.ndarray,
) -> float:
    """Form the equations of every component and station in turn, and do ``action`` with them.

    Parameters
    ----------
    hidden : a projection, x.
    gains : updated in place if ``action`` is FULL, DIAGONAL or SCALAR.
    amplitude : if above 0, diagonal and scalar gains keep this modulus.
    equations : complex128 (component, ant, 3, 2, 2); set to N, D_0 and D_1. ant is not padded.
    handed : lanes (padded ant / LANES, 3, 4); a prior, to be added to N, D_0 and D_1 of the
        first component, or else zeros. It then serves as scratch, and is left at zero.

    Returns
    -------
    The fall in cost.
    """
    arrays, zero, fall = borrowed((gram, terms, hidden)), zero_matrix(), 0.0
    gains, equations, handed = borrowed((gains, equations, handed))
    separate = gram.shape[2] == 4
    t1 = 0
    for k in range(len(gains)):
        t0 = t1
        while t1 < len(terms) and terms[t1, 0] == k:
            t1 += 1
        stop, is_plain = 0, t1 == t0 + 1 and terms[t0, 1] == 0 and not separate
        for p in range(equations.shape[1]):
            start = stop
            while stop < len(tiles) and tiles[stop, 0] == p:
                stop += 1
            if is_plain:
                two = zero, zero
                for tile in range(start, stop):
                    other = many_stations(gains, k, tiles[tile, 1])
                    two = _add_plain_tile(two, arrays, (tile, t0), other, False)
                sums = two[0], two[1], zero
            else:
                sums = zero, zero, zero
                for tile in range(start, stop):
                    other = many_stations(gains, k, tiles[tile, 1])
                    sums = _add_tile(sums, arrays, (tile, t0, t1), other, False, action)
            own = equations[k, p]
            _collect(sums[0], handed, 0, p, own)
            _collect(sums[1], handed, 1, p, own)
            if separate:
                _collect(sums[2], handed, 2, p, own)
            else:
                for n in range(4):
                    own[2, n // 2, n % 2] = own[1, n // 2, n % 2]
            if action >= FULL:
                fall += _update(own, gains, k, p, action, amplitude)
            other = one_station(gains, k, p)
            for tile in range(start, stop if is_plain else start):
                block = tiles[tile, 1] // LANES
                two = load_matrix(handed, block, 0), load_matrix(handed, block, 1)
                two = _add_plain_tile(two, arrays, (tile, t0), other, True)
                store_matrix(handed, block, 0, two[0])
                store_matrix(handed, block, 1, two[1])
            for tile in range(start, start if is_plain else stop):
                block = tiles[tile, 1] // LANES
                second = load_matrix(handed, block, 2) if separate else zero
                sums = (load_matrix(handed, block, 0), load_matrix(handed, block, 1), second)
                sums = _add_tile(sums, arrays, (tile, t0, t1), other, True, action)
                store_matrix(handed, block, 0, sums[0])
                store_matrix(handed, block, 1, sums[1])
                if separate:
                    store_matrix(handed, block, 2, sums[2])
        for block in range(len(handed)):
            for which in range(3):
                store_matrix(handed, block, which, zero)
    return fall
