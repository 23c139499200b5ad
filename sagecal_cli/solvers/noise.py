"""Student's t noise: the weights that it gives to samples, and its parameters.

A sample is one row and channel. If its m correlations have a mean weighted residual power of z
times the noise's scale, then maximum likelihood with ν degrees of freedom multiplies its weights by

    u = (ν + 2m) / (ν + 2m z).

`--noise auto` is lenient, and departs from this in two ways. Each baseline has its own median
for a scale, within limits, because sky that is not in the catalogue and weights that are merely
mis-scaled raise a whole baseline. And samples up to a knee z₀ keep their full weight,

    u = min(1, (ν + 2m z₀) / (ν + 2m z)),

because interference lies on top of Gaussian noise, which uneven weights would only amplify.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.cell import Cell, Samples
from sagecal_cli.solvers.residuals import Power, batches

#: A sample with z above this is an outlier. Gaussian noise gives one in 10¹⁵ with four
#: correlations, and one in 4000 with one.
OUTLIER = 12.0
# Gaussian noise in four correlations is below the knee 93% of the time.
_KNEE = 2.0
# A baseline whose median is more than this many times the array's is itself disturbed.
_MOST_BASELINE_SCALE = 30.0
# Beyond this z a sample is dropped, since float32 sums cannot span it and the others.
_ABSURD = 1e16
# The range of ν times the scale, over the median power. It gives ν from about 1 to 300.
_SPREAD_RANGE = (1.0, 300.0)
_SEARCH_STEPS = 14


@dataclass(frozen=True)
class Noise:
    """``scale`` is a weighted power of one complex value, in the units of the data."""

    scale: float
    degrees_of_freedom: float
    lenient: bool
    knee: float = _KNEE
    most_baseline_scale: float = _MOST_BASELINE_SCALE

    def sizes(self, power: Power) -> np.ndarray:
        """Return z, (row, chan)."""
        if not self.lenient:
            return power.mean / self.scale
        limits = self.scale, self.most_baseline_scale * self.scale
        return power.mean / power.baseline_medians().clip(*limits)

    def outliers(self, power: Power) -> np.ndarray:
        """Return bool (row, chan). A baseline that is merely noisier than the others has none."""
        return dataclasses.replace(self, lenient=True).sizes(power) > OUTLIER

    def factors(self, power: Power, sizes: np.ndarray) -> np.ndarray:
        """Return u, float32 (row, chan, 1)."""
        nu, reals = self.degrees_of_freedom, 2 * power.count
        factors = (nu + reals * (self.knee if self.lenient else 1)) / (nu + reals * sizes)
        factors = np.where(sizes < _ABSURD, factors.clip(max=1) if self.lenient else factors, 0)
        return factors.astype(np.float32)[..., None]

    def excess(self, power: Power) -> float:
        """Return Σ m z over the outliers: the noise that they add, in values' worth."""
        if power.mean.max() <= OUTLIER * self.scale:
            return 0.0
        sizes = self.sizes(power)
        return float((sizes * power.count)[~(sizes <= OUTLIER)].sum())


@dataclass(frozen=True, eq=False)
class Reweighting:
    """Weights from the residual that ``jones`` (part, ant, dir, 2, 2) leave, or from the data."""

    noise: Noise
    jones: np.ndarray | None

    def applied_to(self, cell: Cell) -> Cell:
        """Return the cell with these weights, which are formed anew whenever it is read."""

        def samples() -> Iterator[Samples]:
            for batch in batches(cell):
                power = Power.of(batch, cell, self.jones)
                weight = batch.chunk.weight * self.noise.factors(power, self.noise.sizes(power))
                chunk = dataclasses.replace(batch.chunk, weight=weight)
                yield dataclasses.replace(batch, chunk=chunk)

        return dataclasses.replace(cell, samples=samples)


def median_power(powers: Sequence[Power]) -> float:
    """Return the median over the samples that are not exactly 0, or 0 if there are none."""
    values = np.concatenate([power.mean[power.mean > 0] for power in powers] or [np.zeros(0)])
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def estimate_noise(powers: Sequence[Power], median: float, lenient: bool) -> Noise:
    """Return the noise of most likelihood, given residuals and their median power."""
    noise = Noise(median, math.inf, lenient)
    sizes = np.concatenate([noise.sizes(power)[power.count > 0] for power in powers])
    counts = np.concatenate([power.count[power.count > 0] for power in powers])
    nu, scale = fit_student(np.nan_to_num(sizes, nan=_ABSURD).clip(0, _ABSURD), counts)
    return Noise(median if lenient else median * scale, nu, lenient)


def fit_student(sizes: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Return ν and the scale s, for samples of ``counts`` values whose median size is near 1.

    With c = ν s, a sample's log-likelihood is

        log Γ(ν/2 + m) − log Γ(ν/2) − m log c − (ν/2 + m) log(1 + 2m z / c).

    At the maximum the mean of u is 1, which gives ν from c. That leaves a search along c.
    """
    tally = np.bincount(counts.astype(int))

    def likelihood(log_c: float) -> tuple[float, float]:
        growth = 1 + 2 * counts * sizes / math.exp(log_c)
        nu = float((2 * counts / growth).sum() / max((1 - 1 / growth).sum(), 1e-30))
        nu = min(nu, 2 * _SPREAD_RANGE[1])
        gammas = sum(
            n * (math.lgamma(nu / 2 + m) - math.lgamma(nu / 2)) for m, n in enumerate(tally)
        )
        return gammas - counts.sum() * log_c - ((nu / 2 + counts) * np.log(growth)).sum(), nu

    low, high = np.log(_SPREAD_RANGE)
    for _ in range(_SEARCH_STEPS):
        middle, step = (low + high) / 2, (high - low) / 100
        rising = likelihood(middle + step) > likelihood(middle - step)
        low, high = (middle - step, high) if rising else (low, middle + step)
    nu = likelihood(middle)[1]
    return nu, math.exp(middle) / nu


def plain_costs(
    cell: Cell, reweighting: Reweighting, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the costs with the cell's own weights, over the baselines in ``wanted`` (ant, ant).

    They are Σ w|V|² and Σ w|V − model|², each as (ant, ant), and then the number of outliers.
    """
    costs, outliers = np.zeros((2, wanted.size)), 0
    for batch in batches(cell, wanted):
        before, after = (Power.of(batch, cell, jones) for jones in (None, reweighting.jones))
        key = after.sampling.ant1.astype(np.int64) * len(wanted) + after.sampling.ant2
        for total, power in zip(costs, (before, after), strict=True):
            total += np.bincount(key, (power.mean * power.count).sum(axis=1), wanted.size)
        outliers += int(reweighting.noise.outliers(after).sum())
    return costs[0].reshape(wanted.shape), costs[1].reshape(wanted.shape), outliers
