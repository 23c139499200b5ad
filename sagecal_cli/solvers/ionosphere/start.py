"""Brings each direction to its right turns: from nothing at first, and later from the prior."""

from typing import TYPE_CHECKING

import numpy as np

from sagecal_cli.gains.curves import phasor
from sagecal_cli.solvers.ionosphere import turns
from sagecal_cli.solvers.ionosphere.modes import TEC, Pulls, Slopes

if TYPE_CHECKING:
    from sagecal_cli.solvers.ionosphere.sweeps import IonosphereSweeps

# Before anything is learned, a track is expected within these radians, and to change by these.
_FIRST_SPREAD, _FIRST_PACE = 3.0, 0.25
# Until then slow gains have this rms and the sky this inflation. They take this share of a step.
_FIRST_SLOW_RMS, _FIRST_INFLATION, _POLISH = 0.2, 30.0, 0.9
_MUCH_BETWEEN_FEEDS_RAD = 0.5
_MOST_FIRST_AMPLITUDE = 1.0
_MOST_VISITS, _ALIKE = 6, 1.08
# All directions are searched again while that leaves less than this share of the residual's power.
_MOST_SEARCHES, _STILL_FALLING = 6, 0.8
# A direction that seems this many times brighter than its model is scaled at once.
_BRIGHTER = 1.4
# A direction is restarted if this share of its rays are freed, and keeps the new gains if they
# explain this share of what the old ones did.
_DOUBTFUL_SHARE, _RESTART_SHARE = 0.15, 0.9


