"""Read an H5parm by the names of its axes, whoever wrote it.

The gain is amplitude · exp(i · phase), element by element. A weight of 0 or a value that is not
finite, in any element, makes the whole matrix invalid, as it does to DP3.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.observation import Stations
from sagecal_cli.io.solutions.h5parm_write import PREFIX
from sagecal_cli.io.solutions.stored import MODEL_OPTIONS, StoredGains, check_version, is_valid
from sagecal_cli.predict.lookup import EVERY_DIRECTION, nearest

_AXES = ("time", "freq", "ant", "dir", "pol")
_KINDS = {
    "amplitude": "amplitude",
    "scalaramplitude": "amplitude",
    "phase": "phase",
    "scalarphase": "phase",
}
_POLARISATIONS = (("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"), ("XX", "YY"), ("RR", "LL"))
_FORMS = {1: "scalar", 2: "diagonal", 4: "full"}


@dataclass(frozen=True, eq=False)
class _Table:
    """A solution table: float64 (time, freq, ant, dir, pol), NaN where the weight is 0.

    ``axes`` has the values of the axes that the file has, with times and frequencies ascending.
    """

    place: str
    values: np.ndarray
    axes: dict[str, Any]


def read_h5parm(path: Path, tables: Sequence[str] = ()) -> StoredGains:
    """Read the tables named, such as ``sol000/phase000``, or else all that the file has."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            groups = _choose(path, file, tables)
            solset = next(iter(groups.values())).parent
            check_version(path, solset.attrs.get(PREFIX + "format", 0))
            read = {
                kind: _read_table(f"{path}, table {group.name[1:]}", group)
                for kind, group in groups.items()
            }
            return _combine(read, solset)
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


def _choose(path: Path, file: h5py.File, wanted: Sequence[str]) -> dict[str, h5py.Group]:
    """Return the amplitude table, the phase table or both, keyed by their kind."""
    found = {
        table.name[1:]: table
        for solset in file.values()
        if isinstance(solset, h5py.Group)
        for table in solset.values()
        if isinstance(table, h5py.Group) and "val" in table
    }
    if not found:
        raise InputError(f"{path}: this HDF5 file has no solution tables.\nGive an H5parm.")
    advice = f"Choose an amplitude table, a phase table or both with --soltab: {', '.join(found)}."
    chosen: dict[str, h5py.Group] = {}
    for name in wanted or found:
        matches = [full for full in found if name in (full, full.partition("/")[2])]
        if len(matches) != 1:
            problem = "several solution sets have a" if matches else "there is no"
            hint = "" if matches else did_you_mean(name, found)
            raise InputError(f'{path}: {problem} table "{name}".{hint}\n{advice}')
        table = found[matches[0]]
        title = _text(table.attrs.get("TITLE", name.rpartition("/")[2].rstrip("0123456789")))
        if title not in _KINDS:
            raise InputError(
                f'{path}, table {matches[0]}: solutions of type "{title}" are not supported, '
                f"only amplitudes and phases.\n{advice}"
            )
        if _KINDS[title] in chosen or (not wanted and _other_set(table, chosen)):
            raise InputError(f"{path}: it has several sets of solutions.\n{advice}")
        chosen[_KINDS[title]] = table
    return chosen


def _other_set(table: h5py.Group, chosen: dict[str, h5py.Group]) -> bool:
    return any(other.parent != table.parent for other in chosen.values())


def _read_table(place: str, group: h5py.Group) -> _Table:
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
        if name not in _AXES and size > 1:
            raise InputError(
                f'{place}: the axis "{name}" is not understood.\n'
                f"Give a table whose axes are among {', '.join(_AXES)}."
            )
    if "ant" not in names:
        raise InputError(f'{place}: there is no axis "ant".\nGive solutions for each station.')
    known = [name for name in _AXES if name in names]
    shape = [len(group[name]) if name in names else 1 for name in _AXES]
    values = np.moveaxis(values, [names.index(name) for name in known], range(len(known)))
    values, axes = values.reshape(shape), {}
    for name in known:
        axes[name], order = _read_axis(place, name, group[name][()])
        if order != list(range(len(order))):
            values = values.take(order, axis=_AXES.index(name))
    return _Table(place, values, axes)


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


