"""The sky model, and images of the data before and after."""

import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps, patheffects, ticker
from matplotlib.figure import Figure

from sagecal_cli.diagnostics.rows import DirectionRow, by_significance
from sagecal_cli.imaging.dirty import Image
from sagecal_cli.imaging.output import draw_image
from sagecal_cli.report import style
from sagecal_cli.report.contents import Contents
from sagecal_cli.sky.coordinates import to_lmn

_MOST_LABELS = 30
#: Directions this many times farther out than the nearer ones get a map of their own.
_OUTLIER_FACTOR = 4.0
_HALO = patheffects.withStroke(linewidth=2.5, foreground="white")
#: Without red, which marks a direction that is not detected.
_COLOURS = np.delete(colormaps["tab10"](np.arange(10)), 3, axis=0)


def sky_figure(contents: Contents) -> Figure:
    """Draw the sources, coloured by direction, and how well each direction is detected."""
    position_rad = np.array([row.position_rad for row in contents.directions])
    strongest = contents.directions[by_significance(contents.directions)[0]]
    centre_rad = contents.survey.centre_rad if contents.survey else strongest.position_rad
    distance_deg = np.sort(np.hypot(*_offset_deg(position_rad, centre_rad).T))
    gaps = np.flatnonzero(distance_deg[1:] > _OUTLIER_FACTOR * np.maximum(distance_deg[:-1], 2))
    figure = style.new_figure(4.0 if len(gaps) else 5.2)
    *maps, ranking = figure.subplots(1, 3 if len(gaps) else 2)
    edges_deg = [np.inf, *(2 * distance_deg[gaps[-1:]] + 1), -1]
    for axes, reach_deg in zip(maps, itertools.pairwise(edges_deg), strict=True):
        _draw_map(axes, contents, centre_rad, reach_deg)
    origin = "the phase centre" if contents.survey else style.short(strongest.name)
    maps[-1].set_title("The inner field")
    maps[0].set_title(f"Offsets from {origin}")
    _draw_significance(ranking, contents.directions)
    return figure


def _offset_deg(position_rad: np.ndarray, centre_rad: tuple[float, float]) -> np.ndarray:
    """Return east and north in the equidistant projection, which holds the whole sphere."""
    l, m, n = to_lmn(position_rad[:, 0], position_rad[:, 1], centre_rad).T
    bearing = np.arctan2(l, m)
    distance_deg = np.degrees(np.arctan2(np.hypot(l, m), n))
    return distance_deg[:, None] * np.column_stack([np.sin(bearing), np.cos(bearing)])


def _draw_map(
    axes: Any, contents: Contents, centre_rad: tuple[float, float], reach_deg: tuple[float, float]
) -> None:
    """Draw the directions within the first reach, and name those beyond the second."""
    rows, catalogue = contents.directions, contents.catalogue
    at_deg = _offset_deg(np.array([row.position_rad for row in rows]), centre_rad)
    shown = [k for k in by_significance(rows) if np.hypot(*at_deg[k]) <= reach_deg[0]]
    extent_deg = np.abs(at_deg[shown]).max()
    if catalogue:
        inside = np.isin(catalogue.direction, shown)
        source_deg = _offset_deg(catalogue.position_rad[inside], centre_rad)
        flux_jy = np.abs(catalogue.flux_jy[inside])
        area = 2 + 70 * np.sqrt(flux_jy / (flux_jy.max(initial=0) or 1))
        colour = _COLOURS[catalogue.direction[inside] % len(_COLOURS)]
        axes.scatter(*source_deg.T, s=area, c=colour, alpha=0.6, linewidths=0)
        extent_deg = max(extent_deg, np.abs(source_deg).max(initial=0))
    edges = [style.BAD if rows[k].detected is False else style.INK for k in shown]
    ring = 190 if len(shown) <= _MOST_LABELS else 80
    axes.scatter(*at_deg[shown].T, s=ring, facecolors="none", edgecolors=edges, linewidths=0.7)
    named = [k for k in shown if np.hypot(*at_deg[k]) > reach_deg[1]]
    for k in named if len(named) <= _MOST_LABELS else named[:5]:
        text = style.short(rows[k].name)
        label = axes.annotate(text, at_deg[k], (7, 6), textcoords="offset points", fontsize=8)
        label.set(in_layout=False, path_effects=[_HALO])
    axes.plot(0, 0, "+", color=style.MUTED, markersize=10)
    limit = 1.2 * extent_deg if extent_deg > 1e-6 else 0.1
    axes.set(xlim=(limit, -limit), ylim=(-limit, limit), aspect="equal")
    axes.set(xlabel="east (degrees)", ylabel="north (degrees)")


