"""Weighted means of visibilities, which can be taken in stages."""

import numpy as np

from sagecal_cli.kernels.runtime import kernel

# Under fast maths, a comparison tells what is finite and np.isfinite does not.
_LARGEST = np.finfo(np.float64).max


@kernel
def add_to_bins(
    vis: np.ndarray,
    weight: np.ndarray,
    flag: np.ndarray,
    rows: np.ndarray,
    row_bin: np.ndarray,
    chan_bin: np.ndarray,
    vis_sum: np.ndarray,
    weight_sum: np.ndarray,
    bin_flag: np.ndarray,
) -> None:
    """Add w·V and w of some rows to the sums of their bins.

    A bin sums its unflagged values. While it has none it is flagged, and sums the flagged ones.
    So the mean of some bins' means, with their weights and flags, is the mean of all their values.
    A value is passed over unless it is finite and has a finite weight above 0.

    Parameters
    ----------
    vis, weight, flag : complex64, float32 and bool (row, chan, corr)
        ``weight`` may have a single channel, which then holds for all.
    rows, row_bin : int64 (n,)
        The rows to add, and the row of the sums that each goes to.
    chan_bin : int64 (chan,)
    vis_sum, weight_sum, bin_flag : complex128, float64 and bool (row bin, chan bin, corr)
        Updated in place. They start as 0, 0 and True.
    """
    by_channel = weight.shape[1] > 1
    for n in range(len(rows)):
        row, i = rows[n], row_bin[n]
        for chan in range(vis.shape[1]):
            j = chan_bin[chan]
            for corr in range(vis.shape[2]):
                w = np.float64(weight[row, chan if by_channel else 0, corr])
                real, imag = w * vis[row, chan, corr].real, w * vis[row, chan, corr].imag
                if not (w > 0 and abs(real) + abs(imag) <= _LARGEST):
                    continue
                if flag[row, chan, corr] == bin_flag[i, j, corr]:
                    vis_sum[i, j, corr] += complex(real, imag)
                    weight_sum[i, j, corr] += w
                elif bin_flag[i, j, corr]:
                    vis_sum[i, j, corr] = complex(real, imag)
                    weight_sum[i, j, corr] = w
                    bin_flag[i, j, corr] = False
