"""Write gains as an H5parm, in the layout that DP3, LoSoTo and WSClean accept.

They need attributes of fixed length, a spare byte after the longest name, and time before
frequency. Matrices always get amplitudes, because those also mark dropped directions. Tables of
parameters, such as TEC, have the names and the order of axes that DP3's DDECal gives them.
"""

import contextlib
import dataclasses
import io
import json
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sagecal_cli.core.version import VERSION
from sagecal_cli.gains.lookup import EVERY_DIRECTION
from sagecal_cli.io.solutions.stored import (
    FORMAT_VERSION,
    MATRICES,
    PARTS,
    PARTS_VERSION,
    PREFIX,
    GainParts,
    Slabs,
    StoredGains,
)

_LABELS = {2: ("XX", "YY"), 4: ("XX", "XY", "YX", "YY")}
_SLAB_ELEMENTS, _LEAST_CHUNK = 2**17, 2**11
_MOST_UNSENT_BYTES = 24_000_000


def write_h5parm(
    path: Path,
    gains: StoredGains,
    tables: Sequence[Slabs],
    parts: GainParts | None = None,
    remarks: Sequence[Slabs] = (),
) -> None:
    """Write ``sol000``, and any ``parts`` as ``sol001``.

    Matrices become the tables ``amplitude000`` and ``phase000``.
    """
    with open_checked(path, "w") as file:
        solset = file.create_group("sol000")
        _describe(solset, gains)
        for slabs in tables:
            _write_tables(solset, gains, slabs)
        if tables[0].kind != MATRICES:
            # With these the parameters can become gains again without the data.
            solset[PREFIX + "freq_hz"] = gains.freq_hz.astype(np.float64)
        for slabs in remarks:
            _write_tables(solset, gains, slabs)
            solset[f"{slabs.kind}000"].attrs[PARTS] = PARTS_VERSION
        if parts:
            _write_parts(file.create_group("sol001"), gains, parts)


def _write_parts(solset: h5py.Group, gains: StoredGains, parts: GainParts) -> None:
    centre_rad = parts.record["windows"][0]["phase_centre_rad"]
    listed = dataclasses.replace(
        gains,
        direction_names=(*gains.direction_names, EVERY_DIRECTION),
        direction_rad=np.vstack([gains.direction_rad, centre_rad]),
        job=None,
        adjusted=None,
    )
    _describe(solset, listed)
    solset.attrs[PARTS] = PARTS_VERSION
    # These are no attributes, which hold at most 64 kB.
    solset[PREFIX + "record"] = np.array([json.dumps(parts.record).encode()])
    solset[PREFIX + "freq_hz"] = gains.freq_hz.astype(np.float64)
    window = parts.window.read(slice(None))[:, :, 0, 0, 0]
    solset[PREFIX + "window"] = np.nan_to_num(window, nan=-1).astype(np.int32)
    for slabs in parts.toward:
        _write_tables(solset, gains, slabs)
    for slabs in parts.common:
        _write_tables(solset, dataclasses.replace(gains, direction_names=(EVERY_DIRECTION,)), slabs)


@contextlib.contextmanager
def open_checked(path: Path, mode: str) -> Iterator[h5py.File]:
    """Open an HDF5 file to create ("w") or change ("r+"), and raise OSError if any write failed.

    Left to itself on a full disk, h5py can leave a hole and raise no error.
    """
    with _CheckedFile(path, "w+" if mode == "w" else mode) as raw:
        try:
            with h5py.File(raw, mode) as file:
                yield file
        finally:
            if raw.error:
                raise raw.error


