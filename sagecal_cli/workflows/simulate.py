"""Simulate an observation whose truth is known."""

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Progress, ignore, info
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.observation import Observation
from sagecal_cli.core.plan import PIECE_BYTES, Piece, Unit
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
from sagecal_cli.pipeline.driver import work_through
from sagecal_cli.pipeline.resources import (
    Memory,
    Site,
    allowed_memory_bytes,
    allowed_threads,
    using_threads,
)
from sagecal_cli.pipeline.safeguards import check_outputs, sky_files
from sagecal_cli.pipeline.work_unit import Band, Pieces
from sagecal_cli.sky.coordinates import azimuth_elevation
from sagecal_cli.sky.model import Sky, Sources
from sagecal_cli.workflows.simulation.faint_sky import FaintSky, faint_sources
from sagecal_cli.workflows.simulation.gain_tracks import TrueGainCells, drifting_jones, true_gains
from sagecal_cli.workflows.simulation.ionosphere import layer_phases
from sagecal_cli.workflows.simulation.noise import NoiseSource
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
    inputs = [*sky_files(settings.sky), settings.array.array, options.get("config")]
    outputs = [
        ("MS", path, output_files.FOLDER),
        ("--true-gains", gains_path, output_files.SOLUTIONS),
    ]
    check_outputs(outputs, inputs)

    with using_threads(allowed_threads(settings.resources), listener):
        scene = _Scene(settings, sky, listed, observation, listener)
        history = f"sagecal-cli {VERSION} simulate {json.dumps(values_of(settings))}"
        ra_rad, dec_rad = scene.gains.direction_rad.T
        position_m = observation.stations.position_m
        tracks = azimuth_elevation(ra_rad, dec_rad, observation.slot_time_s, position_m)
        for notice in scene.predictor.horizon_notices(str(path)):
            listener(notice)
        with create_ms(path, observation, columns, history) as new_ms:
            band = Band(path, observation, scene.units(), scene.predictor, Memory())
            site = Site(listener, scene.memory_bytes)
            work_through(
                band, band.units, scene.draw, _Appender(scene, new_ms.append, listener), site
            )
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


class _Drawn(NamedTuple):
    chunk: Chunk
    flag: np.ndarray
    non_finite: int = 0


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
        self.memory_bytes = memory_bytes = allowed_memory_bytes(settings.resources)

        self.grid = TrueGainCells.choose(
            observation, len(sky.directions), settings.gains, memory_bytes
        )
        if self.grid.slots * self.grid.channels > 1:
            slots, channels = int(self.grid.slots), int(self.grid.channels)
            text = f"The gains are constant over {slots} slots by {channels} channels."
            listener(info("true-gains-constant", text, slots=slots, channels=channels))
        self._jones = drifting_jones(self.grid, len(sky.directions), settings.gains, seed)
        if scale := settings.gains.diffractive_scale:
            toward_rad = np.array([(item.ra_rad, item.dec_rad) for item in sky.directions])
            phases = layer_phases(observation, self.grid.time_s, toward_rad, scale.size, seed)
            for jones, own in zip(self._jones, phases, strict=True):
                jones *= np.exp(1j * own / self.grid.freq_hz[:, None, None])[..., None, None]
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
        self._noise = NoiseSource(observation, disturbance, rms, seed)

    def units(self) -> list[Unit]:
        """Cut the rows, in the order of the file, into pieces whose "stamps" are their numbers."""
        term_count = len(self.predictor.terms) + (self._faint.term_count if self._faint else 0)
        channels, rows = range(len(self._observation.freq_hz)), range(self._observation.row_count)
        row_bytes = len(channels) * (_SAMPLE_BYTES + 8 * term_count)
        step = max(1, min(PIECE_BYTES, self.memory_bytes // 8) // row_bytes)
        runs = (rows[start : start + step] for start in rows[::step])
        return [Unit("", (), range(0), (Piece("", 0, run, channels, len(run)),)) for run in runs]

    def draw(self, piece: Piece) -> _Drawn:
        """Return a piece's noise, which stands where other commands read their data."""
        sampling, rows = rows_of(self._observation, piece.stamps.start, piece.stamps.stop)
        noise, flag = self._noise.draw(rows)
        return _Drawn(Chunk(sampling, noise, np.broadcast_to(np.float32(1), noise.shape)), flag)

    def columns(self, chunk: Chunk, coherency: np.ndarray) -> dict[str, np.ndarray]:
        """Add the catalogue and the faint sky to the noise."""
        terms, sampling, data = self.predictor.terms, chunk.sampling, chunk.vis
        gains = self.grid.for_rows(self.gains.jones, sampling)
        signal = add_model(None, sampling, coherency, terms, gains, np.ones(terms.direction_count))
        data += signal
        faint = np.broadcast_to(np.complex64(0), data.shape)
        if self._faint:
            faint = self._faint.predict(sampling, self.grid.for_rows(self._jones, sampling))
            data += faint
        columns = {"DATA": data, self._truth.true_column: signal, self._truth.faint_column: faint}
        return {name: vis for name, vis in columns.items() if name}


class _Appender(NamedTuple):
    """The `Sink` that adds rows to the new Measurement Set."""

    scene: _Scene
    append: Callable[[Sampling, dict[str, np.ndarray], np.ndarray], None]
    listener: Listener

    def recall(self, band: Band, unit: Unit) -> None:
        """A simulation never resumes."""

    def settle(self, band: Band, pieces: Pieces, solved: None) -> tuple[()]:
        """Its columns are made as they are written."""
        return ()

    def write(self, band: Band, pieces: Pieces, solved: None) -> None:
        (piece,) = pieces.unit.pieces
        (chunk, flag, _), coherency = pieces.get(piece)
        pieces.release(piece)
        self.append(chunk.sampling, self.scene.columns(chunk, coherency), flag)
        self.listener(Progress("simulate", piece.stamps.stop, band.observation.row_count))
