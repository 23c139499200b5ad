"""The JSON Schema of the summary that ``calibrate`` returns and saves.

Later releases may add keys, but keep these and their meaning.
"""

from typing import Any

SUMMARY_FORMAT_VERSION = 1

Schema = dict[str, Any]


def _value(kind: str, description: str) -> Schema:
    """A number, integer, string or boolean. A final question mark allows null."""
    kinds = [kind[:-1], "null"] if kind.endswith("?") else kind
    return {"type": kinds, "description": description}


def _list(items: Schema | str, description: str) -> Schema:
    items = {"type": items} if isinstance(items, str) else items
    return {"type": "array", "items": items, "description": description}


def _record(always: Schema, sometimes: Schema | None = None, description: str = "") -> Schema:
    schema = {"type": "object", "properties": always | (sometimes or {}), "required": list(always)}
    return schema | {"description": description} if description else schema


_STATUS = {
    "solved": "converged, or did the counts asked for",
    "unconverged": "stopped at the limit on sweeps, and its gains are used",
    "empty": "had no usable data",
    "failed": "had data, but gave no valid gains",
    "worse": "has a residual above its data",
}

_CELL = _record(
    {
        "interval": _value("integer", "Index in time, from 0."),
        "block": _value("integer", "Index in frequency, from 0."),
        "time_mjd_s": _value("number", "Centre of the interval, in MJD seconds."),
        "freq_hz": _value("number", "Centre of the channel block."),
        "status": {
            "enum": list(_STATUS),
            "description": "; ".join(f"{key}: {text}" for key, text in _STATUS.items()) + ".",
        },
        "sweeps": _value("integer", "Sweeps over the directions."),
        "cost_before": _value("number?", "Weighted sum of squares of the data in the fit."),
        "cost_after": _value("number?", "The same of the data minus all solved directions."),
        "samples": _value("integer", "Complex values in the fit."),
        "unknowns": _value("integer", "Complex parameters that were free."),
        "restarted": _value("boolean", "Whether it was solved again from a fresh start."),
        "dropped": _list("string", "Directions below the horizon, or left out by --select."),
        "convergence": _list(
            "array", "Pairs of sweep and cost, as reweighted; a long history is thinned."
        ),
    },
    {
        "mode": _value("string?", "The form of its gains; missing correlations simplify it."),
        "heavy_tails": _value("boolean", "Whether fixed sweeps left outliers at full weight."),
        "degrees_of_freedom": _value("number", "Of Student's t, if the samples were reweighted."),
        "outliers": _value("integer", "Rows times channels that a reweighted fit found."),
        "consensus": _record(
            {
                "iterations": _value("integer", "Of ADMM, for the fit to all baselines."),
                "misfit": _value(
                    "number?",
                    "The rise in the interval's cost that the tie causes, over what smooth gains "
                    "would give. Above 2 the polynomial is too stiff. Null if nothing was tied.",
                ),
            },
            description="With --consensus, for a cell that took part.",
        ),
    },
)

_DIRECTION = _record(
    {
        "name": _value("string", "Its patch, cluster, region or column."),
        "ra_deg": _value("number", "J2000."),
        "dec_deg": _value("number", "J2000."),
        "subtracted": _value("boolean", "False after --keep, or for a negative cluster id."),
        "frozen": _value("boolean", "Whether it kept its initial gains."),
        "subintervals": _value("integer", "Solutions per interval."),
        "significance": _value(
            "number?",
            "Median over cells of the cost it explains, over what it would explain of pure noise.",
        ),
        "dropped_cells": _value("integer", "Cells that it was dropped from."),
    },
    {
        "amplitude": _value(
            "number?", "The median station's gain, as solved, in the cells where it is detected."
        ),
        "smooth_hz": _value("number", "The width that --smooth auto learned; a median over time."),
        "smooth_time_s": _value("number", "The same for --smooth-time auto."),
        "coherence": _value(
            "number?",
            "With --mode ionosphere, the share of a source's peak that the uncertainty of the "
            "gains is expected to leave; a median over time. Null if it was not solved.",
        ),
        "flux_ratio": _value(
            "number?", "In the same way, its flux over its model's, beside the median direction's."
        ),
    },
)

_STATION = _record(
    {
        "name": _value("string", "From the ANTENNA table."),
        "solved_cells": _value("integer", "Cells in which it has valid gains."),
        "residual_ratio": _value("number?", "Its residual rms over the median station's."),
    }
)

