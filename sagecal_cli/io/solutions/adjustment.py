"""``--normalise``, ``--reference`` and ``--fill``: adjust gains on their way to a file.

The gains are read a few times at once, in up to four passes. The values found for gaps wait on the
disk, so the memory does not grow with the length of the observation.
"""

import dataclasses
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Stations
from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import Listener, info, listing, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.gains.gaps import Side, filled_in_plane, is_gap, turned
from sagecal_cli.io.solutions.spool import Spool, Spooled
from sagecal_cli.io.solutions.stored import MATRICES, Slabs
from sagecal_cli.options.calibrate import AdjustmentSettings
from sagecal_cli.sky.coordinates import separation_rad

_SLAB_ELEMENTS = 2**17
_ROTATIONS = ("rotation", "rotationmeasure")


def reference_index(name: str, stations: Stations, source: Path) -> int:
    if name not in stations.names:
        raise InputError(
            f'--reference: {source} has no station "{name}".{did_you_mean(name, stations.names)}\n'
            f"Give one of {listing(stations.names)}."
        )
    return stations.names.index(name)


def adjusted(
    tables: Sequence[Slabs],
    axes: Gains,
    settings: AdjustmentSettings,
    path: Path,
    listener: Listener,
    polarised: Collection[str] = (),
) -> tuple[list[Slabs], dict[str, Any]]:
    """Return the tables to save at ``path``, and a record of what was done to them.

    The models of the ``polarised`` directions fix the phase between X and Y, and any rotation.
    """
    record: dict[str, Any] = {}
    surveys = [_Survey.of(table, axes) for table in tables]
    result, complete = list(tables), [_as_gaps(table) for table in tables]
    station = _reference(settings.reference, surveys[0], axes, path, listener)
    if settings.fill or (station is not None and surveys[0].lacking[station]):
        complete = [_filled(*pair, axes, path) for pair in zip(complete, surveys, strict=True)]
    if settings.fill:
        result, record["filled"] = list(complete), surveys[0].gap_count
        _tell_of_gaps(surveys[0], axes, path, listener)
    if station is not None:
        is_fixed = np.array([name in polarised for name in axes.direction_names])
        has_rotation = any(table.kind in _ROTATIONS for table in tables)
        result = [
            _referenced(table, source, station, is_fixed, has_rotation)
            for table, source in zip(result, complete, strict=True)
        ]
        record["reference"] = name = axes.stations.names[station]
        if is_fixed.any() and (has_rotation or tables[0].element_count > 1):
            names = [n for n in axes.direction_names if n in polarised]
            text = (
                f"{path}: the model of {listing(names)} may be polarised, so there {name} keeps "
                "its rotation and its phase between X and Y. Only its phase of X is zero."
            )
            listener(info("reference-of-one-feed", text, file=str(path), directions=names))
    for n, survey in enumerate(surveys if settings.normalise else ()):
        if survey.amplitude is not None and not np.allclose(survey.amplitude, 1, 1e-6):
            result[n] = _divided(result[n], survey.amplitude)
            factors = dict(zip(axes.direction_names, survey.amplitude.tolist(), strict=True))
            record["divided_by"] = factors
            text = listing([f"{name} by {factor:.4g}" for name, factor in factors.items()])
            text = f"{path}: the amplitudes are divided, {text}."
            listener(info("gains-normalised", text, file=str(path), divided_by=factors))
    return result, record


