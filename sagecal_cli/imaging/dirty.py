"""Naturally weighted dirty images in Stokes I, built a chunk at a time.

    I(l, m) = Re Σ w·V·exp(−2πi·(u·l + v·m + w·(n − 1))) / Σ w

A point source shows its apparent flux, however far it lies from the phase centre: the
visibilities are first turned to the centre of the image, and ducc0's w-gridder does the sum.
"""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.errors import import_extra
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.kernels.runtime import thread_count
from sagecal_cli.sky.coordinates import local_axes

#: The gridder's error, relative to the rms of the image.
_ACCURACY = 1e-5
#: Each call of the gridder pays for its Fourier transforms, so samples wait for one another.
_MOST_WAITING_SAMPLES = 1_000_000


@dataclass(frozen=True)
class PixelGrid:
    """A square of pixels in the SIN projection, with north up and east to the left.

    ``size`` is even and at least 32. The centre lies on pixel ``size // 2`` of both axes.
    """

    centre_rad: tuple[float, float]
    size: int
    pixel_rad: float

    def direction_cosines(self) -> tuple[np.ndarray, np.ndarray]:
        """Return l as a row and m as a column."""
        steps = (np.arange(self.size) - self.size // 2) * self.pixel_rad
        return -steps[None, :], steps[:, None]


@dataclass(frozen=True, eq=False)
class Image:
    """A dirty image, in the data's units per beam.

    Attributes
    ----------
    pixels : float64 (y, x); NaN beyond the edge of the sky, and everywhere without samples.
    freq_hz : the weighted mean frequency.
    sample_count : the samples that went in.
    unresolved_count : those left out, because their fringes are finer than two pixels.
    """

    pixels: np.ndarray
    grid: PixelGrid
    freq_hz: float
    sample_count: int
    unresolved_count: int

    @property
    def peak(self) -> float:
        """The pixel farthest from zero, with its sign."""
        return float(self.pixels[self._peak_index])

    @property
    def peak_rad(self) -> tuple[float, float]:
        """The right ascension and declination of the peak."""
        row, column = self._peak_index
        l_row, m_column = self.grid.direction_cosines()
        l, m = l_row[0, column], m_column[row, 0]
        x, y, z = [l, m, np.sqrt(1 - l * l - m * m)] @ local_axes(*self.grid.centre_rad)
        return float(np.arctan2(y, x) % (2 * np.pi)), float(np.arctan2(z, np.hypot(x, y)))

    @property
    def rms(self) -> float:
        """√(mean of the squared pixels): Yatawatta et al. (2009), eq. 21."""
        return float(np.sqrt(np.nanmean(self.pixels**2)))

    @property
    def _peak_index(self) -> tuple[int, int]:
        return divmod(int(np.nanargmax(np.abs(self.pixels))), self.grid.size)


class DirtyImager:
    """Sums chunks, from any number of observations, into one image."""

    def __init__(self, grid: PixelGrid) -> None:
        self._gridder = import_extra("ducc0", "plots", "Imaging").wgridder
        self._grid = grid
        self._sum = np.zeros((grid.size, grid.size))
        self._waiting: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self._weight = self._weighted_freq = 0.0
        self._used = self._unresolved = 0

    def add(self, chunk: Chunk, observation: Observation) -> None:
        """Add the samples of ``chunk`` that have weight and are finite."""
        row, chan, vis, weight = _stokes_i(chunk, observation)
        freq_hz = chunk.sampling.freq_hz[chan]
        per_metre = freq_hz / SPEED_OF_LIGHT_M_S
        turn = local_axes(*observation.phase_centre_rad) @ local_axes(*self._grid.centre_rad).T
        uvw = (chunk.sampling.uvw_m @ turn)[row] * per_metre[:, None]
        vis *= np.exp(2j * np.pi * (chunk.sampling.uvw_m[row, 2] * per_metre - uvw[:, 2]))
        # Toward the edge of a wide image w makes fringes too. Bounding it also bounds the number
        # of w-planes by the size of the image.
        reach = min(1.0, self._grid.size * self._grid.pixel_rad / 2)
        keep = (np.abs(uvw) * [1, 1, reach]).max(axis=1) * self._grid.pixel_rad <= 0.5
        self._waiting.append((uvw[keep], vis[keep], weight[keep]))
        self._weight += weight[keep].sum()
        self._weighted_freq += weight[keep] @ freq_hz[keep]
        self._used += int(keep.sum())
        self._unresolved += int((~keep).sum())
        if sum(len(part[0]) for part in self._waiting) >= _MOST_WAITING_SAMPLES:
            self._grid_waiting()

    def image(self) -> Image:
        """Return the image of all that has been added."""
        self._grid_waiting()
        weight = self._weight or np.nan
        l, m = self._grid.direction_cosines()
        pixels = np.where(l**2 + m**2 < 1, self._sum / weight, np.nan)
        freq_hz = float(self._weighted_freq / weight)
        return Image(pixels, self._grid, freq_hz, self._used, self._unresolved)

    def _grid_waiting(self) -> None:
        waiting, self._waiting = [part for part in self._waiting if len(part[0])], []
        if not waiting:
            return
        uvw, vis, weight = (np.concatenate(parts) for parts in zip(*waiting, strict=True))
        # ducc0 sums exp(+2πi·(u·x + v·y − w·(n − 1))), and x is −l.
        self._sum += self._gridder.vis2dirty(
            uvw=uvw,
            freq=np.array([SPEED_OF_LIGHT_M_S]),
            vis=(vis * weight)[:, None],
            npix_x=self._grid.size,
            npix_y=self._grid.size,
            pixsize_x=self._grid.pixel_rad,
            pixsize_y=self._grid.pixel_rad,
            epsilon=_ACCURACY,
            do_wgridding=True,
            flip_v=True,
            divide_by_n=False,
            nthreads=thread_count(),
        ).T


def finest_fringe_rad(chunk: Chunk) -> float:
    """Return the spacing of the finest fringe that has weight, anywhere on the sky."""
    row, chan = np.nonzero(chunk.weight[:, :, 0] + chunk.weight[:, :, 3])
    length_m = np.linalg.norm(chunk.sampling.uvw_m, axis=1)
    longest = (length_m[row] * chunk.sampling.freq_hz[chan]).max(initial=0) / SPEED_OF_LIGHT_M_S
    return 1 / longest if longest else np.inf


def _stokes_i(chunk: Chunk, observation: Observation) -> tuple[np.ndarray, ...]:
    """Return the row, channel, value and weight of each usable sample.

    I is the mean of the parallel hands that the file stores, and needs all of them.
    """
    hands = [hand for hand in (0, 3) if observation.correlations[hand]] or [0]
    vis, weight = chunk.vis[:, :, hands], chunk.weight[:, :, hands]
    row, chan = np.nonzero(((weight > 0) & np.isfinite(vis)).all(axis=2))
    variance = (1 / weight[row, chan].astype(float)).sum(axis=1) / len(hands) ** 2
    return row, chan, vis[row, chan].mean(axis=1, dtype=complex), 1 / variance
