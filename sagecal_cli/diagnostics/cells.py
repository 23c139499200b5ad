"""The warnings about cells that stand out, and about the samples that are left without gains."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sagecal_cli.core.events import Notice, listing, warning
from sagecal_cli.gains.models import MODES
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.columns import flag_advice
from sagecal_cli.pipeline.results import Tally

_BAD_STATUSES = {
    "failed": "could not be solved, and nothing is subtracted there",
    "worse": "came out worse than they went in",
    "unconverged": "had not converged at the limit on sweeps",
}
_UNSOUND = {
    "interference": "hold strong interference, in which no sky is detected: {cells}. {fate} "
    "Flag their data, in any column that was written too.",
    "undetermined": "have data of two stations only, too few for their gains: {cells}. {fate}",
    "loud": "have a residual over five times the typical cell's: {cells}. Look for "
    "interference or unflagged zeros there, and flag them.",
}


def cell_names(cells: np.recarray) -> str:
    """Name the first few of some of a tally's cells."""
    names = [f"interval {cell.interval} block {cell.block}" for cell in cells[:5]]
    return listing(names + [""] * (len(cells) - len(names)), 3)


def cell_values(chosen: np.recarray, total: int) -> dict[str, Any]:
    """Return the values of a notice about some cells, of which the first is an example."""
    first = {"interval": int(chosen.interval[0]), "block": int(chosen.block[0])}
    return {"count": len(chosen), "total": total} | first


def cell_warnings(
    job: Calibration, tally: Tally, masks: Mapping[str, np.ndarray]
) -> Iterator[Notice]:
    """Yield a warning for each fault that some cells have, by its mask."""
    for fault, mask in masks.items():
        if len(cells := tally.cells[mask]):
            code, text, values = _WORDS.get(fault, _bad_status)(job, tally, fault, cells)
            count = f"{len(cells)} of {len(tally.cells)} cells"
            yield warning(code, f"{count} {text}", **values, **cell_values(cells, len(tally.cells)))


#: A warning's code, what it says of some cells, and its own values.
_Words = tuple[str, str, dict[str, Any]]


def either(*ways: str) -> str:
    return " or ".join(filter(None, (", ".join(ways[:-1]), ways[-1])))


def _bad_status(job: Calibration, tally: Tally, status: str, cells: Any) -> _Words:
    advice = f"Try {either(*tally.larger_cells, 'fewer directions')}."
    # Larger cells would lose the ionosphere, and save no unknowns.
    if MODES[job.settings.solver.mode].has_layer:
        advice = "Check the catalogue and the flags, or try fewer directions."
    if not cells.cost_before.any():
        advice = "Their data are all zero: flag them, or check --data-column."
    text = f"{_BAD_STATUSES[status]}: {cell_names(cells)}. {advice}"
    return "bad-cells", text, {"status": status}


def _thin(job: Calibration, tally: Tally, fault: str, cells: Any) -> _Words:
    samples, unknowns = int(cells.sample_count[0]), int(cells.unknown_count[0])
    has_layer = MODES[job.settings.solver.mode].has_layer
    remedy = either(*tally.larger_cells * (not has_layer), "fewer directions", "a simpler --mode")
    text = (
        f"have too few samples for their unknowns ({samples} for {unknowns} in "
        f"{cell_names(cells[:1])}), so the gains fit part of the noise and of the other sources. "
        f"Use {remedy}."
    )
    return "too-few-samples", text, {"samples": samples, "unknowns": unknowns}


def _unsound(job: Calibration, tally: Tally, fault: str, cells: Any) -> _Words:
    fate = "Their saved gains are invalid." if tally.invalidated else "Their gains mean nothing."
    if tally.invalidated and job.reversible_column:
        fate += ' Only "sagecal-cli undo" can bring back their data.'
    text = _UNSOUND[fault].format(cells=cell_names(cells), fate=fate)
    return f"cells-{fault}", text, {"cells": np.column_stack([cells.interval, cells.block])}


def _heavy_tails(job: Calibration, tally: Tally, fault: str, cells: Any) -> _Words:
    text = (
        "have outliers in their residual, which are neither reweighted nor flagged with a fixed "
        f"number of sweeps: {cell_names(cells)}. Leave out --sweeps and --iterations, or give "
        "--noise student."
    )
    return "outliers-not-reweighted", text, {}


def _simplified(job: Calibration, tally: Tally, fault: str, cells: Any) -> _Words:
    mode = str(cells.mode[0])
    advice = f"Check the flags, or give --mode {mode}."
    if job.settings.faint_sky.consensus:
        advice = f"They bias the consensus: flag them wholly, or give --mode {mode}."
    text = f"have some correlations wholly flagged, and so only {mode} gains: {cell_names(cells)}."
    return "mode-simplified", f"{text} {advice}", {"mode": mode}


_WORDS = {"thin": _thin, "heavy_tails": _heavy_tails, "simplified": _simplified}
_WORDS |= dict.fromkeys(_UNSOUND, _unsound)


def where_fitted(job: Calibration) -> str:
    cells = job.settings.cells
    has_range = cells.uv_min is not None or cells.uv_max is not None
    return " in the uv range" * has_range + " on --baselines" * bool(cells.baselines)


def column_warnings(job: Calibration, tally: Tally, summary: dict[str, Any]) -> Iterator[Notice]:
    """Yield where the columns hold unflagged samples that would spoil an image."""
    output, corrected = job.settings.output, job.settings.output.corrected
    in_place = bool(set(job.input_columns) & set(output.columns))
    remedy = flag_advice(output.flag_invalid or job.corrects_in_place, in_place)
    fate = "left uncorrected" if job.corrects_in_place else "NaN"
    if count := summary["unsubtracted_samples"]:
        causes = ["too few samples in a cell"]
        causes += [f"too few{where_fitted(job)}"] * job.settings.cells.has_uv_cut
        causes += ["no initial gain for a frozen direction"] * any(job.frozen)
        causes += ["no valid gain in --known"] * bool(job.settings.start.known)
        causes += ["no valid gain from an earlier step"] * bool(job.earlier)
        causes += ["phases that cannot be followed"] * ("ionosphere" in summary)
        causes += ["only zeros for its data or its model"]
        yield warning(
            "unsubtracted-samples",
            f"Nothing is subtracted from {count} unflagged samples"
            f"{f', and {corrected} is {fate} there' if corrected else ''}. {remedy} They lack "
            f"gains for {listing(summary['unsubtracted_stations'])}. A station gets none if it has "
            f"{', or '.join(causes)}.",
            count=count,
            stations=summary["unsubtracted_stations"],
        )
    direction = summary["directions"][job.corrected_direction(tally.observation)]
    if corrected and direction["dropped_cells"]:
        yield warning(
            "corrected-direction-dropped",
            f"{corrected} is corrected for {direction['name']}, which was dropped or is below the "
            f"horizon in {direction['dropped_cells']} of {len(tally.cells)} cells. Their "
            f"samples are {fate}. {remedy} Give --correct another direction, or "
            "--corrected-column none.",
            column=corrected,
            direction=direction["name"],
            count=direction["dropped_cells"],
            total=len(tally.cells),
        )
