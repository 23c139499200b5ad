"""Finding the rows of each field, band and time, and the observations that a job works on.

Rows may be stored in any order. The table is scanned in slices, and each slice is reduced to runs
of rows that agree. The first scan finds the time stamps. The second, which is free when the runs
were few enough to keep, finds the rows of each piece.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.limits import MAX_STATIONS
from sagecal_cli.core.observation import FIXED_FRAMES, Observation
from sagecal_cli.core.plan import clock_start
from sagecal_cli.io.ms.cells import Table, merge_runs, open_table, reading
from sagecal_cli.io.ms.metadata import Description, FieldRow, Subtables
from sagecal_cli.options.data import DataSettings

SLICE_ROWS = 1 << 18
#: With more runs of rows than this, the table is scanned again rather than the scan kept.
MOST_KEPT_RUNS = 1 << 18
# Times closer than this share of an integration are one time stamp, with jitter.
JITTER = 0.3

#: A field and a data description.
Group = tuple[int, int]
#: For each slice and group, the runs of rows that share a time, and those times.
Scan = list[tuple[Group, np.ndarray, np.ndarray]]
#: Returns runs of rows in those of some columns that can be read without casacore.
DirectRead = Callable[[Sequence[str], np.ndarray], dict[str, np.ndarray]]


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
    """Which rows of a Measurement Set belong to each field, band and time.

    ``table`` returns the main table, which its owner may close and open again. ``scan`` is
    what the first scan found, if it has been made and was short enough to keep.
    """

    def __init__(
        self,
        path: Path,
        table: Callable[[], Table],
        direct: DirectRead,
        subtables: Subtables,
        scan: Scan | None,
    ) -> None:
        self._direct = direct
        self.path, self._table, self.subtables, self.scan = path, table, subtables, scan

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

    @cached_property
    def bands(self) -> dict[tuple[int, int], list[Group]]:
        """The groups of each field and band. A band is named after its first window."""
        used = {number: self.subtables.description(number) for _, number in self.groups}
        band_of = {
            number: min(other.spw_id for other in used.values() if _same_band(window, other))
            for number, window in used.items()
        }
        found: dict[tuple[int, int], list[Group]] = {}
        for field_id, number in self.groups:
            found.setdefault((field_id, band_of[number]), []).append((field_id, number))
        return dict(sorted(found.items()))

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

    def scans_s(self, observation: Observation) -> np.ndarray:
        """Return the first and last slot of each scan: a run of slots with one SCAN_NUMBER.

        A slot whose rows disagree belongs to the highest of their numbers.
        """
        groups = self.bands[observation.field_id, observation.spw_id]
        slots_s = observation.slot_time_s
        numbers = np.full(len(slots_s), np.iinfo(np.int32).min)
        for group, runs, time_s in self._scan():
            if group in groups:
                first, count = int(runs[0, 0]), int(runs[-1].sum() - runs[0, 0])
                with reading(self.path, "column SCAN_NUMBER"):
                    stored = self._table().getcol("SCAN_NUMBER", first, count)
                np.maximum.at(numbers, slot_at(slots_s, time_s), stored[runs[:, 0] - first])
        firsts = np.flatnonzero(np.append(True, numbers[1:] != numbers[:-1]))
        return slots_s[np.column_stack([firsts, np.append(firsts[1:], len(slots_s)) - 1])]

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
        description_count = len(self.subtables.description_ids)
        for start in range(0, self._stride - 1, SLICE_ROWS):
            time_s = self._slice("TIME", start)
            self._check("TIME", start, ~np.isfinite(time_s), "the time is not finite")
            code = np.zeros(len(time_s), np.int64)
            code += self._ids("FIELD_ID", start, len(self.subtables.fields)) * description_count
            code += self._ids("DATA_DESC_ID", start, description_count)
            changes = (time_s[1:] != time_s[:-1]) | (code[1:] != code[:-1])
            firsts = np.flatnonzero(np.append(True, changes))
            runs = np.column_stack([start + firsts, np.diff(firsts, append=len(time_s))])
            run_count += len(runs)
            order = np.argsort(code[firsts], kind="stable")
            codes, cuts = np.unique(code[firsts[order]], return_index=True)
            for value, chosen in zip(codes.tolist(), np.split(order, cuts[1:]), strict=True):
                item = divmod(value, description_count), runs[chosen], time_s[firsts[chosen]]
                if run_count <= MOST_KEPT_RUNS:
                    kept.append(item)
                yield item
        if run_count <= MOST_KEPT_RUNS:
            self.scan = kept

    def _slice(self, column: str, start: int) -> np.ndarray:
        count = min(SLICE_ROWS, self._stride - 1 - start)
        with reading(self.path, f"column {column}"):
            found = self._direct([column], np.array([[start, count]]))
            return found[column] if found else self._table().getcol(column, start, count)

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
                f"{self.path}, column {column}, row {start + bad.argmax()}: {problem}.\n"
                "Correct or remove such rows, for example with taql."
            )

    def _integration_s(self, runs: np.ndarray) -> float:
        rows = runs[:: max(1, len(runs) // 16), 0].tolist()
        with reading(self.path, "column INTERVAL"):
            lengths_s = [self._table().getcell("INTERVAL", row) for row in rows]
        lengths_s = sorted(length for length in lengths_s if 0 < length < np.inf)
        return lengths_s[(len(lengths_s) - 1) // 2] if lengths_s else 0.0


def slot_at(slots_s: np.ndarray, time_s: np.ndarray) -> np.ndarray:
    """Return the slot of each row's time. An averaged row between two belongs to the later."""
    return np.searchsorted(slots_s[:-1] + 0.49 * np.diff(slots_s), time_s, "right")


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


