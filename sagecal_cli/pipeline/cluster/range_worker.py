"""A worker's side of a calibration by time range: it reads, predicts, solves and subtracts.

It writes nothing, and every call brings all the gains that it needs. What a worker keeps between
calls only saves reading and predicting again, so any worker can take any call.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.gains.corrupt import elements_of, matrices_of, without_spare_digits
from sagecal_cli.gains.model import form_of
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.read import Loaded
from sagecal_cli.kernels.runtime import in_parallel
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.cluster.dask_worker import stop_if_unwanted
from sagecal_cli.pipeline.cluster.time_ranges import own_units
from sagecal_cli.pipeline.driver import Task, work_on
from sagecal_cli.pipeline.held import HeldPieces, StepGains, StepProvider, with_held_model
from sagecal_cli.pipeline.resources import Site
from sagecal_cli.pipeline.wide_band import MOST_OPEN_SETS, QUICK_HELD_BYTES, wide_bands
from sagecal_cli.pipeline.work_unit import Band, PieceOutput, Pieces, Reader, Settled, Stopwatch
from sagecal_cli.solvers.batch import SolvedUnit

#: Of the memory that a worker's solves can do without, this share is for the pieces that wait.
WAITING_SHARE = 0.5


class OpenSet(NamedTuple):
    """A set that the job's own process holds open. ``bands`` are those of the last step."""

    path: Path
    weights: str
    bands: Sequence[CalibrationBand]


class Roster:
    """Numbers the work units and pieces of some sets, in the same way in every process.

    Attributes
    ----------
    units : those of all steps, each with its band. A window has the number of its first.
    set_of : the index of each piece's set.
    """

    def __init__(self, sets: Sequence[OpenSet]) -> None:
        self.units: list[tuple[CalibrationBand, Unit]] = []
        self.set_of: dict[Piece, int] = {}
        self.step_gains: dict[Unit, StepGains] = {}
        self._earlier: dict[Piece, list[Unit]] = {}
        for index, band in ((n, band) for n, each in enumerate(sets) for band in each.bands):
            self.units += [(own, unit) for own in (*band.earlier, band) for unit in own.units]
            self.set_of |= {piece: index for unit in band.units for piece in unit.pieces}
            provider: Any = band.provider
            for step, own in enumerate(band.earlier, -len(band.earlier)):
                self.step_gains |= dict.fromkeys(own.units, provider.factors[step])
        for unit in self.step_gains:
            for piece in unit.pieces:
                self._earlier.setdefault(piece, []).append(unit)
        self.pieces = list(self.set_of)
        self._unit_numbers = {unit: number for number, (_, unit) in enumerate(self.units)}
        self._piece_numbers = {piece: number for number, piece in enumerate(self.pieces)}

    def number(self, unit: Unit) -> int:
        return self._unit_numbers[own_units(unit)[0]]

    def numbers(self, pieces: Iterable[Piece]) -> list[int]:
        return [self._piece_numbers[piece] for piece in pieces]

    def gains_before(self, step: int, pieces: Iterable[Piece]) -> dict[int, np.ndarray]:
        """Return, by work unit, the gains that the steps before one have found for some pieces."""
        units = {unit for piece in pieces for unit in self._earlier.get(piece, [])[:step]}
        return {self.number(unit): self.step_gains[unit].values_of(unit) for unit in units}


@dataclass(frozen=True)
class SolveOrder:
    """Asks for the gains of some ``units`` of a ``step``. All are numbers of the `Roster`.

    Attributes
    ----------
    earlier : what `Roster.gains_before` gives for the units' pieces.
    range_number, kept : the time range, and its pieces, which are worth holding.
    oldest : the first range that is not yet written.
    overwritten : the pieces whose samples are gone, and that take no part.
    """

    step: int
    units: list[int]
    earlier: dict[int, np.ndarray]
    range_number: int
    kept: list[int]
    oldest: int
    overwritten: list[int]


