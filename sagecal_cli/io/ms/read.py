"""Reading a piece: its visibilities, flags and weights, put in canonical form by `read_piece`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling
from sagecal_cli.core.observation import SPEED_OF_LIGHT_M_S
from sagecal_cli.core.plan import Piece
from sagecal_cli.io.ms.cells import Table, open_table
from sagecal_cli.io.ms.metadata import Description
from sagecal_cli.kernels.rows import checksum, gather, gather_plain, scatter, scatter_plain
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.options.data import UvRange

#: Returns a column's cells as they are stored. The next call may overwrite those of a like type.
Fetch = Callable[[str], np.ndarray]

_GRAIN_SAMPLES, _GRAIN_WORDS = 1 << 16, 1 << 20
_SAMPLED_ROWS = 400
_ROWS_TO_TELL_A_PLACEHOLDER = 24
# Weights that are proportional within this factor give the same gains.
_ALIKE = 1.01
#: What DP3 and the LWA's software write where they know no SIGMA.
_PLACEHOLDERS = {1, 9999}
#: What we and DP3 call the storage of a CORRECTED_DATA that we add. Overwriting keeps the name.
_NOT_BY_CASA = ("Tiled_CORRECTED_DATA", "CORRECTED_DATA_dm")


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Where each canonical value is stored. `kernels.rows` describes the arrays."""

    order: np.ndarray
    swapped: np.ndarray
    chan_index: np.ndarray
    corr_index: np.ndarray

    @cached_property
    def is_plain(self) -> bool:
        """Whether each cell is stored in canonical form."""
        return (
            self.corr_index[0].tolist() == [0, 1, 2, 3]
            and self.chan_index.tolist() == list(range(len(self.chan_index)))
            and not self.swapped.any()
        )

    def of_rows(self, start: int, stop: int) -> tuple[Any, Any, Any, Any]:
        return self.order[start:stop], self.swapped[start:stop], self.chan_index, self.corr_index

    def over_rows(self, work: Callable[[int, int], object]) -> None:
        in_parallel(work, len(self.order), max(1, _GRAIN_SAMPLES // len(self.chan_index)))

    def gather(
        self, stored: np.ndarray, flag: np.ndarray, stored_weight: np.ndarray, fitted: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[int]]:
        """Return canonical visibilities and weights, and the counts of `kernels.rows.gather`."""
        shape = len(self.order), len(self.chan_index), 4
        vis, weight = np.empty(shape, np.complex64), np.empty(shape, np.float32)
        counts = []

        def any_order(a: int, b: int) -> None:
            rows, out = self.of_rows(a, b), (vis[a:b], weight[a:b])
            counts.append(gather(stored, flag, stored_weight, *rows, fitted[a:b], *out))

        def plain(a: int, b: int) -> None:
            cells = _flat(stored).view(np.uint64), _flat(flag).view(np.uint8), _flat(stored_weight)
            out = _flat(vis[a:b]).view(np.uint64), _flat(weight[a:b])
            counts.append(gather_plain(*cells, self.order[a:b], fitted[a:b], *out))

        self.over_rows(plain if self.is_plain and stored_weight.shape == shape else any_order)
        return vis, weight, [sum(column) for column in zip(*counts, strict=True)]

    def store(self, values: np.ndarray, stored: np.ndarray) -> None:
        """Fill ``stored`` from canonical visibilities, weights or flags."""
        if values.shape != (len(self.order), len(self.chan_index), 4):
            raise ValueError(f"values of shape {values.shape} do not belong to this piece")
        vis = np.ascontiguousarray(values, np.complex64)
        target = stored if stored.dtype == np.complex64 else np.empty(stored.shape, np.complex64)
        if self.is_plain:
            cells, out = _flat(vis).view(np.uint64), _flat(target).view(np.uint64)
            self.over_rows(lambda a, b: scatter_plain(cells[a:b], self.order[a:b], out))
        else:
            self.over_rows(lambda a, b: scatter(vis[a:b], *self.of_rows(a, b), target))
        if target is not stored:
            stored[...] = target if stored.dtype.kind == "c" else target.real


def _flat(cells: np.ndarray) -> np.ndarray:
    return cells.reshape(len(cells), -1)


@dataclass(frozen=True, eq=False)
class Loaded:
    """A piece that has been read.

    Attributes
    ----------
    non_finite : values left out of the fit only because they, their weight, their UVW or a
        model column is not finite.
    usable : values with a weight above 0.
    flag, row_flag : FLAG and FLAG_ROW, in the stored order. A value without weight counts as
        flagged.
    """

    piece: Piece
    chunk: Chunk
    non_finite: int
    usable: int
    arrangement: Arrangement
    flag: np.ndarray
    row_flag: np.ndarray

    def unflagged(self) -> np.ndarray:
        """Return bool (row, chan): the cross-correlations that an imager would use, in any part."""
        sampling, order = self.chunk.sampling, self.arrangement.order
        words, all_set = self._flag_words()
        some = (words != all_set)[order][:, self.arrangement.chan_index]
        return np.asarray(
            some & ((sampling.ant1 != sampling.ant2) & ~self.row_flag[order])[:, None]
        )

    def partial_flags(self) -> np.ndarray | None:
        """Return bool (row, chan, 4): the flagged values of samples that are not wholly flagged.

        None stands for none, which is usual.
        """
        words, all_set = self._flag_words()
        partly = (words != 0) & (words != all_set)
        if not partly.any():
            return None
        arranged = self.arrangement
        stored = (self.flag & partly[..., None])[arranged.order][:, arranged.chan_index]
        index = arranged.corr_index[arranged.swapped.astype(int)][:, None]
        return np.asarray(np.take_along_axis(stored, index, axis=2) & (index >= 0))

    def _flag_words(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's flags as one number, which is quick to compare, and that of all."""
        flag = self.flag.take([0, 1, 2, 2], axis=2) if self.flag.shape[2] == 3 else self.flag
        word = f"u{flag.shape[2]}"
        return flag.view(word)[..., 0], np.ones(flag.shape[2], bool).view(word)


def read_piece(
    piece: Piece,
    description: Description,
    fetch: Fetch,
    data_column: str | None,
    weight_column: str,
    model_columns: Sequence[str],
    fitted_of: Callable[[Sampling], np.ndarray],
) -> Loaded:
    """Read a piece and put it in canonical form. ``fitted_of`` gives its `fitted_channels`."""
    sampling, arrangement = _sampling(piece, description, fetch)
    lost = np.unique(np.flatnonzero(~np.isfinite(sampling.uvw_m)) // 3)
    sampling.uvw_m[lost] = 0
    fitted = fitted_of(sampling)
    row_flag = fetch("FLAG_ROW").copy()
    fitted[row_flag[arrangement.order]] = 0
    flag = fetch("FLAG").copy()
    stored_weight = fetch(weight_column).astype(np.float32, copy=False)
    if weight_column.startswith("SIGMA"):
        with np.errstate(divide="ignore", over="ignore"):  # CASA gives data without weight −1.
            stored_weight = np.where(stored_weight <= 0, np.float32(0), stored_weight**-2)
    stored_weight = stored_weight.reshape(len(flag), -1, flag.shape[2])
    excluded = flag if stored_weight.min() > 0 else flag | ~(stored_weight > 0)

    def canonical(column: str | None) -> tuple[np.ndarray, np.ndarray, list[int]]:
        stored = fetch(column) if column else np.zeros(flag.shape, np.complex64)
        stored = stored.astype(np.complex64, copy=False)
        return arrangement.gather(stored, flag, stored_weight, fitted)

    def leave_out(where: np.ndarray) -> int:
        count = int(np.count_nonzero(weight[where]))
        weight[where] = 0
        return count

    vis, weight, (non_finite, usable) = canonical(data_column)
    left_out = leave_out(lost)
    models = tuple(canonical(column)[0] for column in model_columns)
    for model in models:
        bad = ~np.isfinite(model)
        if bad.any():
            model[bad] = 0
            # The gains mix the four correlations, so one unknown value spoils them all.
            left_out += leave_out(bad.any(axis=2))
    chunk = Chunk(sampling, vis, weight, models)
    counts = non_finite + left_out, usable - left_out
    return Loaded(piece, chunk, *counts, arrangement, excluded, row_flag)


def _sampling(piece: Piece, description: Description, fetch: Fetch) -> tuple[Sampling, Arrangement]:
    time_s, one, two = fetch("TIME"), fetch("ANTENNA1"), fetch("ANTENNA2")
    ant1, ant2 = np.minimum(one, two), np.maximum(one, two)
    baseline = ant1.astype(np.int64) * (int(ant2.max()) + 1) + ant2
    if baseline.max() < 1 << 16:
        baseline = baseline.astype(np.uint16)  # NumPy sorts these in linear time.
    if (time_s[1:] >= time_s[:-1]).all():
        order = np.argsort(baseline, kind="stable")
    else:
        order = np.lexsort((time_s, baseline))
    swapped = (one > two)[order]
    uvw_m = fetch("UVW").take(order, axis=0)
    if swapped.any():
        uvw_m[swapped] *= -1
    # INTERVAL is the time over which the fringe turns; EXPOSURE leaves out what was blanked.
    exposure_s = fetch("INTERVAL")[order]
    exposure_s[~(np.isfinite(exposure_s) & (exposure_s > 0))] = 0
    channels = slice(piece.channels.start, piece.channels.stop)
    freq_hz, width_hz = description.freq_hz[channels].copy(), description.width_hz[channels].copy()
    chan_index = np.argsort(np.argsort(description.chan_order[channels]))
    return (
        Sampling(ant1[order], ant2[order], time_s[order], exposure_s, uvw_m, freq_hz, width_hz),
        Arrangement(order, swapped, chan_index, description.corr_index),
    )


def whitening(sampling: Sampling) -> np.ndarray:
    """Return float32 (row, chan, 1): the factor on the weights that ``--whiten`` stands for.

    SAGECal scales a visibility by 1/(1 + 1.8·exp(−d/20)), at d wavelengths. This is its square.
    """
    length_m = np.nan_to_num(np.hypot(sampling.uvw_m[:, 0], sampling.uvw_m[:, 1]))
    length = length_m[:, None, None] * (sampling.freq_hz[:, None] / SPEED_OF_LIGHT_M_S)
    return np.asarray((1 + 1.8 * np.exp(-length / 20)) ** -2, np.float32)


def fitted_channels(
    sampling: Sampling, uv_range: UvRange, baselines: np.ndarray | None
) -> np.ndarray:
    """Return int32 (row, 2): the start and stop of the channels that may be fitted, flags aside.

    ``baselines`` is bool (ant, ant), or None for all. An autocorrelation has no such channels.
    """
    fitted = np.zeros((sampling.shape[0], 2), np.int32)
    fitted[:, 1] = sampling.shape[1]
    if uv_range[:4] != UvRange()[:4]:
        length_m = np.maximum(np.hypot(sampling.uvw_m[:, 0], sampling.uvw_m[:, 1]), 1e-30)
        hertz_per_wavelength = SPEED_OF_LIGHT_M_S / length_m
        fitted[:, 0] = np.searchsorted(sampling.freq_hz, uv_range.least * hertz_per_wavelength)
        fitted[:, 1] = sampling.freq_hz.searchsorted(uv_range.most * hertz_per_wavelength, "right")
        fitted[(length_m < uv_range.least_m) | (length_m > uv_range.most_m)] = 0
    if baselines is not None:
        # A station that the table lacks is refused once the piece is read.
        ends = (ant.clip(0, len(baselines) - 1) for ant in (sampling.ant1, sampling.ant2))
        fitted[~baselines[tuple(ends)]] = 0
    fitted[sampling.ant1 == sampling.ant2] = 0
    return fitted


def digest(values: np.ndarray) -> int:
    """Return a checksum of the bytes of a C-contiguous array."""
    raw, sums = values.reshape(-1).view(np.uint8), list[int]()
    words = raw[: len(raw) // 4 * 4].view(np.uint32)
    in_parallel(lambda *span: sums.append(int(checksum(words, *span))), len(words), _GRAIN_WORDS)
    return sum(sums) % 2**64 ^ int.from_bytes(raw[words.nbytes :].tobytes())


def weights_are_calibrated(table: Table) -> bool:
    """Say whether WEIGHT has been scaled for CORRECTED_DATA, while SIGMA still describes DATA.

    In CASA's convention SIGMA describes DATA and WEIGHT describes CORRECTED_DATA, and the two
    agree until applycal scales WEIGHT by the gains. Most other programs leave a placeholder in
    SIGMA and keep only WEIGHT up to date. So this holds only where everything points to applycal.
    """
    names = table.colnames()
    if not ({"CORRECTED_DATA", "SIGMA", "WEIGHT"} <= set(names) and table.nrows()):
        return False
    origins = _origins(table)
    # Splitting a set makes its two columns agree again.
    tasks = [origin for origin in origins if origin in ("applycal", "split", "mstransform")]
    by_applycal = tasks[-1:] == ["applycal"]
    if not by_applycal and table.getdminfo("CORRECTED_DATA")["NAME"].startswith(_NOT_BY_CASA):
        return False
    by_dp3 = any(origin.startswith(("DP3", "DPPP")) for origin in origins)
    trusted = by_applycal and not by_dp3 and "LOFAR_ANTENNA_FIELD" not in table.keywordnames()
    pairs = [("WEIGHT", "SIGMA"), ("WEIGHT_SPECTRUM", "SIGMA_SPECTRUM")]
    return any(_disagree(table, *pair, trusted) for pair in pairs if set(pair) <= set(names))


def _origins(table: Table) -> list[str]:
    """Return the programs and tasks that HISTORY lists. A set is usable without that table."""
    try:
        with open_table(table.getkeyword("HISTORY").removeprefix("Table: ")) as history:
            return list(history.getcol("ORIGIN")) if history.nrows() else []
    except RuntimeError:
        return []


def _disagree(table: Table, weight_name: str, sigma_name: str, trusted: bool) -> bool:
    """Say whether the two weigh some rows of one window differently, and SIGMA is a real one."""
    ratios: dict[int, list[np.ndarray]] = {}
    is_real = trusted
    # Steps of the golden ratio fall in step with no number of baselines.
    rows = (np.arange(_SAMPLED_ROWS) * 0.6180339887 % 1 * table.nrows()).astype(int)
    for count, row in enumerate(rows.tolist()):
        if count == _ROWS_TO_TELL_A_PLACEHOLDER and not is_real:
            return False
        if table.iscelldefined(weight_name, row) and table.iscelldefined(sigma_name, row):
            weight, sigma = (table.getcell(name, row) for name in (weight_name, sigma_name))
            if weight.shape == sigma.shape:
                known = (weight > 0) & (sigma > 0) & np.isfinite(weight) & np.isfinite(sigma)
                is_real = is_real or not set(sigma[known].tolist()) <= _PLACEHOLDERS
                ratio = weight[known] * sigma[known].astype(float) ** 2
                ratios.setdefault(table.getcell("DATA_DESC_ID", row), []).append(ratio)
    windows = map(np.concatenate, ratios.values())
    return any(len(ratio) and ratio.max() > _ALIKE * ratio.min() for ratio in windows)
