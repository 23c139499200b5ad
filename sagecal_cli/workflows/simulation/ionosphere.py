"""A true ionosphere: a thin layer of Kolmogorov turbulence, which a wind carries over the array.

Its phase is a sum of plane waves, whose amplitudes grow as the 5/6 power of their lengths. They are
functions of absolute time, so sub-bands that are simulated apart with one seed share the layer.
"""

import numpy as np

from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.priors.layer import QUOTED_HZ, UNIT_M, Layer, Rays
from sagecal_cli.workflows.simulation.streams import Stream

_LAYER = Layer(height_m=300e3, depth=1)
_LENGTHS_M = np.geomspace(500, 1e6, 256)
#: Each wave also has a speed of its own, so that the pattern changes as it passes.
_WIND_M_S, _OWN_M_S = 100.0, 30.0


def layer_phases(
    observation: Observation,
    time_s: np.ndarray,
    direction_rad: np.ndarray,
    diffractive_scale_m: float,
    seed: int,
) -> np.ndarray:
    """Return phase × frequency in rad Hz, (time, ant, dir).

    It is counted from each station's phase toward the phase centre, as after a calibration in one
    direction.
    """
    random, count = Stream.IONOSPHERE.generator(seed), len(_LENGTHS_M)
    waves = 2 * np.pi / _LENGTHS_M * np.exp(2j * np.pi * random.random(count))
    wind_m_s = _WIND_M_S * np.exp(2j * np.pi * random.random())
    rate = (waves * wind_m_s.conjugate()).real + _OWN_M_S * abs(waves) * random.normal(size=count)
    offset, size = 2 * np.pi * random.random(count), _LENGTHS_M ** (5 / 6)
    around_m = diffractive_scale_m * np.exp(2j * np.pi * np.arange(32) / 32)
    size /= np.sqrt(np.mean((1 - np.cos(np.outer(around_m.conj(), waves).real)) @ size**2))
    sky_rad = np.vstack([observation.phase_centre_rad, direction_rad])

    def at(time: float) -> np.ndarray:
        rays = Rays.at(time, observation.stations.position_m, sky_rad, 0)
        points_m = rays.pierce_points(_LAYER)[0, ..., :2] * UNIT_M
        phase = np.cos(points_m @ [waves.real, waves.imag] + offset - rate * time) @ size
        return np.asarray(phase[1:] - phase[0]).T

    return np.array([at(time) for time in time_s]) * QUOTED_HZ
