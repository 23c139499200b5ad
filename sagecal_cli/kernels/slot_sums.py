"""Each direction's own sums, for each time slot. See `bundles` for the lanes."""

import numpy as np

from sagecal_cli.kernels.runtime import kernel


@kernel
def add_slot_sums(
    samples: tuple[np.ndarray, np.ndarray, np.ndarray],
    places: np.ndarray,
    entries: np.ndarray,
    scale: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Add to the sums that are listed in ``entries[start:stop]``.

    Parameters
    ----------
    samples : w·r, complex64 (row, chan, 4); w, float32 (row, chan, 4); and the coherency,
        float32 (term, 2, chan, row).
    places : int64 (row, 3); the slot, bundle and lane of each row. A negative bundle skips the row.
    entries : int64 (entry, 4); t, u, first and stride. The entry is G_tu = Σ w conj(c_t) c_u, or
        with a negative u it is b_t = Σ w conj(c_t) r. Its four correlations lie in ``out`` from
        first + bundle · stride on.
    scale : float32 (term,); a factor for each coherency.
    out : lanes (slot, index).
    """
    weighted, weight, coherency = samples
    for entry in range(start, stop):
        t, u, first, stride = entries[entry]
        for row in range(len(places)):
            slot, bundle, lane = places[row, 0], places[row, 1], places[row, 2]
            if bundle < 0:
                continue
            xx = xy = yx = yy = 0j
            for chan in range(weight.shape[1]):
                c = complex(coherency[t, 0, chan, row], -coherency[t, 1, chan, row])
                if u < 0:
                    xx += c * weighted[row, chan, 0]
                    xy += c * weighted[row, chan, 1]
                    yx += c * weighted[row, chan, 2]
                    yy += c * weighted[row, chan, 3]
                else:
                    c *= complex(coherency[u, 0, chan, row], coherency[u, 1, chan, row])
                    xx += c * weight[row, chan, 0]
                    xy += c * weight[row, chan, 1]
                    yx += c * weight[row, chan, 2]
                    yy += c * weight[row, chan, 3]
            factor = np.float64(scale[t]) * (1.0 if u < 0 else scale[u])
            for corr, total in enumerate((xx, xy, yx, yy)):
                out[slot, first + bundle * stride + corr, 0, lane] += factor * total.real
                out[slot, first + bundle * stride + corr, 1, lane] += factor * total.imag
