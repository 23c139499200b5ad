"""One HTML file that holds all it needs."""

import base64
import hashlib
import re
from collections.abc import Iterator
from importlib import resources
from pathlib import PurePath
from typing import Any

import jinja2

from sagecal_cli.core.angles import format_size
from sagecal_cli.core.events import format_bytes, listing, utc
from sagecal_cli.report import residual_plots, sky_plots, solver_plots, style, tables
from sagecal_cli.report.contents import Contents, percent
from sagecal_cli.report.gain_plots import GainMaps

#: A flag in a sentence, with its value if that is a number.
_FLAG = re.compile(r"(?<!\S)(--[a-z]+(?:-[a-z]+)*(?: \d+(?:\.\d+)?\b)?)")
_FIGURES = {
    "sky": sky_plots.sky_figure,
    "images": sky_plots.field_figure,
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
    environment.filters |= {"number": tables.number, "percent": percent, "split_flags": _FLAG.split}
    return environment.from_string((folder / "page.html").read_text("utf-8")).render(
        contents=contents,
        plots=plots,
        gains=GainMaps(contents).for_page() if contents.gains else None,
        css=(folder / "page.css").read_text("utf-8"),
        script=script,
        script_digest=hashlib.sha256(script.encode()).digest(),
        **_texts(contents),
    )


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _texts(contents: Contents) -> dict[str, Any]:
    run = contents.run
    files = [PurePath(path).name or path for path in dict.fromkeys(b["ms"] for b in run.bands)]
    freq_mhz = run.cell_values("freq_hz") / 1e6
    settings, command = tables.settings_table(run)
    return {
        "title": listing(files, 2 if len(files) == 2 else 1),
        "start": utc(run.start_s),
        "band": "–".join(dict.fromkeys(f"{f:.5g}" for f in (freq_mhz.min(), freq_mhz.max()))),
        "figures": tables.headline_figures(contents),
        "directions": tables.direction_table(contents),
        "faulty_stations": tables.faulty_station_table(contents),
        "bad_cells": tables.bad_cell_table(run),
        "observations": tables.observation_table(run),
        "settings": settings,
        "command": command,
    }
