"""The array factor of stations that sum their elements, and whose elements may be tiles.

With ITRF unit vectors s to the source, s_d to where the station points and s_t to where its
tiles do, and with the beam formed at each channel's own frequency ν,

    A = mean_e exp(2πiν/c · r_e·(s − s_d)) × mean_k exp(2πiν/c · d_k·(s − s_t))

A station of several fields has the mean of those that work, as in EveryBeam, whatever their
numbers of elements.

Each mean is a sum over point sources with baseline and direction exchanged, so the prediction
kernel computes it: elements take the place of sources, and directions that of rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.kernels import predict_inputs as inputs
from sagecal_cli.kernels.predict import channel_runs, padded, sum_sources
from sagecal_cli.kernels.runtime import aligned_zeros, in_parallel

_DIRECTIONS_PER_TASK = 128
_STATIONS_PER_TASK = 8


@dataclass(frozen=True, eq=False)
class AntennaField:
    """Dipoles or tiles that are summed into the signal of ``station``. Vectors are in the ITRF.

    Attributes
    ----------
    position_m : float64 (3,)
    axes : float64 (3, 3); the rows are p and q, in the field's plane, and its normal r.
    element_m : float64 (element, 3); the working elements, from the station's phase reference.
    tile_m : float64 (dipole, 3); the dipoles of a tile, from its centre. The low band has none.
    """

    station: int
    position_m: np.ndarray
    axes: np.ndarray
    element_m: np.ndarray
    tile_m: np.ndarray


def array_factor(
    stations: Sequence[Sequence[AntennaField]],
    from_station: np.ndarray,
    from_tile: np.ndarray,
    freq_hz: np.ndarray,
) -> np.ndarray:
    """Return A as float32 (source, chan, real or imaginary, station, time).

    ``from_station`` and ``from_tile`` are s − s_d and s − s_t, as (source, time, 3). A station
    without a working element has a factor of 0.
    """
    fields = [field for station in stations for field in station]
    first_field = np.cumsum([0, *map(len, stations)])
    working = [sum(len(field.element_m) > 0 for field in station) for station in stations]
    counts = np.repeat(working, np.diff(first_field)) * [len(field.element_m) for field in fields]
    weights = 1 / np.maximum(counts, 1)
    elements = _phasor_sums([field.element_m for field in fields], weights, from_station, freq_hz)
    dipoles = [field.tile_m if len(field.tile_m) else np.zeros((1, 3)) for field in fields]
    tiles = _phasor_sums(dipoles, 1 / np.array([*map(len, dipoles)]), from_tile, freq_hz)

    source_count, time_count, _ = from_station.shape
    factor = np.empty((source_count, len(freq_hz), 2, len(stations), time_count), np.float32)

    def work(start: int, stop: int) -> None:
        for station in range(start, stop):
            own = slice(first_field[station], first_field[station + 1])
            (a_re, a_im), (b_re, b_im) = elements[own].swapaxes(0, 1), tiles[own].swapaxes(0, 1)
            factor[:, :, 0, station] = (a_re * b_re - a_im * b_im).sum(axis=0).swapaxes(0, 1)
            factor[:, :, 1, station] = (a_re * b_im + a_im * b_re).sum(axis=0).swapaxes(0, 1)

    in_parallel(work, len(stations), _STATIONS_PER_TASK)
    return factor


def _phasor_sums(
    groups_m: Sequence[np.ndarray], weights: np.ndarray, offset: np.ndarray, freq_hz: np.ndarray
) -> np.ndarray:
    """Return weight · Σ_r exp(2πiν/c · r·offset) as float32 (group, 2, chan, source, time)."""
    count = offset.size // 3
    rows = inputs.Rows(aligned_zeros((3, padded(count)), np.float64))
    rows.uvw_s[:, :count] = offset.reshape(-1, 3).T / SPEED_OF_LIGHT_M_S

    edges = np.cumsum([0, *map(len, groups_m)])
    groups = np.array([[edges[n], edges[n + 1], n, 1, False] for n in range(len(groups_m))])
    vectors = np.zeros((edges[-1], 4, 3))
    vectors[:, inputs.DELAY] = np.concatenate(groups_m)
    traits = np.tile(inputs.POINT_TRAITS, (edges[-1], 1))
    flux = np.empty((edges[-1], len(freq_hz), 1), np.float32)
    flux[...] = np.repeat(weights, np.diff(edges))[:, None, None]

    channels = channel_runs(freq_hz, np.zeros(len(freq_hz)))
    given = rows, channels, inputs.SourceList(groups, vectors, traits, flux), inputs.Tables()
    sums = np.empty((len(groups_m), 2, len(freq_hz), count), np.float32)
    in_parallel(
        lambda start, stop: sum_sources(given, start, stop, sums),
        count,
        _DIRECTIONS_PER_TASK,
    )
    return sums.reshape(*sums.shape[:3], *offset.shape[:2])
