"""Plots of the ionosphere: its screen as it moves, and its scales through the night."""

import numpy as np
from matplotlib.figure import Figure

from sagecal_cli.core.events import utc
from sagecal_cli.report import style
from sagecal_cli.report.contents import Contents
from sagecal_cli.report.screen_frames import windows_of

#: The lists in a window's summary that say where the model did not hold.
FAULTS = "freed_directions", "freed_stations", "invalid_stations", "noisy_stations"


def screen_figure(contents: Contents) -> Figure | None:
    if not (frames := contents.screen):
        return None
    figure, reach_deg = style.new_figure(6.6, "compressed"), np.degrees(frames.reach)
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    most = max(1e3 * float(np.nan_to_num(abs(frames.tec)).max()), 1e-3)
    for axes, time_s, tec in zip(panels.flat, frames.time_s, frames.tec, strict=False):
        image = axes.imshow(
            1e3 * tec,
            cmap="RdBu_r",
            clim=(-most, most),
            origin="lower",
            extent=(-reach_deg, reach_deg) * 2,
            interpolation="bicubic",
        )
        axes.scatter(*np.degrees(frames.offsets.T), s=30, facecolors="none", edgecolors=style.INK)
        axes.set(title=utc(time_s), xlim=(reach_deg, -reach_deg), ylim=(-reach_deg, reach_deg))
        axes.grid(False)
    for axes in panels.flat[len(frames.time_s) :]:
        axes.set_axis_off()
    figure.supxlabel("east (degrees)", fontsize="medium")
    panels[0, 0].set_ylabel("north (degrees)")
    figure.colorbar(image, ax=panels, label="TEC (0.001 TEC units)", shrink=0.8)
    return figure


def scales_figure(contents: Contents) -> Figure | None:
    windows = [window for window in windows_of(contents.run) if window["layer"]]
    if len(windows) < 2:
        return None
    minutes = (np.array([w["time_mjd_s"] for w in windows]) - windows[0]["start_mjd_s"]) / 60
    colours = [style.BAD if any(map(w.get, FAULTS)) else style.AFTER for w in windows]
    scales = {
        "Diffractive scale (km)": [w["diffractive_scale_m"] / 1e3 for w in windows],
        "Height (km)": [w["layer"]["height_m"] / 1e3 for w in windows],
        "Changes within (s)": [w["layer_time_s"] or np.nan for w in windows],
    }
    figure = style.new_figure(2.8)
    for axes, (title, values) in zip(figure.subplots(1, 3), scales.items(), strict=True):
        axes.scatter(minutes, values, c=colours)
        axes.set(title=title, xlabel=f"minutes from {utc(windows[0]['start_mjd_s'])}")
        style.logarithmic(axes, "y", np.array(values))
    return figure
