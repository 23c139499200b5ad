"""Multiply gains that lie on different grids, so that each keeps its own look-up.

Every factor hands a sample its nearest solution. The product is put on an axis whose nearest
entry gives that sample the same solution of every factor.
"""

import functools
from collections.abc import Sequence

import numpy as np

from sagecal_cli.gains.lookup import nearest

# Boundaries between cells are the same if they differ by less than this share of a cell.
_SAME_EDGE = 1e-3
_MOST_STEPS_PER_CELL = 64


def common_axis(axes: Sequence[np.ndarray], samples: np.ndarray | None) -> np.ndarray:
    """Return centres that tell apart the cells of all these axes, at ``samples`` or anywhere.

    That is the longest of them wherever it will do.
    """
    longest = max(axes, key=len)
    if all(len(axis) == 1 or np.array_equal(axis, longest) for axis in axes):
        return longest
    if samples is None:
        return _between_edges(axes, longest)
    own = np.array([nearest(axis, samples) for axis in axes])
    if np.array_equal(own, [nearest(axis, longest)[nearest(longest, samples)] for axis in axes]):
        return longest
    # The first and the last sample of each stretch that no axis divides.
    changes = np.diff(own).any(axis=0)
    return np.asarray(samples[np.append(True, changes) | np.append(changes, True)])


def _between_edges(axes: Sequence[np.ndarray], longest: np.ndarray) -> np.ndarray:
    """Return centres with a boundary wherever some axis has one: evenly spaced, if possible."""
    finest = min(np.diff(axis).min() for axis in axes if len(axis) > 1)
    edges = np.sort(np.concatenate([(axis[1:] + axis[:-1]) / 2 for axis in axes]))
    edges = edges[np.append(True, np.diff(edges) > _SAME_EDGE * finest)]
    if len(edges) == len(longest) - 1:
        return longest
    low, high = min(axis[0] for axis in axes), max(axis[-1] for axis in axes)
    lengths = np.diff([2 * low - edges[0], *edges, 2 * high - edges[-1]])
    steps = np.rint(lengths / lengths.min())
    step = lengths.sum() / steps.sum()
    if steps.max() <= _MOST_STEPS_PER_CELL and np.allclose(lengths / step, steps, 0, _SAME_EDGE):
        return np.asarray(edges[0] + step * (np.arange(steps.sum()) - steps[0] + 0.5))
    # Otherwise each edge gets an entry on either side. Readers take the usual spacing for the
    # reach of a solution, so evenly spaced entries fill the part that all the axes cover.
    sizes = [(axis, np.median(np.diff(axis))) for axis in axes if len(axis) > 1]
    step = min(size for _, size in sizes) / (3 * len(sizes))
    half = np.minimum(step, np.minimum(lengths[:-1], lengths[1:])) / 2
    start = max(axis[0] - size / 2 for axis, size in sizes)
    even = np.arange(start + step / 2, min(axis[-1] + size / 2 for axis, size in sizes), step)
    even = even[np.abs(even - edges[nearest(edges, even)]) > step / 2]
    centres = np.sort(np.concatenate([edges - half, edges + half, even]))
    return np.asarray(centres[np.append(True, np.diff(centres) > _SAME_EDGE * lengths.min())])


def multiply(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Return the product of arrays of 2×2 matrices. It is invalid wherever a factor is."""
    with np.errstate(invalid="ignore", over="ignore"):
        jones = functools.reduce(np.matmul, factors)
    jones[~np.isfinite(jones).all(axis=(-2, -1))] = np.nan
    return jones
