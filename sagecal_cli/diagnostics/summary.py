"""A band's part of a calibration's summary, as JSON types: its plan, and then its tally.

The cells stay in arrays until `listed_cells` is asked for them.
"""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.plan import Grid
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.resources import Site
from sagecal_cli.pipeline.results import Tally, is_troubled
from sagecal_cli.pipeline.safeguards import for_ms
from sagecal_cli.solvers.batch import STATUSES, UV_EDGES, history_points
from sagecal_cli.solvers.noise import SILENT_GAIN_RATIO

# A station whose residual power is this many times the median station's is named as noisy.
_NOISY_STATION_RATIO = 9.0

Json = dict[str, Any]


def planned_band(job: Calibration, band: CalibrationBand, solutions: Path, site: Site) -> Json:
    observation, corrected = band.observation, job.model.names[band.subtraction.corrected]
    new_set = job.settings.output.new_set.output_ms
    return {
        "ms": str(band.ms_path),
        "field": int(observation.field_id),
        "spw": int(observation.spw_id),
        "solutions": str(solutions),
        **({"output_ms": str(for_ms(new_set, band.ms_path))} if new_set else {}),
        "corrected_direction": corrected if job.settings.output.corrected else None,
        "station_count": len(observation.stations),
        "direction_count": len(job.model.names),
        "row_count": int(observation.row_count),
        "channel_count": len(observation.freq_hz),
        **_layout(band.grid, band.cell_count, band.engine),
        "memory_bytes": int(band.memory.peak_bytes(site)),
    }


def finished_band(job: Calibration, tally: Tally) -> Json:
    cells = tally.cells
    sweeps, is_reweighted = (
        cells.sweeps[cells.status != "empty"],
        np.isfinite(cells.degrees_of_freedom),
    )
    costs = {
        key: cells[key][np.isfinite(cells[key])].sum() for key in ("cost_before", "cost_after")
    }
    summary: Json = {
        **_layout(tally.grid, len(cells), tally.engine),
        "status_counts": {status: int(np.sum(cells.status == status)) for status in STATUSES},
        "sweep_range": [int(sweeps.min()), int(sweeps.max())] if len(sweeps) else [],
        "reweighted_cells": int(is_reweighted.sum()),
        "outliers": int(cells.outlier_count[is_reweighted].sum()),
        **{key: json_number(cost) for key, cost in costs.items()},
        **{f"{key}_samples": int(count) for key, count in tally.counts.items()},
        **_residual(job, tally),
        **_stations(tally),
        "directions": _directions(job, tally),
        **_suppression(tally),
    }
    if tally.learned:
        from sagecal_cli.diagnostics.ionosphere import ionosphere_of, medians_toward

        summary |= ionosphere_of(job, tally)
        for k, direction in enumerate(summary["directions"]):
            direction |= _learned_widths(tally, k) | medians_toward(tally, k)
    return summary


def listed_cells(tally: Tally, direction_names: Sequence[str], which: str) -> list[Json]:
    """Return an entry for "all" of a band's cells, or for the "troubled" ones."""
    cells = tally.cells[is_troubled(tally.cells)] if which == "troubled" else tally.cells
    time_s, freq_hz, entries = tally.grid.time_s.tolist(), tally.grid.freq_hz.tolist(), []
    for values in zip(*(cells[name].tolist() for name in cells.dtype.names), strict=True):
        cell = dict(zip(cells.dtype.names, values, strict=True))
        points = history_points(cell["sweeps"]).tolist()
        entry = {
            "interval": cell["interval"],
            "block": cell["block"],
            "time_mjd_s": time_s[cell["interval"]],
            "freq_hz": freq_hz[cell["block"]],
            "status": cell["status"],
            "sweeps": cell["sweeps"],
            "cost_before": json_number(cell["cost_before"]),
            "cost_after": json_number(cell["cost_after"]),
            "samples": cell["sample_count"],
            "unknowns": cell["unknown_count"],
            "restarted": cell["restarted"],
            "mode": cell["mode"] or None,
            "heavy_tails": cell["heavy_tails"],
            "dropped": list(itertools.compress(direction_names, cell["dropped"])),
            "convergence": [
                [n, json_number(c)] for n, c in zip(points, cell["history"], strict=False)
            ],
        }
        if iterations := cell["consensus_iterations"]:
            entry["consensus"] = {
                "iterations": iterations,
                "misfit": json_number(cell["consensus_misfit"]),
            }
        if math.isfinite(nu := cell["degrees_of_freedom"]):
            entry |= {"degrees_of_freedom": nu, "outliers": cell["outlier_count"]}
        entries.append(entry)
    return entries


def _layout(grid: Grid, cell_count: int, engine: str) -> Json:
    return {
        "interval_slots": int(grid.slots_per_interval),
        "interval_s": float(grid.slots_per_interval * grid.slot_s),
        "block_count": len(grid.freq_hz),
        "cell_count": cell_count,
        "engine": engine,
    }


