"""SAGE under the ionosphere's prior: a search for the turns, learning, and convergence."""

import os
from collections.abc import Sequence

import numpy as np

from sagecal_cli.gains.curves import phasor, power
from sagecal_cli.gains.priors.layer import Rays
from sagecal_cli.gains.tracks import Track
from sagecal_cli.kernels.runtime import stop_if_abandoned
from sagecal_cli.solvers.batch import ROUNDING
from sagecal_cli.solvers.coupled.coupling import DirectionTrack, Ionosphere
from sagecal_cli.solvers.coupled.design import Design
from sagecal_cli.solvers.coupled.sweeps import Sweeps
from sagecal_cli.solvers.ionosphere import scales, turns
from sagecal_cli.solvers.ionosphere.modes import Modes
from sagecal_cli.solvers.ionosphere.prior import E, Prior
from sagecal_cli.solvers.ionosphere.weights import sky_inflation, station_excess

# All stations move at once, so a whole step may overshoot.
_LENGTH = E("LEN", 0.9)
_MOST_AMPLITUDE_STEP = 0.5
# Before anything is learned, a track is expected within these radians, and to change by these.
_FIRST_SPREAD, _FIRST_PACE = 3.0, 0.25
# The rms error of a direction's log amplitude: as a whole, and in each of its slowest changes.
_FLUX_RMS, _FLUX_CHANGE_RMS = 0.5, 0.05
_PROBED_DIRECTIONS = 6
_MUCH_FREEDOM_RAD = 0.3
_MOST_SWEEPS = 60
# Gains have converged when a sweep moves them by less than this share of their own variance.
_SETTLED = E("TOL", 0.005)


class ModeTrack(Track):
    """A direction's gains, made from their ``coefficients``."""

    def __init__(self, gains: np.ndarray) -> None:
        super().__init__(gains)
        self.unknown_count = 0.0

    def unknowns(self) -> np.ndarray:
        return np.full(self.gains.shape[2], self.unknown_count / self.gains.shape[2])


