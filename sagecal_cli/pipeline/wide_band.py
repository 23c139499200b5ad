"""Takes the members of a wide band through the driver together, a *window* of time at once.

A window joins the members' work units of the same intervals. It is solved as one, and then each
member's writer gets its own share. Every member logs its share before any writes, so whenever the
job is killed, either the window's gains are kept or all its input is still there.
"""

import contextlib
import dataclasses
import itertools
import math
import threading
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.chunk import Chunk, Sampling, Terms
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import (
    Listener,
    format_bytes,
    format_enough_bytes,
    info,
    listing,
    warning,
)
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.plan import Grid, Piece, Unit
from sagecal_cli.gains.ambiguity import Continuity
from sagecal_cli.gains.known import with_terms
from sagecal_cli.gains.start import Start
from sagecal_cli.kernels.runtime import taking_turns
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.driver import SetPlan, Sink, open_set, work_through
from sagecal_cli.pipeline.one_file import finish_together
from sagecal_cli.pipeline.resources import BASE_MEMORY_BYTES, Memory, Site
from sagecal_cli.pipeline.results import CalibratedSet, CalibrationWriter
from sagecal_cli.pipeline.work_unit import TABLE_LOCK, Band, Pieces, Reader, Settled
from sagecal_cli.solvers.batch import CellRecords, SolvedUnit, UnitCells

# With more sets than this, each is closed after use, to stay within the limit on open files.
MOST_OPEN_SETS = 24
# Of a window's pieces, this much is held from its solve to its subtraction. Others are read again.
_MOST_HELD_BYTES = 1_200_000_000
#: The same if the model is about as quickly predicted as new memory is filled.
QUICK_HELD_BYTES = 150_000_000
# A window whose solve holds more than this keeps that many threads busy on its own.
_LARGE_WINDOW_BYTES, _LARGE_WINDOW_THREADS = 400_000_000, 2
# The solve of one that is below both these sizes is mostly short calls, between which threads would
# pass the interpreter's lock to and fro. Such solves take turns, while others read and subtract.
_SMALL_WINDOW_BYTES, _SMALL_WINDOW_SAMPLES = 40_000_000, 400_000
_SMALL_WINDOWS = threading.Lock()


class Share(NamedTuple):
    """A member's work unit."""

    band: CalibrationBand
    unit: Unit


@dataclass(frozen=True, eq=False)
class Window(Unit):
    """The work units ``shares`` as one. Its ``pieces`` also include those of any margins.

    ``solved_intervals`` are its own and its margins'.
    """

    shares: tuple[Share, ...]
    solved_intervals: tuple[int, ...]

    def times(self, grid: Grid) -> dict[str, float]:
        """Return where its own intervals begin and end, and the mean time of those solved."""
        first, last = self.intervals[0], self.intervals[-1]
        return {
            "start_mjd_s": float(grid.time_s[first] - grid.length_s[first] / 2),
            "end_mjd_s": float(grid.time_s[last] + grid.length_s[last] / 2),
            "time_mjd_s": float(grid.time_s[list(self.solved_intervals)].mean()),
        }

    def cells_of(self, unit: Unit) -> np.ndarray:
        """Return the place among this window's cells of each of a share's."""
        interval, block = unit.cells()
        row = np.searchsorted(self.intervals, interval)
        return np.asarray(row * len(self.blocks) + block - self.blocks.start)


class _Providers:
    """Gives each piece the model of its own member. Their frequencies do not overlap."""

    def __init__(self, members: Sequence[CalibrationBand]) -> None:
        self._members, self.is_quick = members, all(band.provider.is_quick for band in members)
        self._lowest_hz = np.array([band.observation.freq_hz[0] for band in members])
        codes = [4 * band.provider.terms.direction + band.provider.terms.pauli for band in members]
        self.terms = Terms(*np.divmod(np.unique(np.concatenate(codes)), 4))

    def member(self, sampling: Sampling) -> CalibrationBand:
        return self._members[
            max(self._lowest_hz.searchsorted(sampling.freq_hz[-1], "right") - 1, 0)
        ]

    def predict(self, sampling: Sampling, models: Sequence[np.ndarray] = ()) -> np.ndarray:
        return self.member(sampling).provider.predict(sampling, models)


