"""The rows' UVW as differences of their stations', so that phases can be found for each station."""

from typing import NamedTuple

import numpy as np

from sagecal_cli.kernels.predict import SampleLayout


class Entries(NamedTuple):
    """Each station in each time slot in which it has a row, sorted by slot.

    Attributes
    ----------
    slot : int (entry,)
    uvw_s : float64 (entry, 3); from an origin of its own in each slot.
    first, second : int (row,); the entries of each row's stations.
    """

    slot: np.ndarray
    uvw_s: np.ndarray
    first: np.ndarray
    second: np.ndarray


def entries_of(layout: SampleLayout, uvw_s: np.ndarray) -> Entries:
    """Find the stations' UVW by going along the baselines from one of them."""
    sampling, stations = layout.sampling, layout.station_count
    keys = layout.slot.astype(np.int64) * stations + np.stack([sampling.ant1, sampling.ant2])
    is_used = np.zeros(len(layout.slot_time_s) * stations, bool)
    is_used[keys] = True
    slot, (first, second) = np.flatnonzero(is_used) // stations, (is_used.cumsum() - 1)[keys]
    station_s, known = np.zeros((len(slot), 3)), np.zeros(len(slot), bool)
    # Flagged rows are often given a UVW of zero.
    square = np.einsum("rx,rx->r", uvw_s, uvw_s)
    left = np.flatnonzero(np.isfinite(square) & (square > 0))
    while len(left):
        p, q = first[left], second[left]
        if (known[p] == known[q]).all():
            # No baseline leads on from what is known, so each slot gets a new origin.
            origin = np.full(slot[-1] + 1, -1)
            origin[slot[p[::-1]]] = p[::-1]
            known[origin[origin >= 0]] = True
        for source, target, sign in ((p, q, 1), (q, p, -1)):
            reached = np.flatnonzero(known[source] & ~known[target])
            station_s[target[reached]] = station_s[source[reached]] + sign * uvw_s[left[reached]]
            known[target[reached]] = True
        left = left[~(known[p] & known[q])]
    return Entries(slot, station_s, first, second)
