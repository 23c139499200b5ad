"""Write gains as an H5parm, in the layout that DP3, LoSoTo and WSClean accept.

They need attributes of fixed length, a spare byte after the longest name, and time before
frequency. Amplitudes are written in every mode, because they also mark dropped directions.
"""

import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from sagecal_cli.core.version import VERSION
from sagecal_cli.gains.corrupt import is_valid
from sagecal_cli.gains.model import FORM_NAMES
from sagecal_cli.gains.models import MODES
from sagecal_cli.io.solutions.stored import FORMAT_VERSION, PREFIX, StoredGains

_LABELS = ("XX", "XY", "YX", "YY")
#: Which of those each form of gain has.
_ELEMENTS = {"full": [0, 1, 2, 3], "diagonal": [0, 3], "scalar": [0]}
_SLAB_BYTES = 2**24


def write_h5parm(path: Path, gains: StoredGains) -> None:
    """Write ``sol000``, with the tables ``amplitude000`` and ``phase000``.

    The file is made in memory, since on a full disk h5py can leave a hole and raise no error.
    """
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        solset = file.create_group("sol000")
        _describe(solset, gains)
        _write_tables(solset, gains)
    path.write_bytes(image.getbuffer())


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


def _write_tables(solset: h5py.Group, gains: StoredGains) -> None:
    elements = _ELEMENTS[FORM_NAMES[MODES[gains.mode].form]]
    axes = {
        "time": gains.time_s.astype(np.float64),
        "freq": gains.freq_hz.astype(np.float64),
        "ant": _names(gains.stations.names, 16),
        "dir": _direction_names(gains),
    }
    if len(elements) > 1:
        axes["pol"] = np.array([_LABELS[element] for element in elements], dtype="S2")
    shape = tuple(len(values) for values in axes.values())
    step = max(1, _SLAB_BYTES // gains.jones[0].nbytes)
    parts: dict[str, Any] = {"amplitude": np.abs, "phase": np.angle}
    for title in parts:
        table = solset.create_group(f"{title}000")
        table.attrs["TITLE"] = np.bytes_(title)
        for name, values in axes.items():
            table[name] = values
        for name, dtype in (("val", np.float64), ("weight", np.float32)):
            table.create_dataset(name, shape, dtype).attrs["AXES"] = np.bytes_(",".join(axes))
    for start in range(0, shape[0], step):
        jones = gains.jones[start : start + step]
        chosen, valid = jones.reshape(*jones.shape[:4], 4).take(elements, axis=4), is_valid(jones)
        chosen[~valid] = complex(np.nan, np.nan)
        weight = np.repeat(valid, len(elements)).astype(np.float32).reshape(-1, *shape[1:])
        for title, part in parts.items():
            solset[f"{title}000/val"][start : start + step] = part(chosen).reshape(weight.shape)
            solset[f"{title}000/weight"][start : start + step] = weight
