"""Each direction and station over all observations, and the sources behind the directions."""

import warnings

import numpy as np

from sagecal_cli.core.errors import SagecalError
from sagecal_cli.core.events import ignore
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.schema import build, options_of
from sagecal_cli.options.sky import SkySettings
from sagecal_cli.report.contents import (
    Catalogue,
    DirectionRow,
    GainCut,
    Run,
    StationRow,
    by_significance,
)
from sagecal_cli.sky.model import Sky, stokes_at
from sagecal_cli.workflows.calibration.diagnosis import LEAST_SIGNIFICANCE
from sagecal_cli.workflows.calibration.tally import SILENT_GAIN_RATIO
from sagecal_cli.workflows.reporting.files import Locator, first_line

_MOST_SOURCES = 3000
_GAIN_DIRECTIONS = 3


def _median(values: object, axis: int | tuple[int, ...] | None = None) -> np.ndarray:
    """Return the median of what is known, and NaN where nothing is."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(np.array(values, float), axis)


def direction_rows(run: Run) -> list[DirectionRow]:
    rows = []
    for same in zip(*(band["directions"] for band in run.bands), strict=True):
        first, significance = same[0], float(_median([d["significance"] for d in same]))
        dropped_cells = sum(d["dropped_cells"] for d in same)
        # A direction that was dropped from every cell has no significance.
        measured = (dropped_cells or not np.isnan(significance)) and not first["frozen"]
        detected = significance >= LEAST_SIGNIFICANCE if measured else None
        remarks = {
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
    usable = [band for band in run.bands if band["status_counts"]["empty"] < len(band["cells"])]
    for band, row in zip(usable, residual, strict=False):
        own = [station["name"] for station in band["stations"]]
        index = run.station_index(own)
        row[index] = np.array([station["residual_ratio"] for station in band["stations"]], float)
        dead[index] += np.isin(own, band["dead_stations"])
        silent[index] += np.isin(own, band.get("silent_stations", ()))
        noisy[index] += np.isin(own, band["noisy_stations"])
    gain = _gain_ratio(directions, cuts, len(names))
    faults = {
        "no data": dead if usable else dead + len(run.bands),
        "no signal": np.where(silent, silent, (gain < SILENT_GAIN_RATIO) * len(run.bands)),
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


def reread_sky(run: Run, locate: Locator, notes: list[str]) -> Sky | None:
    """Read the catalogue again, unless it has gone or gives other directions than it did."""
    values = {item.name: run.summary["settings"].get(item.name) for item in options_of(SkySettings)}
    if not values["sky"]:
        return None
    values |= {key: locate(values[key]) for key in ("sky", "clusters") if values[key]}
    try:
        sky = load_sky_model(build(SkySettings, values), ModelSettings(), ignore).sky
    except SagecalError as error:
        notes.append(f"The sky is drawn without its sources: {first_line(error)}.")
        return None
    recorded = [(d["name"], round(d["dec_deg"], 4)) for d in run.bands[0]["directions"]]
    found = [(d.name, round(float(np.degrees(d.dec_rad)), 4)) for d in sky.directions]
    if found != recorded[: len(found)]:
        notes.append(f"The sky is drawn without its sources: {values['sky']} has changed.")
        return None
    return sky


def catalogue_of(run: Run, sky: Sky) -> Catalogue:
    freq_hz = float(np.median(run.cell_values("freq_hz")))
    flux_jy = stokes_at(sky.sources, freq_hz)[:, 0, 0]
    position_rad = np.column_stack([sky.sources.ra_rad, sky.sources.dec_rad])
    members = [direction.sources for direction in sky.directions]
    counts = np.array([len(member) for member in members])
    source, direction = np.concatenate(members), np.repeat(np.arange(len(members)), counts)
    order = np.argsort(-np.abs(flux_jy[source]), kind="stable")[:_MOST_SOURCES]
    return Catalogue(
        freq_hz=freq_hz,
        position_rad=position_rad[source[order]],
        flux_jy=flux_jy[source[order]],
        direction=direction[order],
        source_count=counts,
        total_flux_jy=np.array([flux_jy[member].sum() for member in members]),
        peak_rad=position_rad[[member[flux_jy[member].argmax()] for member in members]],
    )
