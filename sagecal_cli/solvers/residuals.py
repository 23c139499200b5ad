"""Residuals sample by sample, for what the sums cannot tell, in batches of bounded size."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from sagecal_cli.core.cell import Cell, Samples
from sagecal_cli.core.chunk import Chunk, Sampling, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.corrupt import add_model

_BATCH_BYTES = 16_000_000
# The probe aims at this many samples. It takes more to cover enough baselines, up to a limit.
_PROBE_SAMPLES = 4096
_PROBE_BASELINES = 32
_MOST_PROBE_SAMPLES = 16384
_GOLDEN = (5**0.5 - 1) / 2


def _sample_bytes(terms: Terms) -> int:
    """A sample's coherencies, with its data, weights, residual and scratch."""
    return 8 * len(terms) + 250


def residual_bytes(terms: Terms, sample_count: int) -> int:
    """Return what the probe and the batches of a cell with this many samples can take."""
    size = _sample_bytes(terms)
    probe = min(sample_count, 2 * _MOST_PROBE_SAMPLES) * size
    return probe + 2 * min(sample_count * size, _BATCH_BYTES)


def take(samples: Samples, rows: slice | np.ndarray) -> Samples:
    """Return some rows of ``samples``, with only the channels that belong to the cell."""
    chunk, channels, old = samples.chunk, samples.channels, samples.chunk.sampling
    by_row = old.ant1[rows], old.ant2[rows], old.time_s[rows], old.exposure_s[rows], old.uvw_m[rows]
    sampling = Sampling(*by_row, old.freq_hz[channels], old.width_hz[channels])
    vis, weight = (np.ascontiguousarray(a[rows, channels]) for a in (chunk.vis, chunk.weight))
    coherency = np.ascontiguousarray(samples.coherency[:, :, channels][..., rows])
    every = slice(0, vis.shape[1])
    return Samples(Chunk(sampling, vis, weight), coherency, every, samples.slot[rows])


def baseline_index(sampling: Sampling) -> np.ndarray:
    """Number the baselines of some rows, from 0, and return each row's number."""
    changes = np.zeros(len(sampling.ant1), bool)
    changes[1:] = (sampling.ant1[1:] != sampling.ant1[:-1]) | (
        sampling.ant2[1:] != sampling.ant2[:-1]
    )
    return changes.cumsum()


