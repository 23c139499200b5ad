"""A piece's rows as tracks, and how many nodes each needs to be interpolated in time.

As the Earth turns by an angle θ, a baseline's UVW runs along a circle of radius A. The n-th
derivative of exp(2πi·k·UVW) by θ is then at most the n-th moment of a Poisson distribution with
the mean 2π|k|A, and so at most (2π|k|A + n/2)^n. The polynomial through n nodes errs by at most
that, times |Π(θ − θ_node)|/n!. `Clump.reach` gives the |k| of a clump's sources.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.kernels.predict import SampleLayout
from sagecal_cli.kernels.series_inputs import MOST_NODES, MOST_SLOTS, WIDTH, TrackTables
from sagecal_cli.model.catalogue import EARTH_ROTATION_RAD_S
from sagecal_cli.model.large_sky.stations import entries_of

#: A block has at most so many entries, unless one slot has more.
MOST_ENTRIES = 2048
#: No nodes are used whose absolute weights add up to more than this.
MOST_MAGNIFIED = 2.0
#: Tracks are grouped by length, at these shares of the longest, if there are many channels.
_LENGTH_EDGES, _MANY_CHANNELS = 1 / np.array([40, 12, 5, 2]), 12
#: The baselines to so many stations are taken together, so that their table stays in the cache.
_NEIGHBOURS = 16
_MOST_TRACKS_IN_TASK = 32768
_COUNTS = np.maximum(np.arange(MOST_NODES + 1), 1)


class Group(NamedTuple):
    """Tracks of like length: the ``tasks`` of `add_clump`, and their lengths in ascending order."""

    tasks: np.ndarray
    lengths_s: np.ndarray


class Tracks(NamedTuple):
    """The rows of a piece, but for the ``misfits``, whose UVW is not that of their stations.

    ``remainder`` is (block, n): the largest |Π(θ − θ_node)|/n!, or infinite if n is not to be used.
    ``found_at`` (row,) says where the kernel puts each row, if that is not in the row's own place.
    """

    tables: TrackTables
    groups: list[Group]
    misfits: np.ndarray
    remainder: np.ndarray
    is_interpolated: bool
    most_entries: int
    longest_s: float
    most_exposure_s: float
    found_at: np.ndarray | None

    def most_radius_s(self, reach_hz: np.ndarray, tolerance: float) -> np.ndarray:
        """Return the largest radius (..., block, n) that n nodes serve, for |k| of (..., n)."""
        room = (tolerance / self.remainder) ** (1 / _COUNTS) - _COUNTS / 2
        return room / (2 * np.pi * reach_hz[..., None, :])


def tracks_of(layout: SampleLayout, misfit_s: float) -> Tracks | None:
    """Return None if the rows do not suit. No result is off by more than ``misfit_s`` in UVW."""
    sampling, slot, time_s = layout.sampling, layout.slot, layout.slot_time_s
    if len(time_s) * layout.station_count > 2 * len(slot):  # Too few rows share each station.
        return None
    uvw_s = sampling.uvw_m / SPEED_OF_LIGHT_M_S
    entries = entries_of(layout, uvw_s)
    slots_in_block = int(np.clip(MOST_ENTRIES // np.bincount(entries.slot).max(), 1, MOST_SLOTS))
    slot_edges = _blocks(time_s, slots_in_block)
    # Where a track is interpolated, the misfits of its stations and of its circle both count.
    may_interpolate = np.diff(slot_edges).max() > 3
    misfit_s /= 2 * MOST_MAGNIFIED + 1 if may_interpolate else 1
    closure_s = entries.uvw_s.take(entries.second, 0) - entries.uvw_s.take(entries.first, 0) - uvw_s
    fits = _lengths(closure_s) <= misfit_s
    kept = np.flatnonzero(fits)
    if 4 * len(kept) < 3 * len(fits):
        return None

    # A track is a run of rows of one baseline within a block.
    block = np.repeat(np.arange(len(slot_edges) - 1), np.diff(slot_edges))[slot[kept]]
    is_new = np.diff(sampling.baseline_index()[kept] * len(slot_edges) + block, prepend=-1) != 0
    # Rows may be repeated, and no track may be too long for the kernel.
    begun = np.maximum.accumulate(np.arange(len(kept)) * is_new)
    starts = np.flatnonzero((np.arange(len(kept)) - begun) % MOST_SLOTS == 0)
    counts, block = np.diff(starts, append=len(kept)), block[starts]
    length_s = np.maximum.reduceat(_lengths(uvw_s)[kept], starts)
    longest_s = float(length_s.max())
    edges_s = _LENGTH_EDGES * longest_s if sampling.shape[1] > _MANY_CHANNELS else []
    batch = np.searchsorted(edges_s, length_s) * len(slot_edges) + block
    order = np.lexsort((sampling.ant2[kept[starts]] // _NEIGHBOURS, batch))
    starts, counts, block, batch, length_s = (
        each[order] for each in (starts, counts, block, batch, length_s)
    )
    edges = np.concatenate([[0], counts.cumsum()])
    rows = kept[np.arange(len(kept)) + np.repeat(starts - edges[:-1], counts)]
    uvw_s, radius_s = uvw_s.take(rows, 0), np.full(len(starts), np.inf)
    exposure_s = sampling.exposure_s[rows if layout.smearing == "both" else rows[:0]].astype(float)

    schemes = []
    for k, times_s in enumerate(np.split(time_s, slot_edges[1:-1])):
        angle = (times_s - times_s[0] - (times_s[-1] - times_s[0]) / 2) * EARTH_ROTATION_RAD_S
        schemes.append(_nodes(angle.tobytes()))
        if len(angle) > 3:
            whole = np.flatnonzero((block == k) & (counts == len(angle)))
            own = edges[whole, None] + np.arange(len(angle))
            is_even = (slot[rows[own]] == slot_edges[k] + np.arange(len(angle))).all(axis=1)
            if len(exposure_s):
                is_even &= np.ptp(exposure_s[own], axis=1) == 0
            radius_s[whole[is_even]] = _radius(uvw_s.take(own[is_even], 0), angle, misfit_s)
    nodes, weight, remainder = map(np.array, zip(*schemes, strict=True))

    # Short tracks would be added row by row, so the output is first made in the tracks' order.
    targets, found_at = rows, None
    if np.median(counts) < WIDTH and (np.diff(rows) != 1).any():
        targets, found_at = np.arange(len(rows)), np.zeros(len(fits), np.intp)
        found_at[rows] = targets
    places = np.stack([targets, entries.first[rows], entries.second[rows]], axis=1).astype(np.int32)
    tables = TrackTables(places, uvw_s, exposure_s, entries.uvw_s, edges, radius_s, nodes, weight)
    entry_edges = np.searchsorted(entries.slot, slot_edges)
    groups = _groups(batch // len(slot_edges), block, entry_edges, length_s)
    facts = bool(np.isfinite(radius_s).any()), int(np.diff(entry_edges).max()), longest_s
    return Tracks(
        tables,
        groups,
        np.flatnonzero(~fits),
        remainder,
        *facts,
        exposure_s.max(initial=0),
        found_at,
    )


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...x,...x->...", vectors, vectors))


def _blocks(time_s: np.ndarray, most_slots: int) -> np.ndarray:
    """Return the first slot of each block, and then the number of slots. None spans a gap."""
    step_s = np.diff(time_s)
    gaps = np.flatnonzero(step_s > 4 * np.sort(step_s)[len(step_s) // 2 :][:1]) + 1
    starts = [
        np.linspace(start, stop, -((start - stop) // most_slots), endpoint=False)
        for start, stop in zip([0, *gaps], [*gaps, len(time_s)], strict=True)
    ]
    return np.concatenate([*starts, [len(time_s)]]).astype(int)


def _groups(
    group: np.ndarray, block: np.ndarray, entry_edges: np.ndarray, length_s: np.ndarray
) -> list[Group]:
    """Return the groups of tracks that are sorted by ``group`` and then by ``block``."""
    tasks: dict[int, list[tuple[int, ...]]] = {}
    changes = np.flatnonzero((np.diff(group) != 0) | (np.diff(block) != 0)) + 1
    for first, last in zip([0, *changes], [*changes, len(group)], strict=True):
        k = block[first]
        tasks.setdefault(group[first], []).extend(
            (k, start, min(start + _MOST_TRACKS_IN_TASK, last), *entry_edges[k : k + 2])
            for start in range(first, last, _MOST_TRACKS_IN_TASK)
        )
    return [
        Group(np.array(own, np.int64), np.sort(length_s[own[0][1] : own[-1][2]]))
        for own in tasks.values()
    ]


def _radius(uvw_s: np.ndarray, angle: np.ndarray, misfit_s: float) -> np.ndarray:
    """Return the radii of tracks (track, slot, 3), or infinity for those that are no circles."""
    scale = abs(angle).max()
    design = np.stack([angle**0, np.sin(angle) / scale, 2 * (np.sin(angle / 2) / scale) ** 2], 1)
    fit = np.linalg.pinv(design) @ uvw_s
    is_circle = _lengths(design @ fit - uvw_s).max(axis=1, initial=0) <= misfit_s
    along, across = fit[:, 1] / scale, fit[:, 2] / scale**2
    a, b, mixed = _lengths(along) ** 2, _lengths(across) ** 2, (along * across).sum(axis=1)
    # Should the fit be an ellipse, this is its longer half axis.
    return np.where(is_circle, np.sqrt((a + b) / 2 + np.hypot((a - b) / 2, mixed)), np.inf)


@functools.lru_cache(16)
def _nodes(angles: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one block's ``nodes``, ``weight`` and ``remainder``, for slots at these angles.

    The nodes are the slots nearest to the zeros of Chebyshev's polynomial, or else to its extremes.
    """
    angle = np.frombuffer(angles)
    nodes = np.zeros((MOST_NODES + 1, MOST_NODES), np.int32)
    weight = np.zeros((MOST_NODES + 1, MOST_NODES, MOST_SLOTS), np.float32)
    remainder = np.full(MOST_NODES + 1, np.inf)
    for n in range(1, min(len(angle), MOST_NODES + 1)):
        for inset in (0.5, 0.35, 0.0):
            ideal = -angle[-1] * np.cos(np.pi * (np.arange(n) + inset) / (n - 1 + 2 * inset or 1))
            chosen = abs(angle - ideal[:, None]).argmin(axis=1)
            # Where two would fall on one slot, they move toward the middle.
            chosen = np.clip(chosen, np.arange(n), np.arange(n) + len(angle) - n)
            if (np.diff(chosen) <= 0).any():
                continue
            distance = angle[:, None] - angle[chosen]
            others = np.where(np.eye(n, dtype=bool), 1, distance[:, None]).prod(axis=2)
            lagrange = others / others[chosen, np.arange(n)]
            bound = abs(distance.prod(axis=1)).max() / math.factorial(n)
            if abs(lagrange).sum(axis=1).max() <= MOST_MAGNIFIED and bound < remainder[n]:
                nodes[n, :n], weight[n, :n, : len(angle)], remainder[n] = chosen, lagrange.T, bound
    return nodes, weight, remainder
