"""Parameters of gains as curves over time and frequency, and their least-squares fit under a prior.

Values are (ant, element, time, block), float32 or complex64. Coefficients have modes in place of
the cells along each axis that is coupled. A *line* is what is fitted together: one station and
element, and one cell of each axis that is not coupled.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.gains.priors.smoothness import Axis

_TINY = np.float32(1e-30)
# A fit is done when its weighted residual has fallen to this share.
_SOLVED = 1e-9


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
        direction = inverse * slope
        size = first = self._dot(direction, slope)
        found = np.zeros_like(slope)
        for left in range(iterations, 0, -1):
            image = self.project(curvature * self.values(direction)) + stiffness * direction
            length = size / (self._dot(direction, image) + _TINY)
            found += length * direction
            if left > 1:
                slope = slope - length * image
                better = inverse * slope
                before, size = size, self._dot(better, slope)
                size *= size > _SOLVED * first
                if not size.any():
                    break
                direction = better + size / (before + _TINY) * direction
        return found

    def _dot(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.total((a * b.conj()).real if a.dtype.kind == "c" else a * b)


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
