"""Read an H5parm by the names of its axes, whoever wrote it.

`h5parm_tables` says what the values mean.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.lookup import EVERY_DIRECTION, Span, patches_of
from sagecal_cli.io.solutions.h5parm_tables import (
    AXES,
    POLARISATION_COUNTS,
    RADIANS_PER_UNIT,
    Soltab,
    common_axes,
    matrices,
    mode_of,
)
from sagecal_cli.io.solutions.stored import MODEL_OPTIONS, PREFIX, StoredGains, check_version

_POLARISATIONS = (("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"), ("XX", "YY"), ("RR", "LL"))


def read_h5parm(
    path: Path, tables: Sequence[str] | None, observation: Observation | None, anywhere: bool
) -> StoredGains:
    """Read the tables named, or else all; `files.read_solutions` describes the arguments."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            groups = _choose(path, _tables_in(file), tables)
            for group in groups:
                check_version(path, group.parent.attrs.get(PREFIX + "format", 0))
            read = [_read_table(f"{path}, table {group.name[1:]}", group) for group in groups]
            axes = common_axes(str(path), read, observation, anywhere)
            return _combine(str(path), read, axes, groups[0].parent)
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path}: could not be read as an H5parm ({error}).\n"
            "The file is damaged or incomplete; copy or write it again."
        ) from error


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.split(b"\0")[0].decode("utf-8", "replace")
    return str(value)


def _bare(name: str) -> str:
    return name[1:-1] if name.startswith("[") and name.endswith("]") else name


def held_tables(path: Path, wanted: Sequence[str]) -> list[str]:
    """Return those of these names that a file has a table for. A damaged file has them all."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return [name for name in wanted if _matches(name, _tables_in(file))]
    except (OSError, KeyError, RuntimeError):
        return list(wanted)


def _tables_in(file: h5py.File) -> dict[str, h5py.Group]:
    return {
        table.name[1:]: table
        for solset in file.values()
        if isinstance(solset, h5py.Group)
        for table in solset.values()
        if isinstance(table, h5py.Group) and "val" in table
    }


def _matches(name: str, found: dict[str, h5py.Group]) -> list[str]:
    return [full for full in found if name in (full, full.partition("/")[2])]


def _kind(table: h5py.Group) -> str:
    title = _text(table.attrs.get("TITLE", table.name.rpartition("/")[2].rstrip("0123456789")))
    return title.removeprefix("scalar")


def _obstacle(table: h5py.Group) -> str:
    """Say why a table cannot be applied, if its type is the reason."""
    kind, count = _kind(table), len(table["pol"]) if "pol" in table else 1
    if kind not in POLARISATION_COUNTS:
        return f'solutions of type "{kind}" cannot be applied'
    if kind not in ("amplitude", "phase") and count not in POLARISATION_COUNTS[kind]:
        return f'solutions of type "{kind}" cannot have {count} polarisations'
    return ""


def _advice(path: Path, found: dict[str, h5py.Group], has_option: bool) -> str:
    if not (usable := [name for name, table in found.items() if not _obstacle(table)]):
        return (
            "The file has no table that can be applied. Solve for amplitudes and phases instead, "
            "or have the program that wrote it turn its solutions into those."
        )
    how = (
        "Name each table to apply, at most one of each type, with --soltab"
        if has_option
        else f'Run "sagecal-cli solutions convert {path} gains.h5 --ms YOUR.ms" with a --soltab '
        "for each table that you want, at most one of each type, and use gains.h5"
    )
    return f"{how}. Those that can be applied are: {', '.join(usable)}."


def _choose(
    path: Path, found: dict[str, h5py.Group], wanted: Sequence[str] | None
) -> list[h5py.Group]:
    """Return the tables named. Without names, the file must leave no doubt about which to take."""
    if not found:
        raise InputError(f"{path}: this HDF5 file has no solution tables.\nGive an H5parm.")
    advice = _advice(path, found, wanted is not None)
    # DP3 saves the errors of a fit of TEC beside it. They are no gains.
    default = [name for name, table in found.items() if _kind(table) != "error"] or found
    chosen: dict[str, h5py.Group] = {}
    for name in wanted or default:
        matches = _matches(name, found)
        if len(matches) != 1:
            problem = "several solution sets have a" if matches else "there is no"
            hint = "" if matches else did_you_mean(name, found)
            raise InputError(f'{path}: {problem} table "{name}".{hint}\n{advice}')
        table = found[matches[0]]
        if obstacle := _obstacle(table):
            raise InputError(f"{path}, table {matches[0]}: {obstacle}.\n{advice}")
        if (kind := _kind(table)) in chosen:
            raise InputError(f'{path}: it has several tables of type "{kind}".\n{advice}')
        chosen[kind] = table
    is_pair = (
        set(chosen) == {"amplitude", "phase"} and len({t.parent for t in chosen.values()}) == 1
    )
    if not wanted and len(chosen) > 1 and not is_pair:
        raise InputError(f"{path}: it has several sets of solutions.\n{advice}")
    return list(chosen.values())


def _read_table(place: str, group: h5py.Group) -> Soltab:
    names = [name.strip() for name in _text(group["val"].attrs["AXES"]).split(",")]
    values = np.asarray(group["val"], dtype=np.float64)
    if values.shape != tuple(len(group[name]) for name in names) or not values.size:
        raise InputError(
            f"{place}: its values have shape {values.shape}, which is empty or is not that of its "
            f"axes {', '.join(names)}.\nWrite the file again."
        )
    if "weight" in group:
        values[~(np.asarray(group["weight"]) > 0)] = np.nan
    for name, size in zip(names, values.shape, strict=True):
        if name not in AXES and size > 1:
            raise InputError(
                f'{place}: the axis "{name}" is not understood.\n'
                f"Give a table whose axes are among {', '.join(AXES)}."
            )
    if "ant" not in names:
        raise InputError(f'{place}: there is no axis "ant".\nGive solutions for each station.')
    known = [name for name in AXES if name in names]
    shape = [len(group[name]) if name in names else 1 for name in AXES]
    values = np.moveaxis(values, [names.index(name) for name in known], range(len(known)))
    values, axes = values.reshape(shape), {}
    for name in known:
        axes[name], order = _read_axis(place, name, group[name][()])
        if order != list(range(len(order))):
            values = values.take(order, axis=AXES.index(name))
    return Soltab(group.name[1:], _kind(group), values, axes)


def _read_axis(place: str, name: str, stored: np.ndarray) -> tuple[Any, list[int]]:
    """Return an axis's values in our order, and where the file has each."""
    if name in ("time", "freq"):
        order = np.argsort(stored)
        centres = stored[order].astype(np.float64)
        if not (np.abs(centres) < 1e15).all() or (np.diff(centres) == 0).any():
            raise InputError(
                f'{place}: the axis "{name}" has a repeated or impossible value.\n'
                "Write the file again with one solution for each."
            )
        return centres, order.tolist()
    labels = [_text(label) for label in stored]
    if name != "pol" or len(labels) == 1:
        labels = [_bare(label) for label in labels] if name == "dir" else labels
        return tuple(labels), list(range(len(labels)))
    upper = [label.upper() for label in labels]
    for expected in _POLARISATIONS:
        if sorted(upper) == sorted(expected):
            return expected, [upper.index(label) for label in expected]
    raise InputError(
        f"{place}: the polarisations {', '.join(labels)} are not understood.\n"
        "Give one, two (XX, YY or RR, LL) or all four."
    )


