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
counted apart. Where the residual stands above all five, `baseline_fits` tries for a lower one.
"""

import dataclasses
from dataclasses import dataclass, field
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
#: Cross hands with this many times the power of the parallel ones hold leakage, and not noise.
_LEAKY = 4.0
#: An estimate from this many values is good to 4% in rms.
_LEAST_VALUES, _LEAST_IN_BIN = 150, 40
#: One from a smaller share of the values does not stand for the rest.
_LEAST_SHARE = 0.05
#: The whole residual has this many times the power of a sample only if the sample missed something.
_CLEARLY_MORE = 1.2
_NOTED = "bins", "sums", "errors", "powers", "by_station"
_GOLDEN = (5**0.5 - 1) / 2
#: The rows of `Evidence.sums`. Pairs are by time and then frequency, each in both kinds of hand.
_VALUES, _RESIDUAL = 0, 1
_PAIRS, _PAIR_POWER, _WILD_POWER = slice(2, 6), slice(6, 10), slice(10, 14)
_CROSS, _CROSS_POWER, _SUM_COUNT = 14, 15, 16
#: `Evidence.errors` begins with this many counts. The rest are powers.
ERROR_COUNTS = 3
#: The counts and the powers of the five estimates of the noise.
_ESTIMATES, _ESTIMATE_POWER = [2, 3, 4, 5, _CROSS], [6, 7, 8, 9, _CROSS_POWER]


def sampled(chunk: Chunk, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the channels of about ``count`` of a piece's samples.

    Rows come in adjacent pairs. Channels come in pairs too, which are two apart if they can be.
    """
    row_count, chan_count = chunk.sampling.shape
    channels = np.arange(chan_count)
    if chan_count > _MOST_CHANNELS:
        used = used_channels(chunk)
        first = np.flatnonzero(used[:-2] & used[2:])
        first = first if len(first) else channels[:-2]
        first = first[
            ((np.arange(_MOST_CHANNELS // 2) + 0.5) * 2 * len(first) / _MOST_CHANNELS).astype(int)
        ]
        channels = np.flatnonzero(np.bincount(np.append(first, first + 2)))
    rows, wanted = np.arange(row_count), max(count // len(channels) // 2, 1)
    if wanted < row_count // 2:
        rows = (2 * scattered(row_count // 2, wanted)[:, None] + np.arange(2)).ravel()
    return rows, channels


def used_channels(chunk: Chunk) -> np.ndarray:
    """Say which channels have weight, from about a hundred rows. A band's edges often have none."""
    return np.asarray(chunk.weight[scattered(len(chunk.weight), 100)].any(axis=0).any(axis=1))


def scattered(count: int, most: int) -> np.ndarray:
    """Return up to ``most`` of ``count`` indices: one from each equal part, at an uneven place."""
    ends = np.arange(min(most, count) + 1) * count // min(most, count)
    return ends[:-1] + (np.diff(ends) * (np.arange(1, len(ends)) * _GOLDEN % 1)).astype(int)


def selected(
    chunk: Chunk, gains: ChunkGains, rows: np.ndarray, channels: np.ndarray
) -> tuple[Chunk, ChunkGains]:
    """Return copies of some rows and channels of a piece."""
    old = chunk.sampling
    by_row = (getattr(old, key)[rows] for key in ("ant1", "ant2", "time_s", "exposure_s", "uvw_m"))
    ant1, ant2, time_s, exposure_s, uvw_m = by_row
    sampling = Sampling(
        ant1, ant2, time_s, exposure_s, uvw_m, old.freq_hz[channels], old.width_hz[channels]
    )
    vis, weight = (values_at(each, rows, channels) for each in (chunk.vis, chunk.weight))
    return Chunk(sampling, vis, weight), ChunkGains(
        gains.jones, gains.row_set[rows], gains.chan_set[channels]
    )


def values_at(values: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    return values.reshape(-1, 4).take(rows[:, None] * values.shape[1] + channels, 0)


def coherency_at(coherency: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
    samples = channels[:, None] * coherency.shape[3] + rows
    return coherency.reshape(len(coherency), 2, -1).take(samples, 2)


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
    """

    gains: ChunkGains
    share: float
    has_leakage: bool
    slot: np.ndarray
    channel: np.ndarray


@dataclass(frozen=True, eq=False)
class Evidence:
    """Sums over some samples. Those of a piece are in units of its own noise.

    So a time at which the data are louder does not outweigh the others.

    Attributes
    ----------
    bins, sums : (bin,) and (sum, bin); by the logarithm of the baseline's length.
    errors : the sums of `error_shares`; empty if the residual is near the noise.
    powers : of the data, of the residual column and of the residual of all directions, in the
        units of the data. The first two are 0 unless a written column was given.
    by_station : the sums of `station_sums`; empty if the gains have free amplitudes.
    unseen : the power for each value that the band's residual has beyond this sample's.
    """

    bins: np.ndarray
    sums: np.ndarray
    errors: np.ndarray
    powers: np.ndarray
    by_station: np.ndarray = field(default_factory=lambda: np.zeros(0))
    unseen: float = 0.0

    @classmethod
    @np.errstate(all="ignore")
    def of(
        cls, chunk: Chunk, residual: np.ndarray, written: np.ndarray | None, fitted: Fitted
    ) -> "Evidence | None":
        """Take the ``residual`` of all directions, and the one that is ``written``, if another.

        The powers are still in the units of the data. `scaled` makes them fit to be added.
        """
        sampling, used = chunk.sampling, (chunk.weight > 0) & (chunk.vis != 0)
        if not used.any():
            return None
        weight, left = _planes(chunk.weight, used, float), _planes(residual, used, complex)
        counts, powers = _by_hand(np.sign(weight)), _power(weight, left)
        kept = np.full(2, 1 - fitted.share)
        if not fitted.has_leakage:
            kept = np.array([1 - fitted.share * counts.sum() / (counts[0].sum() or 1), 1])
        kept = kept.clip(0.05)
        length = np.outer(np.hypot(*sampling.uvw_m.T[:2]), sampling.freq_hz / SPEED_OF_LIGHT_M_S)
        bins = np.floor(_BINS_PER_DECADE * np.log10(np.fmax(length, 0.01))).astype(int)
        group, whole = bins - bins.min(), (counts[0] + counts[1], powers[0] + powers[1])
        sums = np.zeros((_SUM_COUNT, group.max() + 1))

        def add(row: int, at: np.ndarray, values: np.ndarray) -> None:
            sums[row] = np.bincount(at.ravel(), values.ravel(), sums.shape[1])

        tame = ~_is_wild(powers[1], counts[1], sampling.ant1, sampling.ant2)
        means = powers.sum(axis=(1, 2)) / counts.sum(axis=(1, 2)) / kept.clip(0.25)
        tame &= not means[1] > _LEAKY * means[0]
        crossed = counts[1] * tame * kept[1], powers[1] * tame
        for row, values in zip(
            (_VALUES, _RESIDUAL, _CROSS, _CROSS_POWER), whole + crossed, strict=True
        ):
            add(row, group, values)
        for axis, (one, two, is_apart) in enumerate(_neighbours(sampling, fitted)):
            joint = 1 / (1 / weight.take(one, axis + 1) + 1 / weight.take(two, axis + 1))
            step = left.take(one, axis + 1) - left.take(two, axis + 1)
            count, power, at = _by_hand(np.sign(joint)), _power(joint, step), group.take(one, axis)
            ends = [ant if axis else ant[one] for ant in (sampling.ant1, sampling.ant2)]
            for hand in range(2):
                wild, row = _is_wild(power[hand], count[hand], *ends), 2 * axis + hand
                add(_PAIRS.start + row, at, count[hand] * ~wild * np.where(is_apart, kept[hand], 1))
                add(_PAIR_POWER.start + row, at, power[hand] * ~wild)
                add(_WILD_POWER.start + row, at, power[hand] * wild)
        columns = () if written is None else (chunk.vis, written)
        totals = [_power(weight, _planes(vis, used, complex)).sum() for vis in columns] or [0, 0]
        if not (np.isfinite(sums).all() and sums[_RESIDUAL].any()):
            return None
        present = np.flatnonzero(sums[_VALUES])
        totals = [*totals, sums[_RESIDUAL].sum()]
        return cls(present + bins.min(), sums[:, present], np.zeros(0), np.array(totals, float))

    def with_whole(self, power: float) -> "Evidence":
        """Take the residual's mean power over all the band's samples, in the units of the data.

        Interference in a few channels or times can lie wholly outside the sample.
        """
        factor = power * self.sums[_VALUES].sum() / self.powers[2]
        unseen = (factor - 1) * self.residual if _CLEARLY_MORE < factor < np.inf else 0.0
        return dataclasses.replace(self, unseen=float(unseen))

    def with_noise(self, power: float) -> "Evidence":
        """Return this with a better estimate of the noise in the place of the five."""
        sums = self.sums.copy()
        sums[_ESTIMATE_POWER] = power * sums[_ESTIMATES]
        return dataclasses.replace(self, sums=sums)

    def scaled(self) -> "Evidence":
        """Return this in units of its own noise, or of its residual if the samples are few."""
        unit = self.noise if self.noise > 0 else self.residual
        sums, errors = self.sums.copy(), self.errors.copy()
        for rows in (_RESIDUAL, _PAIR_POWER, _WILD_POWER, _CROSS_POWER):
            sums[rows] /= unit
        errors[ERROR_COUNTS:] /= unit
        return dataclasses.replace(
            self, sums=sums, errors=errors, by_station=self.by_station / unit
        )

    def to_note(self) -> dict[str, Any]:
        """Return JSON types, for the ledger."""
        return {key: getattr(self, key).tolist() for key in _NOTED}

    @classmethod
    def from_note(cls, note: dict[str, Any]) -> "Evidence":
        bins, sums, errors, powers, by_station = (np.array(note.get(key, ())) for key in _NOTED)
        return cls(bins, sums, errors, powers, by_station)

    def __add__(self, other: "Evidence") -> "Evidence":
        bins, sums = _grouped(np.append(self.bins, other.bins), np.hstack([self.sums, other.sums]))
        errors, by_station = (
            _total(self.errors, other.errors),
            _total(self.by_station, other.by_station),
        )
        return Evidence(bins, sums, errors, self.powers + other.powers, by_station)

    @property
    def noise(self) -> float:
        """The power of the noise, or NaN if the samples are too few."""
        total = self.sums.sum(axis=1)
        least_count = max(_LEAST_VALUES, int(_LEAST_SHARE * total[_VALUES]))
        return float(_least(total[_ESTIMATE_POWER], total[_ESTIMATES], least_count))

    @property
    def residual(self) -> float:
        return float(self.sums[_RESIDUAL].sum() / self.sums[_VALUES].sum()) + self.unseen

    @property
    def interference(self) -> float:
        """The power of what changes wildly between neighbours, or is `unseen`."""
        total = self.sums.sum(axis=1)
        wild, pairs = (total[rows].reshape(2, 2).T for rows in (_WILD_POWER, _PAIRS))
        by_axis = _least(wild + np.finfo(float).tiny, pairs, _LEAST_VALUES)
        return float(np.nan_to_num(by_axis).max()) + self.unseen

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


def station_sums(chunk: Chunk, residual: np.ndarray, noise: float, count: int) -> np.ndarray:
    """Return Σ w·|m|², Σ w·Re(V·m*) and Σ (w·|V|² − ``noise``) for ``count`` stations, (3, ant).

    They tell how much of the fitted model m a station's data V hold, with its phases and with any.
    Gains that have no free amplitude cannot show that themselves.
    """
    used = (chunk.weight > 0) & (chunk.vis != 0)
    vis, left = (np.where(used, each, 0).astype(complex) for each in (chunk.vis, residual))
    model, ends = vis - left, (chunk.sampling.ant1, chunk.sampling.ant2)
    pairs = (model, model), (vis, model), (vis, vis)
    by_row = [(chunk.weight * (a * b.conj()).real).sum(axis=(1, 2)) for a, b in pairs]
    by_row[2] -= np.nan_to_num(noise) * used.sum(axis=(1, 2))
    return np.array([sum(np.bincount(ant, own, count) for ant in ends) for own in by_row])


def _total(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Add two sets of sums, of which either may be empty."""
    return one + other if len(one) and len(other) else one if len(one) else other


def _planes(values: np.ndarray, used: np.ndarray, kind: type) -> np.ndarray:
    """Return (correlation, row, chan), with 0 where not ``used``. Interference needs doubles."""
    return np.ascontiguousarray(np.where(used, values, 0).transpose(2, 0, 1), kind)


def _by_hand(planes: np.ndarray) -> np.ndarray:
    """Return XX + YY and XY + YX."""
    return np.asarray(planes[:2] + planes[:1:-1])


def _power(weight: np.ndarray, vis: np.ndarray) -> np.ndarray:
    return _by_hand(weight * (vis.real**2 + vis.imag**2))


def _neighbours(sampling: Sampling, fitted: Fitted) -> list[tuple[np.ndarray, ...]]:
    """Return both rows, and then both channels, of the pairs, and whether their gains differ."""
    is_next = (np.diff(sampling.baseline_index()) == 0) & (np.diff(fitted.slot) > 0)
    rows = np.flatnonzero(is_next)
    first, second = np.nonzero(fitted.channel[:, None] + 2 == fitted.channel)
    row_set, chan_set = fitted.gains.row_set, fitted.gains.chan_set
    return [
        (rows, rows + 1, (row_set[rows] != row_set[rows + 1])[:, None]),
        (first, second, chan_set[first] != chan_set[second]),
    ]


def _is_wild(power: np.ndarray, count: np.ndarray, *ends: np.ndarray) -> np.ndarray:
    """Say which samples are far above the typical one, and above those of both their stations."""
    mean = power / np.maximum(count, 1)
    if not len(known := mean[count > 0]):
        return count > 0
    wild = mean > _WILD * np.partition(known, len(known) // 2)[len(known) // 2]
    for ant in ends if wild.any() else ():
        station = (np.bincount(ant) > 0).cumsum()[ant, None] - 1
        wild &= mean > _WILD * Power(mean, count, station).baseline_medians()
    return np.asarray(wild)


@np.errstate(all="ignore")
def _least(powers: np.ndarray, counts: np.ndarray, least_count: int) -> np.ndarray:
    """Return the least of the estimates along the first axis that have enough values, or NaN."""
    known = (counts >= least_count) & (powers > 0)
    return np.asarray(np.fmin.reduce(np.where(known, powers / counts, np.nan)))


def _grouped(key: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    group = key - key.min()
    present = np.flatnonzero(np.bincount(group))
    return present + key.min(), np.array([np.bincount(group, row)[present] for row in sums])
