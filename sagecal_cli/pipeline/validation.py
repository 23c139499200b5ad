"""Plans a band for the options that keep the faint sky: its folds and its memory."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.observation import Observation
from sagecal_cli.kernels.complex_lanes import LANES
from sagecal_cli.model.provider import JoinedProvider, provider_for
from sagecal_cli.options.fit import FaintSkySettings
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.sky.coordinates import local_axes
from sagecal_cli.sky.model import Direction, Sky, Sources, field_radius_rad
from sagecal_cli.solvers.sums.gram import bundle_count
from sagecal_cli.solvers.sums.suppression import ProbeSky
from sagecal_cli.solvers.sums.validation import CrossValidation, baseline_folds

_MATRIX_BYTES = 64
# The arrays of gains that the iteration holds for each sub-band, with those under way.
_ITERATION_COPIES = 16
# A trial's gains: as solved, as stored, as recalled, and as applied.
_TRIAL_COPIES = 4
# A Measurement Set that stays open for writing keeps some of its storage manager's buckets.
_OPEN_TABLE_BYTES = 8_000_000
# For each row and channel: the probes' visibilities, and the cell's own copy of the weights.
_PROBE_BYTES = 80


def with_validation(job: Calibration, bands: Sequence[CalibrationBand]) -> list[CalibrationBand]:
    """Give each band its folds and its probes, and count the memory that they take.

    In a consensus each Measurement Set keeps the sums of one whole interval, and a baseline is in
    the same fold at every frequency, as is its faint sky.
    """
    settings, ensemble, planned = job.settings.faint_sky, job.ensemble, []
    own_bytes = sum(len(band.grid.freq_hz) * _cell_bytes(settings, band) for band in bands)
    for band in bands:
        observation = band.observation
        count = len(ensemble.stations if ensemble else observation.stations)
        number = ensemble.numbers(observation.stations) if ensemble else np.arange(count)
        fold_count = min(settings.cross_fit or 0, count | 1)
        measure = settings.measure_suppression
        sky = probe_sky(job.model.sky, observation, job.model.settings) if measure else None
        validation = CrossValidation(
            fold_count, baseline_folds(number, count, max(fold_count, 1)), sky
        )
        memory = dataclasses.replace(
            band.memory,
            resident_bytes=own_bytes + _OPEN_TABLE_BYTES if ensemble else 0,
            working_bytes=band.memory.working_bytes + _working_bytes(settings, band),
            unit_count=1
            if ensemble
            else band.memory.unit_count,  # A consensus takes one at a time.
        )
        planned.append(dataclasses.replace(band, memory=memory, validation=validation))
    return planned


def _working_bytes(settings: FaintSkySettings, band: CalibrationBand) -> int:
    """Return what the trials of one unit take while it is solved."""
    blocks = max(len(unit.blocks) for unit in band.units)
    samples = max(p.row_count * p.chan_count for unit in band.units for p in unit.pieces)
    per_sample = _PROBE_BYTES + 8 * len(band.provider.terms)
    probe_bytes = samples * per_sample * settings.measure_suppression
    if windows := band.windows:
        times = windows.span * (windows.own_units + 2 if windows.has_margins else 1)
        # The folds' gains have single precision, and are copied once as they are shared out.
        cell_bytes = (settings.cross_fit or 0) * _gains_bytes(band)
        return times * len(band.grid.freq_hz) * cell_bytes + probe_bytes
    return _sums_bytes(band) + blocks * _trial_bytes(settings, band) + probe_bytes


def _cell_bytes(settings: FaintSkySettings, band: CalibrationBand) -> int:
    """Return what one sub-band keeps between iterations."""
    copies = 1 + bool(settings.cross_fit) + settings.measure_suppression
    gains_bytes = _ITERATION_COPIES * _gains_bytes(band) + _trial_bytes(settings, band)
    return copies * _sums_bytes(band) + gains_bytes


def _sums_bytes(band: CalibrationBand) -> int:
    """Return a bound on G, its blocks, b and their scratch, with a G for each correlation."""
    own, repeats = np.bincount(band.provider.terms.direction), np.array(band.subintervals)
    terms = int((own * repeats).sum())
    pairs = terms * (terms + 1) // 2 + int((own * (own + 1) // 2 * repeats).sum())
    lanes = 4 * (pairs + 2 * terms) + band.gain_shape[0] + 8
    return 8 * LANES * lanes * bundle_count(len(band.observation.stations))


def _gains_bytes(band: CalibrationBand) -> int:
    return _MATRIX_BYTES * math.prod(band.gain_shape)


def _trial_bytes(settings: FaintSkySettings, band: CalibrationBand) -> int:
    return (settings.cross_fit or 1) * _TRIAL_COPIES * _gains_bytes(band)


# The faint sources with which suppression is measured.

_PROBE_COUNT = 200
_GOLDEN_ANGLE_RAD = np.pi * (3 - 5**0.5)


def probe_sky(sky: Sky, observation: Observation, settings: ModelSettings) -> ProbeSky:
    """Return point sources of ±1 Jy, spread evenly over the field of view."""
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
    provider = provider_for(probes, observation, ModelSettings(smearing=settings.smearing))
    return functools.partial(_visibilities, provider)


def _visibilities(provider: JoinedProvider, sampling: Sampling) -> np.ndarray:
    real, imag = provider.predict(sampling)[0]
    return np.asarray((real + 1j * imag).T)
