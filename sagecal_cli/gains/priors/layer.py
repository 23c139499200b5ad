"""The ionosphere as a prior: a turbulent layer that each line of sight pierces.

The total electron content (tec) of two pierce points a distance r apart differs with a variance
that is proportional to (r / 10 km)^index. The layer is two thin sheets, which stand for its depth.

A *ray* is one direction seen from one station, and rays are numbered by direction and then station.
The tec of a ray is counted against that station's ray to the phase centre, which calibration in one
direction has removed, and against the same difference at a reference station, since a phase that
all stations share is not seen.
"""

import dataclasses
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from sagecal_cli.kernels.runtime import parallel_map
from sagecal_cli.sky.coordinates import celestial_to_itrf, unit_vectors

#: The distance at which the variance of `Rays.covariance` is 1.
UNIT_M = 10_000.0
#: The diffractive scale is quoted at this frequency.
QUOTED_HZ = 150e6
# A direction's own phase is fitted with this many times the largest variance, and so is free.
_FREE = 100.0
_MOST_PATTERNS = 600
_PAIRS_AT_ONCE = 100_000
_LEAST_HALF = 24
# A posterior mean is already smooth, so only this share of its variance counts as noise.
_ERROR_SHARE = 0.3


@dataclass(frozen=True)
class Layer:
    """The shape of the turbulence, without its strength.

    Attributes
    ----------
    depth : the sheets lie at this factor above and below ``height_m``.
    elongation, angle_rad : structures are this much longer in one direction, from north to east.
    """

    height_m: float = 300_000.0
    depth: float = 1.2
    index: float = 1.8
    elongation: float = 1.0
    angle_rad: float = 0.0


