"""What a report shows, and how it is gathered. What could not be had is None, with a note."""

from dataclasses import dataclass

import numpy as np

from sagecal_cli.core.errors import SagecalError
from sagecal_cli.core.events import ignore
from sagecal_cli.diagnostics.gain_cuts import GainCut, cut_gains
from sagecal_cli.diagnostics.rows import (
    DirectionRow,
    StationRow,
    by_significance,
    direction_rows,
    station_rows,
)
from sagecal_cli.diagnostics.run import Run, first_line
from sagecal_cli.diagnostics.verdict import Verdict, judge
from sagecal_cli.io.catalogues.read import load_sky_model
from sagecal_cli.options.model import ModelSettings
from sagecal_cli.options.schema import build, options_of
from sagecal_cli.options.sky import SkySettings
from sagecal_cli.report.screen_frames import ScreenFrames, screen_frames
from sagecal_cli.report.survey import Survey, survey_data
from sagecal_cli.sky.model import Sky, stokes_at

_MOST_SOURCES = 3000
_CLOSEUP_COUNT = 5


@dataclass(frozen=True, eq=False)
class SourceMap:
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
class Contents:
    run: Run
    verdict: Verdict
    directions: list[DirectionRow]
    stations: list[StationRow]
    catalogue: SourceMap | None
    survey: Survey | None
    gains: list[GainCut]
    notes: list[str]
    screen: ScreenFrames | None = None


def gather(run: Run, sky: Sky | None = None) -> Contents:
    """Read all that the page shows. Without a ``sky``, the catalogue is read again."""
    if not run.lists_every_cell:
        run.notes.append(
            f"The summary lists {len(run.cells):,} of the {run.cell_count:,} cells, so the page "
            "lacks the residual and convergence of the others, and when directions were dropped. "
            "The counts and the verdict cover every cell."
        )
    directions = direction_rows(run)
    sky = sky or _reread_sky(run)
    catalogue = _source_map(run, sky) if sky and sky.directions else None

    peak_rad = np.array([row.position_rad for row in directions])
    field_rad = peak_rad
    if catalogue:
        peak_rad[: len(catalogue.peak_rad)] = catalogue.peak_rad
        field_rad = np.concatenate([peak_rad, catalogue.position_rad])
    ranked = by_significance(directions)
    strongest = ([k for k in ranked if directions[k].detected] or ranked)[:_CLOSEUP_COUNT]
    survey = survey_data(run, field_rad, {k: (peak_rad[k, 0], peak_rad[k, 1]) for k in strongest})

    gains, screen = cut_gains(run), screen_frames(run)
    stations = station_rows(run, directions, gains)
    notes = list(dict.fromkeys(run.notes))
    return Contents(run, judge(run), directions, stations, catalogue, survey, gains, notes, screen)


def _reread_sky(run: Run) -> Sky | None:
    """Read the catalogue again, unless it has gone or gives other directions than it did."""
    values = {item.name: run.summary["settings"].get(item.name) for item in options_of(SkySettings)}
    if not values["sky"]:
        return None
    values |= {key: run.locate(values[key]) for key in ("sky", "clusters", "peel") if values[key]}
    values["add_sky"] = [run.locate(path) for path in values["add_sky"] or ()]
    try:
        model = load_sky_model(build(SkySettings, values), ModelSettings(), ignore)
    except SagecalError as error:
        run.notes.append(f"The sky is drawn without its sources: {first_line(error)}.")
        return None
    recorded = [(d["name"], round(d["dec_deg"], 4)) for d in run.bands[0]["directions"]]
    if run.summary["settings"].get("only"):
        model = model.with_only({name for name, _ in recorded})
        if not model.names:
            return None
    sky = model.sky
    found = [(d.name, round(float(np.degrees(d.dec_rad)), 4)) for d in sky.directions]
    if found != recorded[: len(found)]:
        run.notes.append(f"The sky is drawn without its sources: {values['sky']} has changed.")
        return None
    return sky


def _source_map(run: Run, sky: Sky) -> SourceMap | None:
    if not len(run.freq_hz):
        run.notes.append("The sky is drawn without its sources: no cell's frequency is known.")
        return None
    freq_hz = float(np.median(run.freq_hz))
    flux_jy = stokes_at(sky.sources, freq_hz)[:, 0, 0]
    position_rad = np.column_stack([sky.sources.ra_rad, sky.sources.dec_rad])
    members = [direction.sources for direction in sky.directions]
    counts = np.array([len(member) for member in members])
    source, direction = np.concatenate(members), np.repeat(np.arange(len(members)), counts)
    order = np.argsort(-np.abs(flux_jy[source]), kind="stable")[:_MOST_SOURCES]
    return SourceMap(
        freq_hz=freq_hz,
        position_rad=position_rad[source[order]],
        flux_jy=flux_jy[source[order]],
        direction=direction[order],
        source_count=counts,
        total_flux_jy=np.array([flux_jy[member].sum() for member in members]),
        peak_rad=position_rad[[member[flux_jy[member].argmax()] for member in members]],
    )
