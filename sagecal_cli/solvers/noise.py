"""The noise in a residual: its tails, for which samples are reweighted, and its level.

The tails are Student's t. A sample is one row and channel. If its m correlations have a mean
weighted residual power of z times the noise's scale, then maximum likelihood with ν degrees of
freedom multiplies its weights by

    u = (ν + 2m) / (ν + 2m z).

`--noise auto` is lenient, and departs from this in two ways. Each baseline has its own median
for a scale, within limits, because sky that is not in the catalogue and weights that are merely
mis-scaled raise a whole baseline. And samples up to a knee z₀ keep their full weight,

    u = min(1, (ν + 2m z₀) / (ν + 2m z)),

because interference lies on top of Gaussian noise, which uneven weights would only amplify.

A reweighted fit alternates between weights from the residual and a fit with those weights.

The level is measured in `evidence`.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.solvers.batch import Batch

#: A sample with z above this is an outlier. Gaussian noise gives one in 10¹⁵ with four
#: correlations, and one in 4000 with one.
OUTLIER = 12.0
#: New weights must let the cost fall by this share of what fitting the noise removes.
SETTLED = 0.05
# Gaussian noise in four correlations is below the knee 93% of the time.
_KNEE = 2.0
# A baseline whose median is more than this many times the array's is itself disturbed.
_MOST_BASELINE_SCALE = 30.0
# Beyond this z a sample is dropped, since float32 sums cannot span it and the others.
_ABSURD = 1e16
# The range of ν times the scale, over the median power. It gives ν from about 1 to 300.
_SPREAD_RANGE = (1.0, 300.0)
_SEARCH_STEPS = 14
_MOST_SAMPLES_FITTED = 16384
# Tails are heavy if outliers add this share to the variance, and so half of it to the error.
_HEAVY = 0.04
# Outliers that add this share to the power of the data themselves can mislead a first fit.
_GROSS = 0.3
_FIRST_DEGREES_OF_FREEDOM = 2.0
# A residual this far below the power of the data is float32 rounding, whatever its tails.
_ROUNDING = 1e-12
_MOST_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Power:
    """The size of each sample's residual, as (cell, sample) or as a chunk's (row, chan).

    Attributes
    ----------
    mean : float64; the mean of w|r|² over the correlations that have weight, or 0.
    count : how many those are.
    baseline : broadcasts to them, and has a number of its own for each baseline of each cell.
    """

    mean: np.ndarray
    count: np.ndarray
    baseline: np.ndarray

    @classmethod
    def of(cls, residual: np.ndarray, weight: np.ndarray, baseline: np.ndarray) -> "Power":
        """Take a residual and its weights, both (row, chan, 4)."""
        used, ones = weight > 0, np.ones(4)
        # Interference can overflow float32 when it is squared.
        size, count = np.where(used, np.abs(residual), 0).astype(float), used @ ones
        return cls((size * size * weight) @ ones / count.clip(1), count, baseline)

    def __getitem__(self, cells: np.ndarray) -> "Power":
        return Power(self.mean[cells], self.count[cells], self.baseline[cells])

    def median(self) -> np.ndarray:
        """Return (cell, 1): the median over the samples that are not exactly 0, or else 0."""
        # Positive floats sort as their bits do, and the leading half of those sorts sooner.
        bits = np.zeros((len(self.mean), self.mean.shape[1] + 1), np.int32)
        np.right_shift(np.fmax(self.mean, 0).view(np.int64), 32, bits[:, 1:], casting="unsafe")
        bits.sort()
        some = np.count_nonzero(bits, axis=1, keepdims=True)
        return (np.take_along_axis(bits, -((some + 1) // 2), 1).astype(np.int64) << 32).view(float)

    def baseline_medians(self) -> np.ndarray:
        """Return for each sample the lower median of its baseline's samples."""
        index = np.broadcast_to(self.baseline, self.mean.shape).astype(np.int64).ravel()
        # One sort of the bits, behind the baseline, orders every baseline's values.
        bits = np.where(self.count > 0, np.abs(self.mean), np.inf).view(np.int64).ravel() >> 31
        ordered, sizes = np.sort(bits | index << 32), np.bincount(index)
        used = np.bincount(index, self.count.ravel() > 0).astype(np.int64)
        middle = ordered[sizes.cumsum() - sizes + (used - 1).clip(0) // 2]
        return ((middle & 0xFFFFFFFF) << 31).view(float)[self.baseline]


@dataclass(frozen=True, eq=False)
class Noise:
    """``scale`` is a weighted power of one complex value, in the units of the data.

    It and ``degrees_of_freedom`` broadcast to a `Power`. Where it is NaN, weights stay as they are.
    """

    scale: np.ndarray
    degrees_of_freedom: np.ndarray
    lenient: bool
    knee: float = _KNEE
    most_baseline_scale: float = _MOST_BASELINE_SCALE

    @classmethod
    def gaussian(cls, scale: np.ndarray) -> "Noise":
        """Return the noise by which outliers are recognised."""
        return cls(scale, np.full_like(scale, np.inf), lenient=True)

    def sizes(self, power: Power) -> np.ndarray:
        """Return z."""
        if not self.lenient:
            return power.mean / self.scale
        limits = self.scale, self.most_baseline_scale * self.scale
        return power.mean / power.baseline_medians().clip(*limits)

    def outliers(self, power: Power) -> np.ndarray:
        """Return which samples are outliers. A baseline that is merely noisier has none."""
        return Noise.gaussian(self.scale).sizes(power) > OUTLIER

    def factors(self, power: Power) -> np.ndarray:
        """Return u, as float32."""
        nu, reals, sizes = self.degrees_of_freedom, 2 * power.count, self.sizes(power)
        factors = (nu + reals * (self.knee if self.lenient else 1)) / (nu + reals * sizes)
        factors = np.where(sizes < _ABSURD, factors.clip(max=1) if self.lenient else factors, 0)
        return np.where(np.isnan(self.scale), 1, factors).astype(np.float32)

    def excess(self, power: Power) -> np.ndarray:
        """Return Σ m z over the outliers along the last axis: the noise that they add."""
        sizes = self.sizes(power)
        return np.asarray(np.sum(sizes * power.count, axis=-1, where=sizes > OUTLIER))


def fit_robustly(batch: Batch, lenient: bool, is_counted: bool) -> np.ndarray:
    """Fit a batch, and reweight its cells: all, or if ``lenient`` those whose tails are heavy.

    If the user has counted the sweeps, a lenient fit adds none. Return the cells that are left
    with heavy tails for that reason.
    """
    power = batch.powers()
    median = power.median()
    floor, reweighted = _ROUNDING * median, _has_outliers(batch, power, median, _GROSS)
    # These weights let no sample or baseline outweigh the others.
    scale, nu = np.where(reweighted[:, None], median, np.nan), _FIRST_DEGREES_OF_FREEDOM
    batch.fit(
        Noise(scale, np.full_like(scale, nu), True, OUTLIER, 1.0) if reweighted.any() else None
    )
    going, settled = np.ones_like(reweighted), np.zeros_like(reweighted)
    proven = np.full_like(reweighted, not lenient)
    for _ in range(_MOST_ROUNDS):
        power = batch.powers()
        going &= power.count.any(axis=1)
        median = np.maximum(power.median(), floor) * going[:, None]
        # Data can look heavy for their bright sky alone. They then go back to their own weights.
        heavy = proven | _has_outliers(batch, power, median * ~proven[:, None], _HEAVY)
        heavy &= median[:, 0] > 0
        if lenient and is_counted:
            return heavy & ~reweighted
        going &= np.where(heavy, ~(settled & reweighted), reweighted)
        if not going.any():
            break
        proven |= heavy & ~reweighted
        reweighted = np.where(going, heavy, reweighted)
        settled = batch.refit(_estimate(power, median, heavy & going, lenient), going)
    return np.zeros_like(going)


def _has_outliers(batch: Batch, power: Power, median: np.ndarray, share: float) -> np.ndarray:
    """Say whether outliers add more than ``share`` to the variance, in cells with a median."""
    allowed, judged = share * power.count.sum(axis=1), median[:, 0] > 0
    # The baselines' own medians can only lower the excess, and most cells are clean without them.
    found = judged & (Noise(median, median, lenient=False).excess(power) > allowed)
    if found.any():
        found[found] = Noise.gaussian(median[found]).excess(power[found]) > allowed[found]
    if (judged & ~found).any():
        found |= judged & batch.hides_outliers(Noise.gaussian(median), share)
    return found


def _estimate(power: Power, median: np.ndarray, which: np.ndarray, lenient: bool) -> Noise:
    """Return the noise of most likelihood for some cells, given their median power."""
    scale, nu = np.full((2, *median.shape), np.nan)
    if which.any():
        power, median = power[which], median[which]
        sizes = np.nan_to_num(Noise(median, median, lenient).sizes(power), nan=_ABSURD)
        some = np.s_[:, :: sizes.shape[1] // _MOST_SAMPLES_FITTED | 1]
        nu[which], factor = fit_student(sizes[some].clip(0, _ABSURD), power.count[some])
        scale[which] = median if lenient else median * factor
    return Noise(scale, nu, lenient)


def fit_student(sizes: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ν and the scale s, (cell, 1), for samples of ``counts`` values with sizes near 1.

    With c = ν s, a sample's log-likelihood is

        log Γ(ν/2 + m) − log Γ(ν/2) − m log c − (ν/2 + m) log(1 + 2m z / c).

    At the maximum the mean of u is 1, which gives ν from c. That leaves a search along c.
    """

    def total(values: np.ndarray) -> np.ndarray:
        return np.asarray(values.sum(axis=1, keepdims=True))

    # For a whole number m, the ratio of the two Γ is a product of m factors.
    tallies, spread = [total(counts > m) for m in range(4)], 2 * counts * sizes

    def likelihood(log_c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        growth = 1 + spread * np.exp(-log_c)
        nu = 2 * total(counts / growth) / total(1 - 1 / growth).clip(1e-30)
        nu = nu.clip(max=2 * _SPREAD_RANGE[1])
        gammas = sum(n * (np.log(nu / 2 + m) - log_c) for m, n in enumerate(tallies))
        return gammas - total((nu / 2 + counts) * np.log(growth)), nu

    low, high = (np.full((len(sizes), 1), math.log(limit)) for limit in _SPREAD_RANGE)
    for _ in range(_SEARCH_STEPS):
        middle, step = (low + high) / 2, (high - low) / 100
        rising = likelihood(middle + step)[0] > likelihood(middle - step)[0]
        low, high = np.where(rising, middle - step, low), np.where(rising, high, middle + step)
    nu = likelihood(middle)[1]
    return nu, np.exp(middle) / nu


# The level of the noise, and the levels by which a fit is judged against it.

#: Below this ratio of rms, the residual is noise as far as its estimate can tell.
NOISE_LIKE = 1.2
#: A fit with many unknowns leaves less than the noise. Up to this factor, that is allowed for.
OVERFITTED = 1.1
#: A residual with less than this share of the data's power may be rounding error.
ROUNDING_SHARE = 1e-6
#: Fitting noise alone gives a significance near 1, and up to about 2 with free gains.
LEAST_SIGNIFICANCE = 2.5
#: Free gains fit most of a wrong sky too. What gives it away is a residual well above the noise
#: that holds this share of the signal.
MUCH_UNEXPLAINED = 0.1
#: A station whose gains are less than this share of the median station's records no signal.
#: Healthy LOFAR stations of different sizes differ by a factor of up to about 4.
SILENT_GAIN_RATIO = 0.15


def weighted_power(weight: np.ndarray, vis: np.ndarray) -> np.ndarray:
    """Return Σ w·|V|² over the correlations."""
    return np.einsum("rcx,rcx->rc", weight, vis.real**2 + vis.imag**2)


def pair_terms(
    series: Sequence[np.ndarray], vis: np.ndarray, weight: np.ndarray
) -> Iterator[tuple[tuple[Any, Any], np.ndarray, np.ndarray]]:
    """Yield, for time and then frequency, where the pairs lie, their h and their h·|V₁ − V₂|²/2.

    Rows are in a chunk's order, and two are neighbours in time if they agree in each label of
    ``series``, such as their two antennas. ``vis`` is 0 where it has no weight.
    """
    same_series = ~np.diff(series).any(axis=0)
    neighbours = [(np.s_[:-1, :], np.s_[1:, :]), (np.s_[:, :-2], np.s_[:, 2:])]
    for axis, (one, two) in enumerate(neighbours):
        joint = weight[one] * weight[two]
        joint /= np.maximum(weight[one] + weight[two], np.finfo(float).tiny)
        if axis == 0:
            joint[~same_series] = 0
        yield (one, two), joint.sum(axis=2), weighted_power(joint, vis[one] - vis[two]) / 2


def unexplained_share(data: float, residual: float, noise: float) -> float:
    """Return the share of the power above the noise that is still in the residual."""
    return min(max((residual - noise) / (data - noise), 0.0), 1.0) if data > noise else 0.0