_SHARE = _value("number", "The share of a faint source's flux that the fit absorbs.")
_SUPPRESSION = _record(
    {
        "share": _SHARE,
        "by_baseline": _list(
            _record(
                {
                    "uv_min": _value("number", "In wavelengths."),
                    "uv_max": _value("number", "In wavelengths."),
                    "share": _SHARE,
                }
            ),
            "The same for each range of baseline length that has data.",
        ),
    },
    description="With --measure-suppression, if some cell was solved.",
)

_LAYER = _record(
    {
        "height_m": _value("number", "Its height."),
        "depth": _value("number", "Its two sheets lie at this factor above and below that."),
        "index": _value("number", "The power of the distance in the variance of tec."),
        "elongation": _value("number", "The length of its structures over their width."),
        "angle_rad": _value("number", "The direction of that length, from north through east."),
    },
    description="The shape of the turbulence. Null if the data show no ionosphere.",
) | {"type": ["object", "null"]}
_WINDOW = _record(
    {
        "start_mjd_s": _value("number", "The start of the times that have its gains."),
        "end_mjd_s": _value("number", "Their end."),
        "time_mjd_s": _value("number", "The time at which its lines of sight were placed."),
        "layer": _LAYER,
        "diffractive_scale_m": _value(
            "number?", "The distance over which the phase at 150 MHz differs by 1 radian rms."
        ),
        "layer_time_s": _value("number?", "The time over which tec changes, if that shows."),
        "slow_rms": _value("number", "The rms log amplitude of the directions' own slow gains."),
        "common_phase_rms": _value("number", "The rms phase that all directions share, in rad."),
        "common_amplitude_rms": _value("number", "The same for the log amplitude."),
        "sky_inflation": _value(
            "number", "The most that sky outside the catalogue divides a baseline's weight by."
        ),
        "retried_count": _value("integer", "Lines of sight whose first turns were wrong."),
        "freed_count": _value("integer", "Lines of sight that did not follow the layer."),
        "reference_station": _value("string", "The station whose tec and mean phase are zero."),
        "coherence": _value("object", "By direction, as in the list of directions."),
        "flux_ratio": _value("object", "Likewise."),
        "freed_stations": _list("string", "Stations that were given more freedom."),
        "noisy_stations": _list("string", "Stations that were given less weight."),
        "invalid_stations": _list("string", "Stations whose phases could not be followed."),
        "freed_directions": _list("string", "Directions that were given more freedom."),
    }
)
_IONOSPHERE = _record(
    {
        "diffractive_scale_m": _value(
            "number?", "The median over the windows that show an ionosphere. Null if none does."
        ),
        "windows": _list(_WINDOW, "Each range of time that was solved at once, and had data."),
    },
    description="With --mode ionosphere, if some direction was solved.",
)

_NOTICE = _record(
    {
        "level": {"enum": ["warning", "info"], "description": "warning or info."},
        "code": _value("string", "The kind of notice. It stays the same in later releases."),
        "text": _value("string", "As it was printed. The wording may change in any release."),
        "values": _value("object", "The names and numbers in the text."),
    }
)

