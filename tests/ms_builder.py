"""Small Measurement Sets in any awkward storage, written with casacore and nothing of ours.

    rows = make_rows()                       # canonical arrays; change them as you like
    write_ms(path, [rows], Storage(row_order="random", swap=True))
    read_back(path, "DATA", [rows])[0]       # canonical again

A list of `Rows` gives several fields or spectral windows.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from casacore import tables

START_S = 5.0e9
CORR_TYPES = {"I": 1, "RR": 5, "RL": 6, "LR": 7, "LL": 8, "XX": 9, "XY": 10, "YX": 11, "YY": 12}
_PLACES = {name: max(0, code - 5) % 4 for name, code in CORR_TYPES.items()}
_VALUE_TYPES = {"c": "complex", "f": "float", "b": "boolean"}


@dataclass
class Rows:
    """One field in one window. Rows are sorted by baseline and time, and channels ascend.

    ``cubes`` holds (row, chan, 4) arrays by column: DATA, FLAG, WEIGHT_SPECTRUM and any others.
    """

    ant1: np.ndarray
    ant2: np.ndarray
    time_s: np.ndarray
    interval_s: np.ndarray
    uvw_m: np.ndarray
    flag_row: np.ndarray
    freq_hz: np.ndarray
    width_hz: np.ndarray
    cubes: dict
    field_id: int = 0
    spw_id: int = 0

    def take(self, index):
        names = ("ant1", "ant2", "time_s", "interval_s", "uvw_m", "flag_row")
        cubes = {name: cube[index] for name, cube in self.cubes.items()}
        return replace(self, cubes=cubes, **{name: getattr(self, name)[index] for name in names})


@dataclass(frozen=True)
class Storage:
    """How the file stores the rows.

    ``row_order`` is "time", "baseline" or "random", and ``channel_order`` "ascending",
    "descending" or "random". ``swap`` stores every third baseline with ANTENNA1 > ANTENNA2.
    ``weights`` is "spectrum", "row" (WEIGHT only) or "empty" (WEIGHT_SPECTRUM has no cells).
    """

    row_order: str = "time"
    channel_order: str = "ascending"
    correlations: tuple = ("XX", "XY", "YX", "YY")
    swap: bool = False
    jitter_s: float = 0.0
    weights: str = "spectrum"
    tiled: bool = True
    averaged: bool = False
    phase_centres_rad: tuple = ((2.0, 0.8), (2.1, 0.7), (2.2, 0.6))
    position_m: np.ndarray | None = field(default=None, compare=False)


def make_rows(stations=4, slots=6, channels=4, *, autos=False, seed=0, slot_s=10.0, **changes):
    """Random data, weights that differ everywhere, and a tenth of the values flagged."""
    rng = np.random.default_rng(seed)
    ant1, ant2 = (np.repeat(a, slots) for a in np.triu_indices(stations, 0 if autos else 1))
    count = len(ant1)
    shape = (count, channels, 4)
    cubes = {
        "DATA": (rng.normal(size=shape) + 1j * rng.normal(size=shape)).astype(np.complex64),
        "FLAG": rng.random(shape) < 0.1,
        "WEIGHT_SPECTRUM": rng.uniform(0.5, 2, shape).astype(np.float32),
    }
    rows = Rows(
        ant1=ant1,
        ant2=ant2,
        time_s=START_S + slot_s * (np.arange(count) % slots),
        interval_s=np.full(count, slot_s),
        uvw_m=rng.normal(scale=300, size=(count, 3)) * (ant1 != ant2)[:, None],
        flag_row=np.zeros(count, bool),
        freq_hz=150e6 + 1e6 * np.arange(channels),
        width_hz=np.full(channels, 1e6),
        cubes=cubes,
    )
    return replace(rows, **changes)


def write_ms(path, parts, storage=None):
    """Write a Measurement Set that holds each of ``parts``, and return its path."""
    storage, rng = storage or Storage(), np.random.default_rng(1)
    windows = {part.spw_id: part for part in parts}
    channel_orders = {n: _channel_order(len(p.freq_hz), storage, rng) for n, p in windows.items()}
    stored = [_stored(part, channel_orders[part.spw_id], storage, rng) for part in parts]
    keys = {n: np.concatenate([s[n] for s in stored]) for n in ("TIME", "ANTENNA1", "ANTENNA2")}
    order = {
        "time": np.lexsort([keys["ANTENNA2"], keys["ANTENNA1"], keys["TIME"]]),
        "baseline": np.lexsort([keys["TIME"], keys["ANTENNA2"], keys["ANTENNA1"]]),
        "random": rng.permutation(len(keys["TIME"])),
    }[storage.row_order]
    places = np.split(np.argsort(order), np.cumsum([len(part.ant1) for part in parts])[:-1])
    with _create(path, stored, storage) as table:
        table.addrows(len(order))
        for columns, rows in zip(stored, places, strict=True):
            if storage.weights != "spectrum":
                del columns["WEIGHT_SPECTRUM"]
            with table.selectrows(rows) as selection:
                for name, values in columns.items():
                    selection.putcol(name, np.ascontiguousarray(values))
    _fill_subtables(path, parts, channel_orders, storage)
    return path


def _channel_order(count, storage, rng):
    ascending = np.arange(count)
    orders = {"ascending": ascending, "descending": ascending[::-1]}
    return orders.get(storage.channel_order, rng.permutation(count))


def _stored(part, channel_order, storage, rng):
    swap = ((part.ant1 + part.ant2) % 3 == 0) & (part.ant1 != part.ant2) & storage.swap
    count = len(swap)
    columns = {
        "ANTENNA1": np.where(swap, part.ant2, part.ant1).astype(np.int32),
        "ANTENNA2": np.where(swap, part.ant1, part.ant2).astype(np.int32),
        "TIME": part.time_s + rng.uniform(-1, 1, count) * storage.jitter_s,
        "TIME_CENTROID": part.time_s,
        "INTERVAL": part.interval_s,
        "EXPOSURE": part.interval_s,
        "UVW": np.where(swap[:, None], -part.uvw_m, part.uvw_m),
        "FLAG_ROW": part.flag_row,
        "FIELD_ID": np.full(count, part.field_id, np.int32),
        "DATA_DESC_ID": np.full(count, part.spw_id, np.int32),
    }
    for name, cube in part.cubes.items():
        cube = np.where(swap[:, None, None], cube[..., [0, 2, 1, 3]], cube)
        if np.iscomplexobj(cube):
            cube[swap] = cube[swap].conj()
        columns[name] = cube[:, channel_order][..., [_PLACES[c] for c in storage.correlations]]
    columns["WEIGHT"] = columns["WEIGHT_SPECTRUM"][:, np.argmin(channel_order)]
    columns["SIGMA"] = np.ones_like(columns["WEIGHT"])
    return columns


def _create(path, stored, storage):
    cubes = {name: values for name, values in stored[0].items() if values.ndim == 3}
    if storage.weights == "row":
        del cubes["WEIGHT_SPECTRUM"]
    shapes = {columns["DATA"].shape[1:] for columns in stored}
    descriptions, managers = [], {}
    for name, values in cubes.items():
        fixed = len(shapes) == 1 and (name, storage.weights) != ("WEIGHT_SPECTRUM", "empty")
        kind = "TiledColumnStMan" if fixed else "TiledShapeStMan"
        shape, value_type = list(values.shape[1:]) if fixed else [], _VALUE_TYPES[values.dtype.kind]
        description = tables.makearrcoldesc(name, 0, ndim=2, shape=shape, valuetype=value_type)
        if storage.tiled:
            description["desc"].update(dataManagerType=kind, dataManagerGroup=name)
            managers[name] = {"DEFAULTTILESHAPE": np.array([4, 3, 7], np.int32)}
        descriptions.append(description)
    description = tables.maketabdesc(descriptions)
    managers = tables.makedminfo(description, managers) if storage.tiled else {}
    return tables.default_ms(str(path), description, managers)


def put_rows(path, rows):
    """Add rows, each a dict of cells, to a table."""
    with tables.table(str(path), readonly=False, ack=False) as table:
        for cells in rows:
            table.addrows(1)
            for name, value in cells.items():
                table.putcell(name, table.nrows() - 1, value)


def _fill_subtables(path, parts, channel_orders, storage):
    position_m = storage.position_m
    if position_m is None:
        count = max(int(part.ant2.max()) for part in parts) + 1
        offsets_m = np.random.default_rng(2).normal(scale=300, size=(count, 3))
        position_m = np.array([3826577.0, 461022.0, 5064892.0]) + offsets_m
    put_rows(path / "ANTENNA", [{"NAME": f"S{n}", "POSITION": p} for n, p in enumerate(position_m)])
    centres = storage.phase_centres_rad[: max(part.field_id for part in parts) + 1]
    directions = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
    fields = [dict.fromkeys(directions, np.array([centre])) for centre in centres]
    put_rows(path / "FIELD", [{"NAME": f"field{n}"} | cells for n, cells in enumerate(fields)])
    codes = np.array([CORR_TYPES[name] for name in storage.correlations], np.int32)
    put_rows(path / "POLARIZATION", [{"CORR_TYPE": codes, "NUM_CORR": len(codes)}])
    sign = -1 if storage.channel_order == "descending" else 1
    for spw_id, part in sorted({part.spw_id: part for part in parts}.items()):
        order = channel_orders[spw_id]
        window = {"CHAN_FREQ": part.freq_hz[order], "CHAN_WIDTH": sign * part.width_hz[order]}
        window |= {"NUM_CHAN": len(order), "REF_FREQUENCY": part.freq_hz.mean()}
        put_rows(path / "SPECTRAL_WINDOW", [window])
        put_rows(path / "DATA_DESCRIPTION", [{"SPECTRAL_WINDOW_ID": spw_id}])
    if storage.averaged:
        with tables.table(str(path / "SPECTRAL_WINDOW"), readonly=False, ack=False) as table:
            table.addcols(tables.makescacoldesc("BDA_SET_ID", 0))


def read_back(path, column, parts):
    """Return a column in the canonical form of each of ``parts``; absent correlations are 0."""
    found = []
    with tables.table(str(path), ack=False) as table:
        with tables.table(table.getkeyword("POLARIZATION"), ack=False) as setups:
            places = [max(0, code - 5) % 4 for code in setups.getcell("CORR_TYPE", 0)]
        for part in parts:
            with tables.table(table.getkeyword("SPECTRAL_WINDOW"), ack=False) as windows:
                channels = np.argsort(windows.getcell("CHAN_FREQ", part.spw_id))
            chosen = f"FIELD_ID={part.field_id} AND DATA_DESC_ID={part.spw_id}"
            with table.query(chosen) as rows:
                one, two, time_s, values = map(
                    rows.getcol, ("ANTENNA1", "ANTENNA2", "TIME", column)
                )
            cube = np.zeros((*values.shape[:2], 4), values.dtype)
            cube[..., places] = values[:, channels]
            swapped = cube[one > two][..., [0, 2, 1, 3]]
            cube[one > two] = swapped.conj() if np.iscomplexobj(cube) else swapped
            found.append(cube[np.lexsort([time_s, np.maximum(one, two), np.minimum(one, two)])])
    return found
