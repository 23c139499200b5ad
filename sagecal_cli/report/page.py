"""The page: one HTML file that holds its plots, its tables and all else that it needs."""

import base64
import hashlib
import re
import shlex
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib import resources
from pathlib import PurePath

import jinja2
import numpy as np

from sagecal_cli.core.angles import DEGREE_RAD, HOUR_RAD, format_angle, format_size
from sagecal_cli.core.events import format_bytes, listing, utc
from sagecal_cli.diagnostics.run import UNKNOWN, Json, Run, percent
from sagecal_cli.options.calibrate import CalibrateSettings
from sagecal_cli.options.chain import STEP_OPTIONS
from sagecal_cli.options.schema import options_of, words_of
from sagecal_cli.report import layer_plots, residual_plots, sky_plots, solver_plots, style
from sagecal_cli.report.contents import Contents
from sagecal_cli.report.gain_plots import GainMaps
from sagecal_cli.report.screen_frames import windows_of

#: A flag in a sentence, with its value if that is a number.
_FLAG = re.compile(r"(?<!\S)(--[a-z]+(?:-[a-z]+)*(?: \d+(?:\.\d+)?\b)?)")
_MOST_BAD_CELLS = 200
_MOST_NAMED_FILES = 3
_FIGURES = {
    "screen": layer_plots.screen_figure,
    "scales": layer_plots.scales_figure,
    "sky": sky_plots.sky_figure,
    "images": sky_plots.field_figure,
    "corrected": sky_plots.corrected_figure,
    "closeups": sky_plots.closeup_figure,
    "residual": residual_plots.residual_figure,
    "cells": residual_plots.cell_figure,
    "stations": residual_plots.station_figure,
    "convergence": solver_plots.convergence_figure,
    "dropped": solver_plots.dropped_figure,
    "suppression": solver_plots.suppression_figure,
    "stages": solver_plots.stage_figure,
}


def draw_plots(contents: Contents) -> dict[str, bytes]:
    """Return, by name, a PNG of each plot that has something to show, apart from the gains."""
    with style.plotting():
        figures = ((name, draw(contents)) for name, draw in _FIGURES.items())
        return {name: style.to_png(figure) for name, figure in figures if figure}


def draw_gain_plots(contents: Contents) -> Iterator[tuple[str, bytes]]:
    """Yield a name and a PNG for the gains of each direction."""
    with style.plotting():
        for name, figure in GainMaps(contents).figures():
            yield name, style.to_png(figure)


def render_page(contents: Contents, plots: dict[str, bytes]) -> str:
    """Return the page. Jinja escapes every value, and the browser runs no script but ours."""
    folder = resources.files(__package__) / "templates"
    script = "\n".join((folder / name).read_text("utf-8") for name in ("page.js", "gains.js"))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"base64": _base64, "bytes": format_bytes, "angle": format_size}
    environment.filters |= {"number": number, "percent": percent, "split_flags": _FLAG.split}
    run = contents.run
    files = [PurePath(path).name or path for path in dict.fromkeys(b["ms"] for b in run.bands)]
    settings, command = settings_table(run)
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        contents=contents,
        plots=plots,
        gains=GainMaps(contents).for_page() if contents.gains else None,
        css=(folder / "page.css").read_text("utf-8"),
        script=script,
        script_digest=hashlib.sha256(script.encode()).digest(),
        title=listing(files, 2 if len(files) == 2 else 1),
        span=_span(run),
        figures=headline_figures(contents),
        directions=direction_table(contents),
        faulty_stations=faulty_station_table(contents),
        bad_cells=bad_cell_table(run),
        observations=observation_table(run),
        steps=step_table(run),
        layers=layer_table(run),
        settings=settings,
        command=command,
    )


def _span(run: Run) -> str:
    """Return when the run starts and which band it covers, unless some cells' places are lost."""
    if len(run.time_s) < run.cell_count:
        return ""
    ends_mhz = dict.fromkeys(f"{end / 1e6:.5g}" for end in (run.freq_hz.min(), run.freq_hz.max()))
    return f"{utc(run.start_s)} UTC · {'–'.join(ends_mhz)} MHz · "


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


@dataclass(frozen=True)
class TextTable:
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
    if item.get("residual_over_data"):
        return percent(item["residual_over_data"])
    known = item["cost_before"] and item["cost_after"] is not None
    return percent(np.sqrt(max(item["cost_after"], 0) / item["cost_before"]) if known else np.nan)


