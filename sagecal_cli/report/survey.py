"""Reads a bounded sample of the visibilities, for the images and the residual's profiles."""

import dataclasses
import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.chunk import Chunk
from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Extent, ignore, listing
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S, Observation
from sagecal_cli.core.plan import Piece, make_grid
from sagecal_cli.diagnostics.powers import PowerSums, Profile
from sagecal_cli.diagnostics.run import (
    COST_KEYS,
    Json,
    Run,
    cell_count,
    first_line,
    has_data,
    spread,
)
from sagecal_cli.imaging.dirty import DirtyImager, Image, PixelGrid
from sagecal_cli.io.ms.measurement_set import MeasurementSet, choose_weights
from sagecal_cli.io.ms.metadata import read_marks
from sagecal_cli.options.data import DataSettings
from sagecal_cli.options.fit import CellSettings
from sagecal_cli.options.schema import build
from sagecal_cli.sky.coordinates import to_lmn
from sagecal_cli.solvers.noise import ROUNDING_SHARE

#: Rows times channels that are read, and those of them that are imaged.
MOST_SAMPLES = 2_000_000
_MOST_IMAGED = 200_000
MOST_OBSERVATIONS = 12
_CUTS = ("uv_min", "uv_max", "baselines", "whiten")
#: A residual whose power is off the summary's by this factor is from some other job.
_STALE_FACTOR = 2.0
_PIECE_SAMPLES = 250_000
#: Channels are given up before the times become fewer than this.
_LEAST_TIMES = 24
#: Steps of this share of the band never bunch, however many are taken.
_GOLDEN_STEP = (math.sqrt(5) - 1) / 2

#: The sides of the image of the field, and of a close-up.
FIELD_PIXELS, _CLOSEUP_PIXELS = 400, 64
_PIXELS_PER_FRINGE = 3
#: The field closes in on a small sky model, but no further than this.
_MOST_PIXELS_PER_FRINGE = 8
#: However wide the sky model is, the field keeps pixels that resolve this share of the rows.
_LEAST_RESOLVED = 0.25
#: Resolving the longest baselines too would narrow the view, for little more detail.
_MOST_RESOLVED = 0.75
_MARGIN = 1.2


@dataclass(frozen=True, eq=False)
class Survey:
    """What a sample of the visibilities shows.

    Attributes
    ----------
    columns : those that stand for "before", "after" and "corrected", where they could be read.
    by_length, by_time, by_freq : ``at`` is in wavelengths, MJD seconds and Hz.
    field : an image of the field for each of those.
    closeups : before and after, round each of a few directions, by its index.
    coverage : a sentence on how much was read.
    """

    columns: dict[str, str]
    centre_rad: tuple[float, float]
    circular_feeds: bool
    by_length: Profile
    by_time: Profile
    by_freq: Profile
    field: dict[str, Image]
    closeups: dict[int, dict[str, Image]]
    coverage: str


def survey_data(
    run: Run, field_rad: np.ndarray, closeup_rad: dict[int, tuple[float, float]]
) -> Survey | None:
    """Return what can be read, and note why anything is missing.

    The field should hold the positions ``field_rad``, (n, 2). The close-ups are by direction.
    """
    columns = _recorded_columns(run.summary, run.notes)
    found = run.bands_with("ms", "the images and the residual")
    found = [k for k in found if has_data(run.bands[k])] or found
    found.sort(key=lambda k: (*run.places[k].freq_hz[:1], *run.places[k].time_s[:1]))
    chosen = [run.bands[found[index]] for index in spread(len(found), MOST_OBSERVATIONS)]
    reader = _Reader(run, columns, len(chosen))
    for band in chosen:
        try:
            with MeasurementSet(run.locate(band["ms"])) as ms:
                reader.read(ms, band)
        except SagecalError as error:
            run.notes.append(f"Left out of the images and the residual: {first_line(error)}.")
    return reader.survey(field_rad, closeup_rad)


def _recorded_columns(summary: Json, notes: list[str]) -> dict[str, str]:
    data, outputs = summary["settings"].get("data_column", "DATA"), summary["columns"]
    columns = {"before": data, "after": outputs["residual"] or outputs["corrected"]}
    if data in outputs.values():
        notes.append(f"{data} was overwritten in place, so there is no view of the data before.")
        del columns["before"]
    if columns["after"] is None:
        notes.append("No column was written, so there is no view of the data after.")
        del columns["after"]
    elif not outputs["residual"]:
        notes.append(
            f"No residual column was written, so {columns['after']} stands for the data after. "
            "It has one direction's gains undone, and may hold that direction's sources."
        )
    elif outputs["corrected"]:
        columns["corrected"] = outputs["corrected"]
    return columns