@dataclass(frozen=True, eq=False)
class WideBand(Band):
    """Its ``members`` are in order of frequency, and its work units are windows."""

    provider: Any
    members: tuple[CalibrationBand, ...]

    @classmethod
    def of(cls, bands: Sequence[CalibrationBand]) -> "WideBand":
        members = tuple(sorted(bands, key=lambda band: band.observation.freq_hz[0]))
        first, windows = members[0], _windows(members)
        assert first.wide is not None
        memory = wide_memory(members, max(len(window.pieces) for window in windows), len(windows))
        providers = _Providers(members)
        return cls(first.ms_path, first.wide.observation, windows, providers, memory, members)

    def solve(self, pieces: Pieces) -> SolvedUnit:
        window, first, terms = pieces.unit, self.members[0], self.provider.terms
        assert isinstance(window, Window)

        def each_piece() -> Iterator[tuple[Chunk, np.ndarray]]:
            with pieces.stopwatch.stage("sums"):
                for loaded, coherency in pieces.each(pieces.get, window.pieces):
                    member = self.provider.member(loaded.chunk.sampling)
                    member.leave_out_unknown(loaded.chunk)
                    yield loaded.chunk, with_terms(coherency, member.provider.terms, terms)
                    del loaded, coherency  # Before the next piece is read.

        directions = terms, first.gain_shape[1], first.subintervals, first.frozen
        cells = UnitCells(
            each_piece, first.grid, window.solved_intervals, window.blocks, *directions
        )
        start = self._start(window)
        records = first.blank(Unit("", window.solved_intervals, window.blocks, ()))
        samples = sum(piece.row_count * piece.chan_count for piece in window.pieces)
        held_bytes = first.windows.design_bytes if first.windows else math.inf
        is_small = held_bytes < _SMALL_WINDOW_BYTES and samples < _SMALL_WINDOW_SAMPLES
        turn = taking_turns(_SMALL_WINDOWS) if is_small else contextlib.nullcontext()
        with turn, pieces.stopwatch.stage("solve"):
            if first.windows is None:
                first.solve_cells(cells, start, records)
                return SolvedUnit(records, 0, start.initial)
            coupling, freq_hz = first.windows.coupling, self.observation.freq_hz
            solved = first.solver.solve_window(
                cells, coupling, freq_hz, start, records, first.validation
            )
        before, count = window.solved_intervals.index(window.intervals[0]), len(window.blocks)
        own = slice(before, before + len(window.intervals))
        cut = slice(own.start * count, own.stop * count)
        tables, parts = (
            {kind: table[own] for kind, table in each.items()}
            for each in (solved.tables, solved.parts)
        )
        learned = solved.learned | (window.times(first.grid) if parts else {})
        return SolvedUnit(records[cut], 0, start.of_cells(cut).initial, tables, learned, parts)

    def _start(self, window: Window) -> Start:
        """Each member may have a file of initial gains of its own."""
        first = self.members[0]
        if not isinstance(first.initial, Gains):
            return Start(first.initial)
        shape = len(window.solved_intervals), len(window.blocks), *first.gain_shape, 2, 2
        initial = np.full(shape, complex(np.nan, np.nan))
        for band, blocks in dict.fromkeys((band, unit.blocks) for band, unit in window.shares):
            own = np.asarray(band.start(Unit("", window.solved_intervals, blocks, ())).initial)
            at = slice(blocks.start - window.blocks.start, blocks.stop - window.blocks.start)
            initial[:, at] = own.reshape(shape[0], len(blocks), *shape[2:])
        return Start(initial.reshape(-1, *shape[2:]))


