"""The one measurement of a band's noise, and of how its residual compares with that.

It is made on a bounded sample of the residual of all directions, whatever columns are written.
Powers are w·|V|², so the weights' proportions are trusted, but not their scale. Neighbouring
samples of a baseline share their sky but not their noise, whose power is the mean of

    h·|V₁ − V₂|²        h = w₁·w₂ / (w₁ + w₂)

Sky that changes between the two counts as noise, so every estimate errs on the high side, and the
least of five is taken: from adjacent times and from channels two apart, each in the parallel and
in the cross hands, and from the cross hands as they are, where there is little sky. Adjacent
channels share much of their noise after Hanning smoothing; those two apart share only a sixth.

A fit with P unknowns for N values takes P/N of the noise with it. The estimates allow for that
wherever the two samples have different gains. Pairs that differ wildly are interference, and are
counted apart.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.solvers.noise import Power

_MOST_CHANNELS = 16
_BINS_PER_DECADE = 5
#: The mean over one hand's two values of Gaussian noise passes this many medians once in 10¹⁰.
_WILD = 16.0
#: An estimate from this many values is good to 4% in rms.
_LEAST_VALUES, _LEAST_IN_BIN = 150, 40
#: Which of XX, XY, YX and YY are the parallel hands, and which the cross hands.
_HANDS = np.array([[1, 0], [0, 1], [0, 1], [1, 0]], float)
#: The rows of `Evidence.sums`. Pairs are by time and then frequency, each in both kinds of hand.
_VALUES, _RESIDUAL = 0, 1
_PAIRS, _PAIR_POWER, _WILD_POWER = slice(2, 6), slice(6, 10), slice(10, 14)
_CROSS, _CROSS_POWER, _SUM_COUNT = 14, 15, 16


def sampled(
    chunk: Chunk, coherency: np.ndarray, gains: ChunkGains, count: int
) -> tuple[Chunk, np.ndarray, ChunkGains]:
    """Return about ``count`` of a piece's samples, with their coherencies and gains.

    Rows come in adjacent pairs. Channels come in pairs too, which are two apart if they can be.
    """
    old, random = chunk.sampling, np.random.default_rng(0)
    row_count, chan_count = old.shape
    channels = np.arange(chan_count)
    if chan_count > _MOST_CHANNELS:
        # The edges of a band are often flagged. A prime stride meets all times of the baselines.
        used = np.asarray(chunk.weight[:: 1 if row_count < 500 else 37].any(axis=(0, 2)))
        first = np.flatnonzero(used[:-2] & used[2:])
        first = first if len(first) else channels[:-2]
        first = first[
            ((np.arange(_MOST_CHANNELS // 2) + 0.5) * 2 * len(first) / _MOST_CHANNELS).astype(int)
        ]
        channels = np.union1d(first, first + 2)
    rows, wanted = np.arange(row_count), max(count // len(channels) // 2, 1)
    if wanted < row_count // 2:
        rows = np.sort(random.choice(row_count // 2, wanted, replace=False))
        rows = (2 * rows[:, None] + np.arange(2)).ravel()
    by_row = (getattr(old, key)[rows] for key in ("ant1", "ant2", "time_s", "exposure_s", "uvw_m"))
    ant1, ant2, time_s, exposure_s, uvw_m = by_row
    sampling = Sampling(
        ant1, ant2, time_s, exposure_s, uvw_m, old.freq_hz[channels], old.width_hz[channels]
    )
    vis, weight = (a.take(rows, 0).take(channels, 1) for a in (chunk.vis, chunk.weight))
    return (
        Chunk(sampling, vis, weight),
        coherency[:, :, channels[:, None], rows],
        ChunkGains(gains.jones, gains.row_set[rows], gains.chan_set[channels]),
    )


@dataclass(frozen=True, eq=False)
class Fitted:
    """How the samples of a chunk were fitted.

    Attributes
    ----------
    gains : only its sets are used, to tell which samples share their gains.
    share : the unknowns over the values. It is 0 for a fit that did not see these samples.
    has_leakage : whether the cross hands took their part of that.
    slot : (row,); each row's time slot, counted through the observation.
    channel : (chan,); each channel's number in the band.
    edges : (row,) and (chan,); 1 in the outer half of a cell, 0 in its inner half, and -1 if the
        cell is too small to have those.
    """

    gains: ChunkGains
    share: float
    has_leakage: bool
    slot: np.ndarray
    channel: np.ndarray
    edges: tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False)
class Evidence:
    """Sums over some samples. Those of a piece are in units of its own typical power.

    So a time at which the data are louder does not outweigh the others.

    Attributes
    ----------
    bins, sums : (bin,) and (sum, bin); by the logarithm of the baseline's length.
    edges : (axis, inner or outer half of a cell, count or power of the residual).
    written : the power of the data, and of the residual column, in the units of the data.
    """

    bins: np.ndarray
    sums: np.ndarray
    edges: np.ndarray
    written: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, chunk: Chunk, residual: np.ndarray, written: np.ndarray, fitted: Fitted
    ) -> "Evidence | None":
        """Take the ``residual`` of all directions, and the one that is ``written``."""
        sampling, used = chunk.sampling, (chunk.weight > 0) & (chunk.vis != 0)
        if not used.any():
            return None
        weight, left = np.where(used, chunk.weight, 0.0), np.where(used, residual, 0)
        weight, left = weight.astype(float), left.astype(complex)
        counts, powers = used @ _HANDS, _power(weight, left)
        kept = np.full(2, 1 - fitted.share)
        if not fitted.has_leakage:
            kept = np.array([1 - fitted.share * counts.sum() / (counts[..., 0].sum() or 1), 1])
        kept = kept.clip(0.05)
        sums = np.zeros((_SUM_COUNT, *sampling.shape))
        sums[_VALUES], sums[_RESIDUAL] = counts.sum(axis=2), powers.sum(axis=2)
        tame = ~_is_wild(powers[..., 1], counts[..., 1], sampling.ant1, sampling.ant2)
        sums[_CROSS], sums[_CROSS_POWER] = counts[..., 1] * tame * kept[1], powers[..., 1] * tame
        for axis, (one, two, is_apart) in enumerate(_neighbours(sampling, fitted)):
            joint = weight[one] * weight[two] / np.maximum(weight[one] + weight[two], 1e-300)
            count, power = (joint > 0) @ _HANDS, _power(joint, left[one] - left[two])
            ends = sampling.ant1[one[0]], sampling.ant2[one[0]]
            for hand in range(2 * bool(count.size)):
                wild = _is_wild(power[..., hand], count[..., hand], *ends)
                row, noise_left = 2 * axis + hand, np.where(is_apart, kept[hand], 1)
                sums[_PAIRS][row][one] = count[..., hand] * ~wild * noise_left
                sums[_PAIR_POWER][row][one] = power[..., hand] * ~wild
                sums[_WILD_POWER][row][one] = power[..., hand] * wild
        unit = np.median((sums[_RESIDUAL] / sums[_VALUES])[sums[_VALUES] > 0])
        for rows in (_RESIDUAL, _PAIR_POWER, _WILD_POWER, _CROSS_POWER):
            sums[rows] /= unit
        if not np.isfinite(sums).all():
            return None
        length = np.outer(np.hypot(*sampling.uvw_m.T[:2]), sampling.freq_hz / SPEED_OF_LIGHT_M_S)
        bins = np.floor(_BINS_PER_DECADE * np.log10(np.fmax(length, 0.01))).astype(int)
        edges = [
            [np.bincount(edge + 1, own.sum(axis=1 - axis), 3)[1:] for own in sums[:2]]
            for axis, edge in enumerate(fitted.edges)
        ]
        totals = [
            _power(weight, np.where(used, v, 0).astype(complex)) for v in (chunk.vis, written)
        ]
        return cls(
            *_grouped(bins.ravel(), sums.reshape(_SUM_COUNT, -1)),
            np.array(edges).swapaxes(1, 2),
            np.array([each.sum() for each in totals]),
        )

    def to_note(self) -> dict[str, Any]:
        """Return JSON types, for the ledger."""
        return {key: getattr(self, key).tolist() for key in ("bins", "sums", "edges", "written")}

    @classmethod
    def from_note(cls, note: dict[str, Any]) -> "Evidence":
        return cls(*(np.array(note[key]) for key in ("bins", "sums", "edges", "written")))

    def __add__(self, other: "Evidence") -> "Evidence":
        bins, sums = _grouped(np.append(self.bins, other.bins), np.hstack([self.sums, other.sums]))
        return dataclasses.replace(
            self,
            bins=bins,
            sums=sums,
            edges=self.edges + other.edges,
            written=self.written + other.written,
        )

    @property
    def noise(self) -> float:
        """The power of the noise, or NaN if the samples are too few."""
        total = self.sums.sum(axis=1)
        counts = np.append(total[_PAIRS], total[_CROSS])
        powers = np.append(total[_PAIR_POWER], total[_CROSS_POWER])
        return float(_least(powers, counts, _LEAST_VALUES))

    @property
    def residual(self) -> float:
        return float(self.sums[_RESIDUAL].sum() / self.sums[_VALUES].sum())

    @property
    def interference(self) -> float:
        """The power of what changes wildly between neighbours, in every kind of hand."""
        total = self.sums.sum(axis=1)
        wild, pairs = (total[rows].reshape(2, 2).T for rows in (_WILD_POWER, _PAIRS))
        by_axis = _least(wild + np.finfo(float).tiny, pairs, _LEAST_VALUES)
        return float(np.nan_to_num(by_axis).max())

    def by_length(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each bin's ends in wavelengths, (bin, 2), its values, and its residual/noise.

        Stations differ in their noise, so a bin has its own if it has the pairs for that.
        """
        enough = self.sums[_VALUES] >= _LEAST_IN_BIN
        bins, sums = self.bins[enough], self.sums[:, enough]
        own = _least(sums[_PAIR_POWER], sums[_PAIRS], _LEAST_IN_BIN)
        crossed = np.fmin(_least(sums[[_CROSS_POWER]], sums[[_CROSS]], _LEAST_IN_BIN), self.noise)
        ratio = sums[_RESIDUAL] / sums[_VALUES] / np.where(np.isnan(own), crossed, own)
        ends = 10 ** ((bins[:, None] + np.arange(2)) / _BINS_PER_DECADE)
        return ends, sums[_VALUES], np.sqrt(ratio)

    @np.errstate(all="ignore")
    def by_place(self) -> np.ndarray:
        """Return residual/noise as (time or frequency, inner or outer half of the cells)."""
        counts, powers = self.edges[..., 0], self.edges[..., 1]
        return np.where(counts >= _LEAST_IN_BIN, np.sqrt(powers / counts / self.noise), np.nan)


