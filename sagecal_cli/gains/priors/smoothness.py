"""The prior of ``--smooth`` and ``--smooth-time``: a gain pays for how much it bends.

Along one axis the cost of a parameter θ(x) is that of a cubic smoothing spline,

    Σ_cells h · |θ − y|²  +  h̄ · ℓ⁴ / Δx · ∫ |θ''|² dx,

where h is the curvature of the data's cost, h̄ its mean, and Δx the spacing of the cells. Straight
lines are free, so a delay costs a phase nothing, and cells without data lie on the spline between
their neighbours. A wave of wavenumber k keeps 1 / (1 + (kℓ)⁴) of its size. With both axes, it keeps
the product of the two shares.

That alone would let a faint direction follow its noise however large it is. But whoever says that a
gain is smooth over a width does not expect it to ripple much within one. So a second penalty of the
same form does not shrink with h̄, and together they multiply ℓ⁴ by 1 + (noise / ripple)², where the
noise is what the first would leave in the gain.

The parameters are held as coefficients of the spline's own modes, in which the penalty is a sum of
squares. A width may then differ from one station or direction to the next at no cost.
"""

import functools
from dataclasses import dataclass

import numpy as np

#: ℓ for a width of 1. DP3 applies its kernel exp(−9 (x / width)²) after each step of 0.2, which in
#: the end averages the noise over 1.62 widths. This ℓ does the same.
LENGTH_PER_WIDTH = 0.43
#: The ripple within a width that is expected at most, in radians or as a share of the gain.
RIPPLE = 0.1
#: However noisy a gain is, its width grows by no more than this factor.
MOST_WIDENING = 2.0
# Modes that keep less than this share of their size, even at the least width, are left out.
_LEAST_SHARE = 0.005
_MOST_LEARNED_MODES = 256


@dataclass(frozen=True, eq=False)
class Axis:
    """The shapes that a parameter may have along time or frequency.

    Attributes
    ----------
    basis : float32 (cell, mode), orthonormal.
    wavenumber : (mode,); k in radians for each unit of the axis, or 0 for a mode that is free.
    """

    basis: np.ndarray
    wavenumber: np.ndarray

    def roughness(self, width: np.ndarray | float) -> np.ndarray:
        """Return (kℓ)⁴ for some widths, with the mode as a last axis."""
        return np.asarray(np.multiply.outer(width, LENGTH_PER_WIDTH * self.wavenumber) ** 4)


def stiffening(noise_variance: np.ndarray) -> np.ndarray:
    """Return the factor on ℓ⁴ for gains that the width alone would leave with this noise."""
    return np.minimum(1 + noise_variance / RIPPLE**2, MOST_WIDENING**4, dtype=np.float32)


def spline_axis(centres: np.ndarray, spacing: float, least_width: float | None) -> Axis:
    """Return the modes of a spline through ascending ``centres``. A width of None is not known."""
    basis, wavenumber = _modes(((centres - centres[0]) / spacing).round(6).tobytes())
    axis, count = Axis(basis, wavenumber / spacing), _MOST_LEARNED_MODES
    if least_width is not None:
        count = int(np.count_nonzero(axis.roughness(least_width) < 1 / _LEAST_SHARE))
    return Axis(np.ascontiguousarray(basis[:, :count]), axis.wavenumber[:count])


@functools.lru_cache(16)
def _modes(positions: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The spline's covariance is |x − x'|³ / 12 on what straight lines leave. Its largest
    eigenvalues belong to the smoothest modes, which therefore come out to full precision."""
    x = np.frombuffer(positions)
    frame = np.linalg.qr(np.stack([np.ones_like(x), x - x.mean()], axis=1), "complete")[0]
    lines, rest = frame[:, :2], frame[:, 2:]
    sizes, modes = np.linalg.eigh(rest.T @ (np.abs(x[:, None] - x) ** 3 / 12) @ rest)
    sizes = sizes[::-1].clip(1e-16 * sizes.max(initial=0))
    basis = np.concatenate([lines, rest @ modes[:, ::-1]], axis=1).astype(np.float32)
    return basis, np.concatenate([np.zeros(lines.shape[1]), sizes**-0.25])


def stretched(freq_hz: np.ndarray, reference_hz: float, exponent: float) -> np.ndarray:
    """Return the axis on which one width is a width ∝ (ν / reference)^exponent in frequency.

    On an axis u(ν), the penalty is ∫ |θ''|² / u'³ dν, and so ℓ ∝ u'^(−3/4).
    """
    slope = ((freq_hz[1:] + freq_hz[:-1]) / (2 * reference_hz)) ** (-4 * exponent / 3)
    return np.append(0, np.cumsum(slope * np.diff(freq_hz)))
