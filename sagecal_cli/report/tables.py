"""The page's tables and headline figures, as plain text."""

import shlex
from dataclasses import dataclass, field

import numpy as np

from sagecal_cli.core.angles import DEGREE_RAD, HOUR_RAD, format_angle
from sagecal_cli.core.events import utc
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.schema import options_of
from sagecal_cli.report.contents import UNKNOWN, Contents, Json, Run, percent

_MOST_BAD_CELLS = 200
_MOST_NAMED_FILES = 3


@dataclass(frozen=True)
class Table:
    """``marked`` holds the numbers of the rows that need attention."""

    heads: list[str]
    rows: list[list[str]]
    marked: set[int] = field(default_factory=set)
    left_out: int = 0


def number(value: float | None) -> str:
    if value is None or not np.isfinite(value):
        return UNKNOWN
    return f"{value:,.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def _rms_share(item: Json) -> str:
    known = item["cost_before"] and item["cost_after"] is not None
    return percent(np.sqrt(max(item["cost_after"], 0) / item["cost_before"]) if known else np.nan)


def headline_figures(contents: Contents) -> list[tuple[str, str]]:
    """Return the few values that sum a run up, each with its meaning."""
    run, powers = contents.run, contents.survey.powers if contents.survey else None
    healthy = sum(not row.fault for row in contents.stations)
    measured = [row.detected for row in contents.directions if row.detected is not None]
    figures = [(percent(run.residual_share), "residual / data, rms")]
    if powers:
        figures.append((f"{powers.residual_over_noise:.2f}×", "residual / noise, rms"))
    figures.append((f"{run.count('solved')} / {len(run.cells)}", "cells solved"))
    if measured:
        figures.append((f"{sum(measured)} / {len(measured)}", "directions detected"))
    figures.append((f"{healthy} / {len(contents.stations)}", "stations healthy"))
    if run.suppression:
        figures.append((percent(run.suppression_share), "faint sky absorbed"))
    return [*figures, (f"{number(run.summary['wall_s'])} s", "elapsed")]


def direction_table(contents: Contents) -> Table:
    catalogue, rows = contents.catalogue, []
    for index, row in enumerate(contents.directions):
        sources = [UNKNOWN] * 2
        if catalogue and index < len(catalogue.source_count):
            sources = [str(catalogue.source_count[index]), number(catalogue.total_flux_jy[index])]
        outcome = [number(row.significance), str(row.dropped_cells), row.remarks]
        ra = format_angle(row.position_rad[0] / HOUR_RAD, "hms", 1, turn=24)
        dec = format_angle(row.position_rad[1] / DEGREE_RAD, "°′″", 0, plus="+")
        rows.append([row.name, ra, dec, *sources, *outcome])
    flux = f"Jy at {catalogue.freq_hz / 1e6:.6g} MHz" if catalogue else "Jy"
    heads = ["Direction", "RA", "Dec", "Sources", flux, "Significance", "Cells dropped", "Remarks"]
    return Table(heads, rows, {k for k, d in enumerate(contents.directions) if d.detected is False})


def faulty_station_table(contents: Contents) -> Table:
    count = len(contents.run.bands)
    rows = [
        [
            row.name,
            row.fault
            + f" in {row.fault_count} of {count} observations" * (row.fault_count < count),
            number(row.worst_residual_ratio),
            number(row.gain_ratio),
        ]
        for row in contents.stations
        if row.fault
    ]
    return Table(["Station", "Fault", "Residual / median", "Gain / median"], rows)


def bad_cell_table(run: Run) -> Table:
    order = ["failed", "worse", "unconverged", "empty"]
    bad = [(b, cell) for b in run.bands for cell in b["cells"] if cell["status"] != "solved"]
    bad.sort(key=lambda pair: order.index(pair[1]["status"]))
    shown = bad[:_MOST_BAD_CELLS]
    rows = [
        [
            run.label(band),
            *(str(cell[key]) for key in ("status", "interval", "block")),
            utc(cell["time_mjd_s"]),
            f"{cell['freq_hz'] / 1e6:.6g}",
            str(cell["sweeps"]),
            _rms_share(cell),
        ]
        for band, cell in shown
    ]
    heads = ["Data", "Status", "Interval", "Block", "UTC", "MHz", "Sweeps", "Residual / data"]
    marked = {index for index, (_, cell) in enumerate(shown) if cell["status"] in order[:2]}
    return Table(heads, rows, marked, len(bad) - len(shown))


def observation_table(run: Run) -> Table:
    rows = [
        [
            run.label(band),
            *(f"{band[f'{key}_count']:,}" for key in ("station", "row", "channel")),
            f"{number(band['interval_s'])} s",
            ", ".join(f"{n} {status}" for status, n in band["status_counts"].items() if n),
            _rms_share(band),
            band["solutions"],
        ]
        for band in run.bands
    ]
    heads = [
        "Data",
        "Stations",
        "Rows",
        "Channels",
        "Interval",
        "Cells",
        "Residual / data",
        "Gains",
    ]
    counts = [band["status_counts"] for band in run.bands]
    return Table(heads, rows, {k for k, n in enumerate(counts) if n["failed"] or n["worse"]})


def settings_table(run: Run) -> tuple[Table, str]:
    """Return every option, with those that were changed marked, and the command that sets them."""
    defaults = {item.name: item.default for item in options_of(CalibrateSettings)}
    files = list(dict.fromkeys(band["ms"] for band in run.bands))
    words = [shlex.quote(name) for name in files]
    if len(words) > _MOST_NAMED_FILES:
        words[1:-1] = ["…"]
    chosen = {f"{kind}_column": name for kind, name in run.summary["columns"].items()}
    chosen["threads"] = run.summary["threads"]
    rows, changed = [], set()
    for index, (name, value) in enumerate(run.summary["settings"].items()):
        flag, texts = "--" + name.replace("_", "-"), _texts(value)
        rows.append([flag, ", ".join(texts or _texts(chosen.get(name))) or UNKNOWN])
        if texts != _texts(defaults.get(name)):
            changed.add(index)
            words += [flag] if value is True else [f"{flag} {shlex.quote(text)}" for text in texts]
    return Table(["Option", "Value"], rows, changed), " ".join(["sagecal-cli calibrate", *words])


def _texts(value: object) -> list[str]:
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    values = value if isinstance(value, list | tuple) else [value]
    return [str(item) for item in values if item is not None]