@dataclass(frozen=True)
class SettledGains:
    """All that it takes to make the output of a range: the last step's gains, and the ``earlier``.

    ``units`` has, for each of its work units, its cells and whether it has columns.
    """

    units: dict[int, tuple[SolvedUnit, bool]]
    earlier: dict[int, np.ndarray]

    def __reduce__(self) -> tuple[Any, ...]:
        units = {n: (packed(solved), columns) for n, (solved, columns) in self.units.items()}
        return _settled_gains, (units, self.earlier)


def _settled_gains(
    units: Mapping[int, tuple[SolvedUnit, bool]], earlier: dict[int, np.ndarray]
) -> SettledGains:
    return SettledGains({n: (unpacked(s), columns) for n, (s, columns) in units.items()}, earlier)


def packed(solved: SolvedUnit) -> SolvedUnit:
    """Put the independent elements of the gains in the place of their matrices, for the way."""
    jones = without_spare_digits(elements_of(solved.records.jones, form_of(solved.records.jones)))
    return dataclasses.replace(solved, records=dataclasses.replace(solved.records, jones=jones))


def unpacked(solved: SolvedUnit) -> SolvedUnit:
    jones = matrices_of(np.require(solved.records.jones, complex, ["A", "W"]))
    return dataclasses.replace(solved, records=dataclasses.replace(solved.records, jones=jones))


@dataclass(frozen=True)
class Answer:
    """What a call returns: one of the ``values`` for each unit or piece that it was given.

    ``digests`` has those of `MeasurementSet.digests` for each set, so the writer need not read.
    """

    values: list[Any]
    digests: dict[int, dict[str, dict[str, int]]]
    stopwatch: Stopwatch


