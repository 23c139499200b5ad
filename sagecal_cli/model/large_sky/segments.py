"""Where to cut off the series of `kernels.series`, and the bound on what is left out.

Summed over a clump's sources, let |a_j|·ε^j be at most m_j times their flux. Leaving out the orders
from K on then costs at most m_j · 2·Σ_{k≥K} |J_k(ρ)| of that flux, for K ≥ ρ. The m_j are those of
the product of three series, whose coefficients are bounded thus:

- those of a source's share of the flux are fitted to the channels, and the misfit is added;
- a Gaussian's by ε^j times `_GAUSSIAN`, and beyond by (√2·ε)^j. That is Cauchy's estimate, since
  a Gaussian is at most 1 where |u| < 1/√2;
- those of sin(πy(1 + u))/(πy), the smearing in time, by 1 and then ε·(πyε)^(j−1)/j!.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from sagecal_cli.kernels.predict import padded
from sagecal_cli.kernels.series_inputs import (
    LEVEL_RAD,
    MOST_CHANNELS,
    MOST_ORDERS,
    MOST_POWERS,
    WIDTH,
    SegmentTables,
)

#: The numbers of channels in a segment that are considered.
_SIZES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, MOST_CHANNELS)
#: No segment has a larger ε, at which four powers are good to about 1e-3.
_MOST_SPREAD = 0.12
_POWERS = np.arange(MOST_POWERS)
#: The largest coefficients of exp(−c(1 + u)²), over all c.
_GAUSSIAN = np.array([1, 0.74, 0.84, 1])


def _bessel_weights(argument: np.ndarray) -> np.ndarray:
    """Return (..., k): the Chebyshev coefficients of cos(xt) + sin(xt), which are ±2·J_k(x)."""
    angle = (np.arange(MOST_ORDERS + 16) + 0.5) * np.pi / (MOST_ORDERS + 16)
    transform = np.cos(angle[:, None] * np.arange(len(angle))) * 2 / len(angle)
    transform[:, 0] /= 2
    return np.sqrt(2) * np.sin(argument[..., None] * np.cos(angle) + np.pi / 4) @ transform


@functools.cache
def _tails() -> np.ndarray:
    """Return (level, K/2): the most that is lost with only the first K orders, for an even K."""
    tails = np.cumsum(abs(_bessel_weights(LEVEL_RAD))[:, ::-1], axis=1)[:, ::-1]
    kept = np.arange(0, MOST_ORDERS + 1, 2)
    return np.where(kept < LEVEL_RAD[:, None], 1, np.minimum(tails[:, kept], 1))


def orders_for(size: np.ndarray, rest: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Return the ``orders`` of `ClumpTables`, or None if the tolerance cannot be met.

    ``size`` is m (segment, j), and ``rest`` (segment,) the error with every power and order.
    """
    if not (rest <= tolerance / 2).all():
        return None
    dropped = rest[:, None] + np.cumsum(size[:, ::-1], axis=1)[:, ::-1]
    is_kept = dropped > tolerance / 2
    is_kept[:, 0] = True
    share = (tolerance - rest - (size * ~is_kept).sum(axis=1)) / is_kept.sum(axis=1)
    losses = (size * is_kept / share[:, None])[:, None, :, None] * _tails()[:, None]
    orders = 2 * (losses > 1).sum(axis=3)
    orders = np.maximum.accumulate(orders[..., ::-1], axis=2)[..., ::-1]
    return None if orders.max() > MOST_ORDERS else np.ascontiguousarray(orders, np.uint8)


class Expansion(NamedTuple):
    """Two arrays of `ClumpTables`."""

    share: np.ndarray
    orders: np.ndarray