def _spans(table: Slabs, axes: Gains) -> list[slice]:
    size = table.element_count * len(axes.stations) * len(axes.direction_names)
    step = max(1, _SLAB_ELEMENTS // (size * (1 if table.centre_hz else len(axes.freq_hz))))
    return [slice(start, start + step) for start in range(0, len(axes.time_s), step)]


def _as_gaps(table: Slabs) -> Slabs:
    """Return a table that is NaN in every element where a gain is invalid or zero."""

    def read(times: slice) -> np.ndarray:
        values = table.read(times)
        is_valid = np.isfinite(values).all(axis=-1, keepdims=True)
        if table.kind in (MATRICES, "amplitude"):
            is_valid &= values.any(axis=-1, keepdims=True)
        return np.where(is_valid, values, np.nan)

    return dataclasses.replace(table, read=read)


@dataclass(frozen=True, eq=False)
class _Survey:
    """What one pass through a table shows.

    Attributes
    ----------
    valid : (ant, dir); how many cells have a gain, of ``cell_count``.
    lacking : bool (ant,); whether a station lacks a gain in a cell where another has one.
    amplitude : (dir,); the median over time of the median over frequencies and stations. None if
        the table has no amplitudes.
    """

    valid: np.ndarray
    cell_count: int
    lacking: np.ndarray
    amplitude: np.ndarray | None

    @classmethod
    def of(cls, table: Slabs, axes: Gains) -> "_Survey":
        valid = np.zeros((len(axes.stations), len(axes.direction_names)), int)
        cell_count, lacking, medians = 0, np.zeros(len(valid), bool), []
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "All-NaN slice")
            for values in map(_as_gaps(table).read, _spans(table, axes)):
                gap = is_gap(values)
                valid += (~gap).sum(axis=(0, 1))
                cell_count += gap[..., 0, 0].size
                lacking |= (gap & ~gap.all(axis=2, keepdims=True)).any(axis=(0, 1, 3))
                if table.kind in (MATRICES, "amplitude"):
                    power = np.square(np.abs(values)).sum(axis=-1) / min(table.element_count, 2)
                    medians.append(np.nanmedian(np.sqrt(power), axis=(1, 2)))
            amplitude = np.nanmedian(np.concatenate(medians), axis=0) if medians else None
        if amplitude is not None:  # A direction without gains will be given another's.
            amplitude = np.nan_to_num(amplitude[_stand_ins(valid, axes)[1]], nan=1)
        return cls(valid, cell_count, lacking, amplitude)

    @property
    def gap_count(self) -> int:
        return int((self.cell_count - self.valid).sum())


def _stand_ins(valid: np.ndarray, axes: Gains) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest station, (ant, dir), and direction, (dir,), that have any gains."""

    def nearest(distance: np.ndarray, has_gains: np.ndarray) -> np.ndarray:
        found = np.where(has_gains, np.nan_to_num(distance), np.inf).argmin(axis=1)
        return np.where(has_gains, np.arange(len(found)), found)

    position_m, (ra_rad, dec_rad) = axes.stations.position_m, axes.direction_rad.T
    apart_m = np.linalg.norm(position_m[:, None] - position_m, axis=-1)
    apart_rad = separation_rad(ra_rad[:, None], dec_rad[:, None], ra_rad, dec_rad)
    direction = nearest(apart_rad, valid.sum(axis=0) > 0)
    return np.stack([nearest(apart_m, valid[:, k] > 0) for k in direction], axis=1), direction


def _in_cells(centres: np.ndarray) -> np.ndarray:
    return (centres - centres[0]) / (np.median(np.diff(centres)) if len(centres) > 1 else 1)


def _filled(table: Slabs, survey: _Survey, axes: Gains, path: Path) -> Slabs:
    """Return a table without gaps. ``table`` is as `_as_gaps` gives it."""
    station, direction = _stand_ins(survey.valid, axes)
    has_gains = survey.valid > 0
    has_gaps = (survey.valid[has_gains] < survey.cell_count).any()
    patches = _patches(table, has_gains, axes, Spool(path)) if has_gaps else {}

    def read(times: slice) -> np.ndarray:
        values = table.read(times)
        for row, time in zip(values, range(len(axes.time_s))[times], strict=True):
            if time in patches:
                row[is_gap(row) & has_gains] = patches[time][:]
        if not has_gains.any():
            unity = (1, 0, 0, 1) if table.element_count == 4 else 1
            values[...] = unity if table.kind in (MATRICES, "amplitude") else 0
        return values if has_gains.all() else values[:, :, station, direction]

    return dataclasses.replace(table, read=read)


def _patches(table: Slabs, has_gains: np.ndarray, axes: Gains, spool: Spool) -> dict[int, Spooled]:
    """Return the values for each time's gaps, among the stations and directions that have gains."""
    times = _in_cells(axes.time_s)
    freqs = np.zeros(1) if table.centre_hz else _in_cells(axes.freq_hz)

    def sweep(step: int) -> Iterator[tuple[int, np.ndarray, np.ndarray, Side]]:
        side = None
        for span in _spans(table, axes)[::step]:
            for time, row in list(enumerate(table.read(span), span.start))[::step]:
                side = (side or Side.none(row)).moved_to(row, times[time])
                if (gap := is_gap(row) & has_gains).any():
                    yield time, row, gap, side

    later = {
        time: (spool.add(side.values[gap]), spool.add(side.place[gap]))
        for time, _, gap, side in sweep(-1)
    }
    patches = {}
    for time, row, gap, before in sweep(1):
        after = Side(row.copy(), np.where(is_gap(row), np.inf, times[time]))
        after.values[gap], after.place[gap] = (each[:] for each in later.pop(time))
        patches[time] = spool.add(filled_in_plane(row, times[time], freqs, before, after)[gap])
    return patches


