"""Scalar and diagonal gains put on coherencies, in place.

The gains of one direction and channel are a small table, from which each row takes those of its two
stations. ``ends`` holds those places, uint32 (2, row). The callers check shapes and indices, and a
kernel touches only the channels in ``span``, which is a start and a stop.
"""

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.runtime import inlined, kernel, use_wide_vectors

_BLOCK_ROWS = 256


@inlined
def _baseline_gains(
    one: np.ndarray, other: np.ndarray, ends: np.ndarray, first: int, count: int, out: np.ndarray
) -> None:
    """Put one[p] · conj(other[q]) in ``out`` (2, row). The tables are (2, place)."""
    for n in range(count):
        row = np.uint64(first + n)
        p, q = ends[0, row], ends[1, row]
        out[0, n] = one[0, p] * other[0, q] + one[1, p] * other[1, q]
        out[1, n] = one[1, p] * other[0, q] - one[0, p] * other[1, q]


@kernel
def scale_terms(
    coherency: np.ndarray,
    table: np.ndarray,
    ends: np.ndarray,
    chan_set: np.ndarray,
    span: tuple[int, ...],
) -> None:
    """Multiply the terms of one direction, float32 (term, 2, chan, row), by g_p · conj(g_q).

    ``table`` is float32 (channel set, 1, 2, place), where the 2 is real and imaginary.
    """
    use_wide_vectors()
    coherency, table, ends, chan_set = borrowed((coherency, table, ends, chan_set))
    gain, row_count = on_stack((2, _BLOCK_ROWS), np.float32), coherency.shape[3]
    for chan in range(span[0], span[1]):
        own = table[chan_set[chan], 0]
        for first in range(0, row_count, _BLOCK_ROWS):
            count = min(_BLOCK_ROWS, row_count - first)
            _baseline_gains(own, own, ends, first, count, gain)
            for t in range(len(coherency)):
                real, imag = coherency[t, 0, chan], coherency[t, 1, chan]
                for n in range(count):
                    row = np.uint64(first + n)
                    x, y = real[row], imag[row]
                    real[row] = x * gain[0, n] - y * gain[1, n]
                    imag[row] = x * gain[1, n] + y * gain[0, n]


@kernel
def mix_terms(
    coherency: np.ndarray,
    table: np.ndarray,
    ends: np.ndarray,
    chan_set: np.ndarray,
    span: tuple[int, ...],
    crossed: int,
) -> None:
    """Put diagonal gains on a pair of terms c and d, float32 (2, 2, chan, row).

    The first two Pauli terms make XX = c + d and YY = c − d. With ``crossed`` 1 they are the last
    two, which make XY = c + i·d and YX = c − i·d. Each correlation is multiplied by the gains of
    its feeds, and the pair is formed again. ``table`` is float32 (channel set, feed, 2, place).
    """
    use_wide_vectors()
    coherency, table, ends, chan_set = borrowed((coherency, table, ends, chan_set))
    a, b = on_stack((2, _BLOCK_ROWS), np.float32), on_stack((2, _BLOCK_ROWS), np.float32)
    half, cos, sin = np.float32(0.5), np.float32(1 - crossed), np.float32(crossed)
    row_count = coherency.shape[3]
    for chan in range(span[0], span[1]):
        own = table[chan_set[chan]]
        c_real, c_imag = coherency[0, 0, chan], coherency[0, 1, chan]
        d_real, d_imag = coherency[1, 0, chan], coherency[1, 1, chan]
        for first in range(0, row_count, _BLOCK_ROWS):
            count = min(_BLOCK_ROWS, row_count - first)
            _baseline_gains(own[0], own[crossed], ends, first, count, a)
            _baseline_gains(own[1], own[1 - crossed], ends, first, count, b)
            for n in range(count):
                row = np.uint64(first + n)
                x, y = cos * d_real[row] - sin * d_imag[row], cos * d_imag[row] + sin * d_real[row]
                u, v = half * (c_real[row] + x), half * (c_imag[row] + y)
                x, y = half * (c_real[row] - x), half * (c_imag[row] - y)
                u, v = u * a[0, n] - v * a[1, n], u * a[1, n] + v * a[0, n]
                x, y = x * b[0, n] - y * b[1, n], x * b[1, n] + y * b[0, n]
                c_real[row], c_imag[row] = u + x, v + y
                d_real[row] = cos * (u - x) + sin * (v - y)
                d_imag[row] = cos * (v - y) - sin * (u - x)
