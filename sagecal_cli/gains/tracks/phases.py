"""Tracks of phases, which are smooth or follow a law across the band."""

import dataclasses

import numpy as np

from sagecal_cli.gains import search
from sagecal_cli.gains.ambiguity import reference_station
from sagecal_cli.gains.curves import Curves, phasor
from sagecal_cli.gains.priors.smoothness import Axis
from sagecal_cli.gains.tracks.curved import FULL_ITERATIONS, TINY, CurvedTrack, Tables, TrackFrame

# A start is sought with these multiples of the width.
_SEARCH_WIDTHS = (3, 1)
# No fit to noise lowers a station's cost by this many times the noise's variance.
_CLEARLY_BETTER = 12.0


class Phases(CurvedTrack):
    """Each element is exp(iθ), with a curve θ that does not wrap."""

    def __init__(self, gains: np.ndarray, frame: TrackFrame, is_common_free: bool = True) -> None:
        super().__init__(gains, frame)
        self._is_common_free = is_common_free

    @property
    def angle(self) -> np.ndarray:
        return self._curves.values(self._coefficients)

    def _set(self, coefficients: np.ndarray) -> None:
        if self._is_common_free and self._roughness.any():
            # The data do not see a phase that all stations share, so it goes where the prior likes.
            axes = (0, 1) if self.frame.polarisation > 1 else 0
            stiffness = self._stiffness.sum(axis=axes) + TINY
            coefficients = (
                coefficients - (self._stiffness * coefficients).sum(axis=axes) / stiffness
            )
        self._coefficients = coefficients
        self.gains = phasor(self.angle)

    def _linearised(self, z: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A parabola of this curvature lies above the cost, however far the phase is from its best.
        pull = self.gains.conj() * z + h
        return pull.imag, (2 * abs(pull) + pull.real) * np.float32(1 / 3)

    def search(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """Smooth the pulls as complex numbers, which know no turns, and unwrap their phase."""
        curves, pull, has_data = self._curves, z + h * self.gains, h > 0
        self._weigh(abs(pull), h, variance)
        delay = np.zeros((), np.float32)
        if curves.freq is not None:
            delay = search.delay_phase(pull, self.frame.freq_hz, curves.coupled[:-1])
        modes, weight = curves.project(pull * phasor(-delay)), self._typical * has_data
        trials = [self._coefficients] if self._coefficients.ndim else []
        for multiple in _SEARCH_WIDTHS:
            angle = np.angle(curves.values(modes / (1 + self._roughness * multiple**4)))
            angle = search.unwrapped(angle, has_data, curves.coupled) + delay
            fitted = curves.project(angle)
            if not self._is_even:
                fitted = self._solved(curves.project(weight * angle), weight, exact=True)
            trials.append(fitted)
        costs = [
            curves.total(self._stiffness * trial**2)
            - 2 * curves.total((phasor(-curves.values(trial)) * pull).real)
            for trial in trials
        ]
        self._last_step = np.zeros((), np.float32)
        self._set(np.choose(np.argmin(costs, axis=0), trials))

    def halve(self) -> None:
        self._set(self._coefficients / 2)


class Dispersion(Phases):
    """Each gain is exp(iθ), where θ follows some ``laws`` across the band."""

    def __init__(
        self,
        gains: np.ndarray,
        frame: TrackFrame,
        laws: tuple[str, ...],
        is_common_free: bool = True,
    ) -> None:
        shapes, self._units = search.law_shapes(frame.freq_hz, laws)
        basis, self._to_modes = np.linalg.qr(shapes)
        curves = Curves(frame.curves.time, Axis(basis.astype(np.float32), np.zeros(len(laws))))
        super().__init__(gains, dataclasses.replace(frame, curves=curves), is_common_free)
        self.laws, self._shapes = laws, shapes

    def search(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        pull, is_continuous = z + h * self.gains, self._curves.time is not None
        self._weigh(abs(pull), h, variance)
        self.has_data = np.asarray(h[:, 0].any(axis=2))
        self.fit = search.fit_laws(
            pull[:, 0], h[:, 0], self.frame.freq_hz, self.laws, variance, is_continuous
        )
        self.turn_by(np.zeros(1, int))

    def explore(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        """Stations on wrong turns blur each other's offsets, and so would keep each other there.

        A station therefore leaves the law for now, where a free offset fits clearly better.
        """
        pull = z + h * self.gains
        self.search(z, h, variance)
        if "phase" in self.laws:
            return
        fit, shapes = self.fit, np.c_[self._shapes, np.ones(len(self._shapes))].T
        free, pull = (
            phasor((fit.free - fit.common)[:, None] @ shapes),
            pull * phasor(-fit.common @ shapes),
        )
        fall = 2 * (pull * (free - self.gains).conj()).real.sum(axis=3, keepdims=True)
        self.gains = np.where(fall > _CLEARLY_BETTER * variance, free, self.gains)

    def turn_by(self, turns: np.ndarray) -> None:
        """Take the fit of the last search, with some (ant, time) more turns."""
        modes = (self.fit.phases + turns[..., None] * self.fit.turn) @ self._to_modes.T
        modes, self._last_step = modes[:, None].astype(np.float32), np.zeros((), np.float32)
        if self._curves.time is not None:
            weight = self._typical * self.has_data[:, None, :, None]
            along = Curves(self._curves.time, None)
            modes = along.solve(
                along.project(weight * modes),
                weight,
                self._stiffness,
                self._inverse,
                FULL_ITERATIONS,
            )
        self._set(modes)

    def finished(self, h: np.ndarray) -> tuple[np.ndarray, Tables]:
        modes = Curves(self._curves.time, None).values(self._coefficients).astype(float)
        phases = modes @ np.linalg.inv(self._to_modes).T
        phases = referenced(phases, h) if self._is_common_free else phases
        tables = {law: phases[..., n, None] / self._units[n] for n, law in enumerate(self.laws)}
        if "phase" in tables:
            tables["phase"] = np.angle(np.exp(1j * tables["phase"]))
        return np.exp(1j * (phases @ self._shapes.T)), tables


def referenced(values: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Subtract, in each cell of ``values``, that of one of the stations with the most data."""
    weight = h.sum(axis=1, keepdims=True)
    if values.shape[3] != h.shape[3]:
        weight = weight.sum(axis=3, keepdims=True)
    overall = reference_station(weight.sum(axis=(1, 2, 3)))
    station = np.where(weight[overall] > 0, overall, reference_station(np.moveaxis(weight, 0, -1)))
    return np.asarray(values - np.take_along_axis(values, station[None], 0))
