"""How the solve went: convergence, dropped directions, suppression and time."""

from typing import Any

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sagecal_cli.diagnostics.run import Json, spread
from sagecal_cli.report import style
from sagecal_cli.report.contents import Contents
from sagecal_cli.report.residual_plots import binned

_MOST_CURVES = 100
_DROPPED_COLOURS = colors.LinearSegmentedColormap.from_list("dropped", ["#eef2f6", style.BEFORE])


def convergence_figure(contents: Contents) -> Figure | None:
    """Draw how the cost falls in each cell, and how many sweeps the cells took."""
    cells = [cell for cell in contents.run.cells if cell["convergence"] and cell["cost_after"]]
    if not cells:
        return None
    figure = style.new_figure(3.4)
    groups = {name: [c for c in cells if c["status"] == name] for name in style.STATUS_COLOURS}
    groups = {name: group for name, group in groups.items() if group}
    # Coupled cells converge together, so the cost of a single one says nothing.
    if all(band.get("engine") == "coupled" for band in contents.run.bands):
        counts = figure.subplots()
    else:
        curves, counts = figure.subplots(1, 2, width_ratios=(3, 2))
        _draw_costs(curves, groups)
    most = max(cell["sweeps"] for cell in cells)
    counts.hist(
        [[cell["sweeps"] for cell in group] for group in groups.values()],
        bins=np.arange(-0.5, most + 1 + most // 40, 1 + most // 40).tolist(),
        stacked=True,
        color=[style.STATUS_COLOURS[name] for name in groups],
        label=list(groups),
    )
    counts.set(xlabel="sweeps", ylabel="cells", title="Sweeps taken")
    counts.legend()
    for axis in (*(axes.xaxis for axes in figure.axes), counts.yaxis):
        axis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def _draw_costs(axes: Axes, cells_by_status: dict[str, list[Json]]) -> None:
    excesses = []
    for name, group in cells_by_status.items():
        look: dict[str, Any] = {
            "color": style.STATUS_COLOURS[name],
            "alpha": 0.8 if len(group) < 12 else 0.3,
        }
        for index in spread(len(group), _MOST_CURVES):
            sweep, cost = np.array(group[index]["convergence"], float).T
            excess = cost / (cost[-1] or np.nan) - 1
            above = excess > 0
            excesses.append(excess[above])
            axes.plot(sweep[above], excess[above], marker=".", markersize=3, linewidth=1, **look)
    style.logarithmic(axes, "y", np.concatenate(excesses))
    axes.set(xlabel="sweep", ylabel="cost / final cost − 1", title="The cost of each cell")


def dropped_figure(contents: Contents) -> Figure | None:
    """Draw when each direction was left out, for those that ever were."""
    names = [row.name for row in contents.directions if row.dropped_cells]
    if not names or not contents.run.lists_every_cell:
        return None
    run, clock = contents.run, style.Clock(contents)
    edges, column = binned(clock(run.cell_values("time_mjd_s")))
    row_of = {name: index for index, name in enumerate(names)}
    dropped, solved = np.zeros((len(names), len(edges) - 1)), np.zeros(len(edges) - 1)
    for cell, at in zip(run.cells, column, strict=True):
        if cell["status"] not in ("empty", "failed"):
            solved[at] += 1
            dropped[[row_of[name] for name in cell["dropped"]], at] += 1
    figure = style.new_figure(min(1.5 + 0.2 * len(names), 6))
    axes = figure.subplots()
    percent = 100 * dropped / np.maximum(solved, 1)
    rows = np.arange(len(names) + 1) - 0.5
    drawn = axes.pcolormesh(edges, rows, percent, cmap=_DROPPED_COLOURS, vmin=0, vmax=100)
    axes.hlines(rows, edges[0], edges[-1], color="white", linewidth=min(2, 60 / len(names)))
    figure.colorbar(drawn, label="% of cells dropped", pad=0.02)
    style.name_ticks(axes.yaxis, names, 40)
    axes.set(xlabel=clock.label, ylim=(rows[-1], rows[0]))
    axes.grid(False)
    return figure


def suppression_figure(contents: Contents) -> Figure | None:
    """Draw the share of a faint source's flux that the fit absorbs, by baseline length."""
    measured = [item for item in contents.run.suppression if item["by_baseline"]]
    if not measured:
        return None
    figure = style.new_figure(3.2)
    axes = figure.subplots()
    look: dict[str, Any] = {"color": style.AFTER, "marker": "o", "markersize": 4}
    lengths = []
    for index in spread(len(measured), _MOST_CURVES):
        bins = measured[index]["by_baseline"]
        low, high, share = np.array(
            [[item[key] for item in bins] for key in ("uv_min", "uv_max", "share")], float
        )
        lengths.append(np.where(low > 0, np.sqrt(low * high), high / 2))
        axes.plot(lengths[-1], 100 * share, alpha=1 if len(measured) == 1 else 0.4, **look)
    overall = 100 * contents.run.suppression_share
    axes.axhline(overall, color=style.BEFORE, linestyle="--", label=f"overall, {overall:.1f}%")
    axes.axhline(0, color=style.MUTED, linewidth=0.8)
    style.logarithmic(axes, "x", np.concatenate(lengths))
    axes.set(xlabel="baseline length (wavelengths)", ylabel="faint flux absorbed (%)")
    axes.legend()
    return figure


def stage_figure(contents: Contents) -> Figure:
    """Draw the time that each stage took."""
    stages = sorted(contents.run.summary["stage_s"].items(), key=lambda item: item[1])
    figure = style.new_figure(0.8 + 0.25 * len(stages))
    axes = figure.subplots()
    bars = axes.barh([name for name, _ in stages], [s for _, s in stages], color=style.AFTER)
    axes.bar_label(bars, [f"{s:.2f} s" if s < 100 else f"{s:,.0f} s" for _, s in stages], padding=4)
    axes.set(xlabel="seconds", xmargin=0.08)
    axes.grid(False, axis="y")
    return figure
