"""Simulate an observation whose truth is known."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Progress, ignore, info
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import PIECE_BYTES
from sagecal_cli.core.version import VERSION
from sagecal_cli.gains.corrupt import add_model
from sagecal_cli.io import output_files
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.io.ms.create import check_new, create_ms
from sagecal_cli.io.solutions.files import write_solutions
from sagecal_cli.model.provider import provider_for
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.schema import read_settings, values_of
from sagecal_cli.options.simulate import SimulateSettings
from sagecal_cli.sky.coordinates import azimuth_elevation
from sagecal_cli.sky.model import Sky, Sources
from sagecal_cli.workflows import resources
from sagecal_cli.workflows.outputs import check_outputs
from sagecal_cli.workflows.simulation.faint_sky import FaintSky, faint_sources
from sagecal_cli.workflows.simulation.gain_tracks import GainGrid, drifting_jones, true_gains
from sagecal_cli.workflows.simulation.noise import Noise
from sagecal_cli.workflows.simulation.schedule import plan_observation, rows_of

#: Bytes for each row and channel, beside the coherencies: three columns, noise and their copies.
_SAMPLE_BYTES = 250


@dataclass(frozen=True, eq=False)
class Simulation:
    """What was written, and the truth behind it.

    Attributes
    ----------
    gains : exactly those in the data, attenuation included, as saved in ``gains_path``.
    elevation_rad, azimuth_rad : (slot, dir); of the centres of the directions.
    noise_rms_jy : in each real and imaginary part, before ``gain_scale``.
    """

    ms: Path
    gains_path: Path
    observation: Observation
    gains: Gains
    azimuth_rad: np.ndarray
    elevation_rad: np.ndarray
    faint_sources: Sources
    noise_rms_jy: float


def simulate(
    ms: str | os.PathLike[str], *, listener: Listener = ignore, **options: Any
) -> Simulation:
    """Write a new Measurement Set of a catalogue seen through random gains, and save the gains.

    The options are those of ``sagecal-cli simulate``, with underscores for hyphens.
    """
    settings, path = read_settings("simulate", SimulateSettings, options, listener), Path(ms)
    if settings.sky.sky is None:
        raise InputError("--sky is needed: the catalogue of the sources to simulate.")
    sky = load_sky_model(settings.sky, ModelSettings(), listener).sky
    listed = sky.sources.take(np.concatenate([item.sources for item in sky.directions]))
    observation = plan_observation(settings, listed)
    truth = settings.truth
    columns = [name for name in ("DATA", truth.true_column, truth.faint_column) if name]
    check_new(path, observation, columns)
    gains_path = truth.true_gains or path.with_suffix(".true.h5")
    inputs = [settings.sky.sky, settings.sky.clusters, settings.array.array, options.get("config")]
    outputs = [
        ("MS", path, output_files.FOLDER),
        ("--true-gains", gains_path, output_files.SOLUTIONS),
    ]
    check_outputs(outputs, inputs)

    with resources.using_threads(resources.allowed_threads(settings.resources), listener):
        scene = _Scene(settings, sky, listed, observation, listener)
        history = f"sagecal-cli {VERSION} simulate {json.dumps(values_of(settings))}"
        ra_rad, dec_rad = scene.gains.direction_rad.T
        position_m = observation.stations.position_m
        tracks = azimuth_elevation(ra_rad, dec_rad, observation.slot_time_s, position_m)
        for notice in scene.predictor.horizon_notices(str(path)):
            listener(notice)
        with create_ms(path, observation, columns, history) as new_ms:
            done = 0
            for sampling, visibilities, flag in scene.pieces():
                new_ms.append(sampling, visibilities, flag)
                done += len(flag)
                listener(Progress("simulate", done, observation.row_count))
            # Before the Measurement Set appears, so that it is never there without its gains.
            write_solutions(
                gains_path,
                scene.gains,
                bandwidth_hz=observation.width_hz.sum(),
                interval_s=scene.grid.interval_s,
            )
    return Simulation(
        path, gains_path, observation, scene.gains, *tracks, scene.faint_sources, scene.noise_rms_jy
    )


class _Scene:
    """The sky, the gains and the noise, ready to be sampled."""

    def __init__(
        self,
        settings: SimulateSettings,
        sky: Sky,
        listed: Sources,
        observation: Observation,
        listener: Listener,
    ) -> None:
        self._truth, self._observation = settings.truth, observation
        seed, disturbance = settings.seed, settings.disturbance
        attenuation = settings.gains.attenuation
        dipole = attenuation == "dipole" if attenuation else settings.array.array == "cs1"
        memory_bytes = resources.allowed_memory_bytes(settings.resources)
        self._piece_bytes = min(PIECE_BYTES, memory_bytes // 8)

        self.grid = GainGrid.choose(observation, len(sky.directions), settings.gains, memory_bytes)
        if self.grid.slots * self.grid.channels > 1:
            slots, channels = int(self.grid.slots), int(self.grid.channels)
            text = f"The gains are constant over {slots} slots by {channels} channels."
            listener(info("true-gains-constant", text, slots=slots, channels=channels))
        self._jones = drifting_jones(self.grid, len(sky.directions), settings.gains, seed)
        self.gains = true_gains(self._jones, self.grid, sky, dipole)

        model = ModelSettings(smearing=settings.smearing)
        self.predictor = provider_for(sky, observation, model, listener=listener)
        self.faint_sources = faint_sources(
            sky, observation.phase_centre_rad, disturbance, seed, dipole
        )
        self._faint = None
        if disturbance.faint_count:
            self._faint = FaintSky(self.faint_sources, sky, observation, model, dipole)

        default_jy = 0.01 * float(np.abs(listed.stokes_jy[:, 0]).sum())
        self.noise_rms_jy = default_jy if disturbance.noise_rms is None else disturbance.noise_rms
        rms = self.noise_rms_jy * settings.gains.gain_scale**2
        self._noise = Noise(observation, disturbance, rms, seed)

    def pieces(self) -> Iterator[tuple[Sampling, dict[str, np.ndarray], np.ndarray]]:
        """Yield the rows in the order of the file, with their columns and flags."""
        terms = self.predictor.terms
        factor = np.ones(terms.direction_count)
        term_count = len(terms) + (self._faint.term_count if self._faint else 0)
        row_bytes = len(self._observation.freq_hz) * (_SAMPLE_BYTES + 8 * term_count)
        step, total = max(1, self._piece_bytes // row_bytes), self._observation.row_count
        for start in range(0, total, step):
            sampling, rows = rows_of(self._observation, start, min(start + step, total))
            gains = self.grid.for_rows(self.gains.jones, sampling)
            signal = add_model(
                None, sampling, self.predictor.predict(sampling), terms, gains, factor
            )
            data, flag = self._noise.draw(rows)
            data += signal
            if self._faint:
                faint = self._faint.predict(sampling, self.grid.for_rows(self._jones, sampling))
                data += faint
            else:
                faint = np.broadcast_to(np.complex64(0), data.shape)
            columns = {
                "DATA": data,
                self._truth.true_column: signal,
                self._truth.faint_column: faint,
            }
            yield sampling, {name: vis for name, vis in columns.items() if name}, flag
