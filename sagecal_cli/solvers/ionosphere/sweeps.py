"""SAGE under the ionosphere's prior: a search for the turns, learning, and convergence."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sagecal_cli.gains.curves import power
from sagecal_cli.gains.priors.layer import Rays
from sagecal_cli.gains.priors.ties import Ties
from sagecal_cli.gains.tracks.curved import Track
from sagecal_cli.kernels.runtime import parallel_map, stop_if_abandoned
from sagecal_cli.solvers.coupled.coupling import DirectionTrack, Ionosphere
from sagecal_cli.solvers.coupled.design import Design
from sagecal_cli.solvers.coupled.sweeps import Sweeps
from sagecal_cli.solvers.ionosphere import learning, scales
from sagecal_cli.solvers.ionosphere.modes import SLOW_OCTAVES, Modes, Slopes
from sagecal_cli.solvers.ionosphere.prior import LayerPrior
from sagecal_cli.solvers.ionosphere.start import TurnSearch
from sagecal_cli.solvers.ionosphere.weights import beyond_gains, sky_inflation, station_excess

# All stations move at once, so a whole step may overshoot.
_LENGTH = 0.9
_MOST_AMPLITUDE_STEP, _OVERSHOOT = 0.5, 1.2
# The rms error of a direction's log amplitude: as a whole, and in each of its slowest changes.
_FLUX_RMS, _FLUX_CHANGE_RMS = 0.5, 0.05
_PROBED_DIRECTIONS, _JUDGING_DIRECTIONS = 6, 2
_MUCH_FREEDOM_RAD = 0.3
# The noise is taken to have at least this share of the power, which the modes cannot describe.
_LEAST_NOISE = 1e-5
_MOST_SWEEPS = 60
# Gains have converged when a sweep moves them by less than this share of their own variance.
_SETTLED, _MOST_MOVE = 0.01, 0.2
# Learning ends when a round changes most weights by less than this factor.
_SETTLED_WEIGHTS, _MOST_ROUNDS = 1.5, 10
# A station is left out if the brightest directions see less than this share of the usual gain in
# it, and that is either lost in its noise or less than what the gains leave unexplained.
_FAINT_STATION = 0.6


class ModeTrack(Track):
    """A direction's gains, made from their ``coefficients``."""

    def __init__(self, gains: np.ndarray) -> None:
        super().__init__(gains)
        self.unknown_count = 0.0

    def unknowns(self) -> np.ndarray:
        return np.full(self.gains.shape[2], self.unknown_count / self.gains.shape[2])


def _unless_failed(method: Callable[..., None]) -> Callable[..., None]:
    """Data that the model cannot describe may make it diverge. The window has then failed."""

    @functools.wraps(method)
    def guarded(self: "IonosphereSweeps", *arguments: Any) -> None:
        try:
            if not self.has_failed:
                method(self, *arguments)
        except (FloatingPointError, np.linalg.LinAlgError):
            self.history.append(np.nan)

    return guarded


