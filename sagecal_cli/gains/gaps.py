"""Estimate missing gains from their neighbours along time or frequency.

Values are (..., ant, dir, element), and a gap is NaN in every element. Complex ones are the 1, 2 or
4 elements of a matrix. Real ones are parameters, such as TEC.

The phase that all stations of a cell share is arbitrary, so a neighbour's matrix is first turned by
the phase that best matches the stations which both cells have. Amplitude and phase are then
interpolated linearly between the two sides. A parameter is taken from the nearer side instead,
because halfway between two values that fit the data may lie half a turn from both.
"""

from dataclasses import dataclass

import numpy as np


def is_gap(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.isnan(values[..., 0]))


def by_feed(elements: np.ndarray) -> np.ndarray:
    """Return a view (..., row, column) of matrices' elements. A column can take any phase."""
    return elements.reshape(*elements.shape[:-1], -1, min(elements.shape[-1], 2))


def turned(elements: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return matrices with each column turned by its ``angle`` (..., 1 or 2)."""
    return np.asarray(by_feed(elements) * np.exp(1j * angle)[..., None, :]).reshape(elements.shape)


def _overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.asarray(np.nan_to_num(by_feed(first.conj() * second).sum(axis=-2)))


def aligned(values: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return cells with the common phases of ``target``. Every station has the same say."""
    if values.dtype.kind != "c":
        return values
    return turned(values, np.angle(np.sign(_overlap(values, target)).sum(axis=-3, keepdims=True)))


@dataclass(frozen=True, eq=False)
class Side:
    """The last valid ``values`` on the way along an axis, and the ``place`` of each on it."""

    values: np.ndarray
    place: np.ndarray

    @classmethod
    def none(cls, like: np.ndarray) -> "Side":
        return cls(np.full_like(like, np.nan), np.full(like.shape[:-1], np.inf))

    def moved_to(self, values: np.ndarray, place: float) -> "Side":
        gap = is_gap(values)
        if (gap & ~is_gap(self.values)).any():
            values = np.where(gap[..., None], aligned(self.values, values), values)
        return Side(values, np.where(gap, self.place, place))


def between(values: np.ndarray, place: float, before: Side, after: Side) -> np.ndarray:
    """Return ``values`` with their gaps filled from two sides that have been moved to them."""
    gap = is_gap(values)
    # A cell without any gain has not given the two sides a common phase.
    is_empty = gap[..., None].all(axis=-3, keepdims=True)
    later = after.values
    if is_empty.any():
        later = np.where(is_empty, aligned(later, before.values), later)
    first, second = before.values[gap], later[gap]
    back, ahead = (np.abs(side.place[gap] - place)[:, None] for side in (before, after))
    found = np.where(back <= ahead, first, second)
    if values.dtype.kind == "c" and (both := np.isfinite(back + ahead)[:, 0]).any():
        first, second, share = first[both], second[both], back[both] / (back + ahead)[both]
        angle = np.angle(_overlap(first, second))
        found[both] = turned((1 - share) * first + share * turned(second, -angle), share * angle)
    result = values.copy()
    result[gap] = found
    return result


def filled_along(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Fill the gaps along the first axis, whose entries lie at ``places``."""
    gap = is_gap(values)
    wanted = np.flatnonzero((gap & ~gap.all(axis=0)).any(axis=(1, 2)))
    steps = np.unique(np.clip(wanted[:, None] + [-1, 0, 1], 0, len(values) - 1))
    result, side, after = values.copy(), Side.none(values[0]), {}
    for n in steps[::-1]:
        after[n] = side = side.moved_to(values[n], places[n])
    side = Side.none(values[0])
    for n in steps:
        side = side.moved_to(values[n], places[n])
        result[n] = between(values[n], places[n], side, after[n])
    return result


def distance_along(gap: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return how far each entry of (place, ant, dir) is from a valid one along the first axis."""
    own = places[:, None, None]
    before = np.maximum.accumulate(np.where(gap, -np.inf, own))
    after = np.minimum.accumulate(np.where(gap, np.inf, own)[::-1])[::-1]
    return np.asarray(np.minimum(own - before, after - own))


def filled_in_plane(
    values: np.ndarray, time: float, freqs: np.ndarray, before: Side, after: Side
) -> np.ndarray:
    """Fill one time's gains (freq, ant, dir, element). Times and frequencies count in cells.

    Each cell takes the axis on which its neighbours are nearer. Gaps are left only for a station
    that has no gain at all toward a direction.
    """
    gap = is_gap(values)
    in_time = np.minimum(np.abs(before.place - time), np.abs(after.place - time))
    in_freq = distance_along(gap, freqs)
    # The stations of a cell vote, since they must all end with one common phase.
    votes = (in_time <= in_freq).astype(int) - (in_freq <= in_time)
    from_time = between(values, time, before, after)
    result = np.where((votes.sum(axis=1, keepdims=True) >= 0)[..., None], from_time, values)
    result = filled_along(result, freqs)
    if ((left := is_gap(result)) & ~is_gap(from_time)).any():
        result = filled_along(np.where(left[..., None], aligned(from_time, result), result), freqs)
    return result
