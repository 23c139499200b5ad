"""Areas on the sphere, and the facets that divide a field."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.sky.coordinates import local_axes, ra_dec_rad, unit_vectors

#: The cosine of the furthest that a polygon's corner may be from its middle: about 87 degrees.
_LEAST_COSINE = 0.05


@dataclass(frozen=True, eq=False)
class Polygon:
    """An area bounded by great circles, which are straight in the tangent plane of ``axes``."""

    axes: np.ndarray
    corners: np.ndarray
    least_cosine: float

    @classmethod
    def through(cls, ra_rad: np.ndarray, dec_rad: np.ndarray) -> "Polygon":
        """Raises ValueError if the corners do not fit in a hemisphere."""
        vectors = unit_vectors(ra_rad, dec_rad)
        # The middle of the bounding box, unlike the mean, is not drawn to where corners crowd.
        for middle in (vectors.mean(axis=0), vectors.min(axis=0) + vectors.max(axis=0)):
            if (vectors @ middle).min() > _LEAST_COSINE * np.linalg.norm(middle):
                axes = local_axes(*ra_dec_rad(middle))
                local = vectors @ axes.T
                return cls(axes, local[:, :2] / local[:, 2:], local[:, 2].min())
        raise ValueError("does not fit in a hemisphere.")

    @property
    def centre_rad(self) -> tuple[float, float]:
        """The centroid of its area."""
        here, there = self.corners, np.roll(self.corners, -1, axis=0)
        twice = here[:, 0] * there[:, 1] - here[:, 1] * there[:, 0]
        middle = twice @ (here + there) / (3 * twice.sum()) if twice.sum() else here.mean(axis=0)
        ra_rad, dec_rad = ra_dec_rad(np.append(middle, 1) @ self.axes)
        return float(ra_rad % (2 * np.pi)), float(dec_rad)

    def contains(self, vectors: np.ndarray) -> np.ndarray:
        """Return which of the unit vectors (source, 3) are inside."""
        inside = vectors @ self.axes[2] >= self.least_cosine - 1e-12
        local = vectors[inside] @ self.axes.T
        x, y = local[:, 0] / local[:, 2], local[:, 1] / local[:, 2]
        odd = np.zeros(len(x), bool)
        # A ray from a point inside crosses the edges an odd number of times.
        corners = self.corners.tolist()
        for (x0, y0), (x1, y1) in zip(corners, corners[1:] + corners[:1], strict=True):
            if y0 != y1:
                odd ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) / (y1 - y0) * (x1 - x0))
        inside[inside] = odd
        return inside


@dataclass(frozen=True)
class Oval:
    """An ellipse or, if ``square``, a rectangle, with the given half widths.

    As in DS9, the first axis is ``angle_rad`` from west through north.
    """

    ra_rad: float
    dec_rad: float
    first_rad: float
    second_rad: float
    angle_rad: float = 0.0
    square: bool = False

    @property
    def centre_rad(self) -> tuple[float, float]:
        return self.ra_rad, self.dec_rad

    def contains(self, vectors: np.ndarray) -> np.ndarray:
        axes = local_axes(self.ra_rad, self.dec_rad)
        reach_rad = min(np.hypot(self.first_rad, self.second_rad), np.pi)
        inside = vectors @ axes[2] >= np.cos(reach_rad) - 1e-12
        east, north, sight = axes @ vectors[inside].T
        distance_rad = np.arctan2(np.hypot(east, north), sight)
        bearing_rad = np.arctan2(north, -east) - self.angle_rad
        with np.errstate(over="ignore"):
            first = np.abs(distance_rad * np.cos(bearing_rad)) / self.first_rad
            second = np.abs(distance_rad * np.sin(bearing_rad)) / self.second_rad
        inside[inside] = (np.maximum if self.square else np.hypot)(first, second) <= 1
        return inside


def facets(centres: np.ndarray, axes: np.ndarray, half_width: float) -> list[np.ndarray]:
    """Return the corners (corner, 3) of the area nearest to each centre (its Voronoi polygon).

    Together they fill a square of the given half width in the tangent plane of ``axes``.
    """
    signs = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    square = half_width * signs @ axes[:2] + axes[2]
    polygons = []
    for centre in centres:
        corners, normals = square, centre - centres
        # Cut by the bisector that a corner is furthest beyond, until none is beyond any.
        while (depth := (normals @ corners.T).min(axis=1)).min() < -1e-14:
            corners = _clip(corners, normals[depth.argmin()])
            normals[depth.argmin()] = 0
        polygons.append(corners / np.linalg.norm(corners, axis=1, keepdims=True))
    return polygons


def _clip(corners: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return the part of a convex polygon on the side of a plane that its normal points to."""
    heights = corners @ normal
    kept = []
    for here in range(len(corners)):
        after = (here + 1) % len(corners)
        if heights[here] >= 0:
            kept.append(corners[here])
        if heights[here] * heights[after] < 0:
            share = heights[here] / (heights[here] - heights[after])
            kept.append(corners[here] + share * (corners[after] - corners[here]))
    return np.array(kept)
