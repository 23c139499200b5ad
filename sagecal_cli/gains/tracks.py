"""The M step where cells are coupled: one direction's gains as a *track* over time and frequency.

The station pass gives the gradient z and the curvature h of the cost in each element of each gain,
as (ant, element, time, block). A track turns them into those of its own parameters, and moves all
stations at once towards the least of that cost and its prior together.
"""

import copy
import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains import search
from sagecal_cli.gains.ambiguity import reference_station
from sagecal_cli.gains.curves import Curves, phasor, power
from sagecal_cli.gains.model import DIAGONAL, FULL, GainModel
from sagecal_cli.gains.priors.smoothness import Axis, stiffening

#: Parameters as H5parm tables, by kind: float64 (ant, pol, time, block or 1).
Tables = dict[str, np.ndarray]
#: z and h.
Slopes = tuple[np.ndarray, np.ndarray]

# The curvature counts as even along a line if it stays within these shares of the typical.
_EVEN = (0.3, 2.0)
_UNEVEN_ITERATIONS, _FULL_ITERATIONS = 4, 60
# A start is sought with these multiples of the width.
_SEARCH_WIDTHS = (3, 1)
# No fit to noise lowers a station's cost by this many times the noise's variance.
_CLEARLY_BETTER = 12.0
# Two halves of the baselines are compared if the product of their shares of the weight is this.
_LEAST_BALANCE = 0.05
# Turning a gain moves its own ripples to rougher modes. So many times their penalty pays for it.
_TURNED_RIPPLES = 4.0
_TINY = np.float32(1e-30)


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


class _Curved(Track):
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
            self._roughness = given * stiffening(left / (usual + _TINY))
        self._stiffness = self._typical * self._roughness
        self._inverse = 1 / (self._typical + self._stiffness + _TINY)
        self._is_even = bool(((h >= _EVEN[0] * usual) & (h <= _EVEN[1] * usual)).all())

    def _solved(self, slope: np.ndarray, curvature: np.ndarray, exact: bool = False) -> np.ndarray:
        count = 1 if self._is_even else _FULL_ITERATIONS if exact else _UNEVEN_ITERATIONS
        return self._curves.solve(slope, curvature, self._stiffness, self._inverse, count)

    def step(
        self, z: np.ndarray, h: np.ndarray, length: float, momentum: float, exact: bool = False
    ) -> None:
        gradient, curvature = self._linearised(z, h)
        slope = self._curves.project(gradient) - self._stiffness * self._coefficients
        step = self._solved(slope, curvature, exact)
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
        share = curves.total(half[1]) / (curves.total(h) + _TINY)
        apart = power(curves.project(self._linearised(*half)[0]) / typical - share * step)
        balance = share * (1 - share)
        disturbance = np.where(balance > _LEAST_BALANCE, apart / (balance + _TINY), noise)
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


