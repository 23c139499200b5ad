"""Read an H5parm by the names of its axes, whoever wrote it.

`h5parm_tables` says what the values mean.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.observation import Observation
from sagecal_cli.gains.known import Elements, joint_sets
from sagecal_cli.gains.laws import RADIANS_PER_UNIT
from sagecal_cli.gains.lookup import EVERY_DIRECTION, Span, nearest, patches_of
from sagecal_cli.io.solutions.h5parm_tables import (
    AXES,
    POLARISATION_COUNTS,
    Soltab,
    common_axes,
    elements,
    matrices,
    mode_of,
)
from sagecal_cli.io.solutions.stored import PARTS, PREFIX, StoredGains, check_version
from sagecal_cli.options.model import MODEL_OPTIONS

_POLARISATIONS = (("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"), ("XX", "YY"), ("RR", "LL"))
# For a glance at a table that names no frequency.
_ANY_HZ = np.array([150e6])


def read_h5parm(
    path: Path, tables: Sequence[str] | None, observation: Observation | None, anywhere: bool
) -> StoredGains:
    """Read the tables named, or else all; `files.read_solutions` describes the arguments."""
    with _opened(path) as file:
        layouts, solset = _layouts(path, file, tables)
        read = [layout.read(file, {}) for layout in layouts]
        axes = common_axes(str(path), read, observation, anywhere, _solved_hz(solset))
        return _combine(matrices(str(path), read, axes), read, axes, solset)


@dataclass(frozen=True, eq=False)
class H5parmRanges:
    """An H5parm whose values stay on disk, and are read for the samples at hand.

    ``stored`` says all that `read_h5parm` would, but has no gains. ``stamp`` tells whether the file
    is still the one that was opened.
    """

    path: Path
    stamp: tuple[int, int]
    layouts: Sequence["_Layout"]
    stored: StoredGains

    @classmethod
    def open(
        cls,
        path: Path,
        observation: Observation | None,
        tables: Sequence[str] | None,
        anywhere: bool,
        at_one_frequency: bool,
    ) -> "H5parmRanges":
        """`opened.open_solutions` describes the arguments."""
        with _opened(path) as file:
            layouts, solset = _layouts(path, file, tables)
            heads, solved_hz = [layout.head for layout in layouts], _solved_hz(solset)
            if at_one_frequency:
                own = [head.axes["freq"] for head in heads if "freq" in head.axes]
                middle_hz = _ANY_HZ if solved_hz is None else solved_hz.mean(keepdims=True)
                solved_hz = max([*own, middle_hz], key=len)
            axes = common_axes(str(path), heads, observation, anywhere, solved_hz)
            none = np.empty((0, 0, len(axes["ant"]), len(axes["dir"]), 2, 2), complex)
            return cls(path.absolute(), _stamp(path), layouts, _combine(none, heads, axes, solset))

    def at(self, time_s: np.ndarray, freq_hz: np.ndarray) -> Elements:
        """Return the gains of some rows and channels. Each takes the nearest of every table."""
        times, row_time = np.unique(time_s, return_inverse=True)
        heads = [layout.head for layout in self.layouts]
        in_time = [nearest(head.axes["time"], times) for head in heads if "time" in head.axes]
        in_freq = [nearest(head.axes["freq"], freq_hz) for head in heads if "freq" in head.axes]
        if any(head.kind in RADIANS_PER_UNIT for head in heads):
            in_freq = [np.arange(len(freq_hz))]
        rows, time_set = joint_sets(in_time, len(times))
        chans, chan_set = joint_sets(in_freq, len(freq_hz))
        wanted = {"time": times[rows], "freq": freq_hz[chans]}
        names = {"ant": self.stored.stations.names, "dir": self.stored.direction_names}
        values = elements(str(self.path), self._read(wanted), wanted | names)
        return Elements(values, time_set[row_time], chan_set)

    def matrices(
        self, time_s: np.ndarray, freq_hz: np.ndarray, directions: np.ndarray
    ) -> np.ndarray:
        wanted, stored = {"time": time_s, "freq": freq_hz}, self.stored
        names = {
            "ant": stored.stations.names,
            "dir": [stored.direction_names[k] for k in directions],
        }
        jones = matrices(str(self.path), self._read(wanted), wanted | names)
        return np.broadcast_to(jones, (*map(len, (wanted | names).values()), 2, 2))

    def _read(self, wanted: Mapping[str, np.ndarray]) -> list[Soltab]:
        with _opened(self.path) as file:
            if _stamp(self.path) != self.stamp:
                raise InputError(
                    f"{self.path} has changed since the job began to read it.\nRun the job again."
                )
            return [layout.read(file, wanted) for layout in self.layouts]


def _solved_hz(solset: h5py.Group) -> np.ndarray | None:
    """Return the frequencies that we solved tables of parameters at."""
    return solset[PREFIX + "freq_hz"][()] if PREFIX + "freq_hz" in solset else None


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"{path}: could not be read as an H5parm ({error}).\n"
            "The file is damaged or incomplete; copy or write it again."
        ) from error


def _layouts(
    path: Path, file: h5py.File, tables: Sequence[str] | None
) -> tuple[list["_Layout"], h5py.Group]:
    """Return how the chosen tables are stored, and the solution set of the first."""
    groups = _choose(path, _tables_in(file), tables)
    for group in groups:
        check_version(path, group.parent.attrs.get(PREFIX + "format", 0))
    return [_layout(f"{path}, table {group.name[1:]}", group) for group in groups], groups[0].parent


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


class TableContents(NamedTuple):
    """A table's type and the labels of its axes. Directions are without their brackets.

    ``is_part`` says that it only describes the file's gains, as those of ``--mode ionosphere`` do.
    """

    kind: str
    stations: list[str]
    directions: list[str]
    polarisation_count: int
    is_part: bool = False


def list_tables(path: Path) -> dict[str, TableContents]:
    """Return the tables by their full names, such as ``sol000/phase000``."""

    def labels(table: h5py.Group, axis: str) -> list[str]:
        return [_bare(_text(label)) for label in table[axis][()]] if axis in table else []

    try:
        with h5py.File(path, "r", locking=False) as file:
            return {
                name: TableContents(
                    _kind(table),
                    labels(table, "ant"),
                    labels(table, "dir"),
                    len(labels(table, "pol")),
                    _is_part(table),
                )
                for name, table in _tables_in(file).items()
            }
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        reason = "could not be read as an H5parm" if path.exists() else "there is no such file"
        raise InputError(f"{path}: {reason}.\nGive a file of solutions in that format.") from error


def default_tables(path: Path) -> list[str]:
    """Return the tables that are read when none is named, from left to right; none if in doubt."""
    with h5py.File(path, "r", locking=False) as file:
        try:
            return [table.name[1:] for table in _choose(path, _tables_in(file), None)]
        except InputError:
            return []


def _tables_in(file: h5py.File) -> dict[str, h5py.Group]:
    return {
        table.name[1:]: table
        for solset in file.values()
        if isinstance(solset, h5py.Group)
        for table in solset.values()
        if isinstance(table, h5py.Group) and "val" in table
    }


def _matches(name: str, found: dict[str, h5py.Group]) -> list[str]:
    """A name without its solution set means the gains rather than their parts."""
    matches = [full for full in found if name in (full, full.partition("/")[2])]
    return [full for full in matches if not _is_part(found[full])] or matches


def _is_part(table: h5py.Group) -> bool:
    return PARTS in table.attrs or PARTS in table.parent.attrs


def _kind(table: h5py.Group) -> str:
    title = _text(table.attrs.get("TITLE", table.name.rpartition("/")[2].rstrip("0123456789")))
    return "clock" if title == "delay" else title.removeprefix("scalar")  # DDECal's word for it.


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
    default = [n for n, t in found.items() if _kind(t) != "error" and not _is_part(t)] or found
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
    if wanted:
        return list(chosen.values())
    if len(chosen) > 1 and not _are_of_one_solve(chosen):
        raise InputError(f"{path}: it has several sets of solutions.\n{advice}")
    # A solve for a rotation has its diagonal gains on the left.
    return sorted(chosen.values(), key=lambda table: _kind(table).startswith("rotation"))


def _are_of_one_solve(tables: dict[str, h5py.Group]) -> bool:
    """Say whether tables, by type, are the factors of one gain, as we and DP3's DDECal save them.

    LoSoTo puts the TEC and clocks that it fits to phases beside those phases, which are then no
    factor. It leaves their frequencies, whereas a phase that is solved with them has only one.
    """
    if len({table.parent.name for table in tables.values()}) > 1:
        return False
    others = set(tables) - {"amplitude", "phase"}
    # Only our files of parameters list the frequencies that they were solved at.
    if not others or PREFIX + "freq_hz" in next(iter(tables.values())).parent:
        return True
    if others <= {"tec", "clock"}:
        return all(len(table.get("freq", ())) == 1 for table in tables.values())
    times = [table["time"][()] if "time" in table else () for table in tables.values()]
    return len(others) == 1 and all(np.array_equal(own, times[0]) for own in times)


@dataclass(frozen=True, eq=False)
class _Layout:
    """How a table is stored.

    Attributes
    ----------
    head : the table with its axes, and without values.
    names : the axes in the file's order.
    order : for each axis of ``head``, where the file has each of its entries.
    """

    head: Soltab
    names: list[str]
    order: dict[str, np.ndarray]

    def read(self, file: h5py.File, wanted: Mapping[str, np.ndarray]) -> Soltab:
        """Read the range of times and frequencies that are nearest to those ``wanted``, or all."""
        group, axes, order = file[self.head.name], dict(self.head.axes), dict(self.order)
        for name in wanted.keys() & axes.keys():
            index = nearest(axes[name], wanted[name])
            some = slice(index.min(), index.max() + 1)
            axes[name], order[name] = axes[name][some], order[name][some]
        box = tuple(
            slice(order[name].min(), order[name].max() + 1) if name in order else 0
            for name in self.names
        )
        values = np.asarray(group["val"][box], dtype=np.float64)
        if "weight" in group:
            values[~(group["weight"][box] > 0)] = np.nan
        stored = [name for name in self.names if name in order]
        values = values.transpose([stored.index(name) for name in order])
        values = np.expand_dims(values, [n for n, name in enumerate(AXES) if name not in order])
        for name, index in order.items():
            if (np.diff(index) != 1).any():
                values = values.take(index - index.min(), axis=AXES.index(name))
        return Soltab(self.head.name, self.head.kind, values, axes)


def _layout(place: str, group: h5py.Group) -> _Layout:
    names = [name.strip() for name in _text(group["val"].attrs["AXES"]).split(",")]
    shape = group["val"].shape
    if shape != tuple(len(group[name]) for name in names) or not math.prod(shape):
        raise InputError(
            f"{place}: its values have shape {shape}, which is empty or is not that of its "
            f"axes {', '.join(names)}.\nWrite the file again."
        )
    if "weight" in group and group["weight"].shape != shape:
        raise ValueError(f"the weights of {group.name[1:]} do not have the shape of its values")
    for name, size in zip(names, shape, strict=True):
        if name not in AXES and size > 1:
            raise InputError(
                f'{place}: the axis "{name}" is not understood.\n'
                f"Give a table whose axes are among {', '.join(AXES)}."
            )
    if "ant" not in names:
        raise InputError(f'{place}: there is no axis "ant".\nGive solutions for each station.')
    read = {name: _read_axis(place, name, group[name][()]) for name in AXES if name in names}
    axes = {name: values for name, (values, _) in read.items()}
    none = np.empty((0, 0, 0, 0, len(axes.get("pol", "I"))))
    order = {name: np.array(index) for name, (_, index) in read.items()}
    return _Layout(Soltab(group.name[1:], _kind(group), none, axes), names, order)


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
    is_parameter = table.kind not in ("amplitude", "phase")
    return Span(table.name, time_s, freq_hz, interval_s, bandwidth_hz, is_parameter)


def _combine(
    jones: np.ndarray, tables: Sequence[Soltab], axes: dict[str, Any], solset: h5py.Group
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
        jones=jones,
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
