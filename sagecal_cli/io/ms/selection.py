"""From the groups of rows in a Measurement Set to the observations that a job works on."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.limits import MAX_STATIONS
from sagecal_cli.core.observation import FIXED_FRAMES, Observation
from sagecal_cli.core.plan import clock_start
from sagecal_cli.io.ms.access import open_table
from sagecal_cli.io.ms.index import JITTER, Group, RowIndex, Stamps
from sagecal_cli.io.ms.subtables import Description, Field, Subtables
from sagecal_cli.options.data import DataSettings


def bands(subtables: Subtables, index: RowIndex) -> dict[tuple[int, int], list[Group]]:
    """Return the groups of each field and band. A band is named after its first window."""
    used = {number: subtables.description(number) for _, number in index.groups}
    band_of = {
        number: min(other.spw_id for other in used.values() if _same_band(description, other))
        for number, description in used.items()
    }
    found: dict[tuple[int, int], list[Group]] = {}
    for field_id, number in index.groups:
        found.setdefault((field_id, band_of[number]), []).append((field_id, number))
    return dict(sorted(found.items()))


def _same_band(one: Description, other: Description) -> bool:
    if one.averaging_set is None or one.averaging_set != other.averaging_set:
        return one.spw_id == other.spw_id
    ends = [(d.freq_hz + np.outer([-0.5, 0.5], d.width_hz))[[0, 1], [0, -1]] for d in (one, other)]
    return bool(
        np.abs(ends[0] - ends[1]).max() <= min(one.width_hz.min(), other.width_hz.min()) / 2
    )


def select(
    path: Path, subtables: Subtables, index: RowIndex, settings: DataSettings
) -> list[Observation]:
    """Return the chosen observations, or refuse those that cannot be calibrated."""
    if len(subtables.stations) > MAX_STATIONS:
        raise InputError(
            f"{path}, table ANTENNA: its {len(subtables.stations):,} rows are past the limit of "
            f"{MAX_STATIONS:,} stations.\nSplit off the stations that you need."
        )
    found = bands(subtables, index)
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
        _observation(path, subtables, index, key, found[key])
        for key, ids in windows.items()
        if not settings.spw or ids & set(settings.spw)
    ]


def check_part(path: Path, subtables: Subtables, index: RowIndex, part: Path) -> None:
    """Refuse a part of a concatenation whose rows mean something else in its own subtables.

    casacore joins tables without renumbering, and shows the subtables of the first.
    """
    with open_table(part) as table:
        if "SPECTRAL_WINDOW" not in table.keywordnames():
            return
        own = Subtables(part, table)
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
            f"{path}, table {differing[0]}: it does not describe {part}, one of the tables "
            "that are joined here.\nGive the parts as separate Measurement Sets."
        )


def _field_ids(path: Path, fields: dict[int, Field], names: Sequence[str]) -> set[int]:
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


def _observation(
    path: Path, subtables: Subtables, index: RowIndex, key: tuple[int, int], groups: list[Group]
) -> Observation:
    field = subtables.fields[key[0]]
    _check_field(f'{path}, table FIELD, row {key[0]} ("{field.name}")', field)
    descriptions = [subtables.description(number) for _, number in groups]
    finest = max(descriptions, key=lambda description: len(description.freq_hz))
    for description in descriptions:
        _check_description(path, description, finest)
    slot_time_s, slot_s = slots_of(subtables, index, groups)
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


def _check_field(place: str, field: Field) -> None:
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


def slots_of(
    subtables: Subtables, index: RowIndex, groups: Sequence[Group]
) -> tuple[np.ndarray, float]:
    """Return the centres and the length of the time slots of some groups."""
    stamps = [index.groups[group] for group in groups]
    averaged = any(subtables.description(n).averaging_set is not None for _, n in groups)
    if averaged and np.isfinite(index.averaging_clock).all():
        return _averaged_slots(stamps, *index.averaging_clock)
    return _plain_slots(stamps)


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


def _averaged_slots(
    stamps: Sequence[Stamps], start_s: float, slot_s: float
) -> tuple[np.ndarray, float]:
    """Return the unaveraged slots in which the centres of averaged rows fall."""
    time_s = np.concatenate([item.time_s for item in stamps])
    slots = np.unique(np.floor((time_s - start_s) / slot_s + 0.25))
    return start_s + (slots + 0.5) * slot_s, slot_s