class _CheckedFile(io.FileIO):
    """Keeps the first error from HDF5, which cannot recover from one, and writes no more."""

    error: OSError | None = None
    _unsent_bytes = 0

    def write(self, data: Any) -> int:
        left = view = memoryview(data).cast("B")
        try:
            while left and not self.error:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        self._unsent_bytes += len(view)
        if self._unsent_bytes > _MOST_UNSENT_BYTES:
            # The disk then works while we do, and the cache can use the same memory again.
            self._unsent_bytes = 0
            with contextlib.suppress(OSError):
                os.posix_fadvise(self.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
            return size or 0


def _names(names: Sequence[str], least_bytes: int) -> np.ndarray:
    encoded = [name.encode("utf-8", "surrogateescape") for name in names]
    return np.array(encoded, dtype=f"S{max(least_bytes, max(map(len, encoded)) + 1)}")


def _direction_names(gains: StoredGains) -> np.ndarray:
    return _names([f"[{name}]" for name in gains.direction_names], 128)


def _records(names: np.ndarray, field: str, values: np.ndarray) -> np.ndarray:
    records = np.zeros(len(names), [("name", names.dtype), (field, values.dtype, values.shape[1:])])
    records["name"], records[field] = names, values
    return records


def _describe(solset: h5py.Group, gains: StoredGains) -> None:
    solset.attrs["h5parm_version"] = np.bytes_("1.0")
    ours = {
        "format": FORMAT_VERSION,
        "version": np.bytes_(VERSION),
        "interval_s": gains.interval_s,
        "bandwidth_hz": gains.bandwidth_hz,
        "job": np.bytes_(json.dumps(gains.job, separators=(",", ":"))) if gains.job else None,
        "adjusted": np.bytes_(json.dumps(gains.adjusted)) if gains.adjusted else None,
    } | {name: np.bytes_(value) for name, value in gains.model.items()}
    for key, value in ours.items():
        if value is not None:
            solset.attrs[PREFIX + key] = value
    stations = gains.stations
    solset["antenna"] = _records(
        _names(stations.names, 16), "position", stations.position_m.astype(np.float32)
    )
    solset["source"] = _records(
        _direction_names(gains), "dir", gains.direction_rad.astype(np.float64)
    )
    if max(gains.subintervals) > 1:
        # An attribute holds at most 64 kB, which is 16,000 directions.
        solset.attrs[PREFIX + "subintervals"] = np.array(gains.subintervals, np.int32)


def _write_tables(solset: h5py.Group, gains: StoredGains, slabs: Slabs) -> None:
    axes = {
        "time": gains.time_s.astype(np.float64),
        "freq": np.array([slabs.centre_hz] if slabs.centre_hz else gains.freq_hz, np.float64),
        "ant": _names(gains.stations.names, 16),
        "dir": _direction_names(gains),
    }
    size = slabs.element_count * np.prod([len(axes[name]) for name in ("freq", "ant", "dir")])
    is_matrices = slabs.kind == MATRICES
    if not is_matrices:
        axes["freq"] = axes.pop("freq")
    if slabs.kind == "rotationmeasure" and len(axes["freq"]) == 1:
        del axes["freq"]
    if slabs.element_count > 1:
        axes["pol"] = np.array(_LABELS[slabs.element_count], dtype="S2")
    shape = tuple(len(values) for values in axes.values())
    # WSClean reads one direction for each facet, which is slow if that lies between all the others.
    chunk = tuple(1 if name in ("time", "dir") else len(values) for name, values in axes.items())
    chunks = chunk if len(axes["dir"]) > 1 and math.prod(chunk) >= _LEAST_CHUNK else None
    columns = []
    for title in ("amplitude", "phase") if is_matrices else (slabs.kind,):
        table = solset.create_group(f"{title}000")
        table.attrs["TITLE"] = np.bytes_(title)
        for name, values in axes.items():
            table[name] = values
        for name, dtype, fill in (("val", np.float64, None), ("weight", np.float32, 1)):
            dataset = table.create_dataset(name, shape, dtype, chunks=chunks, fillvalue=fill)
            dataset.attrs["AXES"] = np.bytes_(",".join(axes))
        columns.append((table["val"], table["weight"]))
    step = max(1, _SLAB_ELEMENTS // int(size))
    for times in (slice(start, start + step) for start in range(0, shape[0], step)):
        values = slabs.read(times)
        parts = _polar(values) if is_matrices else [np.moveaxis(values, 1, 3)]
        is_valid = np.isfinite(parts[0]).reshape(-1, *shape[1:])
        for (val, weight), part in zip(columns, parts, strict=True):
            val[times] = part.reshape(is_valid.shape)
            # A chunk that is not written takes no room, and reads as the fill value.
            if not (chunks and is_valid.all()):
                weight[times] = is_valid.astype(np.float32)


def _polar(values: np.ndarray) -> list[np.ndarray]:
    # NumPy's arctangent is several times quicker on contiguous arrays.
    return [np.abs(values), np.arctan2(values.imag.copy(), values.real.copy())]