def _same_band(one: Description, other: Description) -> bool:
    if one.averaging_set is None or one.averaging_set != other.averaging_set:
        return one.spw_id == other.spw_id
    ends = [(d.freq_hz + np.outer([-0.5, 0.5], d.width_hz))[[0, 1], [0, -1]] for d in (one, other)]
    return bool(
        np.abs(ends[0] - ends[1]).max() <= min(one.width_hz.min(), other.width_hz.min()) / 2
    )


def select(index: RowIndex, settings: DataSettings) -> list[Observation]:
    """Return the chosen observations, or refuse those that cannot be calibrated."""
    path, subtables = index.path, index.subtables
    if len(subtables.stations) > MAX_STATIONS:
        raise InputError(
            f"{path}, table ANTENNA: its {len(subtables.stations):,} rows are past the limit of "
            f"{MAX_STATIONS:,} stations.\nSplit off the stations that you need."
        )
    found = index.bands
    if not found:
        raise InputError(f"{path}: the main table has no rows.\nGive a Measurement Set with data.")
    fields = _field_ids(path, {key[0]: subtables.fields[key[0]] for key in found}, settings.field)
    windows = {
        key: {subtables.description(number).spw_id for _, number in groups}
        for key, groups in found.items()
        if key[0] in fields
    }
    present = sorted(set().union(*windows.values()))
    for spw_id in settings.spw:
        if spw_id not in present:
            raise InputError(
                f"{path}: spectral window {spw_id} has no rows"
                f"{' in the chosen fields' if settings.field else ''}.\n"
                f"Give --spw one of: {', '.join(map(str, present))}."
            )
    return [
        _observation(index, key)
        for key, ids in windows.items()
        if not settings.spw or ids & set(settings.spw)
    ]


def check_part(index: RowIndex, part: Path) -> None:
    """Refuse a part of a concatenation whose rows mean something else in its own subtables.

    casacore joins tables without renumbering, and shows the subtables of the first.
    """
    with open_table(part) as table:
        if "SPECTRAL_WINDOW" not in table.keywordnames():
            return
        own, subtables = Subtables(part, table), index.subtables
    names = zip(own.stations.names, subtables.stations.names, strict=False)
    differing = ["ANTENNA" for one, other in names if one != other]
    for field_id, number in index.groups:
        if field_id < len(own.fields):
            centres = own.fields[field_id].direction_rad, subtables.fields[field_id].direction_rad
            differing += ["FIELD"] * (not np.allclose(*centres, rtol=0, atol=1e-9))
        if number < len(own.description_ids):
            one, other = own.description(number), subtables.description(number)
            differing += ["POLARIZATION"] * (one.correlations != other.correlations)
            same = np.array_equal(one.chan_order, other.chan_order) and np.allclose(
                one.freq_hz, other.freq_hz, rtol=1e-9
            )
            differing += ["SPECTRAL_WINDOW"] * (not same)
    if differing:
        raise InputError(
            f"{index.path}, table {differing[0]}: it does not describe {part}, one of the tables "
            "that are joined here.\nGive the parts as separate Measurement Sets."
        )


def _field_ids(path: Path, fields: dict[int, FieldRow], names: Sequence[str]) -> set[int]:
    chosen: set[int] = set()
    for name in names:
        numbered = {number for number in fields if name == str(number)}
        matches = numbered or {number for number, field in fields.items() if field.name == name}
        if not matches:
            listing = ", ".join(f'{n} "{field.name}"' for n, field in list(fields.items())[:20])
            hint = did_you_mean(name, [field.name for field in fields.values()])
            raise InputError(
                f'{path}: no field "{name}" has rows.{hint}\nGive --field one of: {listing}.'
            )
        chosen |= matches
    return chosen or set(fields)