def _residual(job: Calibration, tally: Tally) -> Json:
    """Return the figures that the closing table, the warnings and the report all show."""
    evidence, cells = tally.evidence, tally.cells
    fitted = np.isfinite(cells.cost_before + cells.cost_after) & ~tally.unsound["interference"]
    data, written = cells.cost_before[fitted].sum(), cells.cost_after[fitted].sum()
    # The costs are without the kept directions, and with the outliers that are now flagged.
    if not all(job.subtracted) or job.settings.output.flag_outliers:
        data, written = evidence.powers[:2] if evidence else (0, 0)
    figures: Json = {
        "residual_over_data": json_number((max(written, 0) / data) ** 0.5) if data else None,
        "residual_over_noise": None,
    }
    if evidence is None or math.isnan(evidence.noise):
        return figures
    ends, _, ratios = evidence.by_length()
    return figures | {
        "residual_over_noise": (evidence.residual / evidence.noise) ** 0.5,
        "residual_by_baseline": [
            {"uv_min": low, "uv_max": high, "residual_over_noise": ratio}
            for (low, high), ratio in zip(ends.tolist(), ratios.tolist(), strict=True)
        ],
    }


def _suppression(tally: Tally) -> Json:
    absorbed, power = tally.absorbed
    bins = [
        {
            "uv_min": float(UV_EDGES[n]),
            "uv_max": float(UV_EDGES[n + 1]),
            "share": float(absorbed[n] / power[n]),
        }
        for n in np.flatnonzero(power)
    ]
    share = tally.suppression
    return {} if share is None else {"suppression": {"share": share, "by_baseline": bins}}


def _stations(tally: Tally) -> Json:
    names, used = tally.observation.stations.names, tally.station_samples > 0
    power = np.full(len(names), np.nan)
    power[used] = tally.station_cost[used] / tally.station_samples[used]
    typical = np.median(power[used]) if used.any() else np.nan
    ratio = power / typical if typical > 0 else np.full(len(names), np.nan)
    gain, weight = tally.station_gain
    silent = gain.sum(axis=1) < SILENT_GAIN_RATIO**2 * weight.sum(axis=1)
    # One feed is judged beside the other, since a side lobe can make both low. The gains of a feed
    # that is flagged are not measured.
    silent |= (gain.min(axis=1) < SILENT_GAIN_RATIO**2 * gain.max(axis=1)) & ~tally.one_feed
    chosen = {
        "dead": ~used & (tally.station_cells == 0) & ~tally.absent & ~tally.in_failed_cells,
        "absent": tally.absent,
        "unsubtracted": tally.without_gains,
        "one_feed": tally.one_feed,
        # If half of them are, the median station is no measure of the others.
        "silent": silent & (2 * silent.sum() < np.count_nonzero(weight[:, 0])),
        "noisy": ratio > _NOISY_STATION_RATIO,
    }
    return {
        **{
            f"{kind}_stations": [names[p] or f"#{p}" for p in np.flatnonzero(mask)]
            for kind, mask in chosen.items()
        },
        "stations": [
            {"name": name, "solved_cells": int(cells), "residual_ratio": json_number(value**0.5)}
            for name, cells, value in zip(names, tally.station_cells, ratio, strict=True)
        ],
    }


def _directions(job: Calibration, tally: Tally) -> list[Json]:
    position_deg = np.degrees(job.model.positions_rad(tally.observation))
    fitted = ~np.isin(tally.cells.status, ("empty", "failed"))
    significance, dropped = tally.cells.significance[fitted].T, tally.cells.dropped[fitted].T
    directions, (logs, counts) = [], tally.direction_gain
    for k, name in enumerate(job.model.names):
        known = significance[k][~dropped[k] & ~np.isnan(significance[k])]
        directions.append(
            {
                "name": name,
                "ra_deg": float(position_deg[k, 0] % 360),
                "dec_deg": float(position_deg[k, 1]),
                "subtracted": job.subtracted[k],
                "frozen": job.frozen[k],
                "subintervals": tally.subintervals[k],
                "significance": json_number(np.median(known)) if len(known) else None,
                "dropped_cells": int(dropped[k].sum()),
                "amplitude": math.exp(logs[k] / counts[k]) if counts[k] else None,
            }
        )
    return directions


def _learned_widths(tally: Tally, direction: int) -> Json:
    """Return the median over the windows of each width that ``auto`` has found."""
    found = {
        key: [each[key][direction] for _, each in tally.learned if each.get(key, {})]
        for key in ("smooth_hz", "smooth_time_s")
    }
    known = {key: list(filter(None, widths)) for key, widths in found.items()}
    return {key: float(np.median(widths)) for key, widths in known.items() if widths}


def json_number(value: float) -> float | None:
    """Return a float, or None for what JSON cannot hold."""
    return float(value) if math.isfinite(value) else None
