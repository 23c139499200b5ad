"""Between cells as a file stores them and the canonical form of `core.chunk`.

The kernels share these arguments.

order : int64 (row,)
    The stored row behind each canonical row.
swapped : bool (row,)
    Whether the row is stored with ANTENNA1 > ANTENNA2. Then V_pq = V_qp^H: the values are
    conjugated and the two cross hands change places.
chan_index : int64 (chan,)
    The stored channel behind each canonical channel.
corr_index : int64 (2, 4)
    The stored correlation behind each canonical one, or -1; the second line is for swapped rows.
"""

import numpy as np

from sagecal_cli.kernels.arrays import borrowed
from sagecal_cli.kernels.lanes import prefetch
from sagecal_cli.kernels.runtime import inlined, kernel, use_wide_vectors

_LARGEST = np.float32(np.finfo(np.float32).max)
# The exponents of the two halves of a complex64. All their bits are set in NaN and infinity.
_REAL, _IMAG = np.uint64(0x7F800000), np.uint64(0x7F800000 << 32)
_ROWS_AHEAD = 6
# Once it has these, the processor foresees the rest of a row.
_FIRST_VALUES = 64


@inlined
def _prefetch_row(stored: np.ndarray, order: np.ndarray, row: int, per_line: int) -> None:
    """Ask for a stored row that comes a little after ``row``: they lie a whole time slot apart."""
    later = order[min(row + _ROWS_AHEAD, len(order) - 1)]
    for index in range(0, min(stored.shape[1], _FIRST_VALUES), per_line):
        prefetch(stored, (later, index))


@kernel
def gather(
    stored: np.ndarray,
    flag: np.ndarray,
    stored_weight: np.ndarray,
    order: np.ndarray,
    swapped: np.ndarray,
    chan_index: np.ndarray,
    corr_index: np.ndarray,
    fitted: np.ndarray,
    vis: np.ndarray,
    weight: np.ndarray,
) -> tuple[int, int]:
    """Fill ``vis`` and ``weight``. Return how many values are non-finite, and how many usable.

    Parameters
    ----------
    stored, flag : complex64 and bool (stored row, stored chan, corr)
    stored_weight : float32 (stored row, stored chan or 1, corr)
    fitted : int32 (row, 2)
        The start and stop of the channels that may enter the fit. Only they are counted.
    vis, weight : complex64 and float32 (row, chan, 4)
    """
    non_finite = usable = 0
    weight_step = 1 if stored_weight.shape[1] > 1 else 0
    zero = np.float32(0)
    for row in range(len(order)):
        source = np.uint64(order[row])
        side = 1 if swapped[row] else 0
        sign = np.float32(1 - 2 * side)
        for chan in range(len(chan_index)):
            stored_chan = np.uint64(chan_index[chan])
            weight_chan = np.uint64(chan_index[chan] * weight_step)
            wanted = (chan >= fitted[row, 0]) & (chan < fitted[row, 1])
            for corr in range(4):
                if corr_index[side, corr] < 0:
                    vis[row, chan, corr] = 0
                    weight[row, chan, corr] = 0
                    continue
                stored_corr = np.uint64(corr_index[side, corr])
                value = stored[source, stored_chan, stored_corr]
                w = stored_weight[source, weight_chan, stored_corr]
                counts = wanted & (not flag[source, stored_chan, stored_corr]) & (w != zero)
                finite = (abs(value.real) <= _LARGEST) & (abs(value.imag) <= _LARGEST)
                finite &= abs(w) <= _LARGEST
                good = counts & finite & (w > zero)
                non_finite += counts & (not finite)
                usable += good
                vis[row, chan, corr] = complex(value.real, sign * value.imag)
                weight[row, chan, corr] = w if good else zero
    return non_finite, usable


@kernel
def gather_plain(
    stored: np.ndarray,
    flag: np.ndarray,
    stored_weight: np.ndarray,
    order: np.ndarray,
    fitted: np.ndarray,
    vis: np.ndarray,
    weight: np.ndarray,
) -> tuple[int, int]:
    """`gather` for cells that are stored in canonical form, in a loop that vectorises.

    The arrays are (row, chan × 4). ``stored`` and ``vis`` are viewed as uint64, ``flag`` as uint8.
    """
    stored, flag, stored_weight, order = borrowed((stored, flag, stored_weight, order))
    non_finite = usable = 0
    zero = np.float32(0)
    for row in range(len(order)):
        _prefetch_row(stored, order, row, 8)
        _prefetch_row(stored_weight, order, row, 16)
        _prefetch_row(flag, order, row, 64)
        source = np.uint64(order[row])
        start, stop = 4 * fitted[row, 0], 4 * fitted[row, 1]
        for index in range(vis.shape[1]):
            bits, w = stored[source, index], stored_weight[source, index]
            counts = (index >= start) & (index < stop) & (flag[source, index] == 0) & (w != zero)
            finite = ((bits & _REAL) != _REAL) & ((bits & _IMAG) != _IMAG) & (abs(w) <= _LARGEST)
            good = counts & finite & (w > zero)
            non_finite += counts & (not finite)
            usable += good
            vis[row, index] = bits
            weight[row, index] = w if good else zero
    return non_finite, usable


@kernel
def scatter(
    vis: np.ndarray,
    order: np.ndarray,
    swapped: np.ndarray,
    chan_index: np.ndarray,
    corr_index: np.ndarray,
    stored: np.ndarray,
) -> None:
    """Put ``vis``, complex64 (row, chan, 4), into ``stored``: the inverse of `gather`."""
    for row in range(len(order)):
        target = np.uint64(order[row])
        side = 1 if swapped[row] else 0
        sign = np.float32(1 - 2 * side)
        for chan in range(len(chan_index)):
            stored_chan = np.uint64(chan_index[chan])
            for corr in range(4):
                if corr_index[side, corr] >= 0:
                    value = vis[row, chan, corr]
                    stored_corr = np.uint64(corr_index[side, corr])
                    stored[target, stored_chan, stored_corr] = complex(
                        value.real, sign * value.imag
                    )


@kernel
def scatter_plain(vis: np.ndarray, order: np.ndarray, stored: np.ndarray) -> None:
    """`scatter` for cells that are stored in canonical form, as uint64 (row, chan × 4)."""
    for row in range(len(order)):
        target = np.uint64(order[row])
        for index in range(vis.shape[1]):
            stored[target, index] = vis[row, index]


@kernel
def checksum(words: np.ndarray, start: int, stop: int) -> np.uint64:
    """Return Σ (words[i] xor k_i) · k_i mod 2⁶⁴, with k_i = (2i + 1) · 0x9E3779B1 mod 2³².

    ``words`` is uint32, and i runs from ``start`` to ``stop``. It notices accidental changes, of
    value or of order, at the speed of the memory. It is no defence against deliberate ones.
    """
    use_wide_vectors()
    total = np.uint64(0)
    for index in range(start, stop):
        key = np.uint32((2 * index + 1) * 0x9E3779B1)
        total += np.uint64(np.uint32(words[np.uint64(index)] ^ key)) * np.uint64(key)
    return total
