"""Reads a bounded sample of the visibilities, for the images and the residual's profiles."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import ignore, listing
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.ms.measurement_set import MeasurementSet, choose_weights
from sagecal_cli.io.ms.metadata import read_marks
from sagecal_cli.options.data import DataSettings
from sagecal_cli.report.contents import COST_KEYS, ROUNDING_SHARE, Json, Powers, Run, Survey, spread
from sagecal_cli.workflows.reporting.files import Locator, first_line
from sagecal_cli.workflows.reporting.images import ImageRows
from sagecal_cli.workflows.reporting.profiles import PowerSums
from sagecal_cli.workflows.reporting.sampling import choose_pieces

#: Rows times channels that are read, and those of them that are imaged.
MOST_SAMPLES = 2_000_000
_MOST_IMAGED = 200_000
MOST_OBSERVATIONS = 12
#: A residual whose power is off the summary's by this factor is from some other job.
_STALE_FACTOR = 2.0


@dataclass(frozen=True, eq=False)
class Targets:
    """What to image: positions (n, 2) that the field should hold, and close-ups by direction."""

    field_rad: np.ndarray
    closeup_rad: dict[int, tuple[float, float]]


def survey_data(run: Run, locate: Locator, targets: Targets, notes: list[str]) -> Survey | None:
    """Return what can be read, and add to ``notes`` why anything is missing."""
    columns = _recorded_columns(run.summary, notes)
    gone = locate.missing(band["ms"] for band in run.bands)
    if gone:
        notes.append(f"Not found, and so left out of the images and the residual: {listing(gone)}.")
    present = [band for band in run.bands if band["ms"] not in gone]
    present = [band for band in present if any(c["samples"] for c in band["cells"])] or present
    present.sort(key=lambda band: (band["cells"][0]["freq_hz"], band["cells"][0]["time_mjd_s"]))
    chosen = [present[index] for index in spread(len(present), MOST_OBSERVATIONS)]
    reader = _Reader(run, columns, len(chosen), notes)
    for band in chosen:
        try:
            with MeasurementSet(locate(band["ms"])) as ms:
                reader.read(ms, band)
        except SagecalError as error:
            notes.append(f"Left out of the images and the residual: {first_line(error)}.")
    return reader.survey(targets, later=locate.summary_path is not None)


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
    return columns


class _Reader:
    """Gathers observations. The first decides which of the columns are still there to read."""

    def __init__(self, run: Run, columns: dict[str, str], count: int, notes: list[str]) -> None:
        self._run, self._columns, self._count, self._notes = run, columns, count, notes
        self._read: list[tuple[Json, Observation]] = []
        self._samples = 0
        self._sums = PowerSums(list(columns))
        self._rows = ImageRows()

    def read(self, ms: MeasurementSet, band: Json) -> None:
        settings = self._run.summary["settings"]
        (observation,) = ms.observations(
            DataSettings(field=(str(band["field"]),), spw=(band["spw"],))
        )
        if observation.row_count != band["row_count"]:
            raise InputError(f"{ms.path} does not have the rows that were calibrated.")
        self._check_columns(ms)
        choose_weights(
            ms, settings.get("data_column", "DATA"), settings.get("weights", "weight"), ignore
        )
        first, *others = self._columns.values()
        uv_range = settings.get("uv_min") or 0, settings.get("uv_max") or math.inf
        pieces = choose_pieces(ms, observation, MOST_SAMPLES // self._count)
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
        if lost := [name for name in self._columns.values() if name not in usable.values()]:
            problem = f"{ms.path}: column {listing(lost)} is gone or only partly written."
            if self._read or not usable:
                raise InputError(problem)
            self._notes.append(problem)
            self._columns, self._sums = usable, PowerSums(list(usable))
        ms.require_columns(self._columns.values())

    @property
    def _has_residual(self) -> bool:
        return self._columns.get("after", "") == self._run.summary["columns"]["residual"]

    def survey(self, targets: Targets, later: bool) -> Survey | None:
        if not self._read:
            return None
        if not self._sums.mean_weight:
            self._notes.append("No sample that was read is usable, so there is nothing to image.")
            return None
        observation = self._read[0][1]
        closeups = {index: self._rows.closeup(at) for index, at in targets.closeup_rad.items()}
        return Survey(
            columns=self._columns,
            centre_rad=observation.phase_centre_rad,
            circular_feeds=observation.feed == "circular",
            by_length=self._sums.profile("length"),
            by_time=self._sums.profile("time"),
            by_freq=self._sums.profile("freq"),
            powers=self._powers(later),
            field=self._rows.field(observation.phase_centre_rad, targets.field_rad),
            closeups={index: images for index, images in closeups.items() if images},
            coverage=self._coverage(),
        )

    def _powers(self, later: bool) -> Powers | None:
        """Measure the powers where the columns allow, and otherwise take the summary's."""
        measured, bands = self._sums.powers(), [band for band, _ in self._read]
        weight = self._sums.mean_weight * sum(c["samples"] for b in bands for c in b["cells"])
        if measured is None or not weight:
            return None
        data, residual = (sum(band[key] or 0 for band in bands) / weight for key in COST_KEYS)
        if self._has_residual and all(d["subtracted"] for d in bands[0]["directions"]):
            floor = ROUNDING_SHARE * data
            ratio = (measured.residual + floor) / (residual + floor or 1)
            if not later or 1 / _STALE_FACTOR < ratio < _STALE_FACTOR:
                whole = "before" in self._columns
                return measured if whole else dataclasses.replace(measured, data=data)
            self._notes.append(
                f"The rms of {self._columns['after']} is {ratio**0.5:.3g} times what the summary "
                "records. If another job has run since, the images, the residual and perhaps the "
                "gains on this page are that job's."
            )
        # The noise of a column that still holds sky is too high to clear a residual by.
        powers = Powers(data, max(residual, 0), measured.noise, outlier_share=0)
        return None if powers.is_noise_like else powers

    def _coverage(self) -> str:
        total = sum(band["row_count"] * band["channel_count"] for band in self._run.bands)
        if self._samples >= total:
            return "All the data were read."
        count = len(self._run.bands)
        within = f" of {len(self._read)} of the {count} observations" if count > 1 else ""
        return (
            f"These plots and the images come from {100 * self._samples / total:.2g}% of the data: "
            f"{self._samples:,} samples, spread over the times and channels{within}."
        )