class RangeWorker:
    """The plan of some sets on one worker, with the pieces of its time ranges."""

    def __init__(self, site: Site, job: Calibration, sets: Sequence[OpenSet]) -> None:
        if not job.earlier:
            sets = [each._replace(bands=list(map(_as_held, each.bands))) for each in sets]
        self._job, self._sets, self._roster = job, sets, Roster(sets)
        self._listener = site.listener
        self._held = HeldPieces([step.settings.cells.uv_range for step in job.steps])
        self._work: dict[int, tuple[Band, Unit]] = {}
        last = [band for each in sets for band in each.bands]
        for step, bands in job.with_bands(last):
            joined = wide_bands(bands) if bands[0].wide else ()
            for band in bands:
                step.check_memory(band, site)
                if isinstance(band.provider, StepProvider):
                    band.provider.held = self._held
            every: Sequence[Band] = joined or bands
            self._work |= {self._roster.number(u): (b, u) for b in every for u in b.units}
        least_bytes = max(band.memory.least_bytes(site) for band, _ in self._work.values())
        self._held.room_bytes = int(WAITING_SHARE * max(site.memory_bytes - least_bytes, 0))
        if all(band.windows and band.provider.is_quick for band in last):
            # As in one process, reading and predicting again cost less than filling new memory.
            self._held.room_bytes = min(self._held.room_bytes, QUICK_HELD_BYTES)
        self._site = Site(site.listener, site.memory_bytes - self._held.room_bytes)
        self._term_count = max(len(band.provider.terms) for band in last)
        self._range_of: dict[Piece, int] = {}
        self._opened: dict[int, MeasurementSet] = {}

    def solve(self, order: SolveOrder) -> Answer:
        """Return for each unit its `packed` cells, and its pieces' values that were not finite."""
        pieces = self._roster.pieces
        for piece in [p for p, number in self._range_of.items() if number < order.oldest]:
            self._release(piece)
        self._range_of |= {pieces[n]: order.range_number for n in order.kept}
        read = self._reader(order.step, {pieces[n] for n in order.overwritten})
        with self._answering(order.earlier) as answer:
            sink = _Collector(answer)
            tasks = [Task(*self._work[number], read, sink) for number in order.units]
            at_once = min(task.band.memory.units_at_once(self._site) for task in tasks)
            work_on(tasks, min(at_once, len(tasks)), self._site)
        return answer

    def make(self, wanted: Sequence[tuple[int, int]], gains: SettledGains) -> Answer:
        """Return for each (unit, piece) what `Pieces.make` does, without the piece's chunk."""
        read, made = self._reader(-1, set()), {}

        def make_one(index: int, _: int) -> None:
            number, piece = wanted[index][0], self._roster.pieces[wanted[index][1]]
            (band, unit), (solved, has_columns) = self._roster.units[number], gains.units[number]
            pieces = Pieces(unit, read, band.provider)
            loaded, output = pieces.make(Settled(band, unit, solved, [piece], has_columns), piece)
            self._release(piece)
            made[index] = _for_writing(loaded, output, has_columns), pieces.stopwatch

        with self._answering(gains.earlier) as answer:
            in_parallel(make_one, len(wanted), 1)
            for index in range(len(wanted)):
                answer.values.append(made[index][0])
                answer.stopwatch.add(made[index][1].seconds)
        return answer

    @contextlib.contextmanager
    def _answering(self, earlier: Mapping[int, np.ndarray]) -> Iterator[Answer]:
        """No table stays open between calls, since the writer changes it when it has finished."""
        given = {self._roster.units[number][1]: values for number, values in earlier.items()}
        factors = {self._roster.step_gains[unit] for unit in given}
        for gains in factors:
            gains.hold_only({u: v for u, v in given.items() if self._roster.step_gains[u] is gains})
        answer = Answer([], {}, Stopwatch())
        try:
            yield answer
        finally:
            for index, ms in self._opened.items():
                if ms.digests:
                    answer.digests[index], ms.digests = ms.digests, {}
                ms.close()
            for gains in factors:
                gains.hold_only({})

    def _reader(self, step: int, overwritten: set[Piece]) -> Reader:
        def read(piece: Piece, *, uv_range: Any) -> Loaded:
            ms = self._open(self._roster.set_of[piece])
            from_file = functools.partial(ms.read, **self._job.reading)
            holds = piece in self._range_of
            loaded = self._held.read(
                ms, from_file, self._term_count, piece, uv_range=uv_range, holds=holds
            )
            if piece in overwritten:
                loaded.chunk.weight[:] = 0
            if len(self._sets) > MOST_OPEN_SETS:
                ms.close()
            return loaded

        return functools.partial(read, uv_range=self._job.steps[step].settings.cells.uv_range)

    def _open(self, index: int) -> MeasurementSet:
        if index not in self._opened:
            path, weights, _ = self._sets[index]
            ms = self._opened[index] = MeasurementSet(path, listener=self._listener, locks=False)
            ms.weights, ms.digests = weights, {} if self._job.writes else None
        return self._opened[index]

    def _release(self, piece: Piece) -> None:
        self._range_of.pop(piece, None)
        self._held.release(piece)


def open_range_worker(
    site: Site, job: Calibration, sets: Sequence[OpenSet]
) -> contextlib.AbstractContextManager[RangeWorker]:
    return contextlib.nullcontext(RangeWorker(site, job, sets))


def _as_held(band: CalibrationBand) -> CalibrationBand:
    """The model waits with the samples, unless it is as quickly predicted again."""
    return band if band.provider.is_quick else with_held_model(band)


def _for_writing(loaded: Any, output: PieceOutput, has_columns: bool) -> tuple[Any, PieceOutput]:
    """A ledger needs only a piece's flags and the order of its rows."""
    return dataclasses.replace(loaded, chunk=None) if has_columns else None, output


class _Collector:
    """The `Sink` of a worker. It settles nothing, and puts each unit's cells in the answer."""

    def __init__(self, answer: Answer) -> None:
        self._answer = answer

    def recall(self, band: Band, unit: Unit) -> None:
        return None

    def settle(self, band: Band, pieces: Pieces, solved: SolvedUnit) -> tuple[()]:
        return ()

    def write(self, band: Band, pieces: Pieces, solved: SolvedUnit) -> None:
        stop_if_unwanted()
        non_finite = [pieces.non_finite.get(piece, 0) for piece in pieces.unit.pieces]
        self._answer.values.append((packed(solved), non_finite))
        self._answer.stopwatch.add(pieces.stopwatch.seconds)