def _windows(members: Sequence[CalibrationBand]) -> list[Window]:
    """Join work units that have cells in common, or whose cells are coupled."""
    plan, by_time = members[0].windows, defaultdict(list)
    for band in members:
        for unit in band.units:
            by_time[unit.intervals].append(Share(band, unit))
    runs = [by_time[intervals] for intervals in sorted(by_time)]
    if plan is None:
        return [_window(group, []) for shares in runs for group in _overlapping(shares)]
    count = -(-len(runs) // (plan.own_units if plan.has_margins else 1))
    windows, every = [], range(len(members[0].grid.freq_hz))
    for n, end in itertools.pairwise(len(runs) * i // count for i in range(count + 1)):
        beside = runs[max(n - 1, 0) : n] + runs[end : end + 1] if plan.has_margins else []
        own, margins = (list(itertools.chain(*some)) for some in (runs[n:end], beside))
        windows.append(dataclasses.replace(_window(own, margins), blocks=every))
    return windows


def _overlapping(shares: Sequence[Share]) -> list[list[Share]]:
    groups: list[list[Share]] = []
    for share in shares:
        if not groups or share.unit.blocks.start >= groups[-1][-1].unit.blocks.stop:
            groups.append([])
        groups[-1].append(share)
    return groups


def _window(own: Sequence[Share], margins: Sequence[Share]) -> Window:
    units, every = [share.unit for share in own], [share.unit for share in (*own, *margins)]
    intervals, solved = (
        tuple(sorted({n for u in us for n in u.intervals})) for us in (units, every)
    )
    blocks = range(min(u.blocks.start for u in units), max(u.blocks.stop for u in units))
    pieces = tuple(piece for unit in every for piece in unit.pieces)
    return Window(units[0].key, intervals, blocks, pieces, tuple(own), solved)


def wide_memory(members: Sequence[CalibrationBand], piece_count: int, window_count: int) -> Memory:
    """Return the need of a wide band, whose windows have up to ``piece_count`` pieces."""
    needs, plan = [band.memory for band in members], members[0].windows
    by_set = {band.ms_path: band.memory.fixed_bytes - BASE_MEMORY_BYTES for band in members}
    others_bytes = sum(band.held_bytes for band in members[1:])
    piece_bytes, working_bytes, output_bytes, transit_bytes = (
        max(getattr(need, name) for need in needs)
        for name in ("piece_bytes", "working_bytes", "output_bytes", "transit_bytes")
    )
    is_large = plan is not None and working_bytes + piece_count * piece_bytes > _LARGE_WINDOW_BYTES
    is_quick = all(band.provider.is_quick for band in members)
    held_bytes = min(_MOST_HELD_BYTES, QUICK_HELD_BYTES) if is_quick else _MOST_HELD_BYTES
    return Memory(
        fixed_bytes=BASE_MEMORY_BYTES + sum(by_set.values()) + others_bytes,
        working_bytes=working_bytes,
        piece_bytes=piece_bytes,
        pieces_per_unit=piece_count,
        output_bytes=output_bytes,
        transit_bytes=transit_bytes,
        unit_count=window_count,
        unit_threads=_LARGE_WINDOW_THREADS if is_large else 1,
        least_pieces=piece_count if members[0].on_samples else 1,
        most_pieces=None if plan is None else max(held_bytes // piece_bytes, 1),
    )


class WideWriter:
    """The `Sink` of a wide band. It hands each member's share of a window to that set's writer."""

    def __init__(
        self, band: WideBand, writers: Sequence[CalibrationWriter], job: Calibration
    ) -> None:
        self._writers: dict[Any, Any] = {
            m: w for w in writers for m in w.bands if m in band.members
        }
        self._owners = {
            p: self._writers[m] for m in band.members for u in m.units for p in u.pieces
        }
        self._closes = len(writers) > MOST_OPEN_SETS
        first = band.members[0]
        shape = len(first.grid.freq_hz), first.gain_shape[1], first.subintervals
        self._continuity = Continuity(*shape)
        # In place, a window's samples must stay as they are while the next needs them as a margin.
        self._delay = int(_is_in_place(job) and bool(first.windows and first.windows.has_margins))
        self._waiting: deque[Pieces] = deque()
        self._last = band.units[-1]

    def read(self, piece: Piece, **changes: Any) -> Any:
        writer = self._owners[piece]
        loaded = writer.read(piece, **changes)
        if is_overwritten(writer, piece):
            loaded.chunk.weight[:] = 0
        if self._closes:
            writer.ms.close()
        return loaded

    def recall(self, band: WideBand, unit: Unit) -> SolvedUnit | None:
        """Return the gains that the next window must follow, if every member has its share."""
        window = unit
        assert isinstance(window, Window)
        if not all(self._writers[m].ledger.holds(unit.key) for m, unit in window.shares):
            return None
        records = band.members[0].blank(window)
        for member, unit in window.shares:
            solved = self._writers[member].recall(member, unit)
            assert solved is not None
            records[window.cells_of(unit)] = solved.records
        return SolvedUnit(records, 0)

    def settle(self, band: WideBand, pieces: Pieces, solved: SolvedUnit) -> list[Settled]:
        window = pieces.unit
        assert isinstance(window, Window)
        # Turned gains would no longer be those of their tables, or of their parts.
        if not (solved.tables or solved.parts):
            with pieces.stopwatch.stage("solve"):
                solved.records.follow(self._continuity, window.cells()[1], solved.initial)
        shares = []
        for member, unit in window.shares:
            writer = self._writers[member]
            own = writer.recall(member, unit) or _share_of(solved, pieces, unit)
            shares.append(writer.still_due(member, unit, own))
        return shares

    def write(self, band: WideBand, pieces: Pieces, solved: SolvedUnit) -> None:
        for share in pieces.settled if len(pieces.settled) > 1 or self._delay else ():
            self._writers[share.band].remember(share.unit, share.solved)
        self._writers[band.members[0]].stopwatch.add(pieces.stopwatch.seconds)
        for piece in pieces.unit.pieces if self._delay else ():
            pieces.release(piece)
        self._waiting.append(pieces)
        while len(self._waiting) > self._delay * (pieces.unit is not self._last):
            self._write_shares(self._waiting.popleft())

    def _write_shares(self, pieces: Pieces) -> None:
        for member, unit, solved, *_ in pieces.settled:
            writer = self._writers[member]
            writer.write(member, pieces.hand_over(unit, writer.read, member.provider), solved)
            if self._closes:
                with TABLE_LOCK:
                    writer.ms.close()
        for piece in pieces.unit.pieces:
            pieces.release(piece)


def _is_in_place(job: Calibration) -> bool:
    return bool({*job.input_columns, "FLAG"} & set(job.output_columns))


def is_overwritten(writer: CalibrationWriter, piece: Piece) -> bool:
    """Say whether a window has to do without a piece's samples, and warn if so.

    Only a member that has lost its log, as in a power cut, brings the others back to such a piece.
    """
    if not (writer.ledger.is_written(piece) and _is_in_place(writer.job)):
        return False
    text = (
        f"{writer.ms.path}: some times that are already written in place are being solved "
        "again for other sub-bands, and take no part in that."
    )
    writer.site.listener(warning("left-out-of-band", text, ms=str(writer.ms.path)))
    return True


def _share_of(solved: SolvedUnit, pieces: Pieces, unit: Unit) -> SolvedUnit:
    window = pieces.unit
    assert isinstance(window, Window)
    rows, first = np.searchsorted(window.intervals, unit.intervals), window.blocks.start
    blocks = slice(unit.blocks.start - first, unit.blocks.stop - first)
    tables, parts = (
        {
            kind: table[rows][:, :, blocks if table.shape[2] > 1 else slice(None)]
            for kind, table in each.items()
        }
        for each in (solved.tables, solved.parts)
    )
    cells = window.cells_of(unit)
    is_run = cells[-1] - cells[0] < len(cells)  # A slice needs no copy.
    records: CellRecords = solved.records[slice(cells[0], cells[-1] + 1) if is_run else cells]
    return SolvedUnit(records, pieces.non_finite_in(unit), None, tables, solved.learned, parts)


def wide_bands(bands: Sequence[CalibrationBand]) -> list[WideBand]:
    """Return the wide bands that some planned bands are the members of."""
    groups = defaultdict(list)
    for band in bands:
        assert band.wide is not None
        groups[band.wide.members].append(band)
    return [WideBand.of(members) for members in groups.values()]


def checked_peaks(steps: Sequence[Sequence[CalibrationBand]], site: Site) -> dict[Band, int]:
    """Return for each member the memory of its wide band, and refuse what does not fit.

    ``steps`` has the bands of each step of a chain, whose solvers are held side by side.
    """
    peaks, least_bytes, largest = dict[Band, int](), BASE_MEMORY_BYTES, []
    for bands in steps:
        wide = wide_bands([band for band in bands if band.wide])
        peaks |= {member: band.memory.peak_bytes(site) for band in wide for member in band.members}
        every = [*wide, *(band for band in bands if not band.wide)]
        least_bytes += max(band.memory.least_bytes(site) for band in every) - BASE_MEMORY_BYTES
        largest += wide
    if largest and least_bytes > site.memory_bytes:
        members = max(largest, key=lambda band: band.memory.least_bytes(site)).members
        raise InputError(
            f"{members[0].label}: solving {len(members)} sub-bands as one band needs at least "
            f"{format_enough_bytes(least_bytes)} of memory, and "
            f"{format_bytes(site.memory_bytes)} is allowed.\nGive it more with --memory, or "
            "solve fewer sub-bands or directions at a time."
        )
    return peaks


def _resume_all_or_none(writers: Sequence[CalibrationWriter]) -> None:
    """Each set's gains depend on the data of the others, so none keeps them if one has changed."""
    ledgers = [writer.ledger for writer in writers]
    fresh = [str(writer.ms.path) for writer in writers if not writer.ledger.resumed]
    if 0 < len(fresh) < len(ledgers) and not any(each.has_overwritten for each in ledgers):
        text = f"There are no earlier results for {listing(fresh, 3)}, so all sets start afresh."
        writers[0].site.listener(info("band-starts-afresh", text, without_results=fresh))
        for ledger in ledgers:
            ledger.start_afresh()


def wide_work(
    job: Calibration, writers: Sequence[CalibrationWriter]
) -> list[tuple[Band, Reader, Sink]]:
    """Return what `Writer.work` does, for the wide bands of some open sets."""
    _resume_all_or_none(writers)
    bands = wide_bands([band for writer in writers for band in writer.bands])
    sinks = [WideWriter(band, writers, job) for band in bands]
    return [(band, sink.read, sink) for band, sink in zip(bands, sinks, strict=True)]


def work_of(
    job: Calibration, writers: Sequence[CalibrationWriter]
) -> list[tuple[Band, Reader, Sink]]:
    """Return the work of some open sets, whether or not they share wide bands."""
    return wide_work(job, writers) if job.wide else [w for one in writers for w in one.work()]


@contextlib.contextmanager
def open_together(
    site: Site, job: Calibration, plans: Sequence[SetPlan]
) -> Iterator[list[CalibrationWriter]]:
    """Hold some planned sets for writing, and yield their writers."""
    if job.is_together:
        text = f"Calibrating {len(plans)} Measurement Sets together"
        site.listener(info("calibrating-together", text, count=len(plans)))
    with contextlib.ExitStack() as stack:
        writers = []
        for plan in plans:
            writers.append(stack.enter_context(open_set(site, job, plan)))
            if len(plans) > MOST_OPEN_SETS:
                writers[-1].ms.close()
        yield writers


def calibrate_as_one(
    site: Site, job: Calibration, plans: Sequence[SetPlan], listener: Listener
) -> list[CalibratedSet]:
    """Calibrate Measurement Sets that share their cells, or their file of solutions."""
    site = dataclasses.replace(site, listener=listener)
    with open_together(site, job, plans) as writers:
        if job.earlier:
            from sagecal_cli.pipeline.chain import run_chain

            return run_chain(job, writers)
        for band, read, sink in wide_work(job, writers):
            work_through(band, band.units, read, sink, site)
        return finish_together(writers)
