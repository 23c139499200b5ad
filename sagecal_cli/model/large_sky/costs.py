"""Which way of cutting the channels is quickest for a clump, if any beats the exact sum.

Costs are estimates in processor cycles for one row and eight sources, from timings with AVX2. They
are the same on every machine, so that the results are. No bound on an error depends on them.
"""

from collections.abc import Sequence

import numpy as np

from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.kernels.series_inputs import LEVEL_RAD, MOST_NODES
from sagecal_cli.model.large_sky.clump import Clump
from sagecal_cli.model.large_sky.segments import Segments, ways_to_cut
from sagecal_cli.model.large_sky.tracks import Tracks

_QUANTILES = (np.arange(8) + 0.5) / 8


def cheapest_ways(
    clumps: Sequence[Clump], layout: SampleLayout, tracks: Tracks, tolerance: float
) -> list[list[list[Segments]]]:
    """Return for each clump and group of tracks the ways that are worth trying, the quickest first.

    A clump that the exact sum serves better has no groups.
    """
    channels, has_exposure = layout.channels, layout.smearing == "both"
    chan_count, ways = len(channels.freq_hz), ways_to_cut(channels.freq_hz, channels.width_hz)
    radius = np.array([clump.radius for clump in clumps])
    terms = np.array([clump.term_count for clump in clumps])
    vectors = np.array([len(clump.members) for clump in clumps]) / 8

    table = 20 * len(tracks.tables.station_s) / len(tracks.tables.places)
    usual_orders = [way.usual_orders(tolerance) for way in ways]
    costs = np.full((len(clumps), len(tracks.groups), len(ways)), np.inf)
    for k, (_, lengths_s) in enumerate(tracks.groups):
        usual_s = lengths_s[(_QUANTILES * len(lengths_s)).astype(int)]
        row_share = len(lengths_s) / len(tracks.tables.radius_s)
        node_share = _node_share(tracks, radius * channels.freq_hz.max(), usual_s, tolerance)
        for cost, way, orders in zip(costs[:, k].T, ways, usual_orders, strict=True):
            if orders is None:
                continue
            per_second = 2 * np.pi * way.half_hz * radius
            level = LEVEL_RAD[:-1].searchsorted(per_second[:, None] * usual_s)
            moments = np.maximum(orders.sum(axis=1), 4)[level] * (way.half_hz > 0)
            of_node = len(way) * (11 + 14 * has_exposure + 1.7 * moments)
            of_node += (len(way) * (100 + 8 * moments) + chan_count * moments / 6) / vectors[
                :, None
            ]
            of_row = (of_node * node_share).mean(axis=1) + (
                25 * len(way) + 6 * chan_count
            ) / vectors
            fits = per_second * lengths_s[-1] < LEVEL_RAD[-1]
            cost[fits] = (terms * (row_share * of_row + table * len(way)))[fits]

    gains = _exact_cost(layout, terms) - costs.min(axis=2).sum(axis=1)
    orders = costs.argsort(kind="stable").tolist()
    counts = (costs < costs.min(axis=2, keepdims=True) + gains[:, None, None]).sum(axis=2).tolist()
    return [
        [[ways[k] for k in order[:count]] for order, count in zip(*own, strict=True)] * (gain > 0)
        for *own, gain in zip(orders, counts, gains.tolist(), strict=True)
    ]


def _exact_cost(layout: SampleLayout, terms: np.ndarray) -> np.ndarray:
    channels, has_exposure = layout.channels, layout.smearing == "both"
    is_plain = (terms == 1) & (not has_exposure)
    per_channel = np.where(is_plain, 4, 5 + 3 * terms + 9 * has_exposure)
    return 45 * (len(channels.run_edges) - 1) + len(channels.freq_hz) * per_channel


def _node_share(
    tracks: Tracks, reach_hz: np.ndarray, length_s: np.ndarray, tolerance: float
) -> np.ndarray:
    """Return (clump, length): about what share of a track's rows are nodes."""
    slots = len(tracks.tables.places) / len(tracks.tables.radius_s)
    if not tracks.is_interpolated:
        return np.ones((len(reach_hz), len(length_s)))
    reach_hz = np.outer(0.7 * reach_hz + 1, np.ones(MOST_NODES + 1))
    serves = tracks.most_radius_s(reach_hz, tolerance)[:, :1] >= length_s[:, None]
    return np.where(serves.any(axis=2), serves.argmax(axis=2) / slots, 1)
