"""Each direction and station over all observations."""

import warnings
from dataclasses import dataclass

import numpy as np

from sagecal_cli.diagnostics.gain_cuts import GainCut
from sagecal_cli.diagnostics.run import Run, has_data
from sagecal_cli.solvers.noise import LEAST_SIGNIFICANCE

_GAIN_DIRECTIONS = 3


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


def by_significance(rows: list[DirectionRow]) -> list[int]:
    """Return the indices of the directions, the strongest first and the unmeasured last."""
    return np.argsort([-row.significance for row in rows], kind="stable").tolist()


def _median(values: object, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Return the median of what is known, and NaN where nothing is."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(np.array(values, float), axis)


def direction_rows(run: Run) -> list[DirectionRow]:
    rows = []
    ambiguous = any(notice["values"].get("ambiguous") for notice in run.summary["notices"])
    for same in zip(*(band["directions"] for band in run.bands), strict=True):
        first, significance = same[0], float(_median([d["significance"] for d in same]))
        dropped_cells = sum(d["dropped_cells"] for d in same)
        # A direction that was dropped from every cell has no significance.
        measured = (dropped_cells or not np.isnan(significance)) and not first["frozen"]
        detected = significance >= LEAST_SIGNIFICANCE if measured else None
        is_unsure = bool(detected and ambiguous)
        detected = None if is_unsure else detected
        remarks = {
            "cannot be told from the others": is_unsure,
            "not detected": detected is False,
            "corrected for": any(b["corrected_direction"] == first["name"] for b in run.bands),
            "kept": not first["subtracted"],
            "frozen": first["frozen"],
            f"{first['subintervals']} subintervals": first["subintervals"] > 1,
        }
        rows.append(
            DirectionRow(
                name=first["name"],
                position_rad=(np.radians(first["ra_deg"]), np.radians(first["dec_deg"])),
                significance=significance,
                detected=detected,
                dropped_cells=dropped_cells,
                remarks=", ".join(text for text, holds in remarks.items() if holds),
            )
        )
    return rows


def station_rows(run: Run, directions: list[DirectionRow], cuts: list[GainCut]) -> list[StationRow]:
    names = run.station_names
    residual = np.full((len(run.bands), len(names)), np.nan)
    dead, silent, noisy = np.zeros((3, len(names)), int)
    usable = list(filter(has_data, run.bands))
    for band, row in zip(usable, residual, strict=False):
        own = [station["name"] for station in band["stations"]]
        index = run.station_index(own)
        row[index] = np.array([station["residual_ratio"] for station in band["stations"]], float)
        dead[index] += np.isin(own, band["dead_stations"])
        if not any(notice["code"] == "remote-stations-faint" for notice in band["notices"]):
            silent[index] += np.isin(own, band.get("silent_stations", ()))
        noisy[index] += np.isin(own, band["noisy_stations"])
    gain = _gain_ratio(directions, cuts, len(names))
    faults = {
        "no data": dead if usable else dead + len(run.bands),
        "no signal": silent,
        "noisy": noisy,
    }
    typical, worst = _median(residual, 0), np.fmax.reduce(residual)
    rows = []
    for p, name in enumerate(names):
        fault, count = next(((f, int(n[p])) for f, n in faults.items() if n[p]), ("", 0))
        rows.append(StationRow(name or f"#{p}", typical[p], worst[p], gain[p], fault, count))
    return rows


def _gain_ratio(directions: list[DirectionRow], cuts: list[GainCut], count: int) -> np.ndarray:
    """Return each station's gain toward the strongest directions, over the median station's."""
    strongest = [k for k in by_significance(directions) if directions[k].detected]
    if not cuts or not strongest:
        return np.full(count, np.nan)
    diagonal = np.concatenate([cut.diagonal[strongest[:_GAIN_DIRECTIONS]] for cut in cuts], axis=-1)
    amplitude = np.abs(diagonal).max(axis=1)
    typical = _median(amplitude, 1)[:, None]
    return _median(amplitude / np.where(typical > 0, typical, np.nan), (0, 2))
