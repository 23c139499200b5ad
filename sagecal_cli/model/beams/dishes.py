"""The beams of dishes: round ones from a diameter, and patterns that turn with the dish.

A pattern is a function of x and y, the direction cosines from the pointing centre in the dish's
frame. With l to the east, m to the north and χ the parallactic angle, as in MeqTrees,

    x = l cos χ − m sin χ        y = l sin χ + m cos χ

so that y points up on an alt-azimuth mount.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.interpolate import RegularGridInterpolator
from scipy.special import j1

from sagecal_cli.core.errors import import_extra
from sagecal_cli.core.events import Notice, warning
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Feed
from sagecal_cli.model.beams.beam import JonesBeam, SourceBeam, times
from sagecal_cli.model.feeds import Mounts, feed_rotation
from sagecal_cli.sky.coordinates import local_axes, to_lmn
from sagecal_cli.sky.model import Sources

#: 2 J₁(u)/u has half its power at this u.
_HALF_POWER = 1.616339948
#: Within this distance, parallactic angles differ by too little to turn a pattern.
_COMPACT_M = 50e3


class RoundBeam(SourceBeam):
    """An evenly lit aperture's voltage 2 J₁(u)/u, with u = π D sin θ / λ, or a Gaussian as wide.

    It is a scalar for each station, so it takes the place of an array factor.
    """

    has_array_factor = True

    def __init__(self, shape: str, pointing_rad: tuple[float, float], diameter_m: np.ndarray):
        self._is_airy, self._axes = shape == "airy", local_axes(*pointing_rad)
        self._diameter_m, self._kind = np.unique(diameter_m, return_inverse=True)

    def array_factor(
        self, direction: np.ndarray, time_s: np.ndarray, freq_hz: np.ndarray
    ) -> np.ndarray:
        l, m, n = self._axes @ direction.T
        size = np.outer(freq_hz / SPEED_OF_LIGHT_M_S, self._diameter_m)
        u = np.maximum(np.pi * np.hypot(l, m)[:, None, None] * size, 1e-12)
        voltage = 2 * j1(u) / u if self._is_airy else 2 ** (-0.5 * (u / _HALF_POWER) ** 2)
        # The square of a smaller factor is subnormal, which processors are slow at.
        voltage[(n <= 0)[:, None, None] | (np.abs(voltage) < 1e-12)] = 0
        factor = np.zeros((len(n), len(freq_hz), 2, len(self._kind), len(time_s)), np.float32)
        factor[:, :, 0] = voltage[:, :, self._kind, None]
        return factor


class Pattern(Protocol):
    """A dish's Jones matrix E, which is known out to the direction cosine ``reach``."""

    reach: float
    held_bytes: int

    def at(self, x: np.ndarray, y: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        """Return complex (point, chan, 2, 2)."""


def _scaled(
    x: np.ndarray, y: np.ndarray, freq_hz: np.ndarray, known_hz: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return where to look a pattern up: x and y as (point, chan), and the frequencies.

    Beyond the frequencies at which it is known, the nearest is scaled with the wavelength.
    """
    nearest_hz = np.clip(freq_hz, known_hz.min(), known_hz.max())
    return np.outer(x, freq_hz / nearest_hz), np.outer(y, freq_hz / nearest_hz), nearest_hz


class TurningBeam(JonesBeam):
    """A pattern on each of ``mounts``. ``signs`` multiply x and y.

    The feeds receive E·L, with the L of `model.feeds`. This gives Lᴴ·E·L, which is right for data
    that were corrected for the parallactic angle. For other data `WithTurnedFeeds` adds the L of
    each station.
    """

    def __init__(self, pattern: Pattern, signs: tuple[int, int], mounts: Mounts, feed: Feed):
        self._pattern, self._signs, self._mounts, self._feed = pattern, signs, mounts, feed
        self._axes, self.held_bytes = local_axes(*mounts.pointing_rad), pattern.held_bytes
        from_centre_m = mounts.position_m - np.median(mounts.position_m, axis=0)
        distance_m = np.linalg.norm(from_centre_m, axis=1)
        self.is_shared = bool(
            distance_m.max() < _COMPACT_M
            and np.ptp(mounts.receptor_rad) < 1e-4
            and len(set(mounts.is_alt_az)) == 1
        )
        central = int(distance_m.argmin())
        self._stations = slice(central, central + 1) if self.is_shared else slice(None)

    def jones(self, direction: np.ndarray, time_s: float, freq_hz: np.ndarray) -> np.ndarray:
        l, m, n = (self._axes @ direction.T)[..., None]
        (angle_rad,) = self._mounts.dish_angle_rad(time_s, self._stations)
        cos, sin = np.cos(angle_rad), np.sin(angle_rad)
        x, y = self._signs[0] * (l * cos - m * sin), self._signs[1] * (l * sin + m * cos)
        jones = self._pattern.at(x.ravel(), y.ravel(), freq_hz)
        jones = jones.reshape(*x.shape, -1, 2, 2).swapaxes(1, 2)
        jones[n[:, 0] <= 0] = 0
        turn = feed_rotation(angle_rad + self._mounts.receptor_rad[self._stations], self._feed)
        return times(times(turn.conj().swapaxes(1, 2), jones), turn)

    def notices(self, sources: Sources) -> Iterator[Notice]:
        l, m, _ = to_lmn(sources.ra_rad, sources.dec_rad, self._mounts.pointing_rad).T
        if len(beyond := sources.name[np.hypot(l, m) > self._pattern.reach]):
            reach_deg = np.degrees(np.arcsin(self._pattern.reach))
            text = (
                f'{len(beyond):,} source(s), such as "{beyond[0]}", lie beyond the '
                f"{reach_deg:.3g}° that the files of --beam-model cover at every angle. Off the "
                "files' edge a source gets the value at the edge. Give wider files, or give such "
                "sources directions of their own."
            )
            yield warning("beyond-the-beam", text, sources=len(beyond), reach_deg=reach_deg)


class MeerkatPattern:
    """katbeam's model of ``band``, "L" or "UHF". X is the horizontal feed, and Y the vertical."""

    reach, held_bytes = np.inf, 0

    def __init__(self, band: str) -> None:
        katbeam = import_extra("katbeam", "beam", "MeerKAT's beam")
        self._model = katbeam.JimBeam(f"MKAT-AA-{band}-JIM-2020")
        self.measured_hz = 1e6 * self._model.freqMHzlist[[0, -1]]

    def at(self, x: np.ndarray, y: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        wide_x, wide_y, nearest_hz = _scaled(x, y, freq_hz, self.measured_hz)
        place = np.degrees(wide_x), np.degrees(wide_y), nearest_hz / 1e6
        jones = np.zeros((len(x), len(freq_hz), 2, 2), complex)
        jones[..., 0, 0], jones[..., 1, 1] = self._model.HH(*place), self._model.VV(*place)
        return jones


@dataclass(frozen=True, eq=False)
class JonesCube:
    """A pattern on a grid: ``jones`` is complex64 (x, y, plane, 4), and each axis is monotonic."""

    x: np.ndarray
    y: np.ndarray
    freq_hz: np.ndarray
    jones: np.ndarray


class CubePattern:
    """A cube, interpolated as in MeqTrees and codex-africanus.

    An element has the phase of its linear interpolation, and the interpolation of its amplitude.
    """

    def __init__(self, cube: JonesCube) -> None:
        self._grid = cube.x, cube.y, cube.freq_hz
        values = np.concatenate([cube.jones.real, cube.jones.imag, np.abs(cube.jones)], axis=-1)
        self._interpolate = RegularGridInterpolator(self._grid, values)
        self.reach = float(min(min(-axis.min(), axis.max(), 1) for axis in self._grid[:2]))
        self.held_bytes = values.nbytes

    def at(self, x: np.ndarray, y: np.ndarray, freq_hz: np.ndarray) -> np.ndarray:
        place = _scaled(x, y, freq_hz, self._grid[2])
        inside = (np.clip(p, a.min(), a.max()) for p, a in zip(place, self._grid, strict=True))
        real, imaginary, amplitude = np.split(self._interpolate(tuple(inside)), 3, axis=-1)
        jones = real + 1j * imaginary
        jones *= amplitude / np.maximum(np.abs(jones), 1e-30)
        return jones.reshape(len(x), len(freq_hz), 2, 2)