_OBSERVATION = _record(
    {
        "ms": _value("string", "The Measurement Set, as it was named."),
        "field": _value("integer", "FIELD_ID."),
        "spw": _value("integer", "The spectral window."),
        "solutions": _value("string", "The file that holds its gains."),
        "corrected_direction": _value("string?", "The direction of the corrected column."),
        "station_count": _value("integer", "Rows of the ANTENNA table."),
        "direction_count": _value("integer", "Directions."),
        "row_count": _value("integer", "Rows of the main table."),
        "channel_count": _value("integer", "Channels."),
        "interval_slots": _value(
            "integer", "Time slots per interval. In a dry run of --interval auto, the most."
        ),
        "interval_s": _value("number", "Length of an interval."),
        "block_count": _value("integer", "Channel blocks."),
        "cell_count": _value("integer", "Cells that have rows."),
        "memory_bytes": _value("integer", "Upper estimate of the memory it takes."),
    },
    {
        "output_ms": _value("string", "The new Measurement Set, if there is one."),
        "engine": _value("string", "What solves its cells: sums, samples or coupled."),
        "resumed": _value("boolean", "Whether it carried on from an interrupted run."),
        "warnings": _list("string", "Those of the warnings that concern its outcome."),
        "notices": _list(_NOTICE, "The same, with their codes and values."),
        "status_counts": _value("object", "The number of cells with each status."),
        "sweep_range": _list("integer", "The fewest and the most sweeps of a cell that has data."),
        "reweighted_cells": _value("integer", "Cells in which outliers lost weight."),
        "outliers": _value("integer", "Samples that were outliers in those cells."),
        "cost_before": _value("number?", "Sum over the cells."),
        "cost_after": _value("number?", "Sum over the cells."),
        "non_finite_samples": _value("integer", "Unflagged, but skipped as NaN or infinite."),
        "uncorrected_samples": _value(
            "integer", "Samples, flagged or not, that lack a gain: NaN, or in place as they were."
        ),
        "unsubtracted_samples": _value(
            "integer", "Unflagged samples that lack a gain, and so still hold their sources."
        ),
        "unsubtracted_stations": _list("string", "The stations whose gains those samples lack."),
        "one_feed_stations": _list(
            "string", "Stations with one of their two feeds flagged for a whole interval."
        ),
        "dead_stations": _list("string", "Stations that have rows, but no usable data."),
        "absent_stations": _list("string", "Stations that have no cross-correlation rows."),
        "residual_over_noise": _value(
            "number?",
            "The rms of the data less all directions, kept or not, over that of the noise, which "
            "is measured between neighbouring samples and in the cross hands. Null if the samples "
            "are too few.",
        ),
        "residual_by_baseline": _list(
            _record(
                {
                    "uv_min": _value("number", "In wavelengths."),
                    "uv_max": _value("number", "In wavelengths."),
                    "residual_over_noise": _value("number", "With the noise of these baselines."),
                }
            ),
            "The same for each range of baseline length.",
        ),
        "residual_over_data": _value(
            "number?",
            "The rms of the residual as it is written, with any kept direction in it, over that "
            "of the data. Cells that hold only interference are left out.",
        ),
        "silent_stations": _list(
            "string",
            "Stations whose gains are under 15% of the median's, or in one feed of the other's.",
        ),
        "noisy_stations": _list("string", "Stations whose residual_ratio is above 3."),
        "stations": _list(_STATION, "Each station."),
        "directions": _list(_DIRECTION, "Each direction."),
        "suppression": _SUPPRESSION,
        "ionosphere": _IONOSPHERE,
        "cells": _list(
            _CELL, "Each cell that has rows, or with --summary-cells the troubled ones."
        ),
    },
)

SUMMARY_SCHEMA: Schema = {
    "$schema": "https://json-schema.org/draft/2020-12/schema",
    "title": "Summary of sagecal-cli calibrate",
    **_record(
        {
            "format_version": {"const": SUMMARY_FORMAT_VERSION, "description": "Of this format."},
            "version": _value("string", "Of sagecal-cli."),
            "status": {
                "enum": ["ok", "bad_cells", "planned", "bad_verdict"],
                "description": "bad_cells: some cell failed or is worse. planned: a dry run. "
                "bad_verdict: only with --strict, the verdict is bad for another reason.",
            },
            "exit_status": _value("integer", "0, or 3 for bad_cells and bad_verdict."),
            "warnings": _list("string", "Every warning that was printed."),
            "columns": _value("object", "Names of the residual and corrected columns, or null."),
            "threads": _value("integer", "Threads used."),
            "memory_allowed_bytes": _value("integer", "The memory budget."),
            "memory_bytes": _value("integer", "Upper estimate of the memory the job takes."),
            "disk_bytes": _value("integer", "Estimate of the disk that new output takes."),
            "wall_s": _value("number", "Elapsed time, without Python's start-up."),
            "stage_s": _value("object", "Seconds by stage. Stages overlap, so may sum to more."),
            "working_directory": _value("string", "Where the relative paths here start from."),
            "settings": _value("object", "Every option, named as in the Python API."),
            "observations": _list(
                _OBSERVATION,
                "Each field and window of each Measurement Set. A dry run has no outcome.",
            ),
        },
        {
            "notices": _list(_NOTICE, "Every warning and remark. Version 0.1.0 did not save them."),
            "verdict": _record(
                {
                    "level": {
                        "enum": ["good", "caution", "bad"],
                        "description": "good, caution or bad.",
                    },
                    "sentence": _value("string", "How the calibration went."),
                    "advice": _list("string", "What to do next, the most urgent first."),
                },
                description="As the closing table and the report give it. A dry run has none.",
            ),
            "earlier_steps": _list(
                "object",
                "In a chain, the settings and the observations of each step before the last, laid "
                "out like those above, which are the last step's. These steps write no column, so "
                "they count no samples as unsubtracted or uncorrected.",
            ),
        },
    ),
}