class FreeElements(_Curved):
    """Each element is a complex curve, times the phase of a delay that the prior does not see."""

    _SHARE = 1.0

    def __init__(self, gains: np.ndarray, frame: TrackFrame) -> None:
        super().__init__(gains, frame)
        self._carrier: np.ndarray | None = None

    def _set(self, coefficients: np.ndarray) -> None:
        self._coefficients, values = coefficients, self._curves.values(coefficients)
        self.gains = values if self._carrier is None else values * self._carrier

    def _linearised(self, z: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = z - h * self._half_of_common_step(z, h)
        return z if self._carrier is None else z * self._carrier.conj(), h

    def _half_of_common_step(self, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        """Every baseline has two stations, so a scale that all share is corrected twice over."""
        g = self.gains
        if g.shape[1] != FULL:
            size = (h * power(g)).sum(axis=0)
            return np.asarray(g * ((g.conj() * z).real.sum(axis=0) / (2 * size + _TINY)))
        g, z, h = (each.reshape(-1, 2, *each.shape[2:]) for each in (g, z, h))
        size, pulled = (h * power(g)).sum(axis=0), (g.conj()[:, :, None] * z[:, None]).sum(axis=0)
        common = (pulled + pulled.conj().swapaxes(0, 1)) / (2 * (size + size[:, None]) + _TINY)
        return np.asarray((g[:, :1] * common[0] + g[:, 1:] * common[1]).reshape(self.gains.shape))

    def _pull(self, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        pull = z + h * self.gains
        if self._curves.freq is None:
            return np.asarray(pull)
        rows = pull.reshape(-1, 1 + (pull.shape[1] == FULL), *pull.shape[2:])
        angle = search.delay_phase(rows, self.frame.freq_hz, (1, *self._curves.coupled[:-1]))
        angle = np.broadcast_to(angle, (*rows.shape[:2], *angle.shape[2:]))
        self._carrier = phasor(angle.reshape(*pull.shape[:2], *angle.shape[2:]))
        return np.asarray(pull * self._carrier.conj())

    def search(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        self._weigh(h, h, variance / (power(self.gains).mean() + _TINY))
        before, self._last_step = self.gains, np.zeros((), np.float32)
        pull = self._curves.project(self._pull(z, h))
        self._set(self._curves.solve(pull, h, self._stiffness, self._inverse, _FULL_ITERATIONS))
        # Gains that are too small by some factor ask for ones that are too large by the same.
        axes = 0, 1, *self._curves.coupled
        old, new = ((h * power(g)).sum(axis=axes, keepdims=True) for g in (before, self.gains))
        self._set(self._coefficients * ((old + _TINY) / (new + _TINY)) ** 0.25)

    def step(
        self, z: np.ndarray, h: np.ndarray, length: float, momentum: float, exact: bool = False
    ) -> None:
        super().step(z, h, length, momentum, exact)
        if self._coefficients.dtype.kind == "c" and self._roughness.any():
            self._turn_together()

    def _turn_together(self) -> None:
        """The data do not see a phase that all stations share, so it goes where the prior likes.

        Steps of single stations would take hundreds of sweeps to get it there.
        """
        curves, values = self._curves, self._curves.values(self._coefficients)
        is_joined = self.frame.polarisation > 1 or values.shape[1] == FULL
        axes = (0, 1) if is_joined else (0,)
        bending = curves.values(self._stiffness * self._coefficients)
        slope = curves.project((values.conj() * bending).imag.sum(axes, keepdims=True))
        own = (values.conj() * bending).real.mean(curves.coupled, keepdims=True)
        curvature = self._stiffness * curves.typical(power(values)) + _TURNED_RIPPLES * own
        turn = phasor(curves.values(-slope / (curvature.sum(axes, keepdims=True) + _TINY)))
        turned = curves.project(values * turn)
        # What the modes cannot hold of the turned gains is lost to the fit.
        lost = self._typical * curves.total(power(curves.values(turned) - values * turn))
        rise = curves.total(self._stiffness * (power(turned) - power(self._coefficients))) + lost
        self._set(np.where(rise.sum(axes, keepdims=True) < 0, turned, self._coefficients))


class Amplitudes(FreeElements):
    """Each element is the size of a real curve."""

    _SHARE = 0.5

    def __init__(self, gains: np.ndarray, frame: TrackFrame, least: float) -> None:
        super().__init__(gains, frame)
        self._least, self._sign = least, np.ones((), np.float32)

    def _set(self, coefficients: np.ndarray) -> None:
        self._coefficients, values = coefficients, self._curves.values(coefficients)
        self._sign, self.gains = np.sign(values), abs(values).clip(self._least).astype(np.complex64)

    def _linearised(self, z: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return super()._linearised(z, h)[0].real * self._sign, h

    def _pull(self, z: np.ndarray, h: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum((z + h * self.gains).real, 0.1 * h * self.gains.real))


class Phases(_Curved):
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
            stiffness = self._stiffness.sum(axis=axes) + _TINY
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
                _FULL_ITERATIONS,
            )
        self._set(modes)

    def finished(self, h: np.ndarray) -> tuple[np.ndarray, Tables]:
        modes = Curves(self._curves.time, None).values(self._coefficients).astype(float)
        phases = modes @ np.linalg.inv(self._to_modes).T
        phases = _referenced(phases, h) if self._is_common_free else phases
        tables = {law: phases[..., n, None] / self._units[n] for n, law in enumerate(self.laws)}
        if "phase" in tables:
            tables["phase"] = np.angle(np.exp(1j * tables["phase"]))
        return np.exp(1j * (phases @ self._shapes.T)), tables


def _referenced(values: np.ndarray, h: np.ndarray) -> np.ndarray:
    """Subtract, in each cell of ``values``, that of one of the stations with the most data."""
    weight = h.sum(axis=1, keepdims=True)
    if values.shape[3] != h.shape[3]:
        weight = weight.sum(axis=3, keepdims=True)
    overall = reference_station(weight.sum(axis=(1, 2, 3)))
    station = np.where(weight[overall] > 0, overall, reference_station(np.moveaxis(weight, 0, -1)))
    return np.asarray(values - np.take_along_axis(values, station[None], 0))


class Rotations(Track):
    """Each gain is D · R(α), with R = [[cos α, −sin α], [sin α, cos α]] and D diagonal or 1.

    The cost of α is that of a phase whose pull is Re(a₀₀ + a₁₁) + i Re(a₁₀ − a₀₁).
    """

    def __init__(self, gains: np.ndarray, frame: TrackFrame, model: GainModel) -> None:
        super().__init__(gains)
        turned = phasor(np.angle(_doubled(gains)) / 2)
        self._is_common_free = not frame.polarisation
        self.angle = Phases(turned, frame, self._is_common_free)
        if model.laws:
            self.angle = Dispersion(turned, frame, model.laws, self._is_common_free)
        self._diagonal = None
        if model.rotation == "diagonal":
            self._diagonal = FreeElements(_by_row(gains * self._matrix(turned)), frame)
        self._join()

    def __copy__(self) -> "Rotations":
        own = object.__new__(Rotations)
        own.__dict__ = {
            k: copy.copy(v) if isinstance(v, Track) else v for k, v in vars(self).items()
        }
        return own

    @staticmethod
    def _matrix(turned: np.ndarray) -> np.ndarray:
        return np.concatenate([turned.real, -turned.imag, turned.imag, turned.real], axis=1)

    def _join(self) -> None:
        rows = 1 + 0j if self._diagonal is None else self._diagonal.gains.repeat(DIAGONAL, axis=1)
        self.gains = (rows * self._matrix(self.angle.gains)).astype(np.complex64)

    def _parts(self, z: np.ndarray, h: np.ndarray) -> list[tuple[Track, np.ndarray, np.ndarray]]:
        """Return the angle and the diagonal, each with its own z and h."""
        parts: list[tuple[Track, np.ndarray, np.ndarray]] = []
        if self._diagonal is not None:
            matrix, rows = self._matrix(self.angle.gains), self._diagonal.gains.repeat(DIAGONAL, 1)
            parts.append((self._diagonal, _by_row(z * matrix), _by_row(h * matrix**2)))
            z, h = z * rows.conj(), h * power(rows)
        turning = (z[:, :1] + z[:, 3:]).real + 1j * (z[:, 2:3] - z[:, 1:2]).real
        return [(self.angle, turning, h.sum(axis=1, keepdims=True) / 2), *parts]

    def explore(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        if self._diagonal is None:
            self.angle.explore(*self._parts(z, h)[0][1:], variance)
            self._join()
        else:
            self.search(z, h, variance)

    def search(self, z: np.ndarray, h: np.ndarray, variance: float) -> None:
        if self._diagonal is None:
            self.angle.search(*self._parts(z, h)[0][1:], variance)
        else:
            # Without the diagonal's phases, the pulls tell only twice the angle.
            pull, weight = z + h * self.gains, h.mean(axis=1, keepdims=True)
            self.angle = Phases(0 * self.angle.gains, self.angle.frame, self._is_common_free)
            self.angle.search(_doubled(pull) / (weight + _TINY), weight, variance)
            self.angle.halve()
            matrix = self._matrix(self.angle.gains)
            curvature = _by_row(h * matrix**2)
            own = _by_row(pull * matrix) - curvature * self._diagonal.gains
            self._diagonal.search(own, curvature, variance)
        self._join()

    def weigh(self, z: np.ndarray, h: np.ndarray) -> None:
        for part, *slopes in self._parts(z, h):
            part.weigh(*slopes)

    def learn(
        self, slopes: Slopes, half: Slopes, variance: float, axis: int, widths: np.ndarray
    ) -> None:
        for (part, z, h), some in zip(self._parts(*slopes), self._parts(*half), strict=True):
            part.learn((z, h), some[1:], variance, axis, widths)
        self._join()

    def step(
        self, z: np.ndarray, h: np.ndarray, length: float, momentum: float, exact: bool = False
    ) -> None:
        for part, own_z, own_h in self._parts(z, h):
            part.step(own_z, own_h, length, momentum, exact)
        self._join()

    def penalty(self) -> float:
        return self.angle.penalty() + (self._diagonal.penalty() if self._diagonal else 0)

    def unknowns(self) -> np.ndarray:
        return np.asarray(
            self.angle.unknowns() + (self._diagonal.unknowns() if self._diagonal else 0)
        )

    def widths(self) -> dict[int, float]:
        return self.angle.widths()

    def finished(self, h: np.ndarray) -> tuple[np.ndarray, Tables]:
        turned, tables = self.angle.finished(h)
        if not tables:
            angle = self.angle.angle.astype(float)
            turned = np.exp(1j * (_referenced(angle, h) if self._is_common_free else angle))
            tables = {"rotation": np.angle(turned)}
        if self._diagonal is None:
            return self._matrix(turned), tables
        rows = self._diagonal.gains.astype(complex)
        angle = np.angle(rows[:, :1])
        rows = rows * np.exp(1j * (_referenced(angle, h) - angle))
        tables = {"amplitude": abs(rows), "phase": np.angle(rows)} | tables
        return rows.repeat(DIAGONAL, axis=1) * self._matrix(turned), tables


def _by_row(elements: np.ndarray) -> np.ndarray:
    return np.asarray(elements[:, ::2] + elements[:, 1::2])


def _doubled(elements: np.ndarray) -> np.ndarray:
    """Return, for matrices D · R(α), a positive number times exp(2iα)."""
    a, b, c, d = np.split(elements, FULL, axis=1)
    cosine = power(a) - power(b) + power(d) - power(c)
    return np.asarray(cosine + 2j * (c * d.conj() - a * b.conj()).real) / 2


def track_for(model: GainModel, gains: np.ndarray, frame: TrackFrame) -> Track:
    """Return a track of a gain model, which begins near ``gains``."""
    if model.rotation:
        return Rotations(gains, frame, model)
    if model.laws:
        return Dispersion(gains, frame, model.laws)
    if model.unit_modulus:
        return Phases(gains, frame)
    return (
        Amplitudes(gains, frame, model.least) if model.is_restricted else FreeElements(gains, frame)
    )
