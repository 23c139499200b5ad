"""The logarithm of a gain as a sum of modes, in which the prior and the noise are both diagonal.

Along time the modes are those of a spline, from the slowest to the fastest. Neighbouring ones form
an *octave*, a word that is used loosely: they share their variances. Across the band the first mode
is 1/ν, and the others are polynomials over ν. A *shape* is one of those in the phase or the
amplitude, and in the mean or the difference of the two feeds. The shape `TEC` is the first.

Coefficients are float32 (ant, time mode, shape). *Courses* are the same with times in their place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.gains.laws import RADIANS_PER_UNIT
from sagecal_cli.gains.priors.smoothness import spline_axis
from sagecal_cli.kernels import modes as kernels
from sagecal_cli.kernels.runtime import in_parallel

TEC = 0
#: These first octaves are the mean, the drift and the bend. Slow gains have little beyond them.
SLOW_OCTAVES = 3
_MOST_ACROSS_THE_BAND = 8
_OCTAVE = 1.33
# A cell counts for at most this many times its ray's usual weight, so that no step overshoots.
_MOST_WEIGHT = 1.5
# Less work than this is not worth waking another thread for.
_CELLS_PER_TASK = 40_000

#: A direction's gains, and their z and h of the station pass.
Slopes = tuple[np.ndarray, np.ndarray, np.ndarray]


class Pulls(NamedTuple):
    """What slopes say of each station. In one cell and feed, the *pull* is conj(g) z + h|g|².

    Attributes
    ----------
    cells : (ant, time, block); the pulls of both feeds together, at the times that have data.
    size, along : (ant,); Σ h|g|² and Σ Re conj(g) z.
    usual : (ant,); the curvature in one coefficient, where the station has data.
    between_feeds, scatter : (ant,); Σ pull₀ · conj(pull₁), and how large noise alone would make it.
    """

    cells: np.ndarray
    size: np.ndarray
    along: np.ndarray
    usual: np.ndarray
    between_feeds: np.ndarray
    scatter: np.ndarray


class Modes:
    """``usage`` (time, block) is the weight of the data in each cell.

    Attributes
    ----------
    used : the times that have data, which are the ones that courses have.
    octave, firsts, sizes : the octave of each time mode, and the first and the count of each.
    is_amplitude, is_difference, degree : (shape,); what each shape is.
    """

    def __init__(
        self, time_s: np.ndarray, freq_hz: np.ndarray, usage: np.ndarray, feed_count: int
    ) -> None:
        self.used, self.freq_hz, self._feeds = (
            np.flatnonzero(usage.any(axis=1)),
            freq_hz,
            feed_count,
        )
        self.time_s, count = time_s[self.used], len(self.used)
        self._nearest = np.abs(time_s[:, None] - self.time_s).argmin(axis=1)
        self.spacing_s = float(np.median(np.diff(self.time_s))) if count > 1 else 1.0
        axis = spline_axis(self.time_s, self.spacing_s, None)
        self.in_time, self.wavenumber = axis.basis * np.sign(axis.basis[0, 0]), axis.wavenumber
        edges = [0]
        while edges[-1] * _OCTAVE**0.5 < count - 0.5:
            edges.append(max(edges[-1] + 1, round(edges[-1] * _OCTAVE)))
        self.firsts = np.array(edges[:-1])
        self.sizes = np.diff(self.firsts, append=count)
        self.octave = np.arange(len(self.sizes)).repeat(self.sizes)
        self.spans = [slice(a, a + n) for a, n in zip(self.firsts, self.sizes, strict=True)]

        self.share = (usage.sum(axis=0) / usage.sum()).astype(np.float32)
        seen_hz = freq_hz[self.share > 0]
        x = (2 * freq_hz - seen_hz[0] - seen_hz[-1]) / max(np.ptp(seen_hz), 1e-9 * seen_hz[0])
        width = min(_MOST_ACROSS_THE_BAND, max(len(seen_hz) // 2, min(len(seen_hz), 2)))
        shapes = np.polynomial.legendre.legvander(x.clip(-1, 1), width - 1) / freq_hz[:, None]
        upper = np.linalg.qr(shapes * np.sqrt(self.share)[:, None], "r")
        across = shapes @ np.linalg.inv(upper * np.sign(np.diag(upper))[:, None])
        self.across = across.astype(np.float32)
        self._padded = np.pad(self.across.T, ((0, 0), (0, -len(across) % kernels.LANES))).copy()
        self._per_share = 1 / self.share.clip(1e-30)
        self.radians_per_tec = float(RADIANS_PER_UNIT["tec"](freq_hz[:1])[0] / across[0, TEC])
        part, feed, self.degree = np.indices((2, feed_count, width)).reshape(3, -1)
        self.is_amplitude, self.is_difference = part > 0, feed > 0
        self.is_mean_phase = ~self.is_amplitude & ~self.is_difference

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.used), len(self.degree)

    def of_spectrum(self, values: np.ndarray, is_amplitude: bool = False) -> np.ndarray:
        """Return the (..., shape) of a phase or a log amplitude (..., block) of both feeds."""
        result = np.zeros((*values.shape[:-1], len(self.degree)), np.float32)
        wanted = (self.is_amplitude == is_amplitude) & ~self.is_difference
        result[..., wanted] = (values * self.share) @ self.across
        return result

    def scaling(self, log_factor: float) -> np.ndarray:
        """Return the (time mode, shape) that multiplies every gain by a factor."""
        flat = self.of_spectrum(np.full(len(self.freq_hz), log_factor), is_amplitude=True)
        return np.outer(self.in_time.sum(axis=0), flat)

    def courses(self, coefficients: np.ndarray) -> np.ndarray:
        return np.asarray(self.in_time @ coefficients)

    def coefficients(self, courses: np.ndarray) -> np.ndarray:
        return np.asarray(self.in_time.T @ courses)

    def at_all_times(self, values: np.ndarray, axis: int) -> np.ndarray:
        """Give each time that has no data the values of the nearest."""
        return values if len(self.used) == len(self._nearest) else values.take(self._nearest, axis)

    def at_used_times(self, values: np.ndarray) -> np.ndarray:
        """``values`` are (ant, time, ...)."""
        return values if len(self.used) == len(self._nearest) else values[:, self.used]

    def logarithm(self, courses: np.ndarray) -> np.ndarray:
        """Return the phase and the log amplitude, (2, ant, feed, time, block)."""
        parts = courses.reshape(*courses.shape[:2], 2, self._feeds, -1).transpose(2, 0, 3, 1, 4)
        if self._feeds > 1:
            parts = parts[:, :, :1] + parts[:, :, 1:] * np.array([1, -1], np.float32)[:, None, None]
        flat = parts.reshape(-1, parts.shape[-1]) @ self.across.T
        return np.asarray(flat.reshape(*parts.shape[:-1], -1))

    def within(self, coefficients: np.ndarray, most: float) -> np.ndarray:
        """Shrink each station's log amplitude to an rms of at ``most``, and twice that at a time.

        A single time could otherwise take a gain so large that no step would bring it back.
        """
        squares = np.square(self.courses(coefficients[..., self.is_amplitude])).sum(axis=2)
        rms = np.sqrt(np.maximum(squares.mean(axis=1), squares.max(axis=1) / 4))
        factor = most / rms.clip(most)
        return coefficients * np.where(self.is_amplitude, factor[:, None, None], 1).astype("f4")

    def gains(self, coefficients: np.ndarray, level: float) -> np.ndarray:
        """Return complex64 (ant, feed, time, block) at all the times, times exp(``level``)."""
        courses = self.at_all_times(self.courses(coefficients), 1)
        return self._formed(courses.reshape(*courses.shape[:2], 2, self._feeds, -1), np.exp(level))

    def phasors(self, coefficients: np.ndarray, factor: float) -> np.ndarray:
        """Return (ant, time, block) at the times with data, for the feeds' mean phase alone."""
        courses = np.zeros((len(coefficients), len(self.used), 2, 1, len(self._padded)), np.float32)
        courses[:, :, 0, 0] = self.courses(coefficients[..., self.is_mean_phase])
        return self._formed(courses, factor)[:, 0]

    def _formed(self, courses: np.ndarray, factor: float) -> np.ndarray:
        count, times, _, feeds, _ = courses.shape
        out = np.empty((count, feeds, times, len(self.across)), np.complex64)
        courses = np.ascontiguousarray(courses, np.float32)
        self._on_stations(kernels.form_gains, courses, self._padded, float(factor), out)
        return out

    def _on_stations(self, kernel: Callable[..., None], *arguments: Any) -> None:
        """The last of a kernel's ``arguments`` leads with the stations."""
        grain = _CELLS_PER_TASK // (self._feeds * len(self._nearest) * len(self.across)) + 1
        in_parallel(lambda *span: kernel(span, *arguments), len(arguments[-1]), grain)

    def pulls(self, slopes: Slopes) -> Pulls:
        count, _, *shape = slopes[0].shape
        cells, sums = np.empty((count, *shape), np.complex64), np.zeros((count, 6))
        self._on_stations(kernels.add_up_pulls, slopes, self._per_share, cells, sums)
        size, along, squares, real, imag, power = sums.T
        usual = squares / size.clip(1e-100)
        return Pulls(self.at_used_times(cells), size, along, usual, real + 1j * imag, power**0.5)

    def steps(self, slopes: Slopes, usual: np.ndarray) -> np.ndarray:
        """Return the change of the coefficients that the data alone ask for."""
        usual = usual.astype(np.float32) + np.float32(1e-30)
        limits = self._per_share * np.float32(self._feeds / _MOST_WEIGHT), usual
        shape = len(usual), len(self._nearest), 2, self._feeds, len(self._padded)
        courses = np.empty(shape, np.float32)
        self._on_stations(kernels.ask_steps, slopes, self._padded, limits, courses)
        steps = self.coefficients(self.at_used_times(courses).reshape(len(usual), *self.shape))
        # Every baseline has two stations, so an amplitude that all share is corrected twice over.
        common = np.tensordot(usual / usual.sum(), steps, 1)
        return np.asarray(steps - common * (self.is_amplitude / np.float32(2)), np.float32)
