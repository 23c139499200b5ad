"""Model images: the pixels that are not empty, and their flux at any frequency.

Each such pixel is also a point among the sky's sources, with its flux in the middle of the band.
So pixels are grouped, placed and drawn as any sources are. Only prediction looks at the image.
"""

from dataclasses import dataclass, replace

import numpy as np

from sagecal_cli.sky.coordinates import local_axes
from sagecal_cli.sky.model import Sources, Spectrum


@dataclass(frozen=True, eq=False)
class ModelImage:
    """Planes of flux on one grid, in the SIN projection. A plane is a channel or a spectral term.

    Attributes
    ----------
    name : that of its file.
    first : the index of its first pixel among the sky's sources. The others follow it.
    centre_rad : float64 (2,); the J2000 position at which l and m are 0.
    origin_lm, step_lm : float64 (2,); l and m of the pixel (0, 0), and their steps along x and y.
    xy : int32 (pixel, 2)
    stokes : int64 (stokes,); which of I, Q, U and V it has, ascending. I is always there.
    flux_jy : float32 (plane, stokes, pixel)
    freq_hz, width_hz : float64 (plane,); the channels, ascending, or the terms' reference
        frequency. They are 0 where the file does not say.
    is_series : whether plane k is the coefficient of (ν/ν₀ − 1)^k.
    """

    name: str
    first: int
    centre_rad: np.ndarray
    origin_lm: np.ndarray
    step_lm: np.ndarray
    xy: np.ndarray
    stokes: np.ndarray
    flux_jy: np.ndarray
    freq_hz: np.ndarray
    width_hz: np.ndarray
    is_series: bool

    def own(self, sources: np.ndarray) -> np.ndarray:
        """Return which of these indices of the sky's sources are its pixels."""
        return (sources >= self.first) & (sources < self.first + len(self.xy))

    def directions(self, pixels: np.ndarray | slice) -> np.ndarray:
        """Return the J2000 unit vectors (pixel, 3)."""
        lm = self.origin_lm + self.xy[pixels] * self.step_lm
        lmn = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))])
        return lmn @ local_axes(*self.centre_rad)

    def pixel_names(self, pixels: np.ndarray | slice) -> list[str]:
        """Name pixels as FITS counts them, from 1."""
        return [f"P{x}_{y}" for x, y in (self.xy[pixels] + 1).tolist()]

    def beyond_hz(self, freq_hz: np.ndarray) -> np.ndarray:
        """Return (plane, chan): how far each frequency is outside each channel's image."""
        return np.abs(freq_hz - self.freq_hz[:, None]) - self.width_hz[:, None] / 2

    def weights(self, freq_hz: np.ndarray) -> np.ndarray:
        """Return float32 (plane, chan): the sum of the planes that is the sky at each frequency.

        As in WSClean's predict, a channel's image holds for all of its width.
        """
        plane = np.arange(len(self.freq_hz))[:, None]
        if self.is_series:
            return ((freq_hz / self.freq_hz[0] - 1) ** plane).astype(np.float32)
        return (self.beyond_hz(freq_hz).argmin(axis=0) == plane).astype(np.float32)

    def as_points(self, sources: Sources, pixels: np.ndarray) -> Sources:
        """Return some pixels of the sky's ``sources``, each with the spectrum of `weights`."""
        count, reference_hz = len(self.freq_hz), self.freq_hz[0] or 1.0
        entries = np.zeros((len(pixels), count, 5))
        entries[:, :, 1 + self.stokes] = self.flux_jy[:, :, pixels].transpose(2, 0, 1)
        if self.is_series:
            entries[..., 0] = np.arange(count)
        else:
            low_hz, high_hz = self.freq_hz + np.outer([-0.5, 0.5], self.width_hz)
            entries[:, 1:, 0] = (low_hz[1:] + high_hz[:-1]) / (2 * reference_hz)
        points = sources.take(self.first + pixels)
        return replace(
            points,
            ref_freq_hz=np.full_like(points.ref_freq_hz, reference_hz),
            spectrum=np.full_like(
                points.spectrum, Spectrum.SERIES if self.is_series else Spectrum.STEPS
            ),
            spectral_terms=entries.reshape(len(pixels), -1),
        )