class TurnSearch:
    """Directions are numbered as in the ``order`` of the fit, the brightest first."""

    def __init__(self, fit: "IonosphereSweeps") -> None:
        self._fit, self._modes = fit, fit.modes

    def _pulls(self, n: int) -> Pulls:
        return self._modes.pulls(self._fit.measure(n))

    def _against(self, pulls: Pulls, n: int, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pull and the weight of `turns`, counted from the mean phase of ``base``."""
        scale = 2 / self._fit.variance
        turned = self._modes.phasors(self._fit.coefficients[n] - base, scale)
        return pulls.cells * turned, pulls.size * scale

    def _align_feeds(self, n: int) -> Pulls:
        """Take up any large phase between a station's feeds, whose pulls would cancel."""
        pulls, modes = self._pulls(n), self._modes
        total, scatter = pulls.between_feeds, pulls.scatter
        angle = np.angle(total)
        angle *= (abs(angle) > _MUCH_BETWEEN_FEEDS_RAD) & (abs(total * angle) > 3 * scatter)
        if not angle.any():
            return pulls
        turn = np.roll(modes.scaling(0.5), -len(modes.degree) // 4, axis=1)
        self._fit.put(n, self._fit.coefficients[n] + angle[:, None, None] * turn)
        return self._pulls(n)

    def _search_afresh(self, n: int, base: np.ndarray) -> tuple[float, np.ndarray]:
        """Search round ``base``. Return the factor that the model lacks, and who has a delay."""
        pull, weight = self._against(self._align_feeds(n), n, base)
        track = self._modes.courses((self._fit.coefficients[n] - base)[..., :1])[..., 0]
        pace = np.abs(np.diff(track, prepend=track[:, :1])).mean(axis=1).clip(_FIRST_PACE, 2)
        found = turns.search(pull, weight, self._modes, np.full(len(base), _FIRST_SPREAD), pace)
        own = np.where(self._modes.is_mean_phase, base, self._fit.coefficients[n])
        self._fit.put(n, own + self._modes.coefficients(found.courses))
        return float(found.score.sum() / max(weight.sum(), 1e-30)), found.is_delayed

    def _polish(self, n: int) -> np.ndarray:
        """Fit what is constant in time, under a loose prior, and return the readings.

        What a bright direction leaves in the residual could otherwise lead faint ones astray.
        """
        slopes, modes, now = self._fit.measure(n), self._modes, self._fit.coefficients[n].copy()
        self._fit.usual[n] = modes.pulls(slopes).usual
        steps = modes.steps(slopes, self._fit.usual[n])
        variance = _FIRST_SLOW_RMS**2 * len(modes.used) / 8.0**modes.degree
        kept = variance / (variance + _FIRST_INFLATION * self._fit.noise()[n, :, None])
        readings = now + steps
        steps[:, 1:] = 0
        self._fit.put(n, now + modes.within(_POLISH * kept[:, None] * steps, _MOST_FIRST_AMPLITUDE))
        return readings

    def _coherence(self, n: int) -> float:
        pulls = self._pulls(n)
        return float(pulls.along.sum() / pulls.size.sum() + 1)

    def _agree(self, n: int, base: np.ndarray, factor: float) -> tuple[float, np.ndarray]:
        """Search until the stations agree: until the ``factor`` has stopped rising."""
        for _ in range(_MOST_VISITS):
            before, (factor, is_delayed) = factor, self._search_afresh(n, base)
            if 1 / _ALIKE < factor / max(before, 1e-30) < _ALIKE:
                break
        return factor, is_delayed

    def _bring_in(self, n: int, base: np.ndarray) -> None:
        factor = self._agree(n, base, 1.0)[0]
        if factor > _BRIGHTER:
            self._fit.put(n, self._fit.coefficients[n] + self._modes.scaling(np.log(factor) / 2))
        self._polish(n)

    def first(self) -> np.ndarray:
        """Return the first readings. The brightest direction shows any clocks, and the unit."""
        modes, zero = self._modes, np.zeros(self._fit.coefficients.shape[1:], np.float32)
        self._fit.measure_noise()
        self._fit.level = float(
            np.log(self._fit.design.total_energy / self._fit.design.model_energy.sum()) / 4
        )
        self._fit.put(0, zero)
        factor, is_delayed = self._agree(0, zero, self._search_afresh(0, zero)[0])
        self._fit.level += float(np.log(max(factor, 1e-6)) / 2)
        # Under a clock two turns can fit alike. A slip between them would pass to all directions.
        courses = modes.courses(self._fit.coefficients[0])
        courses[..., TEC] = np.unwrap(courses[..., TEC])
        self._fit.put(0, modes.coefficients(courses))
        self._polish(0)
        lead = self._fit.coefficients[0] * modes.is_mean_phase
        lead[:, 0] = self._fit.coefficients[0, :, 0]
        alike = np.abs(phasor(modes.logarithm(modes.courses(lead))[0]).mean(axis=0)).mean()
        is_calibrated = alike > 0.6 and is_delayed.mean() < 0.2
        bases = [zero if is_calibrated and not is_delayed.any() else lead] + [zero] * (
            len(self._fit.order) - 1
        )
        for n in range(1, len(self._fit.order)):
            if not is_calibrated:
                self._fit.put(n, zero)
                plain = self._coherence(n)
                self._fit.put(n, lead)
                bases[n] = lead if self._coherence(n) > plain else zero
            self._fit.put(n, bases[n])
        for n in range(1, len(self._fit.order)):
            if n & (n - 1) == 0:  # The residual falls as the bright directions come in.
                self._fit.measure_noise()
            self._bring_in(n, bases[n])
        self._fit.weigh_baselines(is_early=True)
        readings = np.empty_like(self._fit.coefficients)
        for _ in range(_MOST_SEARCHES):
            before = self._fit.variance
            for n, base in enumerate(bases):
                self._agree(n, base, 1.0)
                readings[n] = self._polish(n)
            self._fit.count += 1
            self._fit.measure_noise()
            if not self._fit.variance < _STILL_FALLING * before:
                break
        self._fit.count += 1
        return readings

    def _rise(self, n: int) -> float:
        """Return by how much the cost would rise without a direction."""
        pulls = self._pulls(n)
        return float(pulls.size.sum() + 2 * pulls.along.sum())

    def _restart(self, n: int, base: np.ndarray) -> None:
        """Try a direction afresh from its prediction. Its stations may all agree on a wrong sky."""
        before, kept = self._rise(n), self._fit.coefficients[n].copy()
        self._fit.put(n, self._modes.within(base, _MOST_FIRST_AMPLITUDE))
        self._bring_in(n, base)
        self._polish(n)
        # What the prior predicts need not fit quite as well as gains that were left free.
        if self._rise(n) < _RESTART_SHARE * before:
            self._fit.put(n, kept)

    def retry(self, n: int, base: np.ndarray, spread: np.ndarray, pace: np.ndarray) -> Slopes:
        """Search round what the other rays predict, and take the turns that are no worse."""
        if self._fit.is_freed[n].mean() > _DOUBTFUL_SHARE:
            self._restart(n, base)
        slopes, modes = self._fit.measure(n), self._modes
        pulls = modes.pulls(slopes)
        pull, weight = self._against(pulls, n, base)
        found = turns.search(pull, weight, modes, spread.clip(0.3), pace.clip(0.05, 1))
        now = weight + pulls.along * 2 / self._fit.variance
        other = np.where(modes.is_mean_phase, base, self._fit.coefficients[n])
        other += modes.coefficients(found.courses)
        apart = modes.courses(
            (other - self._fit.coefficients[n])[..., :2] * modes.is_mean_phase[:2]
        )
        takes = (np.abs(apart) > np.pi).any(axis=(1, 2)) & (weight > 0)
        takes &= ~turns.is_better(now, found.score, weight)
        takes &= ~found.is_delayed | turns.is_better(found.score, now, weight)
        self._fit.retries[n] += takes
        if not takes.any():
            return slopes
        self._fit.put(n, np.where(takes[:, None, None], other, self._fit.coefficients[n]))
        return self._fit.measure(n)