def headline_figures(contents: Contents) -> list[tuple[str, str]]:
    """Return the few values that sum a run up, each with its meaning."""
    run = contents.run
    live = {s["name"] for band in run.bands for s in band["stations"] if s["residual_ratio"]}
    faults = [row.fault for row in contents.stations if row.name in live]
    measured = [row.detected for row in contents.directions if row.detected is not None]
    figures = [(percent(run.written_share), "residual / data, rms")]
    if run.residual_over_noise:
        figures.append((f"{run.residual_over_noise:.2f}×", "residual / noise, rms"))
    figures.append((f"{run.count('solved')} / {run.cell_count}", "cells solved"))
    if measured:
        figures.append((f"{sum(measured)} / {len(measured)}", "directions detected"))
    figures.append((f"{faults.count('')} / {len(faults)}", "stations with data are healthy"))
    if run.suppression:
        figures.append((percent(run.suppression_share), "faint sky absorbed"))
    return [*figures, (f"{number(run.summary['wall_s'])} s", "elapsed")]


def direction_table(contents: Contents) -> TextTable:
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
    return TextTable(
        heads, rows, {k for k, d in enumerate(contents.directions) if d.detected is False}
    )


def faulty_station_table(contents: Contents) -> TextTable:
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
    return TextTable(["Station", "Fault", "Residual / median", "Gain / median"], rows)


def bad_cell_table(run: Run) -> TextTable:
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
    return TextTable(heads, rows, marked, len(bad) - len(shown))


def observation_table(run: Run) -> TextTable:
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
    heads = ["Data", "Stations", "Rows", "Channels", "Interval", "Cells", "Residual / data"]
    counts = [band["status_counts"] for band in run.bands]
    return TextTable(
        [*heads, "Gains"], rows, {k for k, n in enumerate(counts) if n["failed"] or n["worse"]}
    )


def step_table(run: Run) -> TextTable:
    """Return the steps of a chain, each with those of its own options that were changed."""
    defaults = {item.name: item.default for item in options_of(CalibrateSettings)}
    rows = []
    for number, step in enumerate(run.steps if len(run.steps) > 1 else (), 1):
        own = {
            name: value
            for name, value in step.summary["settings"].items()
            if name in STEP_OPTIONS - {"solutions"} and _texts(value) != _texts(defaults[name])
        }
        files = list(dict.fromkeys(band["solutions"] for band in step.bands))
        solved = f"{step.count('solved')} of {step.cell_count}"
        words = shlex.join(words_of(own))
        rows.append([str(number), words, solved, percent(step.residual_share), listing(files, 1)])
    bad = {n for n, step in enumerate(run.steps) if step.count("failed", "worse")}
    return TextTable(["Step", "Options", "Cells solved", "Residual / data", "Gains"], rows, bad)


def layer_table(run: Run) -> TextTable:
    """Return what ``--mode ionosphere`` learned in each window."""
    rows, marked = [], set()
    for n, window in enumerate(windows_of(run)):
        layer = ["none was found", UNKNOWN, UNKNOWN]
        if scale_m := window["diffractive_scale_m"]:
            lengths = (f"{number(m / 1e3)} km" for m in (scale_m, window["layer"]["height_m"]))
            layer = [*lengths, f"{number(window['layer_time_s'])} s"]
        coherences = [(x, name) for name, x in window["coherence"].items() if x is not None]
        worst = "{:.3f} ({})".format(*min(coherences)) if coherences else UNKNOWN
        names = list(dict.fromkeys(x for key in layer_plots.FAULTS for x in window.get(key, ())))
        marked |= {n} if names else set()
        row = [utc(window["start_mjd_s"]), *layer, percent(window["slow_rms"]), worst]
        rows.append([*row, listing(names) if names else UNKNOWN])
    heads = ["From (UTC)", "Diffractive scale", "Height", "Changes within", "Slow gains, rms"]
    return TextTable([*heads, "Lowest coherence", "Off its model"], rows, marked)


def settings_table(run: Run) -> tuple[TextTable, str]:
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
            # A recipe's options are spelt out, and its steps would be solved again.
            if name != "recipe":
                words += [flag] if value is True else [f"{flag} {shlex.quote(t)}" for t in texts]
    for step in run.steps[:-1]:
        named = step.summary["settings"].get("solutions") or step.bands[0]["solutions"]
        words.append(f"--known {shlex.quote(named)}")
    return TextTable(["Option", "Value"], rows, changed), " ".join(
        ["sagecal-cli calibrate", *words]
    )


def _texts(value: object) -> list[str]:
    if isinstance(value, bool):
        return ["yes" if value else "no"]
    values = value if isinstance(value, list | tuple) else [value]
    return [str(item) for item in values if item is not None]
