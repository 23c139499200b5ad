"""Cutting observations down to the range of ``--times``.

The range is resolved into numbers of the whole set's time slots, whichever fields and windows are
chosen. A row belongs to the slot that holds its centre, so adjoining ranges share out every row.
"""

import dataclasses
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Extent, utc
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.ms.selection import RowIndex, slot_at, slots_of
from sagecal_cli.options.times import Bound, TimeRange, mjd_s


def within(
    index: RowIndex, observations: Sequence[Observation], times: TimeRange
) -> list[Observation]:
    """Return the part in the range of each observation that has one."""
    time_s, slot_s = slots_of(index, list(index.groups))
    slots = range(
        _slot(times.start, time_s, slot_s, 0), _slot(times.stop, time_s, slot_s, len(time_s))
    )
    if slots == range(len(time_s)):
        return list(observations)
    parts = []
    for whole in observations:
        own = slot_at(time_s, whole.slot_time_s)
        if len(kept_s := whole.slot_time_s[(slots.start <= own) & (own < slots.stop)]):
            parts.append(_part(index, whole, kept_s, slots))
    if not parts:
        raise InputError(
            f"--times {times}: the chosen data of {index.path} have no time slot in this range.\n"
            f"The set has the slots 0:{len(time_s)}, from {utc(time_s[0] - slot_s / 2)} to "
            f"{utc(time_s[-1] + slot_s / 2)} UTC. The end of a range is not included."
        )
    return parts


def stamps_within(part: Observation, stamp_s: np.ndarray) -> range:
    """Return which of the ascending time stamps of one of its windows belong to a part."""
    whole_s = (part.whole or part).slot_time_s
    first, last = slot_at(whole_s, part.slot_time_s[[0, -1]])
    return range(*slot_at(whole_s, stamp_s).searchsorted([first, last + 1]).tolist())


def _slot(bound: Bound, time_s: np.ndarray, slot_s: float, default: int) -> int:
    """Return the first slot whose centre is not before a bound."""
    if bound is None:
        return default
    if isinstance(bound, Extent) and not bound.unit:
        return min(int(bound.size), len(time_s))
    at_s = mjd_s(bound) if isinstance(bound, datetime) else time_s[0] - slot_s / 2 + bound.size
    return int(time_s.searchsorted(at_s - 1e-3 * slot_s))


def _part(index: RowIndex, whole: Observation, kept_s: np.ndarray, slots: range) -> Observation:
    scans_s = whole.scans_s
    if scans_s is not None:
        overlap = (scans_s[:, 1] >= kept_s[0]) & (scans_s[:, 0] <= kept_s[-1])
        scans_s = scans_s[overlap].clip(kept_s[0], kept_s[-1])
    part = dataclasses.replace(whole, slot_time_s=kept_s, scans_s=scans_s, whole=whole, slots=slots)
    stamps = [index.groups[group] for group in index.bands[whole.field_id, whole.spw_id]]
    row_count = sum(int(s.row_count[stamps_within(part, s.time_s)].sum()) for s in stamps)
    return dataclasses.replace(part, row_count=row_count)