def _tell_of_gaps(survey: _Survey, axes: Gains, path: Path, listener: Listener) -> None:
    count, total, valid = survey.gap_count, survey.cell_count * survey.valid.size, survey.valid
    if not valid.any():
        text = f"{path}: there is no valid gain to fill the gaps from, so every gain is 1."
        listener(warning("nothing-to-fill-from", text, file=str(path)))
        return
    if count:
        text = f"{path}: {count} of the {total} gains were invalid or zero, and are filled."
        listener(info("gains-filled", text, file=str(path), count=count, total=total))
    is_solved = valid.any(axis=0)
    for code, noun, names, lacks in (
        ("filled-from-station", "station", axes.stations.names, ~valid[:, is_solved].all(axis=1)),
        ("filled-from-direction", "direction", axes.direction_names, ~is_solved),
    ):
        if without := [names[n] for n in np.flatnonzero(lacks)]:
            text = (
                f"{path}: no time or frequency has a gain for {listing(without)}, so those of the "
                f"nearest {noun} stand in. Any data there are not calibrated by them."
            )
            listener(warning(code, text, file=str(path), names=without))


def _reference(
    name: str | None, survey: _Survey, axes: Gains, path: Path, listener: Listener
) -> int | None:
    """Return the station named, or the nearest with gains if it has none."""
    if name is None:
        return None
    station, valid = reference_index(name, axes.stations, path), survey.valid
    if valid.any() and not valid[station].any():
        station = int(_stand_ins(valid, axes)[0][station, valid.sum(axis=0).argmax()])
        other = axes.stations.names[station]
        text = f"{path}: {name} has no gains, so the nearest station, {other}, is the reference."
        listener(warning("other-reference", text, file=str(path), given=name, used=other))
    return station


def _referenced(
    table: Slabs, complete: Slabs, station: int, is_fixed: np.ndarray, has_rotation: bool
) -> Slabs:
    """Take a station's phases, as ``complete`` has them, from those of all.

    Directions that are ``is_fixed`` get one phase for both feeds, and no rotation. So do gains with
    a rotation on their right, which a phase for each feed would not pass through.
    """
    if table.kind == "amplitude":
        return table

    def read(times: slice) -> np.ndarray:
        values = table.read(times)
        own = (values if complete is table else complete.read(times))[:, :, station, None]
        own = own[..., ::3] if table.element_count == 4 else own
        own = np.nan_to_num(np.angle(own) if table.kind == MATRICES else own)
        if table.kind in _ROTATIONS:
            return np.asarray(values - own * ~is_fixed[:, None])
        own = np.where(is_fixed[:, None] | has_rotation, own[..., :1], own)
        if table.kind == MATRICES:
            return turned(values, -own)
        return np.angle(np.exp(1j * (values - own))) if table.kind == "phase" else values - own

    return dataclasses.replace(table, read=read)


def _divided(table: Slabs, amplitude: np.ndarray) -> Slabs:
    return dataclasses.replace(table, read=lambda times: table.read(times) / amplitude[:, None])
