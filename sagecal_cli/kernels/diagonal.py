"""The model through diagonal gains that change from one channel to the next.

`jones.add_corrupted` makes each baseline's matrices once for all the samples that share them. Where
few do, it is quicker to look up two gains for every sample. The callers check shapes and indices.
"""

from typing import Any

import numpy as np

from sagecal_cli.kernels.arrays import borrowed, on_stack
from sagecal_cli.kernels.jones import add_to_rows
from sagecal_cli.kernels.lanes import filled, gather, gather_four, load, store
from sagecal_cli.kernels.processor import REGISTER_FLOATS
from sagecal_cli.kernels.runtime import inlined, kernel

_ROWS = REGISTER_FLOATS
_BLOCK_ROWS = 256
_LARGEST = float(np.finfo(np.float32).max) ** 0.5


@kernel
def tabulate(jones: np.ndarray, used: np.ndarray, span: tuple[int, ...], out: np.ndarray) -> bool:
    """Fill the channel sets in ``span`` of the table, with 0 for invalid gains. Say if that worked.

    It does not if a matrix has leakage, or is too large for products in single precision.

    Parameters
    ----------
    jones : float64 (row set, channel set, ant, dir, 8)
    used : int64; the directions to take.
    out : float32 (channel set, used direction, row set, ant, 4); the gains of the two feeds.
    """
    jones, used, out = borrowed((jones, used, out))
    for block in range(span[0], span[1]):
        for place in range(out.shape[2] * out.shape[3]):
            rows, ant = divmod(place, out.shape[3])
            for n in range(len(used)):
                m, into = jones[rows, block, ant, used[n]], out[block, n, rows, ant]
                leakage = abs(m[2]) + abs(m[3]) + abs(m[4]) + abs(m[5])
                size = abs(m[0]) + abs(m[1]) + abs(m[6]) + abs(m[7])
                if not size + leakage < np.inf:
                    into[0] = into[1] = into[2] = into[3] = 0
                elif leakage > 0 or size > _LARGEST:
                    return False
                else:
                    into[0], into[1], into[2], into[3] = m[0], m[1], m[6], m[7]
    return True


@inlined
def _add_element(model: np.ndarray, at: int, sigma: np.ndarray, c: Any, p: Any, q: Any) -> None:
    """Add σ · c · p · conj(q) to the element of ``model`` (8, lane) that begins ``at``."""
    re, im = p[0] * q[0] + p[1] * q[1], p[1] * q[0] - p[0] * q[1]
    re, im = re * c[0] - im * c[1], re * c[1] + im * c[0]
    a, b = np.float32(sigma[at]), np.float32(sigma[at + 1])
    store(model, (at, 0), load(model, (at, 0), _ROWS) + a * re - b * im)
    store(model, (at + 1, 0), load(model, (at + 1, 0), _ROWS) + a * im + b * re)


@kernel
def add_through_diagonals(
    vis: np.ndarray,
    coherency: np.ndarray,
    terms: tuple[np.ndarray, np.ndarray, np.ndarray],
    table: np.ndarray,
    lookup: tuple[np.ndarray, ...],
    span: tuple[int, ...],
    out: np.ndarray,
) -> None:
    """Do what `jones.add_corrupted` does, with the ``table`` of `tabulate` for its gains."""
    vis, coherency, terms, table, lookup, out = borrowed(
        (vis, coherency, terms, table, lookup, out)
    )
    (index, direction, sigma), (ant1, ant2, row_set, chan_set) = terms, lookup
    ends, last = on_stack((2, _BLOCK_ROWS), np.int64), on_stack((_ROWS,), np.int64)
    model = on_stack((_BLOCK_ROWS // _ROWS, 8, _ROWS), np.float32)
    station_count = table.shape[3]
    for first in range(span[0], span[1], _BLOCK_ROWS):
        count = min(_BLOCK_ROWS, span[1] - first)
        for n in range(_BLOCK_ROWS):
            row = first + min(n, count - 1)
            ends[0, n] = 4 * (row_set[row] * station_count + ant1[row])
            ends[1, n] = 4 * (row_set[row] * station_count + ant2[row])
        for lane in range(_ROWS):  # Rows that are too few to fill the lanes repeat the last.
            last[lane] = min(lane, (count - 1) % _ROWS)
        whole, vectors = count // _ROWS, -(-count // _ROWS)
        for chan in range(len(chan_set)):
            for n in range(8 * vectors):
                store(model, (0, n, 0), filled(0, _ROWS))
            for t in range(len(index)):
                gains, s = table[chan_set[chan], direction[t]], sigma[t]
                real, imag = coherency[index[t], 0, chan], coherency[index[t], 1, chan]
                # A Pauli matrix has two elements: XX and YY, or else XY and YX.
                is_crossed = s[0] == 0
                for v in range(vectors):
                    row = first + v * _ROWS
                    if v < whole:
                        x, y = load(real, (row,), _ROWS), load(imag, (row,), _ROWS)
                    else:
                        some = load(last, (0,), _ROWS)
                        x, y = gather(real, (row,), some), gather(imag, (row,), some)
                    p = gather_four(gains, (0, 0, 0), load(ends, (0, v * _ROWS), _ROWS))
                    q = gather_four(gains, (0, 0, 0), load(ends, (1, v * _ROWS), _ROWS))
                    if is_crossed:
                        q = q[2], q[3], q[0], q[1]
                    _add_element(model[v], 2 * is_crossed, s, (x, y), p[:2], q[:2])
                    _add_element(model[v], 6 - 2 * is_crossed, s, (x, y), p[2:], q[2:])
            for v in range(vectors):
                place = chan, first + v * _ROWS, min(_ROWS, count - v * _ROWS)
                add_to_rows(model[v], vis, place, out)