class _Reader:
    """Gathers observations. The first decides which of the columns are still there to read."""

    def __init__(self, run: Run, columns: dict[str, str], count: int) -> None:
        self._run, self._columns, self._count = run, columns, count
        self._read: list[tuple[Json, Observation]] = []
        self._samples = 0
        self._sums = PowerSums(list(columns))
        self._rows = _ImageRows()

    def read(self, ms: MeasurementSet, band: Json) -> None:
        settings = self._run.summary["settings"]
        chosen = {"field": band["field"], "spw": band["spw"], "times": settings.get("times")}
        (observation,) = ms.observations(build(DataSettings, chosen))
        if observation.row_count != band["row_count"]:
            raise InputError(f"{ms.path} does not have the rows that were calibrated.")
        self._check_columns(ms)
        choose_weights(
            ms, settings.get("data_column", "DATA"), settings.get("weights", "weight"), ignore
        )
        first, *others = self._columns.values()
        uv_range = build(CellSettings, {key: settings.get(key) for key in _CUTS}).uv_range
        pieces = _choose_pieces(ms, observation, MOST_SAMPLES // self._count)
        samples = sum(piece.row_count * piece.chan_count for piece in pieces)
        noise_stage = "after" if self._has_residual else "before"
        for piece in pieces:
            chunk = ms.read(piece, first, others, uv_range).chunk
            vis = dict(zip(self._columns, (chunk.vis, *chunk.models), strict=True))
            self._sums.add(chunk, vis, noise_stage)
            self._rows.add(chunk, vis, observation, _MOST_IMAGED / self._count / samples)
        self._samples += samples
        self._read.append((band, observation))

    def _check_columns(self, ms: MeasurementSet) -> None:
        marks = read_marks(ms.table)
        usable = {
            stage: name
            for stage, name in self._columns.items()
            if name in ms.table.colnames() and (name not in marks or marks[name].complete)
        }
        usable = usable if usable.keys() - {"corrected"} else {}
        if lost := [name for name in self._columns.values() if name not in usable.values()]:
            problem = f"{ms.path}: column {listing(lost)} is gone or only partly written."
            if self._read or not usable:
                raise InputError(problem)
            self._run.notes.append(problem)
            self._columns, self._sums = usable, PowerSums(list(usable))
        ms.require_columns(self._columns.values())

    @property
    def _has_residual(self) -> bool:
        return self._columns.get("after", "") == self._run.summary["columns"]["residual"]

    def survey(
        self, field_rad: np.ndarray, closeup_rad: dict[int, tuple[float, float]]
    ) -> Survey | None:
        if not self._read:
            return None
        if not self._sums.totals()[1]:
            self._run.notes.append(
                "No sample that was read is usable, so there is nothing to image."
            )
            return None
        self._check_residual()
        observation = self._read[0][1]
        closeups = {index: self._rows.closeup(at) for index, at in closeup_rad.items()}
        return Survey(
            columns=self._columns,
            centre_rad=observation.phase_centre_rad,
            circular_feeds=observation.feed == "circular",
            by_length=self._sums.profile("length"),
            by_time=self._sums.profile("time"),
            by_freq=self._sums.profile("freq"),
            field=self._rows.field(observation.phase_centre_rad, field_rad),
            closeups={index: images for index, images in closeups.items() if images},
            coverage=self._coverage(),
        )

    def _check_residual(self) -> None:
        """Note if the residual column is not the one that the summary tells of."""
        bands = [band for band, _ in self._read]
        is_whole = self._has_residual and all(d["subtracted"] for d in bands[0]["directions"])
        if self._run.path is None or not is_whole:
            return
        count, weight = self._sums.totals()
        # The summary's costs are sums over all the data, of which only a part was read.
        if all(len(band["cells"]) == cell_count(band) for band in bands):
            weight *= sum(cell["samples"] for band in bands for cell in band["cells"]) / count
        else:
            weight *= _sample_count(bands) / self._samples
        data, residual = (sum(b[key] or 0 for b in bands) / (weight or 1) for key in COST_KEYS)
        floor = ROUNDING_SHARE * data
        ratio = (self._sums.residual_power() + floor) / (residual + floor or 1)
        if not 1 / _STALE_FACTOR < ratio < _STALE_FACTOR:
            self._run.notes.append(
                f"The rms of {self._columns['after']} is {ratio**0.5:.3g} times what the summary "
                "records. If another job has run since, the images, the residual and perhaps the "
                "gains on this page are that job's."
            )

    def _coverage(self) -> str:
        total = _sample_count(self._run.bands)
        if self._samples >= total:
            return "All the data were read."
        count = len(self._run.bands)
        within = f" of {len(self._read)} of the {count} observations" if count > 1 else ""
        return (
            f"These plots and the images come from {100 * self._samples / total:.2g}% of the data: "
            f"{self._samples:,} samples, spread over the times and channels{within}."
        )


def _sample_count(bands: list[Json]) -> int:
    return sum(band["row_count"] * band["channel_count"] for band in bands)


def _choose_pieces(ms: MeasurementSet, observation: Observation, most_samples: int) -> list[Piece]:
    """Return pieces with about ``most_samples`` rows times channels, or all if there are fewer.

    They are spread over the times and channels. Every baseline is read, in runs of at least two
    time slots, whose difference measures the noise. So the least is one channel of two slots.
    """
    chan_count = len(observation.freq_hz)
    total = observation.row_count * chan_count
    slots = 2
    if total <= most_samples:
        slots = max(2, _PIECE_SAMPLES * len(observation.slot_time_s) // total)
    grid = make_grid(observation, Extent(slots), None)
    units = ms.units(observation, grid, bytes_per_sample=1, piece_bytes=sys.maxsize)
    share = min(1.0, most_samples / total)
    channel_share = min(1.0, share * len(units) / min(len(units), _LEAST_TIMES))
    channel_share = max(1, math.floor(channel_share * chan_count)) / chan_count
    chosen = spread(len(units), round(len(units) * share / channel_share))
    return [
        part
        for number, index in enumerate(chosen)
        for piece in units[index].pieces
        for part in _narrowed(piece, channel_share, (0.5 + number * _GOLDEN_STEP) % 1)
    ]


def _narrowed(piece: Piece, share: float, position: float) -> Iterator[Piece]:
    """Yield a share of the channels, from a position between 0 and 1, in small pieces."""
    count = max(1, round(share * piece.chan_count))
    first = int(position * (piece.chan_count - count + 1))
    channels = piece.channels[first : first + count]
    step = max(1, _PIECE_SAMPLES // piece.row_count)
    for start in range(0, count, step):
        yield dataclasses.replace(piece, channels=channels[start : start + step])


class _ImageRows:
    """A random part of the rows, kept until all are read, since their baselines set the pixels."""

    def __init__(self) -> None:
        self._kept: list[tuple[dict[str, Chunk], Observation]] = []
        self._lengths: list[np.ndarray] = [np.empty(0)]
        self._random = np.random.default_rng(0)

    def add(
        self, chunk: Chunk, vis: dict[str, np.ndarray], observation: Observation, share: float
    ) -> None:
        """Keep a share of the rows, with the visibilities of each stage."""
        drawn = self._random.random(len(chunk.weight)) < share
        rows = np.flatnonzero(drawn & chunk.weight.any(axis=(1, 2)))
        by_row = ("ant1", "ant2", "time_s", "exposure_s", "uvw_m")
        kept = {key: getattr(chunk.sampling, key)[rows] for key in by_row}
        sampling, weight = dataclasses.replace(chunk.sampling, **kept), chunk.weight[rows]
        stages = {stage: Chunk(sampling, values[rows], weight) for stage, values in vis.items()}
        self._kept.append((stages, observation))
        per_metre = sampling.freq_hz[-1] / SPEED_OF_LIGHT_M_S
        self._lengths.append(np.hypot(*sampling.uvw_m.T[:2]) * per_metre)

    def field(self, centre_rad: tuple[float, float], position_rad: np.ndarray) -> dict[str, Image]:
        """Image as many of the positions, (n, 2), as fit in a view that keeps enough baselines."""
        lmn = to_lmn(position_rad[:, 0], position_rad[:, 1], centre_rad)
        offsets = np.abs(lmn[lmn[:, 2] > 0, :2]).max(axis=1)
        wanted_rad = np.minimum(_MARGIN * offsets, 1) * 2 / FIELD_PIXELS
        possible_rad = wanted_rad[wanted_rad <= self._fringe_rad(_LEAST_RESOLVED) / 2]
        finest_rad = self._fringe_rad(_MOST_RESOLVED) / _MOST_PIXELS_PER_FRINGE
        pixel_rad = possible_rad.max(initial=finest_rad)
        return self._images(PixelGrid(centre_rad, FIELD_PIXELS, min(pixel_rad, 2 / FIELD_PIXELS)))

    def closeup(self, centre_rad: tuple[float, float]) -> dict[str, Image]:
        pixel_rad = self._fringe_rad(_MOST_RESOLVED) / _PIXELS_PER_FRINGE
        grid = PixelGrid(centre_rad, _CLOSEUP_PIXELS, min(pixel_rad, 1 / _CLOSEUP_PIXELS))
        return self._images(grid, without="corrected")

    def _fringe_rad(self, quantile: float) -> float:
        lengths = np.concatenate(self._lengths)
        return 1 / max(float(np.quantile(lengths, quantile)), 1.0) if len(lengths) else 1.0

    def _images(self, grid: PixelGrid, without: str = "") -> dict[str, Image]:
        """Return an image of each stage, or none if no sample suits the grid."""
        imagers = {stage: DirtyImager(grid) for stage in self._kept[0][0] if stage != without}
        for stages, observation in self._kept:
            for stage, imager in imagers.items():
                imager.add(stages[stage], observation)
        images = {stage: imager.image() for stage, imager in imagers.items()}
        return {stage: image for stage, image in images.items() if image.sample_count}