@dataclass(frozen=True, eq=False)
class Rays:
    """``station_m`` (ant, 3) and the unit vectors ``toward`` (1 + dir, 3) are in the ITRF.

    The first of these is the phase centre, and ``reference`` is the number of a station.
    """

    station_m: np.ndarray
    toward: np.ndarray
    reference: int

    @classmethod
    def at(
        cls, time_s: float, station_m: np.ndarray, sky_rad: np.ndarray, reference: int
    ) -> "Rays":
        """``sky_rad`` (1 + dir, 2) has the J2000 phase centre, and then the directions."""
        return cls(station_m, unit_vectors(*sky_rad.T) @ celestial_to_itrf(time_s)[0].T, reference)

    def some(self, directions: np.ndarray, stations: np.ndarray) -> "Rays":
        """Return the rays of some directions and stations. The first station is the reference."""
        return Rays(self.station_m[stations], self.toward[np.append(0, directions + 1)], 0)

    def pierce_points(self, layer: Layer) -> np.ndarray:
        """Return (sheet, 1 + dir, ant, 3), stretched so that the turbulence is isotropic."""
        home_m = self.station_m[self.reference]
        heights_m = layer.height_m * np.array([1 / layer.depth, layer.depth]).reshape(-1, 1, 1)
        along_m = self.toward @ self.station_m.T
        gap = (np.linalg.norm(home_m) + heights_m) ** 2 - (self.station_m**2).sum(axis=1)
        range_m = np.sqrt((along_m**2 + gap).clip(0)) - along_m
        points_m = self.station_m + range_m[..., None] * self.toward[:, None]
        middle_m = points_m[:, 0, self.reference].mean(axis=0)
        up = middle_m / np.linalg.norm(middle_m)
        east = np.array([-up[1], up[0], 0]) / max(np.hypot(*up[:2]), 1e-9)
        long = np.cross(up, east) * np.cos(layer.angle_rad) + east * np.sin(layer.angle_rad)
        factor = layer.elongation**0.5
        axes = np.stack([long / factor, np.cross(up, long) * factor, up])
        return np.asarray((points_m - middle_m) @ axes.T / UNIT_M)

    def _differenced(self, values: np.ndarray) -> np.ndarray:
        """Turn (1 + dir, ant, ...) into (ray, ...)."""
        values = values[1:] - values[:1]
        return (values - values[:, self.reference, None]).reshape(-1, *values.shape[2:])

    def covariance(self, layer: Layer) -> np.ndarray:
        """Return (ray, ray)."""
        points = self.pierce_points(layer)
        shape, flat = points.shape[1:3], points.reshape(len(points), -1, 3)
        half = self._differenced(_apart(flat, flat, layer).reshape(*shape, -1))
        return self._differenced(half.T.reshape(*shape, -1))

    def factor(self, layer: Layer, weight: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return U (ray, rank ≤ ``most``) and each ray's variance that U Uᵀ leaves out.

        This is a Cholesky factor that takes first the rays with the most variance times ``weight``.
        Time and memory grow only as the number of rays. The columns are then turned to be
        orthogonal under those weights, the largest first.
        """
        rows, left, _ = self._cholesky(layer, weight, most)
        return rows.T @ np.linalg.eigh((rows * weight) @ rows.T)[1][:, ::-1], left

    def _cholesky(
        self, layer: Layer, weight: np.ndarray, most: int
    ) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Return Uᵀ before it is turned, the variances left, and the ray that each row took."""
        points = self.pierce_points(layer)
        flat, count = points.reshape(len(points), -1, 3), len(self.station_m)
        direction, station = np.divmod(np.arange(len(weight)), count)
        home, signs = (direction + 1) * count, np.array([1.0, -1, -1, 1])
        ends = np.stack([home + station, station, home + self.reference, 0 * home + self.reference])
        corners = flat[:, ends.T]
        left = _apart(corners, corners, layer) @ signs @ signs
        rows, least = np.empty((min(most, len(weight)), len(weight))), 1e-10 * left.max()
        rank, pivots = 0, []
        while rank < len(rows):
            pivot = int(np.argmax(np.where(left > least, left * weight, 0)))
            if not (left[pivot] > least and weight[pivot] > 0):
                break
            column = (signs @ _apart(corners[:, pivot], flat, layer)).reshape(-1, count)
            column = self._differenced(column) - rows[:rank, pivot] @ rows[:rank]
            rows[rank] = column / np.sqrt(left[pivot])
            left, rank = left - rows[rank] ** 2, rank + 1
            pivots.append(pivot)
        return rows[:rank], left.clip(0), pivots

    def carry(
        self, layer: Layer, tec: np.ndarray, error: np.ndarray, toward: np.ndarray
    ) -> np.ndarray:
        """Return the tec (time, ant, new) toward some other unit vectors (new, 3).

        ``tec`` (time, ant, dir) is a posterior mean, and is interpolated in the layer. ``error``
        (ant, dir) is its usual standard deviation, and is infinite or NaN for rays that lack it.
        """
        return self.spread(layer, self.loads(layer, tec, error), toward)

    def loads(self, layer: Layer, tec: np.ndarray, error: np.ndarray) -> np.ndarray:
        """Do the part of `carry` that all new directions share. Return (pierce point, time).

        The tec anywhere in the layer is the sum of these, each times its covariance with that spot.
        """
        from scipy.linalg import solve_triangular

        count, time_count = len(self.station_m), len(tec)
        tec, error = _bridged(tec.transpose(2, 1, 0).reshape(-1, time_count)), error.T.ravel()
        is_known, by_ray = np.isfinite(tec[:, 0]) & np.isfinite(error), np.zeros(tec.shape)
        if tec[is_known].any():
            tec, error, weight = tec[is_known], error[is_known], np.zeros(len(is_known))
            weight[is_known] = 1 / (error**2 + np.median(error) ** 2 + 1e-30)
            rows, rough, pivots = self._cholesky(layer, weight, _MOST_PATTERNS)
            own = rows[:, is_known]
            strength = (tec**2).mean() / max((own**2).sum(axis=0).mean(), 1e-30)
            scaled = own / (rough[is_known] + _ERROR_SHARE * error**2 / strength + 1e-12)
            sizes = np.linalg.solve(scaled @ own.T + np.eye(len(own)), scaled @ tec)
            by_ray[pivots] = solve_triangular(rows[:, pivots], sizes) if pivots else 0
        # This is the transpose of `_differenced`.
        ends = by_ray.reshape(-1, count, time_count)
        ends[:, self.reference] -= ends.sum(axis=1)
        return np.concatenate([-ends.sum(axis=0, keepdims=True), ends]).reshape(-1, time_count)

    def spread(self, layer: Layer, loads: np.ndarray, toward: np.ndarray) -> np.ndarray:
        """Do the rest of `carry`. Memory beside the result does not grow with ``toward``."""
        count, used = len(self.station_m), loads.any(axis=1)
        points = self.pierce_points(layer)
        points, loads = points.reshape(len(points), -1, 3)[:, used], loads[used]
        result = np.empty((len(toward), count, loads.shape[1]))

        def field(some: np.ndarray) -> np.ndarray:
            new = dataclasses.replace(self, toward=np.vstack([self.toward[:1], some]))
            spots = new.pierce_points(layer)[:, 1:].reshape(len(points), -1, 3)
            values = (_apart(spots, points, layer) @ loads).reshape(len(some), count, -1)
            return np.asarray(values - values[:, self.reference, None])

        centre, step = field(self.toward[:1]), max(_PAIRS_AT_ONCE // (count * len(loads) + 1), 1)
        for start in range(0, len(toward), step):
            result[start : start + step] = field(toward[start : start + step]) - centre
        return result.transpose(2, 1, 0)


def _bridged(tec: np.ndarray) -> np.ndarray:
    """Fill the gaps in (ray, time), so that a ray still counts at the times that it has."""
    tec, is_known, times = tec.astype(float), np.isfinite(tec), np.arange(tec.shape[1])
    for ray in np.flatnonzero(is_known.any(axis=1) & ~is_known.all(axis=1)):
        tec[ray] = np.interp(times, times[is_known[ray]], tec[ray, is_known[ray]])
    return tec


def _apart(one: np.ndarray, other: np.ndarray, layer: Layer) -> np.ndarray:
    """Return −r^index / 2 for all pairs of points (sheet, ..., point, 3), as the sheets' mean."""
    squares = (one**2).sum(-1)[..., None] + (other**2).sum(-1)[..., None, :]
    squares -= 2 * one @ other.swapaxes(-1, -2)
    np.power(squares.clip(1e-12, out=squares), layer.index / 2, out=squares)
    return np.asarray(-0.5 * squares.mean(axis=0))


@dataclass(frozen=True, eq=False)
class Snapshots:
    """Some independent draws ``tec`` (ray, draw) from a layer of about unit strength.

    They have the ``noise`` (ray,) of each ray, and the variance ``shared`` by a station's rays.
    """

    tec: np.ndarray
    noise: np.ndarray
    shared: float


def most_likely_layer(
    rays: Rays, draws: Collection[Snapshots], start: Layer, given: Collection[str]
) -> Layer:
    """Return the layer of the most marginal likelihood. The fields ``given`` stay as they are."""
    directions, stations = (np.eye(n) for n in (len(rays.toward) - 1, len(rays.station_m)))
    by_direction = np.kron(directions, np.ones_like(stations))
    by_station = np.kron(np.ones_like(directions), stations)
    free = _FREE * np.diag(rays.covariance(start)).max()
    rest = [np.diag(d.noise) + d.shared * by_station + free * by_direction for d in draws]

    def layer_at(x: np.ndarray) -> Layer:
        """A unit of each of x is about the scatter that real nights show."""
        found = Layer(
            height_m=float(Layer.height_m * np.exp(0.3 * x[0])),
            depth=float(np.exp(abs(np.log(Layer.depth) + 0.1 * x[1]))),
            index=float(2 - (2 - Layer.index) * np.exp(min(0.6 * x[2], 1.9))),
            elongation=float(np.exp(0.4 * np.hypot(x[3], x[4]))),
            angle_rad=float(np.arctan2(x[4], x[3]) / 2 % np.pi),
        )
        return dataclasses.replace(found, **{name: getattr(start, name) for name in given})

    def covariances(x: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(x[5]) * rays.covariance(layer_at(x)))

    def whitened(x: np.ndarray) -> tuple[float, list[tuple[np.ndarray, np.ndarray]]]:
        own = covariances(x)
        roots = parallel_map(lambda other: inverse_root(own + other), rest)
        parts = [(root, root @ draw.tec) for root, draw in zip(roots, draws, strict=True)]
        cost = float(x @ x)
        for root, tec in parts:
            cost += (tec**2).sum() - 2 * tec.shape[1] * np.log(np.diag(root)).sum()
        return cost, parts

    return layer_at(_by_scoring(whitened, covariances, 6))


def _by_scoring(
    whitened: Callable[[np.ndarray], tuple[float, list[tuple[np.ndarray, np.ndarray]]]],
    covariance: Callable[[np.ndarray], np.ndarray],
    count: int,
) -> np.ndarray:
    """Fisher's method for the parameters of a covariance, which have a standard normal prior."""
    x = np.zeros(count)
    cost, parts = whitened(x)
    for _ in range(8):
        *moved, here = parallel_map(covariance, x + 1e-3 * np.eye(count + 1, count))
        slopes = [(each - here) / 1e-3 for each in moved]
        score, information = -2 * x, 2 * np.eye(count)
        for root, draws in parts:
            own = np.stack(parallel_map(functools.partial(_whitened, root), slopes))
            score += own @ (draws @ draws.T - draws.shape[1] * np.eye(len(root))).ravel()
            information += draws.shape[1] * own @ own.T
        step, before = np.linalg.solve(information, score), cost
        for length in np.array([1, 0.3]) / max(np.abs(step).max() / 1.5, 1):
            if (trial := whitened(x + length * step))[0] < cost:
                x, (cost, parts) = x + length * step, trial
                break
        if before - cost < 3:
            break
    return x


def _whitened(root: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return np.ravel(root @ matrix @ root.T)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a positive definite matrix's lower Cholesky factor.

    SciPy's routines for this hold the interpreter's lock, and NumPy has none for triangles.
    """

    def invert(lower: np.ndarray) -> None:
        if (n := len(lower) // 2) < _LEAST_HALF:
            lower[:] = np.tril(np.linalg.inv(lower))
        else:
            invert(lower[:n, :n])
            invert(lower[n:, n:])
            lower[n:, :n] = -lower[n:, n:] @ (lower[n:, :n] @ lower[:n, :n])

    root = np.linalg.cholesky(matrix)
    invert(root)
    return root