def row_batches(samples: Samples, terms: Terms) -> Iterator[slice]:
    """Cut a piece into batches, between baselines unless one is too large."""
    index = baseline_index(samples.chunk.sampling)
    width = samples.channels.stop - samples.channels.start
    most, start = max(1, _BATCH_BYTES // (_sample_bytes(terms) * width)), 0
    while start < len(index):
        stop = min(start + most, len(index))
        if stop < len(index) and index[stop] > index[start]:
            stop = int(index.searchsorted(index[stop]))
        yield slice(start, stop)
        start = stop


def batches(cell: Cell, wanted: np.ndarray | None = None) -> Iterator[Samples]:
    """Yield the cell's samples, or those of the baselines in ``wanted``, bool (ant, ant)."""
    for samples in cell.samples():
        sampling = samples.chunk.sampling
        for rows in row_batches(samples, cell.terms):
            use = None if wanted is None else wanted[sampling.ant1[rows], sampling.ant2[rows]]
            if use is None or use.all():
                yield take(samples, rows)
            elif use.any():
                yield take(samples, rows.start + np.flatnonzero(use))
        del samples  # Before the next piece is read.


def residual(batch: Samples, cell: Cell, jones: np.ndarray | None) -> np.ndarray:
    """Return the data less the model of ``jones`` (part, ant, dir, 2, 2), or of no gains."""
    chunk = batch.chunk
    if jones is None:
        return chunk.vis
    parts = cell.part_of(batch.slot).clip(0, len(jones) - 1)
    gains = ChunkGains(jones[:, None], parts, np.zeros(chunk.vis.shape[1], np.int32))
    minus = -np.ones(cell.terms.direction_count)
    return add_model(chunk.vis, chunk.sampling, batch.coherency, cell.terms, gains, minus)


@dataclasses.dataclass(frozen=True, eq=False)
class Power:
    """The size of each sample's residual. A sample is one row and channel.

    Attributes
    ----------
    mean : float64 (row, chan); the mean of w|r|² over the correlations that have weight, or 0.
    count : (row, chan); how many those are.
    """

    sampling: Sampling
    mean: np.ndarray
    count: np.ndarray

    @classmethod
    def of(cls, batch: Samples, cell: Cell, jones: np.ndarray | None) -> "Power":
        weight = batch.chunk.weight
        used = weight > 0
        # Interference can overflow float32 when it is squared.
        size = np.where(used, np.abs(residual(batch, cell, jones)), 0).astype(float)
        ones = np.ones(4)
        count = used @ ones
        return cls(batch.chunk.sampling, (size * size * weight) @ ones / count.clip(1), count)

    def baseline_medians(self) -> np.ndarray:
        """Return for each row, as (row, 1), the lower median of its baseline's samples."""
        index = baseline_index(self.sampling)
        # Positive floats sort as their bits do, so one sort orders every baseline's values.
        bits = np.where(self.count > 0, self.mean, np.inf).view(np.int64) >> 31
        ordered = np.sort((bits | index[:, None] << 32).ravel())
        first = index.searchsorted(np.arange(index[-1] + 1)) * self.mean.shape[1]
        used = np.bincount(index, (self.count > 0).sum(axis=1)).astype(np.int64)
        middle = ordered[first + (used - 1).clip(0) // 2]
        return ((middle & 0xFFFFFFFF) << 31).view(float)[index, None]


class Probe:
    """A fair subsample of whole baselines, kept as the cell is first read.

    Build the sums from ``cell``. ``complete`` then says whether the probe holds every sample.
    """

    def __init__(self, cell: Cell) -> None:
        self._source, self._filled = cell, False
        self._parts: list[Samples] = []
        self.complete = True

    @property
    def cell(self) -> Cell:
        return dataclasses.replace(self._source, samples=self._samples)

    def powers(self, jones: np.ndarray | None, wanted: np.ndarray) -> list[Power]:
        """Return the residuals of the probe's baselines that are ``wanted``, bool (ant, ant)."""
        powers = []
        for part in self._parts:
            use = wanted[part.chunk.sampling.ant1, part.chunk.sampling.ant2]
            if use.any():
                powers.append(Power.of(part if use.all() else take(part, use), self._source, jones))
        return powers

    def _samples(self) -> Iterator[Samples]:
        first, self._filled = not self._filled, True
        room = 2 * _MOST_PROBE_SAMPLES
        for samples in self._source.samples():
            if first:
                room -= self._keep(samples, room)
            yield samples
            del samples

    def _keep(self, samples: Samples, room: int) -> int:
        weight = samples.chunk.weight[:, samples.channels]
        width = weight.shape[1]
        usable = np.flatnonzero(np.einsum("rcp->r", weight))
        if not len(usable):
            return 0
        index = baseline_index(samples.chunk.sampling)[usable]
        index = np.cumsum(np.diff(index, prepend=index[0]) > 0)
        depth = self._source.slot_count * width
        count = min(max(_PROBE_SAMPLES // depth, _PROBE_BASELINES), index[-1] + 1)
        stride = math.ceil(count * depth / _MOST_PROBE_SAMPLES)
        # Multiples of the golden ratio spread evenly, and favour no station.
        chosen = index * _GOLDEN % 1 < count / (index[-1] + 1)
        rows = usable[chosen & ((samples.slot[usable] + index) % stride == 0)][: room // width]
        self.complete &= len(rows) == len(usable)
        if len(rows):
            self._parts.append(take(samples, rows))
        return len(rows) * width
