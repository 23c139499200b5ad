"""Averaging a piece into its bins, and joining the averages of pieces that share some.

A *block* is the new rows of one time, field and window, or some of them if they are very many.
A piece gives a *share* of each block that it touches. A share is an entry of a journal, with:

- "block": the block's place in time, its field, its data description and its number among those.
- "baseline": int64 (row,), and "channel": int64 (chan,); the bins that it has something for.
- "vis", "weight" and "flag": (row, chan, corr); the means, as `add_to_bins` makes them.
- "sums" and "first": float64 (row, n); see `_SUMMED` and `FIRST`. Of the pieces that have the same
  rows, only the one with the lowest channels gives these.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.new_set.bins import BASELINE_COLUMNS, Bins, row_values
from sagecal_cli.io.ms.read import Loaded
from sagecal_cli.io.ms.resume import Entry
from sagecal_cli.kernels.average import add_to_bins

#: The most rows times channels in a block, unless it is compressed: Dysco takes whole time slots.
BLOCK_SAMPLES = 1 << 18
#: The columns that a new row takes from the first of its rows.
IDS = ("ARRAY_ID", "OBSERVATION_ID", "PROCESSOR_ID", "SCAN_NUMBER", "STATE_ID")
FIRST = ("TIME", "INTERVAL", *IDS)
#: Added up over a bin's rows: 1, EXPOSURE, TIME_CENTROID less TIME, and UVW with its own count.
_SUMMED = ("rows", "exposure_s", "offset_s", "located", "u_m", "v_m", "w_m")
#: What a share takes for each row, and for each value.
ROW_BYTES, VALUE_BYTES = 8 * (1 + len(FIRST) + len(_SUMMED)), 13

#: The columns of some new rows.
Columns = dict[str, np.ndarray]


class _Sums:
    def __init__(self, shape: tuple[int, ...]) -> None:
        self.vis, self.weight = np.zeros(shape, complex), np.zeros(shape)
        self.flag = np.ones(shape, bool)

    def add(self, values: Entry, rows: np.ndarray, row_bin: np.ndarray, chan: np.ndarray) -> None:
        given = values["vis"], values["weight"], values["flag"]
        add_to_bins(*given, rows, row_bin, chan, self.vis, self.weight, self.flag)

    def means(self) -> Entry:
        reals = self.vis.view(float).reshape(*self.weight.shape, 2)
        reals /= np.where(self.weight > 0, self.weight, 1)[..., None]
        weight = self.weight.clip(max=np.finfo(np.float32).max).astype(np.float32)
        return {"vis": self.vis.astype(np.complex64), "weight": weight, "flag": self.flag}


def shares_of(
    bins: Bins, loaded: Loaded, vis: np.ndarray, flag: np.ndarray | None
) -> Iterator[Entry]:
    """Average a piece's canonical visibilities. ``flag`` adds to the flags that it has."""
    ms, piece = bins.ms, loaded.piece
    has_rows = piece.channels.start == 0
    names = "TIME", "INTERVAL", "UVW", *BASELINE_COLUMNS
    rows = row_values(ms, piece, (*names, "TIME_CENTROID", "EXPOSURE", *IDS) if has_rows else names)
    baseline = bins.baseline_of(rows)
    place, time_s, interval_s = bins.times_of(piece, rows, baseline)
    located = np.isfinite(rows["UVW"]).all(axis=1)
    values = _as_stored(ms, loaded, vis, flag)
    values["flag"] |= (loaded.row_flag | ~located)[:, None, None]
    if has_rows:
        # Some writers leave TIME_CENTROID at 0.
        is_known = np.abs(rows["TIME_CENTROID"] - rows["TIME"]) <= rows["INTERVAL"]
        offset_s = np.where(is_known, rows["TIME_CENTROID"], rows["TIME"]) - time_s
        uvw_m = np.where(located[:, None], rows["UVW"], 0)
        summed = np.column_stack([np.ones(len(place)), rows["EXPOSURE"], offset_s, located, uvw_m])
        first = np.column_stack([time_s, interval_s, *(rows[name] for name in IDS)])

    window, channels = ms.subtables.description(piece.description_id), bins.channels
    stored = np.sort(window.chan_order[piece.channels.start : piece.channels.stop])
    channel, chan_bin = np.unique(
        channels[piece.description_id].bin_of[stored], return_inverse=True
    )
    most_rows = max(1, BLOCK_SAMPLES // len(channels[piece.description_id]))
    number = baseline // most_rows * (not bins.settings.compress)
    order = np.lexsort((number, place))
    cuts = np.flatnonzero((np.diff(place[order]) != 0) | (np.diff(number[order]) != 0)) + 1
    group = bins.observation_of[piece.key].field_id, piece.description_id
    for own in np.split(order, cuts):
        baselines, firsts, row_bin = np.unique(
            baseline[own], return_index=True, return_inverse=True
        )
        sums = _Sums((len(baselines), len(channel), len(window.correlations)))
        sums.add(values, own, row_bin, chan_bin)
        block = float(place[own[0]]), *map(int, group), int(number[own[0]])
        share = {"block": block, "baseline": baselines, "channel": channel} | sums.means()
        if has_rows:
            totals = [np.bincount(row_bin, column) for column in summed[own].T]
            share |= {"sums": np.column_stack(totals), "first": first[own[firsts]]}
        yield share


def _as_stored(
    ms: MeasurementSet, loaded: Loaded, vis: np.ndarray, more_flags: np.ndarray | None
) -> Entry:
    """The weights are read again, since a chunk has none for what stays out of the fit."""
    flag, column = loaded.flag.copy(), ms.weight_column(loaded.piece)
    if more_flags is not None:
        loaded.arrangement.store(more_flags, flag)
        flag |= loaded.flag
    weight = ms.fetch(column, ms.region(loaded.piece)).astype(np.float32, copy=False)
    if column.startswith("SIGMA"):
        with np.errstate(divide="ignore", over="ignore"):
            weight = np.where(weight > 0, weight**-2, np.float32(0))
    stored = np.empty(flag.shape, np.complex64)
    loaded.arrangement.store(vis, stored)
    return {"vis": stored, "weight": weight.reshape(len(flag), -1, flag.shape[2]), "flag": flag}


def joined(bins: Bins, block: tuple[float, int, int, int], shares: Iterable[Entry]) -> Columns:
    """Return the rows of a block. To be compressed it gets every baseline, if only as flags."""
    _, field_id, description_id, number = block
    shape, baselines = bins.cell_shape(description_id), bins.baselines
    most_rows = len(baselines) if bins.settings.compress else max(1, BLOCK_SAMPLES // shape[0])
    baselines = baselines[number * most_rows : (number + 1) * most_rows]
    sums = _Sums((len(baselines), *shape))
    totals, first = np.zeros((len(baselines), len(_SUMMED))), np.zeros((len(baselines), len(FIRST)))
    for share in shares:
        row = share["baseline"] - number * most_rows
        sums.add(share, np.arange(len(row)), row, share["channel"])
        if "sums" in share:
            is_new = totals[row, 0] == 0
            first[row[is_new]] = share["first"][is_new]
            totals[row] += share["sums"]
    count, exposure_s, offset_s, located = totals.T[:4]
    present, means = count > 0, sums.means()
    first[~present] = first[present.argmax()]
    columns = dict(zip(BASELINE_COLUMNS, baselines.T, strict=True))
    columns |= dict(zip(FIRST, first.T, strict=True)) | {
        "FIELD_ID": np.full(len(count), field_id),
        "DATA_DESC_ID": np.full(len(count), description_id),
        "EXPOSURE": np.where(present, exposure_s, exposure_s.max()),
        "TIME_CENTROID": first[:, 0] + offset_s / count.clip(1),
        "UVW": totals[:, 4:] / located.clip(1)[:, None],
        "DATA": means["vis"],
        "WEIGHT_SPECTRUM": means["weight"],
        "FLAG": means["flag"],
    }
    if bins.is_baseline_averaged:
        # DP3 reads no flags from such a set, and lays out its time slots from TIME_CENTROID.
        columns["WEIGHT_SPECTRUM"][columns["FLAG"]] = 0
        columns["TIME_CENTROID"] = columns["TIME"]
    if not present.all() and bins.settings.compress:
        _close_uvw(columns["UVW"], baselines[:, :2], located > 0)
    elif not present.all():
        columns = {name: values[present] for name, values in columns.items()}
    return columns | _by_row(columns["WEIGHT_SPECTRUM"], columns["FLAG"])


def _by_row(weight: np.ndarray, flag: np.ndarray) -> Columns:
    """WEIGHT is the mean of the unflagged channels' weights, or of all if there are none."""
    is_flagged = np.asarray(flag.all(axis=1))
    counted = ~flag | is_flagged[:, None]
    mean = weight.sum(axis=1, where=counted, dtype=float) / counted.sum(axis=1)
    with np.errstate(divide="ignore"):
        sigma = np.where(mean > 0, mean**-0.5, -1)  # As CASA marks data without weight.
    return {"WEIGHT": mean, "SIGMA": sigma, "FLAG_ROW": np.asarray(is_flagged.all(axis=1))}


def _close_uvw(uvw_m: np.ndarray, ends: np.ndarray, known: np.ndarray) -> None:
    """Fill in the other rows from the ``known``. DP3 takes stations' UVW from flagged rows too."""
    one, two = ends[known].T
    normal, pull_m = np.zeros((ends.max() + 1,) * 2), np.zeros((ends.max() + 1, 3))
    for own, other, sign in ((one, two, -1), (two, one, 1)):
        np.add.at(normal, (own, own), 1)
        np.add.at(normal, (own, other), -1)
        np.add.at(pull_m, own, sign * uvw_m[known])
    station_m = np.linalg.lstsq(normal, pull_m, rcond=1e-10)[0]
    uvw_m[~known] = station_m[ends[~known, 1]] - station_m[ends[~known, 0]]
