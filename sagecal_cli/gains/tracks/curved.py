"""What every track offers, and how one whose parameters are smooth curves steps and learns."""

import math
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.curves import Curves, power
from sagecal_cli.gains.priors.smoothness import stiffening

#: Parameters as H5parm tables, by kind: float64 (ant, pol, time, block or 1).
Tables = dict[str, np.ndarray]
#: z and h.
Slopes = tuple[np.ndarray, np.ndarray]

# The curvature counts as even along a line if it stays within these shares of the typical.
_EVEN = (0.3, 2.0)
_UNEVEN_ITERATIONS, FULL_ITERATIONS = 4, 60
# Two halves of the baselines are compared if the product of their shares of the weight is this.
_LEAST_BALANCE = 0.05
TINY = np.float32(1e-30)


@dataclass(frozen=True, eq=False)
class TrackFrame:
    """What a track lies on.

    Attributes
    ----------
    freq_hz : (block,)
    time_width, freq_width : (ant,); how smooth each station is, in the units of ``curves``.
    polarisation : 0 if the direction is unpolarised, 1 if its cross hands are zero, or else 2.
    widens : whether noisy gains get a larger width. One that is learned allows for noise already.
    """

    curves: Curves
    freq_hz: np.ndarray
    time_width: np.ndarray
    freq_width: np.ndarray
    polarisation: int
    widens: bool = False


