"""The power of the data, the residual and the noise, by baseline length, time and frequency.

A power is Σ w·|V|² / Σ w. The noise comes from neighbouring samples. These are for the
report's plots; the figures by which a job is judged come from `solvers.evidence`.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.solvers.noise import pair_terms, weighted_power

_SUM_COUNT = 8
_COUNT, _WEIGHT, _BEFORE, _AFTER, *_PAIRS = range(_SUM_COUNT)
#: The two sums of each estimate of the noise: in time, and in frequency.
_PAIR_WEIGHT, _PAIR_POWER = _PAIRS[:2], _PAIRS[2:]
_BINS_PER_DECADE = 10
_MOST_BINS = 240
#: A bin with fewer values than this would show mostly its own scatter.
_LEAST_IN_BIN = 16


@dataclass(frozen=True, eq=False)
class Profile:
    """The weighted rms of the visibilities in bins centred on ``at``; NaN where unknown."""

    at: np.ndarray
    before: np.ndarray
    after: np.ndarray
    noise: np.ndarray


class PowerSums:
    """Adds up chunks. ``stages`` says which of "before" and "after" they will have."""

    def __init__(self, stages: list[str]) -> None:
        self._stages = [stage for stage in stages if stage in ("before", "after")]
        self._parts: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {}

    def add(self, chunk: Chunk, vis: dict[str, np.ndarray], noise_stage: str) -> None:
        """Add the visibilities of each stage, with the chunk's sampling and weights."""
        sampling, weight = chunk.sampling, chunk.weight.astype(float)
        sums = np.zeros((_SUM_COUNT, *sampling.shape))
        sums[_COUNT], sums[_WEIGHT] = np.count_nonzero(weight, axis=2), weight.sum(axis=2)
        for stage in self._stages:
            usable = np.where(weight > 0, vis[stage], 0).astype(complex)
            sums[_BEFORE if stage == "before" else _AFTER] = weighted_power(weight, usable)
            if stage == noise_stage:
                _add_pairs(chunk, usable, weight, sums)
        length = np.outer(np.hypot(*sampling.uvw_m.T[:2]), sampling.freq_hz / SPEED_OF_LIGHT_M_S)
        length_bin = np.round(_BINS_PER_DECADE * np.log10(np.maximum(length, 0.01)))
        for axis, key, values in (
            ("length", length_bin.ravel(), sums.reshape(_SUM_COUNT, -1)),
            ("time", sampling.time_s, sums.sum(axis=2)),
            ("freq", sampling.freq_hz, sums.sum(axis=1)),
        ):
            self._parts.setdefault(axis, []).append(_grouped(key, values))

    def profile(self, axis: str) -> Profile:
        """Return the rms against "length", "time" or "freq"."""
        at, sums = self._merged(axis)
        if axis == "length":
            at = 10 ** (at / _BINS_PER_DECADE)
        elif len(at) > _MOST_BINS:
            step = np.ptp(at) / _MOST_BINS
            at, sums = _grouped(at[0] + step * np.round((at - at[0]) / step), sums)
        sums[:, sums[_COUNT] < min(_LEAST_IN_BIN, sums[_COUNT].max())] = np.nan
        return Profile(at, *np.sqrt(self._powers(sums)))

    def residual_power(self) -> float:
        """Return the power "after" of all that was added."""
        return float(self._powers(self._merged("freq")[1].sum(axis=1))[1])

    def totals(self) -> tuple[float, float]:
        """Return how many values had weight, and the sum of their weights."""
        total = self._merged("freq")[1].sum(axis=1)
        return float(total[_COUNT]), float(total[_WEIGHT])

    def _merged(self, axis: str) -> tuple[np.ndarray, np.ndarray]:
        keys, sums = zip(*self._parts[axis], strict=True)
        return _grouped(np.concatenate(keys), np.concatenate(sums, axis=1))

    def _powers(self, sums: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            noise = np.fmin(*(sums[_PAIR_POWER] / sums[_PAIR_WEIGHT]))
            powers = np.array([*(sums[[_BEFORE, _AFTER]] / sums[_WEIGHT]), noise])
        powers[:2][[stage not in self._stages for stage in ("before", "after")]] = np.nan
        return powers


def _add_pairs(chunk: Chunk, vis: np.ndarray, weight: np.ndarray, sums: np.ndarray) -> None:
    """Book each pair's terms of the noise, half to each of its samples."""
    pairs = pair_terms((chunk.sampling.ant1, chunk.sampling.ant2), vis, weight)
    for axis, (sides, pair_weight, power) in enumerate(pairs):
        for side in sides:
            sums[_PAIR_WEIGHT[axis]][side] += pair_weight
            sums[_PAIR_POWER[axis]][side] += power


def _grouped(key: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct keys, and the total of each row of ``sums`` for each of them."""
    distinct = np.unique(key)
    group = distinct.searchsorted(key)
    return distinct, np.array([np.bincount(group, row, len(distinct)) for row in sums])