class IonosphereSweeps(Sweeps):
    """``length_m`` (baseline,) is across the line of sight, and ``rays`` are of all directions.

    Arrays here lead with the directions in ``order``, and then have each group of tied stations.

    Attributes
    ----------
    level : the log amplitude about which the prior is centred, so that any unit of flux will do.
    variance : that of the noise, in the units of the slopes.
    usual : (dir, ant); as in `Pulls`.
    inflation : (baseline,); by how much the faint sky raises the noise.
    excess : (ant,); as `weights.station_excess` gives it.
    retries : (dir, ant); how often each ray's turns were found to be wrong.
    is_incoherent : (ant,); the stations that show no sign of the sky, and are left out.
    """

    def __init__(
        self,
        design: Design,
        directions: Sequence[DirectionTrack],
        free: np.ndarray,
        modes: Modes,
        rays: Rays,
        length_m: np.ndarray,
        sky: Ionosphere,
        ties: Ties,
    ) -> None:
        self._weights = np.ones(len(length_m), np.float32)
        for k in np.flatnonzero(free).tolist():
            directions[k].track = ModeTrack(0 * directions[k].track.gains)
        super().__init__(design, directions, free)
        self.modes, self._length_m, self._sky, self._ties = modes, length_m, sky, ties
        shape = len(self.order), len(rays.station_m)
        self.coefficients = np.zeros((*shape, *modes.shape), np.float32)
        self.usual, self.retries = np.zeros(shape), np.zeros(shape, int)
        self.is_incoherent = np.zeros(shape[1], bool)
        self.level, self.inflation = 0.0, np.ones(len(length_m))
        self.excess = np.zeros(design.pairs.max() + 1)
        own = Rays(rays.station_m, rays.toward[[0, *(k + 1 for k in self.order)]], rays.reference)
        self.prior = LayerPrior(modes, own, scales.first_layer(sky), self._offset_variance())
        self.variance, self._length, self._cost = 1.0, _LENGTH, np.inf

    def use(self, design: Design) -> None:
        design.weights, self._cost = self._weights, np.inf
        super().use(design)

    def _offset_variance(self) -> np.ndarray:
        modes = self.modes
        slow = (modes.firsts[:, None] < SLOW_OCTAVES) & (modes.degree < 3)
        variance = slow * _FLUX_CHANGE_RMS**2
        variance[0, (modes.degree == 0) & ~modes.is_difference] = _FLUX_RMS**2
        # Cross hands show the phase between the feeds, even if all stations have the same.
        is_seen = np.array([self.design.polarisation[k] > 1 for k in self.order], bool)
        is_seen = modes.is_amplitude | (is_seen[:, None, None] & modes.is_difference)
        return np.where(is_seen, variance * len(modes.used), np.inf)

    def put(self, n: int, coefficients: np.ndarray) -> None:
        self.coefficients[n], k = coefficients, self.order[n]
        if not np.isfinite(coefficients).all():
            raise FloatingPointError
        self.directions[k].track.gains = self.modes.gains(coefficients, self.level)
        self._move(k)

    def measure(self, n: int) -> Slopes:
        """Return the gains, z and h of the nth direction in order."""
        stop_if_abandoned()
        z, h = map(np.ascontiguousarray, self.slopes(self.order[n]))
        return np.ascontiguousarray(self.directions[self.order[n]].track.gains), z, h

    def measure_noise(self) -> None:
        cost = self.design.baseline_costs()
        counts = self.design.baseline_counts
        mean = np.where(counts > 0, cost / counts.clip(1), np.nan)
        if not np.isfinite(cost).all():
            raise FloatingPointError
        least = _LEAST_NOISE * self.design.total_energy / self._values
        spare = max(1 - self.unknown_count() / self._values, 0.1)
        self.variance = max(float(np.nanmedian(mean)) / spare, least) / self.design.unit
        self.excess = station_excess(mean, self.design.pairs, len(self.excess))

    def weigh_baselines(self, is_early: bool = False) -> None:
        """Early on, what all baselines have in common is the other directions' error, not sky."""
        self.measure_noise()
        probed = self.order[:: -(-len(self.order) // _PROBED_DIRECTIONS)]
        sums = zip(*self.design.along_models(probed), strict=True)
        along = np.array(
            parallel_map(lambda s: beyond_gains(*s, self._weights, self.design.pairs), sums)
        )
        along /= self.variance
        faulty = self.excess[self.design.pairs].sum(axis=1)
        self.inflation = sky_inflation(np.where(faulty > 0.5, np.nan, along), self._length_m)
        self.inflation /= self.inflation.min() if is_early else 1
        self._weights[:] = 1 / (self.inflation * (1 + faulty))
        self._weights *= ~self._ties.spread(self.is_incoherent)[self.design.pairs].any(axis=1)

    def _leave_out_incoherent(self) -> None:
        """Find the stations that are dead, or whose phases follow no track."""
        seen, expected, unexplained = np.zeros((3, len(self.is_incoherent)))
        for n in range(count := min(len(self.order), _JUDGING_DIRECTIONS)):
            gains, z, h = slopes = self.measure(n)
            pulls = self.modes.pulls(slopes)
            seen += (pulls.size + pulls.along).clip(0) ** 2 / pulls.size.clip(1e-30)
            typical = np.median(power(gains).mean(axis=(1, 2, 3)))
            expected += h.sum(axis=(1, 2, 3)) * typical
            cells = power(z) / h.clip(1e-30) - 2 * self.variance * (h > 0)
            unexplained += cells.sum(axis=(1, 2, 3))
        noise = 3 * self.variance * count * len(self.modes.used)
        is_faint = (seen < _FAINT_STATION**2 * expected) & (expected > 10 * noise)
        found = is_faint & (seen < np.maximum(unexplained, noise))
        if found.sum() < np.count_nonzero(expected) / 3:  # Or else the model is what fails.
            self.is_incoherent |= found

    def noise(self) -> np.ndarray:
        return np.asarray(self.variance / 2 / self.usual.clip(1e-100))

    def _step(self, reweighs: bool = False, search: TurnSearch | None = None) -> float:
        """Make a sweep. Return the gains' mean squared move, over their own variance."""
        modes, prior, moved = self.modes, self.prior, np.zeros(self.usual.shape)
        expected: Sequence[np.ndarray] = prior.predictions() if search else ()
        for n in range(len(self.order)):
            # The E step.
            slopes = search.retry(n, *(e[n] for e in expected)) if search else self.measure(n)
            if reweighs:
                self.usual[n] = modes.pulls(slopes).usual
            now = self.coefficients[n]
            # The M step.
            step = prior.solve(n, now + modes.steps(slopes, self.usual[n])) - now
            weight = (1 / prior.noise[n]).astype(np.float32)
            unseen = np.tensordot(weight / weight.sum(), step, 1) * ~modes.is_amplitude
            step -= unseen
            self.put(n, now + unseen + self._length * modes.within(step, _MOST_AMPLITUDE_STEP))
            moved[n] = (step**2).sum(axis=(1, 2)) * weight
        # Too many directions for the stations can still overshoot. Shorter steps then follow.
        before, self._cost, self.count = self._cost, self.design.cost(), self.count + 1
        self._length *= 0.3 if self._cost > _OVERSHOOT * before else 1.5
        self._length = min(self._length, _LENGTH)
        # A few rays that nothing describes may never settle, and must not hold up the rest.
        moved = moved[self.has_data] * self.has_data.sum() / max(2 * self.unknown_count(), 1)
        return float(moved.clip(max=_MOST_MOVE).mean()) if moved.size else 0.0

    def _learn(self, rounds: int, fits_layer: bool = False) -> None:
        prior, sky = self.prior, self._sky
        prior.set_noise(self.noise())
        prior.has_layer = True
        prior.prepare()
        for left in range(rounds, 0, -1):
            learning.learn(prior)
            if fits_layer and left == rounds:
                learning.fit_layer(prior, tuple(scales.given_layer(sky)))
            scales.impose(prior, sky)
            prior.prepare()
        if not (sky.given.diffractive_scale or learning.shows_layer(prior)):
            prior.has_layer = False
            prior.prepare()
        for k, count in zip(self.order, prior.unknown_counts(), strict=True):
            self.directions[k].track.unknown_count = count

    @_unless_failed
    def start(self) -> None:
        """Find the turns, and then in rounds the weights, any wrong turns, and the scales."""
        if not self.order:
            return
        search = TurnSearch(self)
        learning.begin(self.prior, search.first(), self.noise())
        self._learn(2)
        self._step()
        retries = 0
        for done in range(_MOST_ROUNDS):
            weights, variance = self._weights.copy(), self.variance
            if done:
                self._leave_out_incoherent()
            self.weigh_baselines(is_early=done < 2)
            ratio = self._weights.clip(1e-9) / weights.clip(1e-9) * variance / self.variance
            is_settled = np.quantile(np.abs(np.log(ratio)), 0.8) < np.log(_SETTLED_WEIGHTS)
            is_settled &= np.array_equal(weights > 0, self._weights > 0)
            if done > 1 and is_settled and retries <= self.retries.size // 200:
                self._weights[:] = weights
                break
            before = self.retries.clip(max=2).sum()
            self._step(reweighs=True, search=search)
            retries = self.retries.clip(max=2).sum() - before
            self._learn(2 + (done == 1), fits_layer=done == 1)
            self._step()

    # What was found.

    @property
    def has_failed(self) -> bool:
        return not np.isfinite(self.history).all()

    @property
    def noise_variance(self) -> float:
        return self.variance * self.design.unit

    @property
    def has_data(self) -> np.ndarray:
        return self.usual > 0

    @property
    def is_freed(self) -> np.ndarray:
        """The rays whose freedom is a large part of their gain."""
        return self.prior.departure > _MUCH_FREEDOM_RAD**2

    def _log_amplitudes(self) -> np.ndarray:
        unit = self.modes.scaling(1.0)
        return np.asarray(np.tensordot(self.coefficients, unit, 2) / (unit**2).sum())

    def flux_ratios(self) -> np.ndarray:
        """Return each direction's flux over its model's, relative to the median direction's."""
        logs = np.nanmedian(np.where(self.has_data, self._log_amplitudes(), np.nan), axis=1)
        return np.asarray(np.exp(2 * (logs - np.nanmedian(logs))))

    def refer_phases(self) -> None:
        """Make the mean phase of the reference station zero, which changes no visibility."""
        home = self.coefficients[:, self.prior.rays.reference, None]
        self.coefficients -= home * self.modes.is_mean_phase
        for k, own in zip(self.order, self.coefficients, strict=True):
            self.directions[k].track.gains = self.modes.gains(own, self.level)
            self.design.rephase(k, self.directions[k].spread(self.directions[k].track.gains))

    @_unless_failed
    def weigh(self) -> None:
        if self.order:
            self.weigh_baselines()
            self._step(reweighs=True)
            self._learn(2)

    @_unless_failed
    def converge(self, sweeps: int | None = None) -> None:
        """Sweep until the gains stand still, or as often as is asked."""
        for _ in range(sweeps or 0) if self.order else ():
            self._step()
        self.is_converged = bool(sweeps or not self.order or self._settle(_SETTLED))
        self.history.append(self.design.cost())

    def _settle(self, tolerance: float) -> bool:
        return any(not self._step() > tolerance for _ in range(_MOST_SWEEPS))

    def refit(self, unseen: np.ndarray | None, strictness: float) -> bool:
        """Converge without some baselines, to a share of the usual tolerance, and say if it did."""
        count, self.design.weights = self.count, self._weights * (1 if unseen is None else ~unseen)
        is_converged = self._settle(strictness * _SETTLED)
        self.count, self.design.weights = count, self._weights
        return is_converged

    def take(self, coefficients: np.ndarray) -> None:
        for n, own in enumerate(coefficients):
            self.put(n, own)
