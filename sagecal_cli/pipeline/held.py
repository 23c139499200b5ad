"""What a chain holds from one step to the next: pieces, their coherencies, and the gains so far.

`chain` decides when each is needed, and when it can go. A Dask worker holds its pieces here too.
"""

import dataclasses
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.chunk import Sampling, Terms
from sagecal_cli.core.plan import Grid, Piece, Unit, part_of
from sagecal_cli.gains.corrupt import elements_of
from sagecal_cli.gains.known import Elements, KnownGains, put_on
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.read import Loaded, whitening
from sagecal_cli.io.solutions.spool import Spool
from sagecal_cli.model.known_factors import KnownProvider
from sagecal_cli.options.data import UvRange
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.work_unit import TABLE_LOCK, Reader

# The gains that wait for a later step take this much memory at most. The rest wait on the disk.
_MOST_GAIN_BYTES = 64_000_000
_TERM_BYTES = 8
_ROW_BYTES = 120


@dataclass(eq=False)
class _Held:
    """A piece. Once it is predicted, ``model`` has the first ``factor_count`` factors on it."""

    loaded: Loaded
    size_bytes: int
    model: tuple[np.ndarray, Terms] | None = None
    factor_count: int = 0
    lock: Any = field(default_factory=threading.Lock)


class HeldPieces:
    """The pieces that a later step will need. Those beyond ``room_bytes`` are read for each use.

    ``uv_ranges`` are the steps'. If they differ, a piece is held with all its weights.
    """

    def __init__(self, uv_ranges: Sequence[UvRange]) -> None:
        self.room_bytes = 0
        self._uv_range = uv_ranges[0] if len(set(uv_ranges)) == 1 else UvRange()
        self._by_piece: dict[Piece, _Held] = {}
        self._by_sampling: dict[Sampling, _Held] = {}

    def read(
        self,
        ms: MeasurementSet,
        read: Reader,
        term_count: int,
        piece: Piece,
        *,
        uv_range: Any,
        holds: bool = True,
    ) -> Loaded:
        """Return a piece, whose model will have ``term_count`` terms. Hold `TABLE_LOCK` for it.

        Without ``holds``, one that has to be read is not kept.
        """
        uv_range = UvRange(*uv_range)
        if self._uv_range not in (uv_range, UvRange()):
            return read(piece, uv_range=uv_range)
        if piece in self._by_piece:
            loaded = self._by_piece[piece].loaded
        else:
            loaded = read(piece, uv_range=self._uv_range)
            chunk = loaded.chunk
            size = sum(a.nbytes for a in (chunk.vis, chunk.weight, loaded.flag, *chunk.models))
            size += piece.row_count * (_ROW_BYTES + piece.chan_count * term_count * _TERM_BYTES)
            if holds and size <= self.room_bytes:
                self.room_bytes -= size
                self._by_piece[piece] = self._by_sampling[chunk.sampling] = _Held(loaded, size)
        if uv_range == self._uv_range:
            return loaded
        start, stop = ms.fitted_channels(loaded.chunk.sampling, uv_range).T[:, :, None, None]
        channel = np.arange(piece.chan_count)[:, None]
        weight = loaded.chunk.weight * ((start <= channel) & (channel < stop))
        if uv_range.whiten:
            weight *= whitening(loaded.chunk.sampling)
        return dataclasses.replace(loaded, chunk=dataclasses.replace(loaded.chunk, weight=weight))

    def coherency(self, sampling: Sampling, provider: KnownProvider) -> np.ndarray | None:
        """Return a held piece's model for a step. The steps before it must be done with it."""
        if (held := self._by_sampling.get(sampling)) is None:
            return None
        with held.lock:
            if held.model is None:
                plain = provider.plain
                held.model = plain.predict(sampling, held.loaded.chunk.models), plain.terms
            assert held.factor_count <= len(provider.factors)
            for gains in KnownGains.at(provider.factors[held.factor_count :], sampling).factors:
                held.model = put_on(*held.model, sampling, gains)
                held.factor_count += 1
            return held.model[0]

    def release(self, piece: Piece) -> None:
        with TABLE_LOCK:
            if held := self._by_piece.pop(piece, None):
                del self._by_sampling[held.loaded.chunk.sampling]
                self.room_bytes += held.size_bytes


class StepProvider(KnownProvider):
    """The model of one step. It predicts only the pieces that are not ``held``."""

    held: HeldPieces | None = None

    def predict(self, sampling: Sampling, models: Sequence[np.ndarray] = ()) -> np.ndarray:
        coherency = self.held.coherency(sampling, self) if self.held else None
        return super().predict(sampling, models) if coherency is None else coherency


