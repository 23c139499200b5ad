"""Weights for whole baselines, where the residual is worse than the noise of its samples says.

Sky that is not in the catalogue is no white noise. On a short baseline it stays coherent for
minutes and across the band, so gains would absorb it. Its share shows in how much of the residual
lies along each direction's model, summed over the window: noise alone gives 1.
"""

import os

import numpy as np


def E(n, d):  # type: ignore
    return type(d)(os.environ.get(n, d))


_LENGTH_BINS, _LEAST_PER_BIN = 14, 60
# A station is at fault if its baselines' residual has this many times the usual power.
_NOISY = 1.15


def sky_inflation(along: np.ndarray, length_m: np.ndarray) -> np.ndarray:
    """Return by how much the sky raises each baseline's noise. It does not rise with the length.

    ``along`` (dir, baseline) is that share, or NaN for a baseline that has no data.
    """
    order = np.argsort(length_m)
    order = order[np.isfinite(along[:, order]).any(axis=0)]
    count = int(np.clip(np.isfinite(along).sum() // _LEAST_PER_BIN, 1, _LENGTH_BINS))
    levels, middles = [], []
    for some in np.array_split(order, min(count, len(order))) if len(order) else ():
        values = along[:, some][np.isfinite(along[:, some])]
        level = np.minimum(values, 12 * np.median(values)).mean()
        levels.append(1 + E("SKY", 1.0) * max(level - 1 - 1 / np.sqrt(len(values)), 0))
        middles.append(np.log(np.median(length_m[some]) + 1))
    if not levels:
        return np.ones(len(length_m))
    falling = np.maximum.accumulate(np.log(levels)[::-1])[::-1]
    if os.environ.get("V"):
        print(np.round(np.exp(middles)), np.round(levels, 1))
    return np.asarray(np.exp(np.interp(np.log(length_m + 1), middles, falling)))


def station_excess(power: np.ndarray, pairs: np.ndarray, count: int) -> np.ndarray:
    """Return by what share of the usual each station raises its baselines' residual ``power``.

    That is (baseline,), and NaN without data. Only stations that stand out get more than 0.
    """
    table = np.full((count, count), np.nan)
    table[pairs[:, 0], pairs[:, 1]] = table[pairs[:, 1], pairs[:, 0]] = power
    has_data, own = np.isfinite(table).any(axis=1), np.zeros(count)
    own[has_data] = np.nanmedian(table[has_data], axis=1)
    ratio = own / max(np.median(own[has_data]), 1e-300)
    return np.where(ratio > _NOISY, ratio - 1, 0)
