"""The faint sources with which suppression is measured."""

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.observation import Observation
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.sky.coordinates import local_axes
from sagecal_cli.sky.model import Direction, Sky, Sources
from sagecal_cli.solvers.suppression import ProbeSky
from sagecal_cli.workflows.calibration.faint_sky import field_radius_rad

_PROBE_COUNT = 200
_GOLDEN_ANGLE_RAD = np.pi * (3 - 5**0.5)


def probe_sky(sky: Sky, observation: Observation, settings: ModelSettings) -> ProbeSky:
    """Return point sources of ±1 Jy, spread evenly over the field that the catalogue covers."""
    centre_rad = observation.phase_centre_rad
    field_rad = field_radius_rad(sky, observation)
    index = np.arange(_PROBE_COUNT)
    radius = np.sin(field_rad) * np.sqrt((index + 0.5) / _PROBE_COUNT)
    angle_rad = _GOLDEN_ANGLE_RAD * index
    lmn = np.stack([radius * np.cos(angle_rad), radius * np.sin(angle_rad), np.sqrt(1 - radius**2)])
    x, y, z = local_axes(*centre_rad).T @ lmn
    # Random signs give every baseline the same power, which an even pattern denies the short ones.
    stokes_jy = np.outer(np.random.RandomState(0).choice([-1, 1], _PROBE_COUNT), [1, 0, 0, 0])
    sources = Sources.of(index.astype(str), np.arctan2(y, x), np.arcsin(z), stokes_jy=stokes_jy)
    probes = Sky(sources, (Direction("probes", *centre_rad, index),))
    predictor = provider_for(probes, observation, ModelSettings(smearing=settings.smearing))

    def visibilities(sampling: Sampling) -> np.ndarray:
        real, imag = predictor.predict(sampling)[0]
        return (real + 1j * imag).T

    return visibilities
