"""``--known``: open the files for a band, match them to its stations and directions, and check."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, listing, warning
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.known import KEPT_ELEMENTS, Elements, KnownGains
from sagecal_cli.gains.lookup import (
    misplaced,
    nearest,
    place_of_direction,
    serving_directions,
    station_indices,
)
from sagecal_cli.gains.model import DIAGONAL, FULL, SCALAR
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.solutions import files
from sagecal_cli.io.solutions.opened import Opened, open_solutions
from sagecal_cli.io.solutions.stored import StoredGains
from sagecal_cli.model.beams.beam import Beam
from sagecal_cli.model.known_factors import KnownProvider
from sagecal_cli.model.provider import JoinedProvider, SkyModel
from sagecal_cli.pipeline.safeguards import check_lacking, count_lacking, for_ms

if TYPE_CHECKING:
    from sagecal_cli.pipeline.band import CalibrationBand
    from sagecal_cli.pipeline.calibration import Calibration

# A file is looked through in ranges of time that have at most about this many gains.
_GAINS_AT_ONCE = 500_000


@dataclass(frozen=True, eq=False)
class KnownFile:
    """A file of ``--known`` as a `Factor` of one band.

    Attributes
    ----------
    station, direction : the place in the file of each of the band's; −1 for a station it lacks.
    form : the simplest that holds the band's gains, whatever the file has room for.
    digest : describes those gains to six digits, for the job's identity.
    """

    source: Opened
    station: np.ndarray
    direction: np.ndarray
    form: int = FULL
    has_gaps: bool = False
    digest: tuple[str, ...] = ()

    @property
    def held_bytes(self) -> int:
        return self.source.stored.jones.nbytes

    def at(self, time_s: np.ndarray, freq_hz: np.ndarray) -> Elements:
        own = self.source.at(time_s, freq_hz)
        values = own.values
        if self.form < own.form:
            values = values[..., [0, -1][: self.form]]
        for axis, index in ((2, self.station), (3, self.direction)):
            if not np.array_equal(index, np.arange(values.shape[axis])):
                values = values.take(index, axis)
        values[:, :, self.station < 0] = np.nan
        return dataclasses.replace(own, values=np.ascontiguousarray(values))

    def surveyed(self, observation: Observation) -> "KnownFile":
        """Look through the gains of an observation once, before anything is written."""
        time_s, freq_hz, stored = observation.slot_time_s, observation.freq_hz, self.source.stored
        shape = len(self.station), len(self.direction)
        per_time = len(stored.freq_hz) * max(len(stored.stations), shape[0])
        per_time *= max(len(stored.direction_names), shape[1])
        run = nearest(stored.time_s, time_s) // max(_GAINS_AT_ONCE // per_time, 1)
        weight = np.cos(np.arange(np.prod(shape)) ** 1.5)
        form, sums = SCALAR, np.zeros(2, complex)
        for slots in np.split(np.arange(len(time_s)), np.flatnonzero(np.diff(run)) + 1):
            gains = self.at(time_s[slots], freq_hz)
            is_valid = np.isfinite(gains.values).all(axis=-1)
            values = np.where(is_valid[..., None], gains.values, 0)
            if values[..., 1:-1].any():
                form = FULL
            elif (values[..., 0] != values[..., -1]).any():
                form = max(form, DIAGONAL)
            # The sums are over the samples, so they do not depend on how the file lays them out.
            mixture = [7] if gains.form == SCALAR else np.array([2, 11, 13, 5])
            mixed = values @ np.take(mixture, KEPT_ELEMENTS[gains.form])
            by_row = np.bincount(gains.row_set, 2 + np.cos(slots))
            by_chan = np.bincount(gains.chan_set, 2 + np.sin(np.arange(len(freq_hz))))
            for n, (part, own) in enumerate(((mixed, weight), (~is_valid, 2 + weight))):
                sums[n] += by_row @ (part.reshape(*part.shape[:2], -1) @ own) @ by_chan
        digest = tuple(f"{x:.6g}" for x in (sums[0].real, sums[0].imag, sums[1].real))
        return dataclasses.replace(self, form=form, has_gaps=bool(sums[1]), digest=digest)


def with_known(
    job: "Calibration",
    ms_path: Path,
    observation: Observation,
    provider: JoinedProvider,
    beam: Beam | None,
    listener: Listener,
) -> tuple[KnownProvider, tuple[KnownFile, ...]]:
    """Return a band's model with the gains of ``--known`` on it, and those files."""
    paths = [for_ms(path, ms_path) for path in job.settings.start.known]
    for notice in files.repeated_files(paths):
        listener(notice)
    opened = tuple(_open_known(p, ms_path, observation, job.model, beam, listener) for p in paths)
    return KnownProvider(provider, opened), opened


def _open_known(
    named: Path,
    ms_path: Path,
    observation: Observation,
    model: SkyModel,
    beam: Beam | None,
    listener: Listener,
) -> KnownFile:
    """Return a file's gains for a band, once they are known to cover it."""
    for notice in files.hidden_files(named, [observation]):
        listener(notice)
    path = files.path_to_read(named, observation)
    source = open_solutions(path, observation=observation, sky=model.sky)
    stored, name = source.stored, str(named)
    if far := stored.misses(observation):
        raise InputError(
            f"--known {named} does not cover {ms_path}, field {observation.field_id}, window "
            f"{observation.spw_id}. {' '.join(far)}\nGive the solutions of these data, or choose "
            "the data that they cover."
        )
    station = station_indices(stored.stations, observation.stations, name)
    direction, notices = serving_directions(
        stored, model.names, model.positions_rad(observation), name
    )
    for notice in [*stored.unshared(name), *notices, *_doubts(stored, name, model, beam)]:
        listener(notice)
    known = KnownFile(source, station, direction).surveyed(observation)
    if absent := [observation.stations.names[p] for p in np.flatnonzero(station < 0)]:
        text = f"{named} does not list {listing(absent)}, so their data, if any, are not fitted."
        listener(warning("known-lacks-stations", text, file=name, stations=absent))
    return known


def _doubts(stored: StoredGains, name: str, model: SkyModel, beam: Beam | None) -> Iterator[Notice]:
    """Yield a warning if the gains that are found by name were solved against another model."""
    names = stored.direction_names
    same = [d for d in model.sky.directions if place_of_direction(names, d.name) is not None]
    yield from misplaced(stored, same, name)
    yield from stored.other_model(model.settings, name, beam) if same else ()


def check_gaps(job: "Calibration", ms: MeasurementSet, bands: Sequence["CalibrationBand"]) -> None:
    """Refuse known gains whose gaps would spoil a column in place, or would flag most data."""
    output = job.settings.output
    corrected = output.corrected if job.corrects_in_place else None
    if not (corrected or output.flag_invalid):
        return
    if not any(file.has_gaps for band in bands for file in band.known_files):
        return
    counts = np.zeros(2, int)
    for band in bands:

        def lacking(
            sampling: Sampling, factors: Sequence[KnownFile] = band.known_files
        ) -> np.ndarray:
            return KnownGains.at(factors, sampling).lacking(sampling)

        counts += count_lacking(ms, (p for unit in band.units for p in unit.pieces), lacking)
    check_lacking(ms.path, counts, "have no valid gain in --known", corrected, output.flag_invalid)
