"""Finding rows by field, data description and time, in whatever order they are stored.

The table is scanned in slices, and each slice is reduced to runs of rows that agree. The first
scan finds the time stamps. The second, which is free when the runs were few enough to keep,
finds the rows of each piece.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.ms.access import Table, merge_runs, reading
from sagecal_cli.io.ms.subtables import Subtables

SLICE_ROWS = 1 << 18
_MOST_KEPT_RUNS = 1 << 18
# Times closer than this share of an integration are one time stamp, with jitter.
JITTER = 0.3

#: A field and a data description.
Group = tuple[int, int]
#: For each slice and group, the runs of rows that share a time, and those times.
Scan = list[tuple[Group, np.ndarray, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Stamps:
    """The ascending time stamps of a group.

    Attributes
    ----------
    first_s, last_s : float64 (stamp,); the extremes of TIME, which differ if it has jitter.
    integration_s : the typical INTERVAL, or 0 if the file does not give one.
    first_row : the group's first row in the file.
    """

    first_s: np.ndarray
    last_s: np.ndarray
    row_count: np.ndarray
    integration_s: float
    first_row: int

    @property
    def time_s(self) -> np.ndarray:
        return (self.first_s + self.last_s) / 2


class RowIndex:
    """``table`` returns the main table, which its owner may close and open again.

    ``scan`` is what the first scan found, if it has been made and was short enough to keep.
    """

    def __init__(
        self, path: Path, table: Callable[[], Table], subtables: Subtables, scan: Scan | None
    ) -> None:
        self._path, self._table, self._subtables = path, table, subtables
        self.scan = scan

    @cached_property
    def groups(self) -> dict[Group, Stamps]:
        """The time stamps of each group that has rows."""
        found: dict[Group, list[Stamps]] = {}
        for group, runs, time_s in self._scan():
            parts = found.setdefault(group, [])
            integration_s = parts[0].integration_s if parts else self._integration_s(runs)
            # Bins, unlike clusters, do not depend on which rows share a slice.
            parts.append(_binned([Stamps(time_s, time_s, runs[:, 1], integration_s, runs[0, 0])]))
            if len(parts) > 16:
                parts[:] = [_binned(parts)]
        return {group: _clustered(_binned(found[group])) for group in sorted(found)}

    def runs(self, starts: dict[Group, np.ndarray]) -> dict[Group, list[np.ndarray]]:
        """Return the runs of rows in each span of time stamps. ``starts`` begin the spans."""
        found: dict[Group, list[np.ndarray]] = {group: [] for group in starts}
        for group, runs, time_s in self._scan():
            if group in starts:
                span = np.searchsorted(self.groups[group].first_s[starts[group]], time_s, "right")
                # Spacing the spans out keeps the runs of different spans from being joined.
                runs = runs + np.outer(span - 1, [self._stride, 0])
                found[group].append(merge_runs(runs))
        result = {}
        for group in starts:
            runs = np.concatenate(found.pop(group))
            runs = runs[np.argsort(runs[:, 0])]
            cuts = np.searchsorted(runs[:, 0], np.arange(1, len(starts[group])) * self._stride)
            runs[:, 0] %= self._stride
            result[group] = np.split(runs, cuts)
        return result

    @cached_property
    def averaging_clock(self) -> tuple[float, float]:
        """The start and the length of the first unaveraged time slot."""
        start_s = slot_s = np.inf
        for start in range(0, self._stride - 1, SLICE_ROWS):
            time_s, interval_s = (self._slice(name, start) for name in ("TIME", "INTERVAL"))
            start_s = min(start_s, np.nanmin(time_s - interval_s / 2, initial=np.inf))
            slot_s = min(slot_s, interval_s[interval_s > 0].min(initial=np.inf))
        return float(start_s), float(slot_s)

    @cached_property
    def _stride(self) -> int:
        return self._table().nrows() + 1

    def _scan(self) -> Iterator[tuple[Group, np.ndarray, np.ndarray]]:
        """Yield the items of a `Scan`."""
        if self.scan is not None:
            yield from self.scan
            return
        kept, run_count = [], 0
        description_count = len(self._subtables.description_ids)
        for start in range(0, self._stride - 1, SLICE_ROWS):
            time_s = self._slice("TIME", start)
            self._check("TIME", start, ~np.isfinite(time_s), "the time is not finite")
            code = np.zeros(len(time_s), np.int64)
            code += self._ids("FIELD_ID", start, len(self._subtables.fields)) * description_count
            code += self._ids("DATA_DESC_ID", start, description_count)
            changes = (time_s[1:] != time_s[:-1]) | (code[1:] != code[:-1])
            firsts = np.flatnonzero(np.append(True, changes))
            runs = np.column_stack([start + firsts, np.diff(firsts, append=len(time_s))])
            run_count += len(runs)
            order = np.argsort(code[firsts], kind="stable")
            codes, cuts = np.unique(code[firsts[order]], return_index=True)
            for value, chosen in zip(codes.tolist(), np.split(order, cuts[1:]), strict=True):
                item = divmod(value, description_count), runs[chosen], time_s[firsts[chosen]]
                if run_count <= _MOST_KEPT_RUNS:
                    kept.append(item)
                yield item
        if run_count <= _MOST_KEPT_RUNS:
            self.scan = kept

    def _slice(self, column: str, start: int) -> np.ndarray:
        with reading(self._path, f"column {column}"):
            return self._table().getcol(column, start, min(SLICE_ROWS, self._stride - 1 - start))

    def _ids(self, column: str, start: int, count: int) -> np.ndarray:
        """Read a column of row numbers in a subtable that has ``count`` rows."""
        if count == 1:  # Nothing else can be meant, and casacore reads such columns slowly.
            return np.zeros(1, np.int64)
        ids = self._slice(column, start).astype(np.int64)
        problem = f"it points outside its subtable, which has {count} rows"
        self._check(column, start, (ids < 0) | (ids >= count), problem)
        return ids

    def _check(self, column: str, start: int, bad: np.ndarray, problem: str) -> None:
        if bad.any():
            raise InputError(
                f"{self._path}, column {column}, row {start + bad.argmax()}: {problem}.\n"
                "Correct or remove such rows, for example with taql."
            )

    def _integration_s(self, runs: np.ndarray) -> float:
        rows = runs[:: max(1, len(runs) // 16), 0].tolist()
        with reading(self._path, "column INTERVAL"):
            lengths_s = [self._table().getcell("INTERVAL", row) for row in rows]
        lengths_s = sorted(length for length in lengths_s if 0 < length < np.inf)
        return lengths_s[(len(lengths_s) - 1) // 2] if lengths_s else 0.0


def _binned(parts: list[Stamps]) -> Stamps:
    first_s = np.concatenate([part.first_s for part in parts])
    order = np.argsort(first_s)
    last_s = np.concatenate([part.last_s for part in parts])[order]
    row_count = np.concatenate([part.row_count for part in parts])[order]
    stamps = Stamps(first_s[order], last_s, row_count, parts[0].integration_s, parts[0].first_row)
    bins = stamps.first_s // max(stamps.integration_s / 64, 1e-5)
    return _joined(stamps, bins[1:] != bins[:-1])


def _clustered(bins: Stamps) -> Stamps:
    apart = bins.first_s[1:] - bins.last_s[:-1] > JITTER * bins.integration_s
    stamps = _joined(bins, apart)
    # Times that run on without a break are not jitter: INTERVAL is wrong or differs among rows.
    return bins if (stamps.last_s - stamps.first_s > 0.7 * bins.integration_s).any() else stamps


def _joined(stamps: Stamps, apart: np.ndarray) -> Stamps:
    firsts = np.flatnonzero(np.append(True, apart))
    return Stamps(
        stamps.first_s[firsts],
        np.maximum.reduceat(stamps.last_s, firsts),
        np.add.reduceat(stamps.row_count, firsts),
        stamps.integration_s,
        int(stamps.first_row),
    )