def with_held_model(band: CalibrationBand) -> CalibrationBand:
    """Return a band whose model, with any known gains, can be taken from `HeldPieces`."""
    provider = StepProvider(band.known.plain if band.known else band.provider, band.known_files)
    return dataclasses.replace(band, provider=provider)


@dataclass(frozen=True, eq=False)
class _UnitGains:
    """``values`` is (interval, part, block, ant, dir, element). ``pieces`` still need them."""

    unit: Unit
    values: Any
    pieces: set[Piece]


class StepGains:
    """The gains that a step has found for one band, as a `Factor` of the steps after it."""

    def __init__(self, grid: Grid, form: int) -> None:
        self.grid, self.form, self.has_gaps = grid, form, False
        self._by_unit: dict[Unit, _UnitGains | None] = {}
        self._by_interval: dict[int, tuple[_UnitGains, ...]] = {}
        self._spool: Spool | None = None
        self._spool_lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process has no gains but those of `hold_only`."""
        return StepGains, (self.grid, self.form)

    def begin(self, path: Path, room_share: float) -> None:
        """Prepare for `add`. Beyond this share of their memory, gains wait beside ``path``."""
        self._path, self._room_bytes = path, int(room_share * _MOST_GAIN_BYTES)

    def add(self, unit: Unit, jones: np.ndarray) -> None:
        """Take the gains of a unit's cells, unless they have been given before."""
        if unit in self._by_unit:
            return
        elements = elements_of(jones, self.form).astype(np.complex64)
        self.has_gaps |= not np.isfinite(elements).all()
        by_interval = elements.reshape(len(unit.intervals), -1, *elements.shape[1:])
        values: Any = np.ascontiguousarray(by_interval.swapaxes(1, 2))
        if values.nbytes <= self._room_bytes:
            self._room_bytes -= values.nbytes
        else:
            with self._spool_lock:
                self._spool = self._spool or Spool(self._path)
                values = self._spool.add(values)
        self._enter(unit, values)

    def values_of(self, unit: Unit) -> np.ndarray:
        own = self._by_unit[unit]
        assert own is not None
        with self._spool_lock:
            return np.asarray(own.values[:])

    def hold_only(self, given: Mapping[Unit, np.ndarray]) -> None:
        """Replace all gains by some that `values_of` has returned."""
        self._by_unit, self._by_interval = {}, {}
        self.has_gaps = not all(np.isfinite(values).all() for values in given.values())
        for unit, values in given.items():
            self._enter(unit, values)

    def _enter(self, unit: Unit, values: Any) -> None:
        own = self._by_unit[unit] = _UnitGains(unit, values, set(unit.pieces))
        for interval in unit.intervals:
            self._by_interval[interval] = (*self._by_interval.get(interval, ()), own)

    def release(self, unit: Unit, piece: Piece) -> None:
        """Let go of a unit's gains once none of its pieces needs them."""
        own = self._by_unit[unit]
        assert own is not None
        own.pieces.remove(piece)
        if own.pieces:
            return
        self._by_unit[unit] = None
        self._room_bytes += own.values.nbytes if isinstance(own.values, np.ndarray) else 0
        for interval in unit.intervals:
            others = (each for each in self._by_interval[interval] if each is not own)
            self._by_interval[interval] = tuple(others)

    def at(self, time_s: np.ndarray, freq_hz: np.ndarray) -> Elements:
        """Return the gains of a piece, which lies within one work unit."""
        grid, (times, row_time) = self.grid, np.unique(time_s, return_inverse=True)
        interval, block = grid.interval_of(times), grid.block_of(freq_hz)
        (own,) = (g for g in self._by_interval[int(interval[0])] if int(block[0]) in g.unit.blocks)
        row, parts = np.searchsorted(own.unit.intervals, interval), own.values.shape[1]
        first, stop = int(row[0]), int(row[-1]) + 1
        with self._spool_lock:
            values = own.values[first:stop]
        low = own.unit.blocks.start
        values = values[:, :, block[0] - low : block[-1] - low + 1]
        part = part_of(grid.slot_of(times), grid.slots_per_interval, parts)
        row_set = ((row - first) * parts + part).astype(np.int32)[row_time]
        values = np.ascontiguousarray(values).reshape(-1, *values.shape[2:])
        return Elements(values, row_set, block - block[0])