def _power(weight: np.ndarray, vis: np.ndarray) -> np.ndarray:
    return np.asarray(weight * (vis.real**2 + vis.imag**2) @ _HANDS)


def _neighbours(sampling: Sampling, fitted: Fitted) -> list[tuple[Any, Any, np.ndarray]]:
    """Return for time and frequency both sides of the pairs, and whether their gains differ."""
    is_next = (np.diff(sampling.baseline_index()) == 0) & (np.diff(fitted.slot) > 0)
    rows, every = np.flatnonzero(is_next), slice(None)
    first, second = np.nonzero(fitted.channel[:, None] + 2 == fitted.channel)
    row_set, chan_set = fitted.gains.row_set, fitted.gains.chan_set
    return [
        ((rows, every), (rows + 1, every), (row_set[rows] != row_set[rows + 1])[:, None]),
        ((every, first), (every, second), chan_set[first] != chan_set[second]),
    ]


def _is_wild(power: np.ndarray, count: np.ndarray, *ends: np.ndarray) -> np.ndarray:
    """Say which samples are far above the typical one, and above those of both their stations."""
    mean = power / count.clip(1)
    wild = mean > _WILD * np.median(mean[count > 0]) if count.any() else count > 0
    for ant in ends if wild.any() else ():
        station = np.unique(ant, return_inverse=True)[1][:, None]
        wild &= mean > _WILD * Power(mean, count, station).baseline_medians()
    return wild


@np.errstate(all="ignore")
def _least(powers: np.ndarray, counts: np.ndarray, least_count: int) -> np.ndarray:
    """Return the least of the estimates along the first axis that have enough values, or NaN."""
    known = (counts >= least_count) & (powers > 0)
    return np.asarray(np.fmin.reduce(np.where(known, powers / counts, np.nan)))


def _grouped(key: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    group = key - key.min()
    present = np.flatnonzero(np.bincount(group))
    return present + key.min(), np.array([np.bincount(group, row)[present] for row in sums])
