"""Parameters of gains as curves over time and frequency, and their least-squares fit under a prior.

Values are (ant, element, time, block), float32 or complex64. Coefficients have modes in place of
the cells along each axis that is coupled. A *line* is what is fitted together: one station and
element, and one cell of each axis that is not coupled.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.priors.smoothness import Axis
from sagecal_cli.kernels import curves as kernels
from sagecal_cli.kernels.runtime import aligned_zeros, in_parallel

_TINY = np.float32(1e-30)
# Less work than this, in cells times iterations, is not worth waking another thread for.
_CELLS_PER_TASK = 100_000


@dataclass(frozen=True, eq=False)
class Curves:
    """An axis of None leaves its cells independent."""

    time: Axis | None
    freq: Axis | None

    @property
    def coupled(self) -> tuple[int, ...]:
        return (2,) * (self.time is not None) + (3,) * (self.freq is not None)

    def values(self, coefficients: np.ndarray) -> np.ndarray:
        result = coefficients if self.freq is None else _times(coefficients, self.freq.basis.T)
        return result if self.time is None else self.time.basis @ result

    def project(self, values: np.ndarray) -> np.ndarray:
        result = values if self.freq is None else _times(values, self.freq.basis)
        return result if self.time is None else self.time.basis.T @ result

    def total(self, values: np.ndarray) -> np.ndarray:
        """Add up each line."""
        return np.asarray(values.sum(axis=self.coupled, keepdims=True))

    def typical(self, curvature: np.ndarray) -> np.ndarray:
        """Return each line's mean over the cells that have data."""
        return self.total(curvature) / np.maximum(self.total(curvature > 0), 1, dtype=np.float32)

    def roughness(self, time_width: np.ndarray, freq_width: np.ndarray) -> np.ndarray:
        """Return each mode's penalty over the typical curvature, for each station's widths."""
        kept = np.ones((len(freq_width), 1, 1, 1))
        if self.time is not None:
            kept = kept * (1 + self.time.roughness(time_width))[:, None, :, None]
        if self.freq is not None:
            kept = kept * (1 + self.freq.roughness(freq_width))[:, None, None, :]
        return (kept - 1).clip(max=1e12).astype(np.float32)

    def solve(
        self,
        slope: np.ndarray,
        curvature: np.ndarray,
        stiffness: np.ndarray,
        inverse: np.ndarray,
        iterations: int,
    ) -> np.ndarray:
        """Return the c that has the least Σ curvature |values(c)|² + stiffness |c|² − 2 c·slope.

        These are conjugate gradients. ``inverse`` is the solution for a ``slope`` of 1 if the
        curvature were the same along each line, in which case one iteration is exact.
        """
        if not self.coupled:
            return slope / (curvature + _TINY)
        found = np.empty(slope.shape, np.complex64 if slope.dtype.kind == "c" else np.float32)
        given = tuple(map(_in_parts, (slope, curvature, stiffness, inverse)))
        cells = math.prod(curvature.shape[axis] for axis in self.coupled)

        def work(*span: int) -> None:
            shape = kernels.SCRATCH_COUNT, cells * given[0].shape[3], kernels.LANES
            scratch = aligned_zeros(shape, np.float32)
            kernels.fit_lines(span, given, self._bases, iterations, scratch, _in_parts(found))

        lines = slope.size // math.prod(slope.shape[axis] for axis in self.coupled)
        grain = _CELLS_PER_TASK // (cells * min(iterations, 8) * kernels.LANES) + 1
        in_parallel(work, lines, grain * kernels.LANES)
        return found

    @functools.cached_property
    def _bases(self) -> tuple[np.ndarray, ...]:
        bases = [
            np.zeros((0, 0)) if axis is None else axis.basis for axis in (self.time, self.freq)
        ]
        return tuple(np.array(b, np.float32, order="C") for b in (*bases, *(b.T for b in bases)))


def _in_parts(values: np.ndarray) -> np.ndarray:
    """Return values as `kernels.curves` takes them."""
    values = np.ascontiguousarray(values, np.complex64 if values.dtype.kind == "c" else np.float32)
    return values.view(np.float32).reshape(len(values) * values.shape[1], *values.shape[2:], -1)


def _times(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:-1], -1)


def phasor(angle: np.ndarray) -> np.ndarray:
    """Return exp(i · angle) as complex64. NumPy's own is not vectorised."""
    result, angle = np.empty(angle.shape, np.complex64), angle.astype(np.float32, copy=False)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


def power(values: np.ndarray) -> np.ndarray:
    return (
        np.square(values.real) + np.square(values.imag) if values.dtype.kind == "c" else values**2
    )
