"""Writing a new Measurement Set, a piece at a time."""

import contextlib
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from casacore import tables

from sagecal_cli.core.chunk import Sampling
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import format_bytes
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.ms.cells import ColumnTable, writing
from sagecal_cli.io.ms.shadow import drop_unwritten
from sagecal_cli.io.output_files import sync, temporary_beside

_CORRELATION_CODES = {"linear": [9, 10, 11, 12], "circular": [5, 6, 7, 8]}
_RECEPTORS = {"linear": ["X", "Y"], "circular": ["R", "L"]}
_TOPOCENTRIC = 5
_TILE_SAMPLES = 32768
_ROW_BYTES = 160  # all the columns that do not have a channel axis


class NewMeasurementSet:
    """The main table of a Measurement Set that is being written."""

    def __init__(self, table: Any) -> None:
        self._table = table

    def append(
        self, sampling: Sampling, columns: Mapping[str, np.ndarray], flag: np.ndarray
    ) -> None:
        """Add rows of weight 1. They are stored by time, the order that other programs expect.

        ``columns`` are complex64 (row, chan, 4) and ``flag`` is bool of the same shape.
        """
        order = np.argsort(sampling.time_s, kind="stable")
        start, count = self._table.nrows(), len(order)
        self._table.addrows(count)
        by_row = {
            "ANTENNA1": sampling.ant1,
            "ANTENNA2": sampling.ant2,
            "TIME": sampling.time_s,
            "TIME_CENTROID": sampling.time_s,
            "INTERVAL": sampling.exposure_s,
            "EXPOSURE": sampling.exposure_s,
            "UVW": sampling.uvw_m,
            "FLAG": flag,
            **columns,
        }
        for name, values in by_row.items():
            self._table.putcol(name, values[order], start, count)
        for name in ("WEIGHT", "SIGMA"):
            self._table.putcol(name, np.ones((count, 4), np.float32), start, count)
        self._table.putcol("WEIGHT_SPECTRUM", np.ones(flag.shape, np.float32), start, count)
        # No row of the STATE or PROCESSOR table applies.
        for name in ("STATE_ID", "PROCESSOR_ID"):
            self._table.putcol(name, np.full(count, -1, np.int32), start, count)