def _observation(index: RowIndex, key: tuple[int, int]) -> Observation:
    path, subtables, groups = index.path, index.subtables, index.bands[key]
    field = subtables.fields[key[0]]
    _check_field(f'{path}, table FIELD, row {key[0]} ("{field.name}")', field)
    descriptions = [subtables.description(number) for _, number in groups]
    finest = max(descriptions, key=lambda description: len(description.freq_hz))
    for description in descriptions:
        _check_description(path, description, finest)
    slot_time_s, slot_s = slots_of(index, groups)
    xx, xy, yx, yy = np.any([d.corr_index[0] >= 0 for d in descriptions], axis=0).tolist()
    return Observation(
        field_id=key[0],
        field_name=field.name,
        spw_id=key[1],
        stations=subtables.stations,
        phase_centre_rad=field.direction_rad,
        freq_hz=finest.freq_hz,
        width_hz=finest.width_hz,
        feed=finest.feed or "linear",
        correlations=(xx, xy, yx, yy),
        slot_time_s=slot_time_s,
        slot_s=slot_s,
        row_count=sum(int(index.groups[group].row_count.sum()) for group in groups),
    )


def _check_field(place: str, field: FieldRow) -> None:
    if field.motion:
        problem = f"the phase centre moves ({field.motion})"
    elif field.frame not in FIXED_FRAMES:
        problem = f"the phase centre is in the frame {field.frame}, not in J2000 or ICRS"
    elif not np.isfinite(field.direction_rad).all():
        problem = "PHASE_DIR is missing or not finite"
    else:
        return
    raise InputError(
        f"{place}: {problem}.\nShift the data to a fixed J2000 phase centre first (with CASA's "
        "phaseshift or WSClean's chgcentre), or choose other fields with --field."
    )


def _check_description(path: Path, description: Description, finest: Description) -> None:
    spw_id = description.spw_id
    if description.feed is None or description.feed != finest.feed:
        raise InputError(
            f"{path}, table POLARIZATION: spectral window {spw_id} has the correlations "
            f"{' '.join(description.correlations)}.\nCalibration needs some of XX XY YX YY, or "
            "some of RR RL LR LL. Convert the data, or choose other windows with --spw."
        )
    values = np.concatenate([description.freq_hz, description.width_hz])
    if not np.isfinite(values).all() or description.freq_hz[0] <= 0:
        raise InputError(
            f"{path}, table SPECTRAL_WINDOW, row {spw_id}: CHAN_FREQ must be positive and finite, "
            "and CHAN_WIDTH finite.\nCorrect them, or choose other windows with --spw."
        )


def slots_of(index: RowIndex, groups: Sequence[Group]) -> tuple[np.ndarray, float]:
    """Return the centres and the length of the time slots of some groups."""
    stamps = [index.groups[group] for group in groups]
    averaged = any(index.subtables.description(n).averaging_set is not None for _, n in groups)
    if not (averaged and np.isfinite(index.averaging_clock).all()):
        return _plain_slots(stamps)
    # Averaged rows count for the unaveraged slots in which their centres fall.
    start_s, slot_s = index.averaging_clock
    time_s = np.concatenate([item.time_s for item in stamps])
    slots = np.unique(np.floor((time_s - start_s) / slot_s + 0.25))
    return start_s + (slots + 0.5) * slot_s, slot_s


def _plain_slots(stamps: Sequence[Stamps]) -> tuple[np.ndarray, float]:
    """A slot lasts INTERVAL, unless the times keep another step.

    Some writers round INTERVAL, leave out the dead time between integrations, or store a mere
    placeholder.
    """
    integration_s = min(item.integration_s for item in stamps)
    time_s = np.unique(np.concatenate([item.time_s for item in stamps]))
    if len(stamps) > 1:
        time_s = time_s[np.append(True, np.diff(time_s) > JITTER * integration_s)]
    steps_s = np.diff(time_s)
    if not len(steps_s):
        return time_s, integration_s or 1.0
    slot_s = integration_s
    if slot_s and _keeps_time(time_s, slot_s):
        return time_s, slot_s
    if not (np.abs(steps_s - slot_s) < JITTER * slot_s).any():
        slot_s = float(np.sort(steps_s)[(len(steps_s) - 1) // 4])
    single = np.abs(steps_s - slot_s) < JITTER * slot_s
    drift_s = float(np.sum(steps_s[single] - slot_s))
    if abs(drift_s) > 0.4 * slot_s:
        slot_s += drift_s / int(single.sum())
    return time_s, slot_s


def _keeps_time(time_s: np.ndarray, slot_s: float) -> bool:
    """Whether each time has a slot of its own on a clock with this step, some of them adjacent."""
    position = (time_s - clock_start(time_s, slot_s)) / slot_s
    slots = np.floor(position)
    return bool(np.abs(position - slots - 0.5).max() < 0.48 and np.diff(slots).min() == 1)
