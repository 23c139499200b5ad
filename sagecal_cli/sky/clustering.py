"""Flux-weighted k-means on the sphere.

It lowers Σ |I|·|s − c|², over sources with unit vector s and the centre c of their direction.
Nothing is random, so the same catalogue always gives the same directions.
"""

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.limits import MAX_DIRECTIONS
from sagecal_cli.sky.coordinates import unit_vectors
from sagecal_cli.sky.model import (
    Direction,
    Sources,
    directions_from_labels,
    flux_weights,
    weighted_sums,
)

#: A larger catalogue is first merged into at least this many bins.
_BINS = 20_000
_ITERATIONS = 100
#: Up to this many distances, computing them all is quicker than importing a k-d tree.
_FEW_DISTANCES = 200_000


def cluster_sources(sources: Sources, count: int) -> tuple[Direction, ...]:
    """Return ``count`` directions, named D1, D2, … from the brightest down."""
    if not 1 <= count <= MAX_DIRECTIONS:
        raise InputError(f"--directions {count}: give a whole number from 1 to {MAX_DIRECTIONS}.")
    vectors = unit_vectors(sources.ra_rad, sources.dec_rad)
    weights = flux_weights(sources)
    bins = _bins(vectors)
    bin_weights = np.bincount(bins, weights)
    points = _normalised(weighted_sums(vectors, weights, bins, len(bin_weights)))
    centres = _settle(points, bin_weights, _seeds(points, bin_weights, count))
    labels = nearest(vectors, centres)
    if not np.bincount(labels, minlength=count).all():
        labels = nearest(points, centres)[bins]
    rank = np.argsort(np.argsort(-np.bincount(labels, weights, count), kind="stable"))
    return directions_from_labels(sources, rank[labels], [f"D{k + 1}" for k in range(count)])


def nearest(vectors: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the index of the centre that is nearest to each vector."""
    if len(vectors) * len(centres) <= _FEW_DISTANCES:
        return ((vectors[:, None] - centres) ** 2).sum(axis=2).argmin(axis=1)
    from scipy.spatial import KDTree

    return KDTree(centres).query(vectors)[1]


def _bins(vectors: np.ndarray) -> np.ndarray:
    """Number the sources by the bin of a grid that is just fine enough."""
    if len(vectors) <= _BINS:
        return np.arange(len(vectors))
    scaled = (vectors - vectors.min(axis=0)) / (np.ptp(vectors, axis=0).max() or 1.0)
    for bits in range(7, 21):
        x, y, z = (scaled * (2**bits - 1)).astype(np.int64).T
        bins = np.unique(x << 42 | y << 21 | z, return_inverse=True)[1]
        if bins.max() >= _BINS:
            break
    return bins


def _seeds(points: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Start at the brightest point, then keep adding the one that costs most where it is."""
    chosen = [int(weights.argmax())]
    distance_squared = np.full(len(points), np.inf)
    while len(chosen) < count:
        offsets = points - points[chosen[-1]]
        distance_squared = np.minimum(distance_squared, np.einsum("ij,ij->i", offsets, offsets))
        distance_squared[distance_squared < 1e-24] = 0  # The same position, but for rounding.
        if not distance_squared.any():
            raise InputError(
                f"--directions {count}: the catalogue has only {len(chosen)} distinct "
                f"position(s).\nAsk for at most {len(chosen)}."
            )
        chosen.append(int((weights * distance_squared).argmax()))
    return points[chosen]


def _settle(points: np.ndarray, weights: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Run Lloyd's iteration until nothing moves, or the next step would empty a direction."""
    labels = nearest(points, centres)
    for _ in range(_ITERATIONS):
        moved = _normalised(weighted_sums(points, weights, labels, len(centres)))
        previous, labels = labels, nearest(points, moved)
        if not np.bincount(labels, minlength=len(centres)).all():
            break
        centres = moved
        if np.array_equal(labels, previous):
            break
    return centres


def _normalised(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1.0)
