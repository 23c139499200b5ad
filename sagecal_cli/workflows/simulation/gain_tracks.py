"""True gains: smooth random functions of time and frequency, held constant on a grid.

    J = scale · a(elevation) · exp(i·phase_scatter·φ) · (I + gain_scatter·Z)

φ (real) and the four elements of Z (complex) have an rms of 1. Each is an independent sum of
plane waves in absolute time and frequency, whose rates are spread so that its correlation falls
about as exp(−½(Δt/drift_time)² − ½(Δν/drift_bandwidth)²). Sub-bands that are simulated apart
with one seed therefore sample the same functions.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, format_bytes
from sagecal_cli.core.gains import ChunkGains, Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.options.simulate import TrueGainSettings
from sagecal_cli.sky.coordinates import azimuth_elevation
from sagecal_cli.sky.model import Sky
from sagecal_cli.workflows.simulation.schedule import count_of
from sagecal_cli.workflows.simulation.streams import Stream

_WAVE_COUNT = 32
_JONES_BYTES = 64
#: Unless the user sets the grid, it is made coarser until the gains take no more than this.
_DEFAULT_GRID_BYTES = 150_000_000
#: The gains, and the copies made while they are attenuated and saved.
_COPIES = 4


def dipole_response(elevation_rad: np.ndarray) -> np.ndarray:
    """Return the voltage gain of a dipole a quarter wave above the ground: sin(π/2 · sin el)."""
    return np.sin(np.pi / 2 * np.sin(np.maximum(elevation_rad, 0)))


@dataclass(frozen=True)
class TrueGainCells:
    """The numbers of time slots and of channels over which the gains are constant."""

    observation: Observation
    slots: int
    channels: int

    @classmethod
    def choose(
        cls,
        observation: Observation,
        direction_count: int,
        settings: TrueGainSettings,
        memory_bytes: int,
    ) -> "TrueGainCells":
        """Return the grid that was asked for; an axis left open is as fine as is affordable."""
        slots = count_of(settings.gain_interval or Extent(1), observation.slot_s)
        channels = count_of(settings.gain_channels or Extent(1), observation.width_hz.mean())
        cell_bytes = len(observation.stations) * direction_count * _JONES_BYTES
        while True:
            grid = cls(observation, slots, channels)
            times, blocks = len(grid.time_s), len(grid.freq_hz)
            open_times = 1 if settings.gain_interval else times
            open_blocks = 1 if settings.gain_channels else blocks
            size = times * blocks * cell_bytes
            if size <= _DEFAULT_GRID_BYTES or max(open_times, open_blocks) == 1:
                break
            if open_times > open_blocks:
                slots *= 2
            else:
                channels *= 2
        if _COPIES * size > memory_bytes:
            raise InputError(
                f"The true gains need {format_bytes(_COPIES * size)} of memory. "
                "Raise --gain-interval, --gain-channels or --memory."
            )
        return grid

    @property
    def interval_s(self) -> float:
        return self.slots * self.observation.slot_s

    @property
    def time_s(self) -> np.ndarray:
        """The centres of the intervals, with a short last one at its full length."""
        count = self.interval_of(self.observation.slot_time_s[-1:])[0] + 1
        return self._start_s + (np.arange(count) + 0.5) * self.interval_s

    @property
    def freq_hz(self) -> np.ndarray:
        return np.bincount(self.block, self.observation.freq_hz) / np.bincount(self.block)

    @property
    def block(self) -> np.ndarray:
        """The block of each channel."""
        count = len(self.observation.freq_hz)
        return np.arange(count, dtype=np.int32) // min(self.channels, count)

    def interval_of(self, time_s: np.ndarray) -> np.ndarray:
        return ((time_s - self._start_s) // self.interval_s).astype(np.int32)

    def for_rows(self, jones: np.ndarray, sampling: Sampling) -> ChunkGains:
        """Return the part of ``jones``, which lies on this grid, that some rows need."""
        interval = self.interval_of(sampling.time_s)
        first = interval.min()
        return ChunkGains(jones[first : interval.max() + 1], interval - first, self.block)

    @property
    def _start_s(self) -> float:
        return self.observation.slot_time_s[0] - self.observation.slot_s / 2


def drifting_jones(
    grid: TrueGainCells, direction_count: int, settings: TrueGainSettings, seed: int
) -> np.ndarray:
    """Return J without the attenuation, as complex128 (time, freq, ant, dir, 2, 2)."""
    waves = _waves(grid, settings, Stream.GAINS.generator(seed))
    times, blocks, stations = *waves.shape[:2], len(grid.observation.stations)
    jones = np.empty((times, blocks, stations, direction_count, 2, 2), np.complex128)
    for station in range(stations):
        random = Stream.GAINS.generator(seed, station)
        amplitude = random.standard_normal((direction_count * 5, _WAVE_COUNT, 2)) @ [1, 1j]
        tracks = waves.reshape(-1, _WAVE_COUNT) @ amplitude.T / np.sqrt(2 * _WAVE_COUNT)
        tracks = tracks.reshape(times, blocks, direction_count, 5)
        phase_rad = settings.phase_scatter * np.sqrt(2) * tracks[..., 4, None, None].real
        scatter = settings.gain_scatter * tracks[..., :4].reshape(times, blocks, -1, 2, 2)
        jones[:, :, station] = settings.gain_scale * np.exp(1j * phase_rad) * (np.eye(2) + scatter)
    return jones


def _waves(
    grid: TrueGainCells, settings: TrueGainSettings, random: np.random.Generator
) -> np.ndarray:
    """Return the plane waves on the grid, (time, freq, wave)."""
    # Quantiles, not draws: with so few waves a draw would miss the scale that was asked for.
    rates = [NormalDist().inv_cdf((wave + 0.5) / _WAVE_COUNT) for wave in range(_WAVE_COUNT)]
    along_time = np.outer(grid.time_s / settings.drift_time.size, rates)
    along_freq = np.outer(grid.freq_hz / settings.drift_bandwidth.size, random.permutation(rates))
    return np.exp(1j * along_time)[:, None] * np.exp(1j * along_freq)


def true_gains(jones: np.ndarray, grid: TrueGainCells, sky: Sky, dipole: bool) -> Gains:
    """Return the gains of the catalogue's directions, each attenuated as its centre is."""
    stations = grid.observation.stations
    direction_rad = np.array([(item.ra_rad, item.dec_rad) for item in sky.directions])
    if dipole:
        time_s = np.minimum(grid.time_s, grid.observation.slot_time_s[-1])
        ra_rad, dec_rad = direction_rad.T
        _, elevation_rad = azimuth_elevation(ra_rad, dec_rad, time_s, stations.position_m)
        jones = jones * dipole_response(elevation_rad)[:, None, None, :, None, None]
    names = tuple(item.name for item in sky.directions)
    return Gains(jones, grid.time_s, grid.freq_hz, stations, names, direction_rad)