def _listed(solset: h5py.Group, table: str, names: Sequence[str], width: int) -> np.ndarray:
    """Return the positions that the antenna or source table gives these names, or NaN."""
    rows = solset[table][()] if table in solset else ()
    position = {_bare(_text(row[0])): row[1] for row in rows}
    missing = np.full(width, np.nan)
    return np.array([position.get(name, missing) for name in names], np.float64).reshape(-1, width)


def _span(table: Soltab, axes: dict[str, Any], solset: h5py.Group) -> Span:
    """Return where a table has solutions."""
    interval_s, bandwidth_hz = (
        float(solset.attrs[key]) if key in solset.attrs else None
        for key in (PREFIX + "interval_s", PREFIX + "bandwidth_hz")
    )
    time_s, freq_hz = (table.axes.get(name, np.zeros(1)) for name in ("time", "freq"))
    if "time" not in table.axes:
        interval_s = math.inf
    elif len(time_s) == 1 < len(axes["time"]):  # The interval on record is another table's.
        interval_s = None
    if "freq" not in table.axes or (table.kind in RADIANS_PER_UNIT and len(freq_hz) == 1):
        bandwidth_hz = math.inf
    return Span(table.name, time_s, freq_hz, interval_s, bandwidth_hz)


def _combine(
    source: str, tables: Sequence[Soltab], axes: dict[str, Any], solset: h5py.Group
) -> StoredGains:
    stations, directions = axes["ant"], axes["dir"]
    time_s, freq_hz = (axes.get(name, np.zeros(1)) for name in ("time", "freq"))
    spans = tuple(_span(table, axes, solset) for table in tables)
    in_time = [span.interval_s for span in spans if np.array_equal(span.time_s, time_s)]
    in_freq = [span.bandwidth_hz for span in spans if np.array_equal(span.freq_hz, freq_hz)]
    subintervals = tuple(int(count) for count in solset.attrs.get(PREFIX + "subintervals", ()))
    kept = {*stations, EVERY_DIRECTION, *(patch for d in directions for patch in patches_of(d))}
    labels = [name for table in tables for name in table.axes["ant"]]
    labels += [
        patch for t in tables for name in t.axes.get("dir", ()) for patch in patches_of(name)
    ]
    recorded = [name for name in MODEL_OPTIONS if PREFIX + name in solset.attrs]
    return StoredGains(
        jones=matrices(source, tables, axes),
        model={name: _text(solset.attrs[PREFIX + name]) for name in recorded},
        time_s=time_s,
        freq_hz=freq_hz,
        stations=Stations(stations, _listed(solset, "antenna", stations, 3)),
        direction_names=directions,
        direction_rad=_listed(solset, "source", directions, 2),
        mode=mode_of(tables),
        interval_s=in_time[0] if in_time else None,
        bandwidth_hz=in_freq[0] if in_freq else None,
        subintervals=subintervals
        if len(subintervals) == len(directions) and in_time
        else (1,) * len(directions),
        tables=spans,
        left_out=tuple(name for name in dict.fromkeys(labels) if name not in kept),
    )
