"""A direction's sources in compact groups, with the extents that bound the series' errors."""

from collections.abc import Iterator

import numpy as np

from sagecal_cli.kernels.lanes import LANES
from sagecal_cli.kernels.predict import padded
from sagecal_cli.kernels.predict_inputs import DELAY, DELAY_RATE, IS_GAUSSIAN, MAJOR, TERM_COUNT
from sagecal_cli.kernels.series_inputs import MOST_NODES, MOST_SOURCES

#: Fewer sources gain nothing by the series.
LEAST_SOURCES = 24
#: The standard deviation on the sky of a Gaussian, over the length of its MAJOR vector.
_SIGMA = np.sqrt(np.log(2) / 2) / np.pi
# A Gaussian below 2 to minus this power is lost in the rounding, anywhere in a segment.
_RESOLVED = 30


class Clump:
    """The sources ``members`` of one direction, of which ``vectors`` are those of `SourceList`.

    Attributes
    ----------
    term_count : they add to so many of the direction's terms.
    place, offset, vectors, counts, resolving : as in `ClumpTables`.
    radius, rate : bounds on the sources' |δ| and |dτ/dt|, over |UVW|.
    """

    def __init__(self, members: np.ndarray, vectors: np.ndarray, traits: np.ndarray) -> None:
        self.members = members
        self.term_count = int(traits[0, TERM_COUNT])
        self.point_count = len(members) - int(traits[:, IS_GAUSSIAN].sum())
        vectors[: self.point_count, MAJOR:] = 0
        centre = (vectors[:, DELAY].min(axis=0) + vectors[:, DELAY].max(axis=0)) / 2
        offset = vectors[:, DELAY] - centre
        # An ellipsoid round the sources. It is thickened, or the sky's curvature would inflate it.
        scatter = offset.T @ offset
        axes = np.linalg.cholesky(scatter + (0.03 * scatter.trace() + 1e-30) * np.eye(3))
        axes *= np.linalg.norm(np.linalg.solve(axes, offset.T), axis=0).max()
        self.place = np.array([centre, *axes.T])
        self.offset = _in_lanes(offset)
        self.vectors = _in_lanes(vectors[:, DELAY_RATE:].reshape(-1, 9).astype(np.float32))
        first = self.point_count - self.point_count % LANES * (self.point_count < len(members))
        self.counts = np.array([first, len(members)])
        least = _least_width(vectors)
        with np.errstate(divide="ignore"):
            resolving = np.sqrt(_RESOLVED) / least[first::LANES]
        tilts = np.linalg.norm(vectors[least > 0, MAJOR:, 2], axis=1) / least[least > 0]
        self.resolving = np.array([tilts.max(initial=0), *resolving])

        lengths = np.linalg.norm(vectors, axis=2)
        self._extents = np.array(
            [
                np.linalg.norm(offset, axis=1),
                lengths[:, DELAY] / 2,
                lengths[:, DELAY_RATE] / 2,
                lengths[:, MAJOR:].max(axis=1) * _SIGMA,
            ]
        )
        self._largest = self._extents.max(axis=1).tolist()
        self.radius, self.rate = float(np.linalg.norm(axes, 2)), 2 * self._largest[2]

    def steepest(self, freq_hz: float, width_hz: float, exposure_s: float) -> float:
        """Return a bound on the mean |k| of every source; see `reach`."""
        offset, smear, drift, sigma = self._largest
        return freq_hz * (offset + drift * exposure_s + 2 * sigma) + width_hz * smear

    def reach(
        self, weight: np.ndarray, freq_hz: float, width_hz: float, exposure_s: float
    ) -> tuple[float, np.ndarray]:
        """Return the sum of the sources' weights, and the weighted n-norms of |k| for n from 0.

        Without the centre's phase, a source's term is a mean of exp(2πi·k·UVW) over some k. Those
        spread out by each smearing, and by a Gaussian's shape, whose n-norm is under σ·√(n + 1).
        """
        offset, smear, drift, sigma = self._extents
        n = np.maximum(np.arange(MOST_NODES + 1), 1)[:, None]
        k_hz = freq_hz * (offset + drift * exposure_s + sigma * np.sqrt(n + 1)) + width_hz * smear
        total = max(float(weight.sum()), 1.0)
        return total, np.maximum((k_hz**n @ (weight / total)) ** (1 / n[:, 0]), 1.0)


def clumps_of(members: np.ndarray, vectors: np.ndarray, traits: np.ndarray) -> Iterator[Clump]:
    """Yield as few clumps as the kernel allows, by cutting across the widest axis."""
    pending = [members] if len(members) >= LEAST_SOURCES else []
    while pending:
        some = pending.pop()
        if (parts := -(-len(some) // MOST_SOURCES)) == 1:
            # Gaussians come last, in the order in which long baselines resolve them out.
            some = some[np.lexsort((_least_width(vectors[some]), traits[some, IS_GAUSSIAN]))]
            yield Clump(some, vectors[some], traits[some])
            continue
        position = vectors[some, DELAY]
        order = position[:, np.ptp(position, axis=0).argmax()].argsort(kind="stable")
        pending += np.split(some[order], [len(some) * (parts // 2) // parts])


def _least_width(vectors: np.ndarray) -> np.ndarray:
    """Return at most the least singular value of the shapes' axes in the plane of u and v."""
    (a, b), (c, d) = vectors[:, MAJOR:, :2].transpose(1, 2, 0)
    return abs(np.hypot(a + d, b - c) - np.hypot(a - d, b + c)) / 2


def _in_lanes(values: np.ndarray) -> np.ndarray:
    """Return (source, part) as (part, source), with the last source repeated."""
    return values.take(np.arange(padded(len(values))), axis=0, mode="clip").T.copy()
