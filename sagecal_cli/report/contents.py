"""What a report shows. Whatever could not be had is None, and a note says why."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from sagecal_cli.core.noise import NOISE_LIKE, unexplained_share
from sagecal_cli.imaging.dirty import Image

Level = Literal["good", "caution", "bad"]
Json = dict[str, Any]
COST_KEYS = ("cost_before", "cost_after")
UNKNOWN = "–"
#: A residual with less than this share of the data's power may be rounding error.
ROUNDING_SHARE = 1e-6


@dataclass(frozen=True)
class Verdict:
    """How a calibration went, in one sentence, and what to try next, most urgent first."""

    level: Level
    sentence: str
    advice: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class DirectionRow:
    """A direction over all observations. ``detected`` is None if it was not measured."""

    name: str
    position_rad: tuple[float, float]
    significance: float
    detected: bool | None
    dropped_cells: int
    remarks: str


@dataclass(frozen=True, eq=False)
class StationRow:
    """A station over all observations.

    ``fault`` is "no data", "no signal", "noisy" or empty.
    The ratios are to the median station's, and NaN if unknown.
    """

    name: str
    residual_ratio: float
    worst_residual_ratio: float
    gain_ratio: float
    fault: str
    #: In how many observations it has that fault.
    fault_count: int


@dataclass(frozen=True, eq=False)
class Catalogue:
    """The sources of each direction.

    Attributes
    ----------
    position_rad, flux_jy, direction : (source, 2) and (source,); the brightest, in that order.
    source_count, total_flux_jy : (dir,); over all sources, for the catalogue's directions.
    peak_rad : (dir, 2); the position of each direction's brightest source.
    """

    freq_hz: float
    position_rad: np.ndarray
    flux_jy: np.ndarray
    direction: np.ndarray
    source_count: np.ndarray
    total_flux_jy: np.ndarray
    peak_rad: np.ndarray


@dataclass(frozen=True, eq=False)
class Profile:
    """The weighted rms of the visibilities in bins centred on ``at``; NaN where unknown."""

    at: np.ndarray
    before: np.ndarray
    after: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True, eq=False)
class Powers:
    """The mean square of the data, of what all directions leave of them, and of the noise.

    ``outlier_share`` is the part of the residual's power that a few wild samples hold.
    """

    data: float
    residual: float
    noise: float
    outlier_share: float

    @property
    def residual_over_noise(self) -> float:
        return float(np.sqrt(self.residual / self.noise))

    @property
    def is_noise_like(self) -> bool:
        return self.residual_over_noise < NOISE_LIKE

    @property
    def unexplained(self) -> float:
        return float(unexplained_share(self.data, self.residual, self.noise))


@dataclass(frozen=True, eq=False)
class Survey:
    """What a sample of the visibilities shows.

    Attributes
    ----------
    columns : those that stand for "before" and "after", where they could be read.
    by_length, by_time, by_freq : ``at`` is in wavelengths, MJD seconds and Hz.
    field : an image of the field, by "before" and "after".
    closeups : the same round each of a few directions, by its index.
    coverage : a sentence on how much was read.
    """

    columns: dict[str, str]
    centre_rad: tuple[float, float]
    circular_feeds: bool
    by_length: Profile
    by_time: Profile
    by_freq: Profile
    powers: Powers | None
    field: dict[str, Image]
    closeups: dict[int, dict[str, Image]]
    coverage: str


@dataclass(frozen=True, eq=False)
class GainCut:
    """The gains along time at one frequency, or along frequency at one time.

    Attributes
    ----------
    at : (step,); ascending MJD seconds or Hz.
    held_at : the frequency or the time that is held fixed.
    diagonal : complex64 (dir, 2, ant, step); NaN where invalid and 0 where dropped.
    step_count : how many steps there were before they were thinned.
    """

    axis: Literal["time", "frequency"]
    at: np.ndarray
    held_at: float
    diagonal: np.ndarray
    step_count: int


@dataclass(frozen=True, eq=False)
class Run:
    """A calibration's summary, with the views of it that several plots share."""

    summary: Json

    @property
    def bands(self) -> list[Json]:
        return self.summary["observations"]

    @cached_property
    def cells(self) -> list[Json]:
        return [cell for band in self.bands for cell in band["cells"]]

    @cached_property
    def station_names(self) -> list[str]:
        """Those of all observations. Two stations of one name stay two."""
        longest = [row["name"] for row in max((b["stations"] for b in self.bands), key=len)]
        every = dict.fromkeys(row["name"] for band in self.bands for row in band["stations"])
        return longest + sorted(every.keys() - set(longest))

    @cached_property
    def start_s(self) -> float:
        """The start of the first interval, in MJD seconds."""
        return min(b["cells"][0]["time_mjd_s"] - b["interval_s"] / 2 for b in self.bands)

    @cached_property
    def residual_share(self) -> float:
        """The rms of the residual over that of the data."""
        before, after = (sum(b[key] or 0 for b in self.bands) for key in COST_KEYS)
        return float(np.sqrt(max(after, 0) / before)) if before > 0 else np.nan

    @cached_property
    def suppression(self) -> list[Json]:
        return [band["suppression"] for band in self.bands if band.get("suppression")]

    @cached_property
    def suppression_share(self) -> float:
        """The mean over the observations in which it was measured, or NaN."""
        shares = [item["share"] for item in self.suppression]
        return float(np.mean(shares)) if shares else np.nan

    def count(self, *statuses: str) -> int:
        return sum(band["status_counts"][status] for band in self.bands for status in statuses)

    def cell_values(self, key: str) -> np.ndarray:
        """Return one number of every cell, with NaN for null."""
        return np.array([cell[key] for cell in self.cells], float)

    def station_index(self, names: list[str]) -> np.ndarray:
        """Return where one observation's stations stand in `station_names`."""
        if names == self.station_names:
            return np.arange(len(names))
        place = {name: index for index, name in enumerate(self.station_names)}
        return np.array([place[name] for name in names])

    @cached_property
    def _bands_per_ms(self) -> Counter[str]:
        return Counter(band["ms"] for band in self.bands)

    def label(self, band: Json) -> str:
        shared = self._bands_per_ms[band["ms"]] > 1
        return band["ms"] + f", field {band['field']}, window {band['spw']}" * shared


@dataclass(frozen=True, eq=False)
class Contents:
    run: Run
    verdict: Verdict
    directions: list[DirectionRow]
    stations: list[StationRow]
    catalogue: Catalogue | None
    survey: Survey | None
    gains: list[GainCut]
    notes: list[str]


def by_significance(rows: list[DirectionRow]) -> list[int]:
    """Return the indices of the directions, the strongest first and the unmeasured last."""
    return np.argsort([-row.significance for row in rows], kind="stable").tolist()


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if np.isfinite(share) else UNKNOWN


def spread(count: int, most: int) -> np.ndarray:
    """Return at most ``most`` of ``count`` indices, evenly spaced."""
    taken = min(count, max(most, 1))
    return ((np.arange(taken) + 0.5) * count / max(taken, 1)).astype(int)