class Segments:
    """The channels, cut at ``edges`` into segments within which all are equally wide."""

    def __init__(self, freq_hz: np.ndarray, width_hz: np.ndarray, edges: np.ndarray) -> None:
        self.freq_hz, self.edges, self.width_hz = freq_hz, edges, width_hz[edges[:-1]]
        low_hz, high_hz = (end.reduceat(freq_hz, edges[:-1]) for end in (np.minimum, np.maximum))
        self._middle_hz, half_hz = (low_hz + high_hz) / 2, (high_hz - low_hz) / 2
        #: ε of each segment, and the largest ν₀ε.
        self.spread, self.half_hz = half_hz / self._middle_hz, float(half_hz.max())
        self._offset = freq_hz / np.repeat(self._middle_hz, np.diff(edges)) - 1
        # For a segment of one frequency any scale will do.
        self._scale = np.where(self.spread > 0, self.spread, 1)

    def __len__(self) -> int:
        return len(self.spread)

    @functools.cached_property
    def tables(self) -> SegmentTables:
        position = self._offset / np.repeat(self._scale, np.diff(self.edges))
        weight = np.zeros((len(LEVEL_RAD), MOST_ORDERS, len(position) + WIDTH), np.float32)
        for level, reach_rad in zip(weight, LEVEL_RAD, strict=True):
            level[:, :-WIDTH] = _bessel_weights(reach_rad * position)[:, :MOST_ORDERS].T
        facts = np.stack([self._middle_hz, self.spread, self.width_hz], axis=1)
        freq_hz, offset = np.pad(self.freq_hz, (0, WIDTH)), np.pad(self._offset, (0, WIDTH))
        return SegmentTables(self.edges, facts, freq_hz, offset.astype(np.float32), weight)

    @functools.cached_property
    def _fit(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The channels (segment, n), with the last repeated; the powers of u/ε; their inverse."""
        steps = np.arange(np.diff(self.edges).max())
        chans = np.minimum(self.edges[:-1, None] + steps, self.edges[1:, None] - 1)
        powers = _POWERS[: len(steps)]
        design = (self._offset[chans] / self._scale[:, None])[..., None] ** powers
        distinct = 1 + (np.diff(self.freq_hz[chans]) != 0).sum(axis=1)
        design *= powers < distinct[:, None, None]
        return chans, design, np.linalg.pinv(design, rcond=1e-9)

    def expand(
        self, share: np.ndarray, point_count: int, drift: float | None, tolerance: float
    ) -> Expansion | None:
        """Return series that err by at most ``tolerance``, if there are any.

        ``share`` is that of each source in the flux, (chan, source), with the points first.
        ``drift`` is the largest y of the smearing in time, or None without that.
        """
        chans, design, inverse = self._fit
        share = np.ascontiguousarray(share)
        wanted = (share if drift is None else share / (1 + self._offset[:, None]))[chans]
        series = inverse @ wanted
        misfit = abs(design @ series - wanted).sum(axis=2).max(axis=1) * (1 + self.spread)
        points, gaussians = np.zeros((2, len(self), MOST_POWERS))
        points[:, : series.shape[1]] = abs(series[..., :point_count]).sum(axis=2)
        gaussians[:, : series.shape[1]] = abs(series[..., point_count:]).sum(axis=2)
        ratio, shape = np.sqrt(2) * self.spread, _GAUSSIAN * self.spread[:, None] ** _POWERS
        size = points + _product(gaussians, shape)
        whole_shape = shape.sum(axis=1) + ratio**MOST_POWERS / (1 - ratio)
        whole = points.sum(axis=1) + gaussians.sum(axis=1) * whole_shape
        if drift is not None:
            turn = np.clip(np.pi * drift * self.spread, 1e-30, 30)
            factor = self.spread[:, None] * turn[:, None] ** (_POWERS - 1) / [1, 1, 2, 6]
            factor[:, 0] = 1
            size, whole = _product(size, factor), whole * (1 + self.spread * np.expm1(turn) / turn)
        orders = orders_for(size, whole - size.sum(axis=1) + misfit, tolerance)
        if orders is None:
            return None
        in_u = np.zeros((*series.shape[:2], padded(series.shape[2])), np.float32)
        scale = self._scale[:, None, None] ** _POWERS[: series.shape[1], None]
        in_u[..., : series.shape[2]] = series / scale
        return Expansion(in_u, orders)

    def usual_orders(self, tolerance: float) -> np.ndarray | None:
        """Return the orders (level, j) of the widest segment, for sources with usual spectra."""
        return _usual_orders(float(self.spread.max()), tolerance)


@functools.lru_cache(256)
def _usual_orders(spread: float, tolerance: float) -> np.ndarray | None:
    size = spread ** np.arange(MOST_POWERS + 1) * [1, 0.6, 0.8, 1, 1.5]
    orders = orders_for(size[None, :-1], size[-1:], tolerance)
    return None if orders is None else orders[0]


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the leading coefficients of the products of series (segment, j)."""
    return np.stack([(first[:, : j + 1] * second[:, j::-1]).sum(axis=1) for j in _POWERS], axis=1)


def ways_to_cut(freq_hz: np.ndarray, width_hz: np.ndarray) -> tuple[Segments, ...]:
    """Return the channels cut into ever fewer segments, beginning with one for each channel."""
    return _ways_to_cut(*(np.asarray(each, float).tobytes() for each in (freq_hz, width_hz)))


@functools.lru_cache(16)
def _ways_to_cut(freqs: bytes, widths: bytes) -> tuple[Segments, ...]:
    freq_hz, width_hz = np.frombuffer(freqs), np.frombuffer(widths)
    rounded = width_hz.astype(np.float32)
    changes = [0, *np.flatnonzero(rounded[1:] != rounded[:-1]) + 1, len(freq_hz)]
    ways: dict[int, Segments] = {}
    for size in _SIZES:
        starts = [
            np.linspace(start, stop, -((start - stop) // size), endpoint=False)
            for start, stop in itertools.pairwise(changes)
        ]
        edges = np.concatenate([*starts, changes[-1:]]).astype(np.int64)
        ways.setdefault(len(edges), Segments(freq_hz, width_hz, edges))
    return tuple(way for way in ways.values() if way.spread.max() <= _MOST_SPREAD)
