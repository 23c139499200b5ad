"""The noise of visibilities, and the levels by which a fit is judged against it.

The noise is measured without trusting the scale of the weights. Neighbouring samples of one
baseline share their sky but not their noise, so its power is

    Σ h·|V₁ − V₂|² / Σ 2h        h = w₁·w₂ / (w₁ + w₂)

Sky whose fringe turns between the two counts as noise, so the estimate errs on the high side, and
the lower of two is taken: from adjacent times, and from channels two apart. Adjacent channels share
much of their noise after Hanning smoothing; those two apart share a sixth, which is tolerable.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Chunk

#: Below this ratio of rms, the residual is noise as far as its estimate can tell.
NOISE_LIKE = 1.2
#: Fitting noise alone gives a significance near 1, and up to about 2 with free gains.
LEAST_SIGNIFICANCE = 2.5
#: Free gains fit most of a wrong sky too. What gives it away is a residual well above the noise
#: that holds this share of the signal.
MUCH_UNEXPLAINED = 0.1
#: A station whose gains are less than this share of the median station's records no signal.
#: Healthy LOFAR stations of different sizes differ by a factor of up to about 4.
SILENT_GAIN_RATIO = 0.15
#: With fewer values than this, the estimate scatters too much to judge a residual by.
LEAST_VALUES = 1000
_GLANCE_SAMPLES = 4096
_GLANCE_RUNS = 64
_GLANCE_CHANNELS = 16
_GOLDEN = (5**0.5 - 1) / 2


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


def power_over_noise(chunk: Chunk, vis: np.ndarray) -> float | None:
    """Return the power of ``vis`` over that of its noise, from patches spread over the chunk."""
    row_count, chan_count = chunk.sampling.shape
    width = min(chan_count, _GLANCE_CHANNELS)
    run = np.arange(_GLANCE_SAMPLES // (_GLANCE_RUNS * width))
    starts = np.linspace(0, row_count, _GLANCE_RUNS, endpoint=False).astype(int)
    rows = np.flatnonzero(np.bincount((starts[:, None] + run).ravel())[:row_count])
    # Each run has its own part of the band, whose edges are often flagged or unlike the rest.
    first = (np.arange(len(rows)) // len(run) * _GOLDEN % 1 * (chan_count - width + 1)).astype(int)
    patches = rows[:, None], first[:, None] + np.arange(width)
    weight = chunk.weight[patches].astype(float)
    usable = np.where(weight > 0, vis[patches], 0).astype(complex)
    series = chunk.sampling.ant1[rows], chunk.sampling.ant2[rows], first
    pairs = pair_terms(series, usable, weight)
    noises = [
        power.sum() / joint.sum()
        for _, joint, power in pairs
        if 4 * np.count_nonzero(power) >= LEAST_VALUES
    ]
    return (
        float(weighted_power(weight, usable).sum() / weight.sum() / min(noises)) if noises else None
    )


def unexplained_share(data: float, residual: float, noise: float) -> float:
    """Return the share of the power above the noise that is still in the residual."""
    return min(max((residual - noise) / (data - noise), 0.0), 1.0) if data > noise else 0.0
