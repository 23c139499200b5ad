"""What a Measurement Set holds, as JSON types."""

import datetime
import math
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.io.ms import columns, recovery, selection
from sagecal_cli.io.ms.access import reading
from sagecal_cli.io.ms.index import SLICE_ROWS, Group
from sagecal_cli.io.ms.measurement_set import MeasurementSet

_MJD_EPOCH = datetime.datetime(1858, 11, 17)


def describe_ms(path: Path | str) -> dict[str, Any]:
    """Describe any Measurement Set that opens, whether or not it can be calibrated.

    Fields and windows without rows are left out. No visibility is read, but every flag is.
    """
    with MeasurementSet(path) as ms, reading(ms.path, "main table"):
        groups = ms.index.groups
        flagged, total = _count_flags(ms)
        rows = {group: int(stamps.row_count.sum()) for group, stamps in groups.items()}
        windows = [_window(ms, number, rows) for number in sorted({n for _, n in groups})]
        return {
            "path": str(path),
            "rows": ms.table.nrows(),
            "stations": _stations(ms),
            "fields": [_field(ms, number, rows) for number in sorted({n for n, _ in groups})],
            "windows": windows,
            "times": _times(ms),
            "correlations": list(dict.fromkeys(c for w in windows for c in w["correlations"])),
            "columns": _columns(ms),
            "flagged_share": flagged / total if total else None,
        }


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _stations(ms: MeasurementSet) -> list[dict[str, Any]]:
    names, row_count = ms.subtables.stations.names, ms.table.nrows()
    used: set[int] = set()
    for start in range(0, row_count, SLICE_ROWS):
        for column in ("ANTENNA1", "ANTENNA2"):
            used.update(np.unique(ms.table.getcol(column, start, SLICE_ROWS)).tolist())
    return [{"name": name, "has_data": number in used} for number, name in enumerate(names)]


def _field(ms: MeasurementSet, number: int, rows: dict[Group, int]) -> dict[str, Any]:
    field = ms.subtables.fields[number]
    return {
        "id": number,
        "name": field.name,
        "ra_deg": _number(math.degrees(field.direction_rad[0])),
        "dec_deg": _number(math.degrees(field.direction_rad[1])),
        "frame": field.frame,
        "moving": bool(field.motion),
        "rows": sum(count for group, count in rows.items() if group[0] == number),
    }


def _window(ms: MeasurementSet, number: int, rows: dict[Group, int]) -> dict[str, Any]:
    window = ms.subtables.description(number)
    return {
        "id": window.spw_id,
        "channels": len(window.freq_hz),
        "first_hz": _number(window.freq_hz[0]),
        "last_hz": _number(window.freq_hz[-1]),
        "width_hz": _number(np.median(window.width_hz)),
        "correlations": list(window.correlations),
        "feed": window.feed,
        "baseline_averaged": window.averaging_set is not None,
        "rows": sum(count for group, count in rows.items() if group[1] == number),
    }


def _times(ms: MeasurementSet) -> dict[str, Any] | None:
    if not ms.index.groups:
        return None
    time_s, slot_s = selection.slots_of(ms.subtables, ms.index, list(ms.index.groups))
    start_s, end_s = float(time_s[0] - slot_s / 2), float(time_s[-1] + slot_s / 2)
    try:
        start = (_MJD_EPOCH + datetime.timedelta(seconds=start_s)).isoformat(timespec="seconds")
    except OverflowError:
        start = None
    return {
        "slots": len(time_s),
        "slot_s": slot_s,
        "start_utc": start,
        "start_mjd_s": start_s,
        "duration_s": end_s - start_s,
    }


def _columns(ms: MeasurementSet) -> list[dict[str, Any]]:
    table, marks = ms.table, recovery.marks_of(ms)
    visibilities = columns.visibility_columns(table)
    storage = {name: m["TYPE"] for m in table.getdminfo().values() for name in m["COLUMNS"]}
    rows = [stamps.first_row for stamps in ms.index.groups.values()]
    return [
        {
            "name": name,
            "visibilities": name in visibilities,
            "storage": storage.get(name),
            "lossy": storage.get(name) == "DyscoStMan",
            "empty": not any(table.iscelldefined(name, row) for row in rows),
            "half_written": name in marks and not marks[name].complete,
        }
        for name in table.colnames()
        if name in (*visibilities, *marks, "FLAG", "WEIGHT", "WEIGHT_SPECTRUM")
    ]


def _count_flags(ms: MeasurementSet) -> tuple[int, int]:
    flagged = total = 0
    for region in columns.regions(ms.table):
        flag = ms.fetch("FLAG", region)
        flag[ms.fetch("FLAG_ROW", region)] = True
        flagged, total = flagged + int(np.count_nonzero(flag)), total + flag.size
    return flagged, total
