"""What is left in the data: by baseline, time, frequency, cell and station."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from sagecal_cli.diagnostics.powers import Profile
from sagecal_cli.diagnostics.run import COST_KEYS
from sagecal_cli.report import style
from sagecal_cli.report.contents import Contents

_MOST_MAP_BINS = 300
_MOST_MARKED_POINTS = 40
_MOST_NAMED_FAULTS = 12
_BAR_COLOUR = "#6ea3d0"


def residual_figure(contents: Contents) -> Figure | None:
    """Draw the rms of the visibilities against baseline length, time and frequency."""
    if not (survey := contents.survey):
        return None
    clock = style.Clock(contents)
    views = [
        (survey.by_length, survey.by_length.at, "baseline length (wavelengths)"),
        (survey.by_time, clock(survey.by_time.at), clock.label),
        (survey.by_freq, survey.by_freq.at / 1e6, "frequency (MHz)"),
    ]
    views[1:] = [view for view in views[1:] if len(view[1]) > 1]
    figure = style.new_figure(3.7)
    panels = figure.subplots(1, len(views), sharey=True, squeeze=False)[0]
    for axes, (profile, at, label) in zip(panels, views, strict=True):
        _draw_profile(axes, profile, at, survey.columns)
        axes.set_xlabel(label)
    every = np.concatenate([np.r_[p.before, p.after, p.noise] for p, _, _ in views])
    style.logarithmic(panels[0], "y", every)
    style.logarithmic(panels[0], "x", survey.by_length.at)
    panels[0].set_ylabel("rms amplitude (Jy)")
    for axes in panels[1:]:
        axes.locator_params("x", nbins=5)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _draw_profile(axes: Any, profile: Profile, at: np.ndarray, columns: dict[str, str]) -> None:
    marker = "o" if len(at) <= _MOST_MARKED_POINTS else ""
    for stage, name in (item for item in columns.items() if item[0] != "corrected"):
        colour = style.BEFORE if stage == "before" else style.AFTER
        label = f"{stage}: {style.short(name)}"
        axes.plot(at, getattr(profile, stage), color=colour, marker=marker, ms=3, label=label)
    if np.isfinite(profile.noise).any():
        dash = {"linestyle": "--", "linewidth": 0.9, "marker": "_" if len(at) == 1 else ""}
        axes.plot(at, profile.noise, color=style.INK, label="noise", **dash)


def cell_figure(contents: Contents) -> Figure | None:
    """Draw the residual of every listed cell, as a share of its data, and mark the bad ones."""
    run = contents.run
    before, after = (run.cell_values(key) for key in COST_KEYS)
    status = np.array([cell["status"] for cell in run.cells], str)
    if all(status == "empty"):
        return None
    clock = style.Clock(contents)
    known = (before > 0) & (after >= 0)
    percent = np.full(len(before), np.nan)
    percent[known] = 100 * np.sqrt(after[known] / before[known])
    percent[status == "failed"] = 100
    time, freq_mhz = clock(run.cell_values("time_mjd_s")), run.cell_values("freq_hz") / 1e6
    views = [(time, clock.label), (freq_mhz, "frequency (MHz)")]
    views = [view for view in views if np.ptp(view[0]) > 0]
    if not views:
        return None
    has_map = len(views) == 2
    figure = style.new_figure(3.3)
    panels = figure.subplots(1, len(views) + has_map, squeeze=False)[0]
    for axes, (at, label) in zip(panels, views, strict=False):
        for name, colour in style.STATUS_COLOURS.items():
            if (chosen := status == name).any():
                size = 5 if chosen.sum() < 200 else 2
                axes.plot(at[chosen], percent[chosen], "o", ms=size, mew=0, c=colour, label=name)
        style.logarithmic(axes, "y", percent)
        axes.set(xlabel=label, ylabel="residual / data (% rms)")
        axes.locator_params("x", nbins=4)
    if has_map:
        drawn = _draw_cell_map(panels[2], time, freq_mhz, percent)
        figure.colorbar(drawn, label="residual / data (% rms)")
        panels[2].set(xlabel=clock.label.split()[0], ylabel="frequency (MHz)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def binned(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the edges of a bin for each distinct value, or of fewer, and each value's bin."""
    centres = np.unique(values)
    if len(centres) > _MOST_MAP_BINS:
        centres = np.linspace(centres[0], centres[-1], _MOST_MAP_BINS)
    middles = (centres[1:] + centres[:-1]) / 2
    half = np.diff(centres).min() / 2 if len(middles) else 0.5
    return np.r_[centres[0] - half, middles, centres[-1] + half], middles.searchsorted(values)


def _draw_cell_map(axes: Any, time: np.ndarray, freq: np.ndarray, value: np.ndarray) -> Any:
    (time_edges, column), (freq_edges, row) = binned(time), binned(freq)
    worst = np.full((len(freq_edges) - 1, len(time_edges) - 1), np.nan)
    np.fmax.at(worst, (row, column), value)
    axes.grid(False)
    return axes.pcolormesh(
        time_edges, freq_edges, np.ma.masked_invalid(worst), cmap="viridis", vmin=0
    )


def station_figure(contents: Contents) -> Figure:
    """Draw each station's residual and gain, over those of the median station."""
    rows = contents.stations
    series = {"residual rms": np.array([row.residual_ratio for row in rows])}
    gain = np.array([row.gain_ratio for row in rows])
    if np.isfinite(gain).any():
        series["gain amplitude"] = gain
    figure = style.new_figure(1.3 + 1.4 * len(series))
    panels = figure.subplots(len(series), sharex=True, squeeze=False)[:, 0]
    faulty = np.array([bool(row.fault) for row in rows])
    worst = np.array([row.worst_residual_ratio for row in rows])
    place = np.arange(len(rows))
    for axes, (label, value) in zip(panels, series.items(), strict=True):
        colour = np.where(faulty, style.BAD, _BAR_COLOUR)
        axes.vlines(place, 0, value, colors=colour, linewidth=min(14, 480 / len(rows)))
        axes.axhline(1, color=style.INK, linestyle="--", linewidth=0.8)
        for index in place[faulty]:
            axes.axvspan(index - 0.5, index + 0.5, color=style.BAD, alpha=0.13, linewidth=0)
        top = 1.15 * np.nanmax([1, *value, *(worst if axes is panels[0] else [])])
        axes.set(ylabel=f"{label}\n/ median", ylim=(0, top), xlim=(-1, len(rows)))
        axes.grid(False, axis="x")
    if len(contents.run.bands) > 1:
        panels[0].plot(place, worst, "_", color=style.INK, label="in its worst observation")
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 0.97))
    for index in place[faulty][:_MOST_NAMED_FAULTS]:
        where = {"xycoords": panels[0].get_xaxis_transform(), "ha": "center", "va": "bottom"}
        upright = {"rotation": 90 * (faulty.sum() > 1), "fontsize": 8, "color": style.BAD}
        panels[0].annotate(rows[index].fault, (index, 1.02), **where, **upright)
    style.name_ticks(panels[-1].xaxis, [row.name for row in rows], rotation=90)
    return figure