class IonosphereSweeps(Sweeps):
    """``length_m`` (baseline,) is across the line of sight, and ``rays`` are of all directions.

    Arrays here lead with the directions in ``order``, and then have each group of tied stations.

    Attributes
    ----------
    level : the log amplitude about which the prior is centred, so that any unit of flux will do.
    inflation : (baseline,); by how much the faint sky raises the noise.
    excess : (ant,); as `weights.station_excess` gives it.
    retried : bool (dir, ant); the rays whose first turns were found to be wrong.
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
    ) -> None:
        self._weights = np.ones(len(length_m), np.float32)
        for k in np.flatnonzero(free).tolist():
            directions[k].track = ModeTrack(0 * directions[k].track.gains)
        super().__init__(design, directions, free)
        self.modes, self._length_m, self._sky = modes, length_m, sky
        shape = len(self.order), len(rays.station_m)
        self.coefficients = np.zeros((*shape, *modes.shape), np.float32)
        self._usual, self.retried = np.zeros(shape), np.zeros(shape, bool)
        self.is_incoherent = np.zeros(shape[1], bool)
        self.level, self.inflation = 0.0, np.ones(len(length_m))
        self.excess = np.zeros(design.pairs.max() + 1)
        own = Rays(rays.station_m, rays.toward[[0, *(k + 1 for k in self.order)]], rays.reference)
        self.prior = Prior(modes, own, scales.first_layer(sky), self._offset_variance())
        self._variance_now, self._is_new = 1.0, np.ones(len(self.order), bool)

    def use(self, design: Design) -> None:
        design.weights = self._weights
        super().use(design)

    def _offset_variance(self) -> np.ndarray:
        modes = self.modes
        slow = (modes.firsts[:, None] < 3) & (modes.degree < 3)
        variance = slow * _FLUX_CHANGE_RMS**2
        variance[0, (modes.degree == 0) & ~modes.is_difference] = _FLUX_RMS**2
        # Cross hands show the phase between the feeds, even if all stations have the same.
        is_seen = np.array([self.design.polarisation[k] > 1 for k in self.order], bool)
        is_seen = modes.is_amplitude | (is_seen[:, None, None] & modes.is_difference)
        return np.where(is_seen, variance * len(modes.used), np.inf)

    def _put(self, n: int, coefficients: np.ndarray) -> None:
        self.coefficients[n], k = coefficients, self.order[n]
        self.directions[k].track.gains = self.modes.gains(
            coefficients + self.modes.scaling(self.level)
        )
        self._move(k)

    def _slopes(self, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the gains, z and h of the nth direction in order."""
        stop_if_abandoned()
        return self.directions[self.order[n]].track.gains, *self.slopes(self.order[n])

    def _measure_noise(self) -> None:
        cost = self.design.baseline_costs()
        counts = self.design.counts.sum(axis=(1, 2))
        mean = np.where(counts > 0, cost / counts.clip(1), np.nan)
        least = ROUNDING**0.75 * self.design.data_energy.sum() / self._values
        spare = max(1 - self.unknown_count() / self._values, 0.1)
        self._variance_now = max(float(np.nanmedian(mean)) / spare, least) / self.design.unit
        self.excess = station_excess(mean, self.design.pairs, len(self.excess))

    def _weigh_baselines(self) -> None:
        self._measure_noise()
        probed = self.order[:: -(-len(self.order) // _PROBED_DIRECTIONS)]
        along = self.design.along_models(probed) / self._variance_now
        faulty = self.excess[self.design.pairs].sum(axis=1)
        self.inflation = sky_inflation(np.where(faulty > 0.5, np.nan, along), self._length_m)
        self._weights[:] = 1 / (self.inflation * (1 + faulty))

    # The search.

    def _pull(self, slopes: Sequence[np.ndarray], n: int, base: np.ndarray) -> np.ndarray:
        """Return the pull of `turns`, counted from the mean phase of the coefficients ``base``."""
        (gains, z, h), modes = slopes, self.modes
        apart = modes.courses((self.coefficients[n] - base)[..., modes.is_mean_phase])
        pull = modes.at_used_times(gains.conj() * z + h * power(gains)).sum(axis=1)
        return np.asarray(
            pull * phasor(apart @ modes.across.T) * np.float32(2 / self._variance_now)
        )

    def _weight(self, gains: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.asarray((h * power(gains)).sum(axis=(1, 2, 3)) * 2 / self._variance_now)

    def _search_afresh(self, n: int, base: np.ndarray) -> tuple[float, np.ndarray]:
        """Search round ``base``. Return the factor that the model lacks, and who has a delay."""
        gains, _, h = slopes = self._slopes(n)
        weight, ones = self._weight(gains, h), np.ones(len(base))
        pull = self._pull(slopes, n, base)
        found = turns.search(pull, weight, self.modes, _FIRST_SPREAD * ones, _FIRST_PACE * ones)
        own = np.where(self.modes.is_mean_phase, base, self.coefficients[n])
        self._put(n, own + self.modes.coefficients(found.courses))
        return float(found.score.sum() / max(weight.sum(), 1e-30)), found.is_delayed

    def _coherence(self, n: int) -> float:
        gains, z, h = self._slopes(n)
        return float((gains.conj() * z).real.sum() / (h * power(gains)).sum() + 1)

    def _first_search(self) -> None:
        """Bring in the directions. The brightest shows any clocks, and the unit of flux."""
        modes, zero = self.modes, np.zeros(self.coefficients.shape[1:], np.float32)
        self._measure_noise()
        ratio = self.design.data_energy.sum() / self.design.model_energy.sum()
        self.level = float(np.log(ratio) / 4)
        self._put(0, zero)
        for _ in range(3):
            factor, is_delayed = self._search_afresh(0, zero)
        self.level += float(np.log(max(factor, 1e-6)) / 2)
        self._put(0, self.coefficients[0])
        # What is constant in time needs no prior, and the others must start from its best value.
        gains, z, h = self._slopes(0)
        steps = modes.steps(gains, z, h, modes.usual_weight(gains, h))
        steps[:, 1:, 1:] = 0
        self._put(0, self.coefficients[0] + _LENGTH * steps * modes.is_mean_phase)
        lead = self.coefficients[0] * modes.is_mean_phase
        flat = modes.gains(lead)[:, 0].mean(axis=0)
        is_calibrated = np.abs(flat).mean() > 0.6 and is_delayed.mean() < 0.2
        if os.environ.get("V"):
            print("lead", self.level, np.abs(flat).mean(), is_delayed.mean())
        bases = [zero] * len(self.order)
        for n in range(1, len(self.order)):
            self._put(n, zero)
            if not is_calibrated:
                plain = self._coherence(n)
                self._put(n, lead)
                if self._coherence(n) > plain:
                    bases[n] = lead
                else:
                    self._put(n, zero)
        for n in range(1, len(self.order)):
            for _ in range(2 - is_calibrated):
                self._search_afresh(n, bases[n])
        self._weigh_baselines()
        readings = np.empty_like(self.coefficients)
        for n in range(len(self.order)):
            self._search_afresh(n, bases[n] if n or not is_delayed.any() else lead)
            gains, z, h = self._slopes(n)
            self._usual[n] = modes.usual_weight(gains, h)
            readings[n] = self.coefficients[n] + modes.steps(gains, z, h, self._usual[n])
        self.count += 2
        self._measure_noise()
        self.prior.begin(readings, self._noise())

    def _search_again(self) -> int:
        """Search round what the other rays predict, and return how many rays took other turns."""
        modes, (predicted, variance), count = self.modes, self.prior.predictions(), 0
        spread = np.sqrt(variance @ modes.sizes / len(modes.used))
        changes = np.add.reduceat((np.diff(modes.in_time, axis=0) ** 2).sum(axis=0), modes.firsts)
        pace = np.sqrt(variance @ changes / len(modes.used))
        for n, base in enumerate(predicted):
            gains, z, h = slopes = self._slopes(n)
            weight, pull = self._weight(gains, h), self._pull(slopes, n, base)
            found = turns.search(pull, weight, modes, spread[n].clip(0.3), pace[n].clip(0.05, 1))
            now = weight + (gains.conj() * z).real.sum(axis=(1, 2, 3)) * 2 / self._variance_now
            other = np.where(modes.is_mean_phase, base, self.coefficients[n])
            other += modes.coefficients(found.courses)
            apart = modes.courses(other - self.coefficients[n])[..., :2] * modes.is_mean_phase[:2]
            differs = (np.abs(apart) > np.pi).any(axis=(1, 2)) & (weight > 0)
            takes = differs & ~turns.is_better(now, found.score, weight)
            takes &= ~found.is_delayed | turns.is_better(found.score, now, weight)
            if takes.any():
                self._put(n, np.where(takes[:, None, None], other, self.coefficients[n]))
                gains, z, h = self._slopes(n)
            self.prior.solve(n, self.coefficients[n] + modes.steps(gains, z, h, self._usual[n]))
            self.retried[n] |= takes
            count += int(takes.sum())
        self.count += 1
        return count

    # The sweeps.

    def _noise(self) -> np.ndarray:
        return np.asarray(self._variance_now / 2 / self._usual.clip(1e-100))

    def _step(self, reweighs: bool = False) -> float:
        """Make a sweep. Return by how much it moved the gains, in units of the noise."""
        modes, moved = self.modes, 0.0
        for n in range(len(self.order)):
            gains, z, h = self._slopes(n)
            if reweighs:
                self._usual[n] = modes.usual_weight(gains, h)
            now = self.coefficients[n]
            step = self.prior.solve(n, now + modes.steps(gains, z, h, self._usual[n])) - now
            weight = (1 / self.prior.noise[n]).astype(np.float32)
            unseen = np.tensordot(weight / weight.sum(), step, 1) * ~modes.is_amplitude
            step -= unseen
            size = np.sqrt((step[..., modes.is_amplitude] ** 2).sum(axis=(1, 2)) / len(modes.used))
            length = _LENGTH / np.maximum(size / _MOST_AMPLITUDE_STEP, 1)
            self._put(n, now + unseen + step * length[:, None, None])
            moved += float((step**2).sum(axis=(1, 2)) @ weight)
        self.count += 1
        return moved

    def _learn(self, rounds: int) -> None:
        prior = self.prior
        prior.set_noise(self._noise())
        prior.has_layer = True
        prior.prepare()
        for _ in range(rounds):
            prior.learn()
            scales.impose(prior, self._sky)
            prior.prepare()
        if not (self._sky.given.diffractive_scale or prior.shows_layer()):
            prior.has_layer = False
            prior.prepare()
        for k, count in zip(self.order, prior.unknown_counts(), strict=True):
            self.directions[k].track.unknown_count = count

    def start(self) -> None:
        if not self.order:
            return
        self._first_search()
        self.watch("first")
        for what in E("PLAN", "3,s,w,1,t,2,s,f,2,s,w,2,t"):
            extra = ""
            if what.isdigit():
                self._learn(int(what))
            elif what == "s":
                extra = f"{self._step() / self.unknown_count():.4f}"
            elif what == "w":
                self._weigh_baselines()
                extra = f"{self._step(True) / self.unknown_count():.4f}"
            elif what == "t":
                extra = str(self._search_again())
            elif what == "f":
                self.prior.fit_layer(tuple(scales.given_layer(self._sky)))
                extra = str(self.prior.layer)
            else:
                continue
            self.watch(what + " " + extra)

    # What was found.

    @property
    def has_data(self) -> np.ndarray:
        return self._usual > 0

    @property
    def is_freed(self) -> np.ndarray:
        """The rays whose freedom is a large part of their gain."""
        variance = self.prior.freedom.sum(axis=3) @ self.modes.sizes / len(self.modes.used)
        return np.asarray(variance > _MUCH_FREEDOM_RAD**2)

    def _log_amplitudes(self) -> np.ndarray:
        unit = self.modes.scaling(1.0)
        return np.asarray(np.tensordot(self.coefficients, unit, 2) / (unit**2).sum())

    def flux_ratios(self) -> np.ndarray:
        """Return each direction's flux over its model's, relative to the median direction's."""
        logs = np.nanmedian(np.where(self.has_data, self._log_amplitudes(), np.nan), axis=1)
        return np.asarray(np.exp(2 * (logs - np.nanmedian(logs))))

    def refer_phases(self) -> None:
        """Make the mean phase of the reference station zero, which changes no visibility."""
        for n, own in enumerate(self.coefficients):
            self._put(n, own - own[self.prior.rays.reference] * self.modes.is_mean_phase)

    def watch(self, what: str) -> None:
        pass

    def weigh(self) -> None:
        if self.order:
            self._weigh_baselines()
            self._step(reweighs=True)
            self._learn(1)

    def converge(self, sweeps: int | None = None) -> None:
        self.is_converged = not self.order or sweeps is not None
        for _ in range(sweeps or _MOST_SWEEPS) if self.order else ():
            moved = self._step()
            self.watch(f"c {moved / self.unknown_count():.4f}")
            if sweeps is None and not moved > _SETTLED * 2 * max(self.unknown_count(), 1):
                self.is_converged = True
                break
        self.history.append(self.design.cost())