def check_new(path: Path, observation: Observation, columns: Sequence[str]) -> None:
    """Raise InputError unless a Measurement Set with these columns can be created at ``path``."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists, and is never overwritten. Remove it or use another name.")
    folder = path.absolute().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path}: {folder} is not a folder that can be written. Choose another.")
    taken = {*tables.required_ms_desc(), "WEIGHT_SPECTRUM"}
    for name in columns:
        if name in taken or not (name.isascii() and name.isidentifier()):
            raise InputError(
                f'{path}: "{name}" cannot be a column of visibilities. Use a name of letters, '
                "digits and underscores that a Measurement Set does not already have."
            )
        taken.add(name)
    sample_bytes = 4 * (8 * len(columns) + 4)
    size = observation.row_count * (_ROW_BYTES + len(observation.freq_hz) * sample_bytes)
    free = shutil.disk_usage(folder).free
    if size > free:
        raise InputError(
            f"{path} would take {format_bytes(size)}, and {folder} has {format_bytes(free)} free. "
            "Ask for fewer stations, time slots or channels."
        )


@contextlib.contextmanager
def create_ms(
    path: Path, observation: Observation, columns: Sequence[str], history: str
) -> Iterator[NewMeasurementSet]:
    """Yield an empty Measurement Set, which appears at ``path`` when the block ends well."""
    check_new(path, observation, columns)
    partial = temporary_beside(path.absolute())
    try:
        with writing(path, scratch=partial):
            with _main_table(partial, len(observation.freq_hz), columns) as table:
                try:
                    _describe(partial, observation, history)
                    yield NewMeasurementSet(table)
                except BaseException:
                    drop_unwritten(partial.resolve())
                    raise
            for file in partial.rglob("*"):
                sync(file)
            partial.rename(path)
            sync(partial.parent)
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _main_table(path: Path, channel_count: int, columns: Sequence[str]) -> Any:
    cubes = dict.fromkeys(columns, "complex") | {"WEIGHT_SPECTRUM": "float", "FLAG": "boolean"}
    described = [
        tables.makearrcoldesc(
            name,
            0,
            shape=[channel_count, 4],
            valuetype=kind,
            datamanagertype="TiledColumnStMan",
            datamanagergroup=f"Tiled{name}",
        )
        for name, kind in cubes.items()
    ]
    # Arrays of a fixed shape are stored in the row itself (option 5), which is much faster.
    described += [
        tables.makearrcoldesc(
            name, 0, shape=[4], valuetype="float", options=5, datamanagergroup="Weights"
        )
        for name in ("WEIGHT", "SIGMA")
    ]
    description = tables.maketabdesc(described)
    tile = np.array([4, channel_count, max(1, _TILE_SAMPLES // channel_count)], np.int32)
    groups = {f"Tiled{name}": {"DEFAULTTILESHAPE": tile} for name in cubes}
    table = tables.default_ms(str(path), description, tables.makedminfo(description, groups))
    table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})
    return table


def _describe(path: Path, observation: Observation, history: str) -> None:
    """Fill the subtables."""

    def fill(subtable: str, rows: Sequence[Mapping[str, Any]]) -> None:
        with ColumnTable(str(path / subtable), readonly=False, ack=False) as table:
            table.addrows(len(rows))
            for index, row in enumerate(rows):
                for name, value in row.items():
                    table.putcell(name, index, value)

    half_slot_s = observation.slot_s / 2
    span_s = observation.slot_time_s[[0, -1]] + [-half_slot_s, half_slot_s]
    stations = observation.stations
    antenna = {"TYPE": "GROUND-BASED", "MOUNT": "X-Y", "OFFSET": np.zeros(3), "DISH_DIAMETER": 1.0}
    fill(
        "ANTENNA",
        [
            antenna | {"NAME": name, "STATION": name, "POSITION": position_m}
            for name, position_m in zip(stations.names, stations.position_m, strict=True)
        ],
    )
    feed = {
        "SPECTRAL_WINDOW_ID": -1,
        "BEAM_ID": -1,
        "TIME": span_s.mean(),
        "INTERVAL": span_s[1] - span_s[0],
        "NUM_RECEPTORS": 2,
        "POLARIZATION_TYPE": _RECEPTORS[observation.feed],
        "POL_RESPONSE": np.eye(2, dtype=np.complex64),
        "RECEPTOR_ANGLE": np.array([0, np.pi / 2]),
        "BEAM_OFFSET": np.zeros((2, 2)),
        "POSITION": np.zeros(3),
    }
    fill("FEED", [feed | {"ANTENNA_ID": index} for index in range(len(stations))])
    centre = np.array([observation.phase_centre_rad])
    directions = dict.fromkeys(("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR"), centre)
    fill(
        "FIELD",
        [{"NAME": observation.field_name, "TIME": span_s[0], "SOURCE_ID": -1, **directions}],
    )
    window = dict.fromkeys(("CHAN_WIDTH", "EFFECTIVE_BW", "RESOLUTION"), observation.width_hz) | {
        "NAME": "band",
        "NUM_CHAN": len(observation.freq_hz),
        "CHAN_FREQ": observation.freq_hz,
        "REF_FREQUENCY": observation.freq_hz.mean(),
        "TOTAL_BANDWIDTH": observation.width_hz.sum(),
        "MEAS_FREQ_REF": _TOPOCENTRIC,
        "NET_SIDEBAND": 1,
    }
    fill("SPECTRAL_WINDOW", [window])
    codes = np.array(_CORRELATION_CODES[observation.feed], np.int32)
    products = np.array([[0, 0], [0, 1], [1, 0], [1, 1]], np.int32)
    fill("POLARIZATION", [{"NUM_CORR": 4, "CORR_TYPE": codes, "CORR_PRODUCT": products}])
    fill("DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": 0, "POLARIZATION_ID": 0}])
    fill("OBSERVATION", [{"TELESCOPE_NAME": "SIMULATED", "TIME_RANGE": span_s}])
    entry = {"MESSAGE": history, "APPLICATION": "sagecal-cli", "PRIORITY": "NORMAL"}
    fill("HISTORY", [entry | {"TIME": span_s[0], "APP_PARAMS": [""], "CLI_COMMAND": [""]}])