def _draw_significance(axes: Any, rows: list[DirectionRow]) -> None:
    order = by_significance(rows)
    value = np.maximum([rows[k].significance for k in order], 0.1)
    colour = [style.BAD if rows[k].detected is False else style.AFTER for k in order]
    axes.hlines(np.arange(len(rows)), 1, value, colors=colour, alpha=0.35)
    axes.scatter(value, np.arange(len(rows)), c=colour, s=28 if len(rows) < 40 else 8)
    axes.axvline(1, color=style.MUTED, linestyle="--", linewidth=1)
    style.logarithmic(axes, "x", np.append(value, 1))
    style.name_ticks(axes.yaxis, [rows[k].name for k in order], _MOST_LABELS)
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="significance (1 is noise)")
    axes.set_title("How well each direction is detected")


def field_figure(contents: Contents) -> Figure | None:
    """Draw the whole field before and after on one scale, and then after on its own."""
    survey = contents.survey
    if not survey or not survey.field:
        return None
    first = next(iter(survey.field.values()))
    views = [
        (f"{stage.capitalize()}: {style.short(survey.columns[stage])}", image, first)
        for stage, image in survey.field.items()
        if stage != "corrected"
    ]
    if len(views) > 1:
        views.append(("After, on its own scale", views[1][1], views[1][1]))
    return _panels(contents, views, len(views) // 2)


def corrected_figure(contents: Contents) -> Figure | None:
    """Draw the field with one direction's gains undone."""
    survey = contents.survey
    if not survey or "corrected" not in survey.field:
        return None
    image, toward = survey.field["corrected"], contents.run.bands[0]["corrected_direction"]
    title = f"{style.short(survey.columns['corrected'])}, for {style.short(toward)}"
    return _panels(contents, [(title, image, image)], 0)


def _panels(contents: Contents, views: list[tuple[str, Image, Image]], marked: int) -> Figure:
    """Draw each view's title and image, on the scale of its other image."""
    figure = style.new_figure(4.6, layout="compressed")
    panels = figure.subplots(1, len(views), squeeze=False, sharey=True)[0]
    marks = {style.short(row.name): row.position_rad for row in contents.directions}
    for axes, (title, image, scaled_to) in zip(panels, views, strict=True):
        drawn = draw_image(axes, image, marks if axes is panels[marked] else {})
        drawn.set_clim(*_colour_range(scaled_to))
        for ring in axes.lines:
            ring.set(markersize=9, markeredgewidth=0.6)
        for label in axes.texts:
            label.set(in_layout=False, clip_on=True, fontsize=7, position=(4, 4))
        axes.grid(False)
        axes.locator_params(nbins=5)
        axes.label_outer()
        axes.set_title(title)
        legend = f"Jy/beam: peak {image.peak:.3g}, rms {image.rms:.3g}"
        bar = figure.colorbar(drawn, ax=axes, location="bottom", label=legend, pad=0.03, aspect=30)
        bar.set_ticks(ticker.MaxNLocator(4))
        bar.formatter = ticker.StrMethodFormatter("{x:.3g}")
    return figure


def _colour_range(image: Image) -> tuple[float, float]:
    """Return a range in which noise is dark, and a few bright pixels do not hide the others."""
    rms = image.rms or 1.0
    return -1.5 * rms, max(float(np.nanpercentile(image.pixels, 99.97)), 6 * rms)


def closeup_figure(contents: Contents) -> Figure | None:
    """Draw the strongest directions before and after, each image on its own scale."""
    survey = contents.survey
    if not survey or not survey.closeups:
        return None
    rows = len(next(iter(survey.closeups.values())))
    figure = style.new_figure(2.35 * rows, layout="compressed")
    panels = figure.subplots(rows, len(survey.closeups), squeeze=False)
    for column, (index, images) in zip(panels.T, survey.closeups.items(), strict=True):
        for axes, (stage, image) in zip(column, images.items(), strict=True):
            least, most = _colour_range(image)
            # An over-subtracted source must show as well as an under-subtracted one.
            limits = (min(least, np.nanmin(image.pixels)), most) if stage == "after" else None
            axes.imshow(image.pixels, origin="lower", cmap="magma", clim=limits)
            axes.set(xticks=[], yticks=[], xlabel=f"peak {image.peak:.3g}, rms {image.rms:.2g}")
            axes.spines[:].set_visible(False)
            if axes in panels[:, 0]:
                axes.set_ylabel(stage.capitalize(), fontsize=11)
        column[0].set_title(style.short(contents.directions[index].name), loc="center")
    return figure