class Track:
    """Gains that stay as they are given. The subclasses solve for them."""

    def __init__(self, gains: np.ndarray) -> None:
        self.gains = gains

    def search(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """Go to the best gains that a wide search finds. ``variance`` is that of the noise."""

    def explore(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """Search while the other stations may be far off. A `search` must come before any step."""
        self.search(z, h, variance)

    def find_phases(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """Explore, but keep the amplitudes, which could run away while the phases are wrong."""
        self.explore(z, h, variance)

    def weigh(self, z: np.ndarray, h: np.ndarray) -> None:
        """Scale the prior to this curvature. `search` does so too."""

    def learn(
        self, slopes: Slopes, half: Slopes, variance: float, axis: int, widths: np.ndarray
    ) -> None:
        """Choose the best of some ``widths`` along the axis 2 for time or 3 for frequency.

        ``half`` are the slopes from some half of the baselines.
        """

    def step(
        self, z: np.ndarray, h: np.ndarray, length: float, momentum: float, exact: bool = False
    ) -> None:
        """Go some ``length`` of the way to the least cost, and on by a share of the last step."""

    def penalty(self) -> float:
        return 0.0

    def unknowns(self) -> np.ndarray:
        """Return for each time the complex parameters that the prior leaves free, in effect."""
        return np.zeros(self.gains.shape[2])

    def widths(self) -> dict[int, float]:
        """Return the widths that were learned, by axis."""
        return {}

    def finished(self, h: np.ndarray) -> tuple[np.ndarray, Tables]:
        """Return the gains to keep, and their parameters if they have tables of their own."""
        return self.gains, {}


class CurvedTrack(Track):
    """Gains whose parameters are `Curves`. No array is changed in place, so a copy can undo."""

    #: The complex unknowns that one coefficient counts as.
    _SHARE = 0.5

    def __init__(self, gains: np.ndarray, frame: TrackFrame) -> None:
        super().__init__(gains)
        self.frame, self._curves, self._learned = frame, frame.curves, dict[int, float]()
        self._roughness = self._roughness_at(self._learned)
        self._coefficients = self._last_step = self._stiffness = np.zeros((), np.float32)

    def _linearised(self, z: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the curvature in the values of the curves."""
        raise NotImplementedError

    def _set(self, coefficients: np.ndarray) -> None:
        raise NotImplementedError

    def _roughness_at(self, learned: dict[int, float]) -> np.ndarray:
        frame = self.frame
        widths = frame.time_width * learned.get(2, 1), frame.freq_width * learned.get(3, 1)
        return self._curves.roughness(*widths)

    def weigh(self, z: np.ndarray, h: np.ndarray) -> None:
        self._weigh(self._linearised(z, h)[1], h)

    def _weigh(self, curvature: np.ndarray, h: np.ndarray, variance: float = 0) -> None:
        """``variance`` is that of the noise, over the square of a typical value of the gains."""
        self._typical, usual = self._curves.typical(curvature), self._curves.typical(h)
        if variance and self.frame.widens:
            given = self._roughness_at({})
            cell_count = math.prod(h.shape[axis] for axis in self._curves.coupled)
            left = self._curves.total((1 + given) ** -2) * (self._SHARE * variance / cell_count)
            self._roughness = given * stiffening(left / (usual + TINY))
        self._stiffness = self._typical * self._roughness
        self._inverse = 1 / (self._typical + self._stiffness + TINY)
        self._is_even = bool(((h >= _EVEN[0] * usual) & (h <= _EVEN[1] * usual)).all())

    def _solved(self, slope: np.ndarray, curvature: np.ndarray, exact: bool = False) -> np.ndarray:
        count = 1 if self._is_even else FULL_ITERATIONS if exact else _UNEVEN_ITERATIONS
        return self._curves.solve(slope, curvature, self._stiffness, self._inverse, count)

    def _trusted(self, step: np.ndarray) -> np.ndarray:
        """Return as much of a step as the slopes hold for."""
        return step

    def step(
        self, z: np.ndarray, h: np.ndarray, length: float, momentum: float, exact: bool = False
    ) -> None:
        gradient, curvature = self._linearised(z, h)
        slope = self._curves.project(gradient) - self._stiffness * self._coefficients
        step = self._trusted(self._solved(slope, curvature, exact))
        self._last_step = length * step + momentum * self._last_step
        self._set(self._coefficients + self._last_step)

    def learn(
        self, slopes: Slopes, half: Slopes, variance: float, axis: int, widths: np.ndarray
    ) -> None:
        """The best width has the least of Stein's unbiased estimate of the error.

        Sky that is not in the model disturbs the gains like a noise that is smooth itself. Unlike
        a true gain it differs between two halves of a station's baselines, which so measure it.
        """
        curves, h, (gradient, curvature) = self._curves, slopes[1], self._linearised(*slopes)
        self._weigh(curvature, h)
        typical = np.where(self._typical > 0, self._typical, np.inf)
        step = curves.project(gradient) / typical
        alone, noise = power(self._coefficients + step), self._SHARE * variance / typical
        share = curves.total(half[1]) / (curves.total(h) + TINY)
        apart = power(curves.project(self._linearised(*half)[0]) / typical - share * step)
        balance = share * (1 - share)
        disturbance = np.where(balance > _LEAST_BALANCE, apart / (balance + TINY), noise)
        # Every station counts alike, but for those whose gains are far noisier than the rest.
        say = (self._typical > 0) / np.maximum(
            noise, 4 * np.median(noise[noise > 0]) if noise.any() else 1
        )

        def error(width: float) -> float:
            kept = 1 / (1 + self._roughness_at(self._learned | {axis: width}))
            return float(np.sum(say * (alone * (1 - kept) ** 2 + 2 * disturbance * kept)))

        self._learned = self._learned | {axis: float(min(widths, key=error))}
        before, self._roughness = self._roughness, self._roughness_at(self._learned)
        self._weigh(curvature, h)
        self._last_step = np.zeros((), np.float32)
        self._set(self._coefficients * np.minimum((1 + before) / (1 + self._roughness), 1))

    def penalty(self) -> float:
        return float(np.sum(self._stiffness * power(self._coefficients), dtype=float))

    def unknowns(self) -> np.ndarray:
        kept = np.broadcast_to(
            (self._typical > 0) / (1 + self._roughness), self._coefficients.shape
        )
        counts = self._SHARE * kept.sum(axis=(0, 1, 3))
        times = self.gains.shape[2]
        return np.asarray(
            counts if self._curves.time is None else np.full(times, counts.sum() / times)
        )

    def widths(self) -> dict[int, float]:
        return self._learned
