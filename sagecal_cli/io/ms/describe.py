"""What a Measurement Set holds, as JSON types."""

import datetime
import math
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.events import MJD_EPOCH
from sagecal_cli.io.ms import resume, selection, write
from sagecal_cli.io.ms.cells import Cells, reading
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.selection import Group


def describe_ms(path: Path | str) -> dict[str, Any]:
    """Describe any Measurement Set that opens, whether or not it can be calibrated.

    Fields and windows without rows are left out. No visibility is read, but every flag is.
    """
    with MeasurementSet(path) as ms, reading(ms.path, "main table"):
        groups = ms.index.groups
        flags = _count_flags(ms)
        rows = {group: int(stamps.row_count.sum()) for group, stamps in groups.items()}
        windows = [
            _window(ms, number, rows) | flags["DATA_DESC_ID"].of(number)
            for number in sorted({n for _, n in groups})
        ]
        return {
            "path": str(path),
            "rows": ms.table.nrows(),
            "stations": [
                {"name": name, "has_data": bool(flags["ANTENNA"].total[number])}
                | flags["ANTENNA"].of(number)
                for number, name in enumerate(ms.subtables.stations.names)
            ],
            "fields": [
                _field(ms, number, rows) | flags["FIELD_ID"].of(number)
                for number in sorted({n for n, _ in groups})
            ],
            "windows": windows,
            "times": _times(ms),
            "correlations": list(dict.fromkeys(c for w in windows for c in w["correlations"])),
            "columns": _columns(ms),
        } | flags["FIELD_ID"].of(slice(None))


def _number(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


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
    time_s, slot_s = selection.slots_of(ms.index, list(ms.index.groups))
    start_s, end_s = float(time_s[0] - slot_s / 2), float(time_s[-1] + slot_s / 2)
    try:
        start = (MJD_EPOCH + datetime.timedelta(seconds=start_s)).isoformat(timespec="seconds")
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
    table, marks = ms.table, resume.marks_of(ms)
    visibilities = write.visibility_columns(table)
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


class _FlagCounts:
    """The flagged values, and all values, that belong to each row of a subtable."""

    def __init__(self, count: int) -> None:
        self.flagged, self.total = np.zeros(count), np.zeros(count)

    def add(self, ids: np.ndarray, flagged: np.ndarray, cell_size: int) -> None:
        count = len(self.total)
        known = (ids >= 0) & (ids < count)
        self.flagged += np.bincount(ids[known], flagged[known], count)
        self.total += np.bincount(ids[known], minlength=count) * cell_size

    def of(self, chosen: int | slice) -> dict[str, Any]:
        total = self.total[chosen].sum()
        return {"flagged_share": float(self.flagged[chosen].sum() / total) if total else None}


def _count_flags(ms: MeasurementSet) -> dict[str, _FlagCounts]:
    """Count by station, field and data description. A station's autocorrelations do not count."""
    subtables = ms.subtables
    counts = {
        "ANTENNA": _FlagCounts(len(subtables.stations)),
        "FIELD_ID": _FlagCounts(len(subtables.fields)),
        "DATA_DESC_ID": _FlagCounts(len(subtables.description_ids)),
    }
    for region in write.regions(ms.table):
        cells, cell_size = Cells(ms.table, region), math.prod(region.cell_shape)
        flagged = np.count_nonzero(ms.fetch("FLAG", region, cells), axis=(1, 2))
        flagged[ms.fetch("FLAG_ROW", region, cells)] = cell_size
        one, two = (ms.fetch(name, region, cells) for name in ("ANTENNA1", "ANTENNA2"))
        for ids in (one, two):
            counts["ANTENNA"].add(ids[one != two], flagged[one != two], cell_size)
        for name in ("FIELD_ID", "DATA_DESC_ID"):
            ids = np.zeros(len(flagged), np.int32)
            if len(counts[name].total) > 1:  # As in the index, a lone row is always the one meant.
                cells.get(name, ids, ragged=False)
            counts[name].add(ids, flagged, cell_size)
    return counts
