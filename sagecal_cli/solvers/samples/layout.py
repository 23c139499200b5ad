"""Where the samples of a work unit's cells lie side by side; `kernels.samples` has the terms."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import PAULI, Chunk
from sagecal_cli.gains.model import FULL, SCALAR, GainModel
from sagecal_cli.kernels.samples import LANES
from sagecal_cli.solvers.batch import BATCH_BYTES, UnitCells, power_of_four, small_cell_bytes


@dataclass(frozen=True, eq=False)
class PlacedPiece:
    """A piece, and where its samples go among those of each cell.

    Attributes
    ----------
    rows : (interval, place); the rows of each baseline in turn, padded with −1.
    chans : (block, place); the channels, padded with −1.
    span : the piece's part of a cell's samples, which are each row by each channel.
    """

    chunk: Chunk
    coherency: np.ndarray
    rows: np.ndarray
    chans: np.ndarray
    span: slice


class CellLayout:
    """How the samples of a work unit's cells lie in lanes, for one gain model.

    Attributes
    ----------
    pairs : (baseline, 2); the stations. A baseline that is in several pieces is listed for each.
    bounds : (baseline + 1,); the first sample of each, and then their number.
    planes : (4,); the plane of each correlation, or −1 if no gains can change its model.
    ties_feeds : bool (dir,); whether the direction's cross hands fix the phase between X and Y.
    scale : (dir,); the factor that brings each direction's coherency near 1.
    """

    def __init__(
        self, cells: UnitCells, pieces: Sequence[tuple[Chunk, np.ndarray]], model: GainModel
    ) -> None:
        self.cells, self.model = cells, model
        self.feeds, self.columns = 1 + (model.form != SCALAR), 1 + (model.form == FULL)
        # A model column may hold anything where it is flagged, and the cells share one scale.
        pieces = [
            (
                chunk,
                np.where(chunk.weight.any(axis=2).T, each, np.float32(0)) if chunk.models else each,
            )
            for chunk, each in pieces
        ]
        self.pieces: list[PlacedPiece] = []
        self.pairs, self.bounds = np.zeros((0, 2), int), np.zeros(1, int)
        for chunk, coherency in pieces:
            self._place(chunk, coherency)
        self.baseline = np.repeat(np.arange(len(self.pairs)), np.diff(self.bounds))
        feeds = self._choose_planes([coherency for _, coherency in pieces])
        self.ends = np.ascontiguousarray(self.pairs[:, None] * self.feeds + feeds)
        own, other = self.ends.reshape(-1, 2).T.ravel(), self.ends.reshape(-1, 2).T[::-1].ravel()
        side, link = np.divmod(np.arange(len(own)), max(len(own) // 2, 1))
        order = np.argsort(own, kind="stable")
        starts = own[order].searchsorted(np.arange(cells.station_count * self.feeds + 1))
        self.neighbours = starts, np.stack([link, other, 1 - 2 * side], axis=1)[order]
        size = small_cell_bytes(
            self.bounds[-1], len(cells.terms), cells.station_count * len(cells.frozen)
        )
        self.batch_size = LANES * max(int(BATCH_BYTES // (LANES * size)), 1)

    def _place(self, chunk: Chunk, coherency: np.ndarray) -> None:
        cells, sampling = self.cells, chunk.sampling
        cross = np.flatnonzero(sampling.ant1 != sampling.ant2)
        if not len(cross):
            return
        interval = np.searchsorted(cells.intervals, cells.grid.interval_of(sampling.time_s[cross]))
        is_first = np.diff(sampling.baseline_index()[cross], prepend=-1) > 0
        baseline, count = is_first.cumsum() - 1, len(cells.intervals)
        # Rows are sorted by baseline and time, so those of one baseline and interval are a run.
        run = baseline * count + interval
        lengths = np.bincount(run, minlength=(baseline[-1] + 1) * count)
        depth = lengths.reshape(-1, count).max(axis=1)
        rank = np.arange(len(cross)) - (lengths.cumsum() - lengths)[run]
        rows = np.full((count, depth.sum()), -1, np.int32)
        rows[interval, (depth.cumsum() - depth)[baseline] + rank] = cross
        blocks = np.arange(cells.blocks.start, cells.blocks.stop + 1)
        edges = cells.grid.block_of(sampling.freq_hz).searchsorted(blocks)
        chans = edges[:-1, None] + np.arange(np.diff(edges).max())
        chans = np.where(chans < edges[1:, None], chans, -1).astype(np.int32)
        first, heads = self.bounds[-1], cross[is_first]
        self.bounds = np.append(self.bounds, first + depth.cumsum() * chans.shape[1])
        self.pairs = np.append(
            self.pairs, np.stack([sampling.ant1[heads], sampling.ant2[heads]], 1), 0
        )
        self.pieces.append(
            PlacedPiece(
                chunk, np.ascontiguousarray(coherency), rows, chans, slice(first, self.bounds[-1])
            )
        )

    def _choose_planes(self, coherencies: Sequence[np.ndarray]) -> np.ndarray:
        """Keep only the planes and sources that differ, and return the two feeds of each plane."""
        terms, form = self.cells.terms, self.model.form
        peak = np.max([[max(c.max(), -c.min()) for c in each] for each in coherencies], axis=0)
        largest = np.zeros(terms.direction_count)
        np.fmax.at(largest, terms.direction, peak)
        self.scale, present = power_of_four(largest), np.flatnonzero(peak != 0)
        pauli, self.planes = terms.pauli[present], np.arange(4)
        self.ties_feeds = np.bincount(terms.direction[present], pauli > 1, len(largest)) > 0
        if form != FULL and pauli.max(initial=0) < 2:
            self.planes = np.array([0, -1, -1, int(form != SCALAR or pauli.any())])
        correlations = [self.planes.tolist().index(n) for n in range(self.planes.max() + 1)]
        # A full matrix takes the whole of an unpolarised coherency into each correlation.
        sigma = np.ones((4, 4)) if form == FULL else PAULI.reshape(4, 4)
        sources: dict[tuple[tuple[int, complex], ...], int] = {}
        self.source = np.empty((terms.direction_count, len(correlations)), int)
        for k, plane in np.ndindex(self.source.shape):
            own = present[terms.direction[present] == k].tolist()
            mixture = [(t, sigma[terms.pauli[t], correlations[plane]] * self.scale[k]) for t in own]
            key = tuple((term, factor) for term, factor in mixture if factor)
            self.source[k, plane] = sources.setdefault(key, len(sources))
        listed = [(term, n, factor) for key, n in sources.items() for term, factor in key]
        self.mixed = np.array([entry[:2] for entry in listed], int).reshape(-1, 2)
        self.mixing = np.array([entry[2] for entry in listed], np.complex64)
        return np.stack(np.divmod(correlations, 2), axis=1) * (self.feeds - 1)

    def per_station(self, values: np.ndarray) -> np.ndarray:
        """Add up ``values`` (cell, baseline) over the baselines of each station."""
        count = self.cells.station_count
        ends = np.arange(len(values))[:, None] * count + self.pairs.T[:, None]
        totals = [np.bincount(end.ravel(), values.ravel(), len(values) * count) for end in ends]
        return (totals[0] + totals[1]).reshape(-1, count)

    def per_baseline(self, values: np.ndarray) -> np.ndarray:
        """Add up ``values`` (cell, sample) over the samples of each baseline."""
        if len(self.pairs) == self.bounds[-1]:
            return values.astype(float)
        return np.add.reduceat(values, self.bounds[:-1], axis=1, dtype=float)
