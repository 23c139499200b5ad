"""What kind of error a residual holds, from how it correlates with each direction's model.

If a direction's gains are wrong by small factors 1 + ε, the residual r of a baseline is its model
m times ε_p + ε_q*. Over any group of samples, a baseline has

    u = Σ w·r·m*        h = Σ w·|m|²

and the u of one station's baselines then agree with each other. The power that new gains for that
group would remove is, summed over the stations,

    (|Σ u|² − Σ |u|²) / Σ h

The second term takes out all that the baselines do not share: noise, and sky that the model lacks.
Groups of one time slot, of one channel and of a whole cell tell apart the ways in which gains fail.

If a direction's shape is wrong, the error is a factor for each baseline instead. Then the samples
of one baseline agree with each other, and the same sum is made over those.

Only a piece whose residual is above the noise pays for this.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Chunk, Terms
from sagecal_cli.core.gains import ChunkGains
from sagecal_cli.gains.corrupt import add_model, without_gain
from sagecal_cli.solvers.evidence import coherency_at, scattered, selected, used_channels

#: With fewer stations, the errors of a station's baselines agree too often by chance.
LEAST_STATIONS = 6
_MOST_STATIONS, _MOST_DIRECTIONS = 28, 10
# With more directions than one for so many stations, new gains could fit any residual.
_STATIONS_PER_DIRECTION = 4
_SAMPLES, _MOST_CHANNELS, _MOST_SLOTS = 8000, 5, 12


class Shares(NamedTuple):
    """The shares of a residual's power above the noise that some change would remove.

    Attributes
    ----------
    amplitude, phase : new amplitudes, or phases, for each cell.
    feeds : in addition to those, gains that differ between the two feeds.
    time, freq, both : in addition to all those, gains for each time slot, channel or sample.
    leakage : gains that mix the feeds. This is simply the share that the cross hands hold.
    shape : (dir,); a factor for each baseline on one direction, in the longer half of them.
    """

    amplitude: float
    phase: float
    feeds: float
    time: float
    freq: float
    both: float
    leakage: float
    shape: np.ndarray

    @classmethod
    def of(cls, sums: np.ndarray, noise: float) -> "Shares | None":
        """Take the total of some `error_sums`, and the power of the noise that the fit leaves."""
        if not len(sums):
            return None
        counts, powers, removed, shapes = np.split(sums, [3, 6, 12])
        excess, on_long, crossed = powers - noise * counts
        if not excess > 0:
            return None
        shares = (np.append(removed, crossed) / excess).clip(0).tolist()
        return cls._make([*shares, shapes / max(on_long, excess / 2)])


@np.errstate(all="ignore")
def error_sums(
    whole: tuple[Chunk, np.ndarray, ChunkGains],
    terms: Terms,
    cells: tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray], np.ndarray]],
    leave_out: Callable[[Chunk], None],
) -> np.ndarray:
    """Return the sums for `Shares` of a piece, given with its coherencies and gains.

    They are the number of values in all, on the longer half of the baselines and in the cross
    hands; the power of each; and the powers that new gains and new shapes would remove.

    ``cells`` gives the intervals of times and the blocks of frequencies. ``leave_out`` takes the
    weight from samples whose model is not known.
    """
    if not (found := _lattice(whole[0], *cells)):
        return np.zeros(0)
    rows, channels, starts = found
    part, gains = selected(whole[0], whole[2], rows.ravel(), channels)
    model = part.sampling, coherency_at(whole[1], rows.ravel(), channels), terms, gains
    leave_out(part)
    part.weight[without_gain(gains, part.sampling)] = 0
    used = (part.weight > 0) & (part.vis != 0) & (rows >= 0).reshape(-1, 1, 1)
    root = np.sqrt(np.where(used, part.weight, 0), dtype=float)

    def weighted(vis: np.ndarray) -> np.ndarray:
        """Return (baseline, slot, chan, correlation)."""
        return np.asarray(np.where(used, vis, 0) * root).reshape(*rows.shape, len(channels), 4)

    left = weighted(add_model(part.vis, *model, -np.ones(terms.direction_count)))
    sampling, own = whole[0].sampling, rows.max(axis=1)
    length_m = np.hypot(*sampling.uvw_m[own].T[:2])
    is_long = length_m >= np.median(length_m)
    stations = np.unique([sampling.ant1[own], sampling.ant2[own]])[:, None]
    ends = 1.0 * (stations == sampling.ant1[own]), 1.0 * (stations == sampling.ant2[own])
    sizes = [
        [a.sum(), a[is_long].sum(), a[..., 1:3].sum()]
        for a in (used.reshape(left.shape), _square(left))
    ]
    removed, shapes = np.zeros(6), np.zeros(terms.direction_count)
    brightness = np.bincount(terms.direction, np.abs(model[1]).sum(axis=(1, 2, 3)), len(shapes))
    models = {
        k: weighted(add_model(None, *model, np.eye(1, len(shapes), k)[0]))[..., ::3]
        for k in np.argsort(-brightness)[:_MOST_DIRECTIONS]
    }
    powers = {k: _square(vis) for k, vis in models.items()}
    for rank, k in enumerate(sorted(powers, key=lambda k: -powers[k].sum())):
        u, h = left[..., ::3] * models[k].conj(), powers[k]
        shapes[k] = _of_shape(u[is_long].sum(axis=3), h[is_long].sum(axis=3), starts)
        if rank < max((len(stations) - 1) // _STATIONS_PER_DIRECTION, 1):
            removed += _of_gains(u, h, ends, starts)
    sums = np.concatenate([*sizes, removed, shapes])
    return sums if np.isfinite(sums).all() else np.zeros(0)


def _lattice(
    chunk: Chunk,
    interval_of: Callable[[np.ndarray], np.ndarray],
    block_of: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]] | None:
    """Choose all the baselines of some stations, at some times and channels.

    Return the rows as (baseline, slot), with -1 for those that are missing; the channels; and
    where each cell starts among those slots and channels.
    """
    sampling, channels = chunk.sampling, np.flatnonzero(used_channels(chunk))
    if not len(channels):
        return None
    channels = channels[_spread(block_of(sampling.freq_hz[channels]), _MOST_CHANNELS)]
    live = chunk.weight[:, channels, 0].any(axis=1) & (sampling.ant1 != sampling.ant2)
    stations = np.flatnonzero(np.bincount(np.append(sampling.ant1[live], sampling.ant2[live])))
    if len(stations) < LEAST_STATIONS:
        return None
    stations = stations[scattered(len(stations), _MOST_STATIONS)]
    rows = np.flatnonzero(
        live & np.isin(sampling.ant1, stations) & np.isin(sampling.ant2, stations)
    )
    if not len(rows):
        return None
    time_s = np.unique(sampling.time_s[rows])
    count = min(2 * _SAMPLES // (len(stations) ** 2 * len(channels)), _MOST_SLOTS)
    time_s = time_s[_spread(interval_of(time_s), count)]
    rows = rows[np.isin(sampling.time_s[rows], time_s)]
    baseline = np.unique(sampling.baseline_index()[rows], return_inverse=True)[1]
    lattice = np.full((baseline.max() + 1, len(time_s)), -1)
    lattice[baseline, time_s.searchsorted(sampling.time_s[rows])] = rows
    by_time, by_freq = (
        np.unique(cell, return_index=True)[1]
        for cell in (interval_of(time_s), block_of(sampling.freq_hz[channels]))
    )
    return lattice, channels, (by_time, by_freq)


def _spread(cell: np.ndarray, count: int) -> np.ndarray:
    """Return ``count`` places across the middle cell, or in it and the next if it has too few."""
    own = np.flatnonzero(cell == cell[len(cell) // 2])
    if len(own) >= count:
        return own[((np.arange(count) + 0.5) * len(own) / count).astype(int)]
    return np.arange(len(cell))[max(min(own[0], len(cell) - count), 0) :][:count]


def _of_gains(
    u: np.ndarray, h: np.ndarray, ends: tuple[np.ndarray, ...], starts: tuple[np.ndarray, ...]
) -> list[float]:
    """Return the powers for `Shares` that concern the gains, from (baseline, slot, chan, feed)."""
    either, signed = ends[0] + ends[1], ends[0] - ends[1]

    def removed(u: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Return it for amplitudes and for phases. Each element of a baseline is a group."""
        real, imag, h = (np.ascontiguousarray(a.reshape(len(u), -1)) for a in (u.real, u.imag, h))
        total = either @ h
        shared = [(to @ a) ** 2 - either @ a**2 for to, a in ((either, real), (signed, imag))]
        return np.asarray(np.sum(shared / total, axis=(1, 2), where=total > 0))

    by_slot, by_channel = ([np.add.reduceat(a, starts[n], n + 1) for a in (u, h)] for n in (1, 0))
    by_cell = [np.add.reduceat(a, starts[0], 1) for a in by_slot]
    scalar, whole = removed(*(a.sum(axis=3) for a in by_cell)), removed(*by_cell).sum()
    finer = (removed(*each).sum() - whole for each in (by_slot, by_channel, (u, h)))
    return [*scalar, whole - scalar.sum(), *finer]


def _of_shape(u: np.ndarray, h: np.ndarray, starts: tuple[np.ndarray, ...]) -> float:
    """Return the power of a factor for each baseline and cell, from (baseline, slot, chan)."""
    total, own, weight, squares = (
        np.add.reduceat(np.add.reduceat(a, starts[0], 1), starts[1], 2)
        for a in (u, _square(u), h, h**2)
    )
    pairs = weight**2 - squares
    return float(np.sum((_square(total) - own) * weight / pairs, where=pairs > 0.1 * weight**2))


def _square(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.real**2 + values.imag**2)