def _common_axes(tables: Sequence[_Table]) -> dict[str, Any]:
    """Return, for each axis, the longest that a table has."""
    axes: dict[str, Any] = {}
    for table in tables:
        for name, values in table.axes.items():
            if len(values) > len(axes.get(name, ())):
                axes[name] = values
    return axes


def _on_axes(table: _Table, axes: dict[str, Any]) -> np.ndarray:
    """Return a table's values on the common axes, or with length 1 where it lacks the axis."""
    values = table.values
    for position, name in enumerate(_AXES[:4]):
        own = table.axes.get(name)
        if own is None or np.array_equal(own, axes[name]):
            continue
        if name in ("time", "freq"):
            index = nearest(own, axes[name]).tolist()
        elif missing := [label for label in axes[name] if label not in own]:
            raise InputError(
                f'{table.place}: the axis "{name}" lacks "{missing[0]}", which the other table '
                "has.\nChoose tables that belong together with --soltab."
            )
        else:
            index = [own.index(label) for label in axes[name]]
        values = values.take(index, axis=position)
    return values


def _matrices(tables: dict[str, _Table], axes: dict[str, Any]) -> np.ndarray:
    parts = {kind: _on_axes(table, axes) for kind, table in tables.items()}
    amplitude, phase = parts.get("amplitude", np.ones(1)), parts.get("phase", np.zeros(1))
    if phase.shape[-1] == 4 and amplitude.shape[-1] < 4:
        if np.nan_to_num(phase[..., 1:3]).any():
            raise InputError(
                f"{tables['phase'].place}: it has phases for XY and YX, but no amplitudes for "
                "them.\nGive an amplitude table with four polarisations too."
            )
        phase = phase[..., ::3]
    if amplitude.shape[-1] == 4 and phase.shape[-1] == 2:
        phase = phase[..., [0, 0, 1, 1]] * [1, 0, 0, 1]
    with np.errstate(invalid="ignore"):
        elements = amplitude * np.exp(1j * phase)
    if elements.shape[-1] == 4:
        jones = np.ascontiguousarray(elements).reshape(*elements.shape[:4], 2, 2)
    else:
        jones = np.zeros((*elements.shape[:4], 2, 2), np.complex128)
        jones[..., 0, 0], jones[..., 1, 1] = elements[..., 0], elements[..., -1]
    jones[~is_valid(jones)] = np.nan
    return jones


def _listed(solset: h5py.Group, table: str, names: Sequence[str], width: int) -> np.ndarray:
    """Return the positions that the antenna or source table gives these names, or NaN."""
    rows = solset[table][()] if table in solset else ()
    position = {_bare(_text(row[0])): row[1] for row in rows}
    missing = np.full(width, np.nan)
    return np.array([position.get(name, missing) for name in names], np.float64).reshape(-1, width)


def _combine(tables: dict[str, _Table], solset: h5py.Group) -> StoredGains:
    axes = _common_axes(list(tables.values()))
    directions = axes.get("dir", (EVERY_DIRECTION,))
    form = _FORMS[max(table.values.shape[-1] for table in tables.values())]
    if "amplitude" not in tables:
        form = "scalar-phase" if form == "scalar" else "diagonal-phase"

    def extent(axis: str, key: str) -> float | None:
        if axis not in axes:
            return math.inf
        return float(solset.attrs[PREFIX + key]) if PREFIX + key in solset.attrs else None

    subintervals = tuple(int(count) for count in solset.attrs.get(PREFIX + "subintervals", ()))
    recorded = [name for name in MODEL_OPTIONS if PREFIX + name in solset.attrs]
    return StoredGains(
        jones=_matrices(tables, axes),
        model={name: _text(solset.attrs[PREFIX + name]) for name in recorded},
        time_s=axes.get("time", np.zeros(1)),
        freq_hz=axes.get("freq", np.zeros(1)),
        stations=Stations(axes["ant"], _listed(solset, "antenna", axes["ant"], 3)),
        direction_names=directions,
        direction_rad=_listed(solset, "source", directions, 2),
        mode=form,
        interval_s=extent("time", "interval_s"),
        bandwidth_hz=extent("freq", "bandwidth_hz"),
        subintervals=subintervals
        if len(subintervals) == len(directions)
        else (1,) * len(directions),
    )
