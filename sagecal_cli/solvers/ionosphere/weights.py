"""Weights for whole baselines, where the residual is worse than the noise of its samples says.

Sky that is not in the catalogue is no white noise. On a short baseline it stays coherent for
minutes and across the band, so gains would absorb it. Its share shows in how much of the residual
lies along each direction's model, summed over the window: noise alone gives 1.
"""

import numpy as np

# The fit has already absorbed some of that sky, and what it takes is lost for good. So a small
# excess over the noise is counted this many times more, up to a limit.
_CAUTION, _MOST_CAUTION = 4.0, 8.0
_LENGTH_BINS, _LEAST_PER_BIN = 14, 60
# A station is at fault if its baselines' residual has this many times the usual power.
_NOISY = 1.15


def beyond_gains(
    pull: np.ndarray, power: np.ndarray, weights: np.ndarray, pairs: np.ndarray
) -> np.ndarray:
    """Return the part of each baseline's cost along a model that no gains of stations can remove.

    ``pull`` and ``power`` (baseline,) are Σ conj(m) r and Σ |m|². Gains that have not converged, or
    that the prior holds back, are so not taken for sky. The result is NaN without data.
    """
    (one, other), count = pairs.T, pairs.max() + 1
    curvature = np.zeros((count, count))
    curvature[one, other] = curvature[other, one] = weights * power
    left, leverage = np.zeros((2, len(pull)))
    for sign, part in (1, pull.real), (-1, pull.imag):
        inverse = np.linalg.pinv(np.diag(curvature.sum(axis=1)) + sign * curvature, 1e-9, True)
        slope = np.bincount(one, weights * part, count) + sign * np.bincount(
            other, weights * part, count
        )
        step = inverse @ slope
        left += (part - power * (step[one] + sign * step[other])) ** 2
        leverage += inverse[one, one] + inverse[other, other] + 2 * sign * inverse[one, other]
    kept = 1 - weights * power * leverage / 2
    is_told = (power * weights > 0) & (kept > 0.2)
    return np.where(is_told, left / np.where(is_told, power * kept, 1), np.nan)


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
        levels.append(max(level / (1 + 1 / np.sqrt(len(values))), 1))
        middles.append(np.log(np.median(length_m[some]) + 1))
    if not levels:
        return np.ones(len(length_m))
    falling = np.maximum.accumulate(levels[::-1])[::-1]
    excess = falling / falling[-1] - 1
    falling = falling + falling[-1] * np.minimum(_CAUTION * excess, _MOST_CAUTION)
    return np.asarray(np.exp(np.interp(np.log(length_m + 1), middles, np.log(falling))))


def station_excess(power: np.ndarray, pairs: np.ndarray, count: int) -> np.ndarray:
    """Return by what share of the usual each station raises its baselines' residual ``power``.

    That is (baseline,), and NaN without data. Only stations that stand out get more than 0.
    """
    table = np.full((count, count), np.nan)
    table[pairs[:, 0], pairs[:, 1]] = table[pairs[:, 1], pairs[:, 0]] = power
    has_data, own = np.isfinite(table).any(axis=1), np.zeros(count)
    # Sky raises some of a station's baselines, and a fault raises all.
    own[has_data] = np.nanquantile(table[has_data], 0.25, axis=1)
    ratio = own / max(np.median(own[has_data]), 1e-300)
    return np.where(ratio > _NOISY, ratio - 1, 0)
