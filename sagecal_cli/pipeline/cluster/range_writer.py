"""One Measurement Set on many Dask workers. The job's own process is its one writer.

Each time range goes to a worker and comes back twice:

1. The worker solves it, and returns the gains. The writer settles them, in order of time, as a
   single process would. In a chain this is done for each step.
2. The worker, which still holds the samples and their model, gets the settled gains and returns
   the columns, in *parcels* of a few pieces. The writer puts them through the ledger, in order.

So the result is that of a single process, bit for bit, and so is the log from which a job resumes.
Meanwhile the worker has begun on another range. If it is lost, others take its calls as they are.
"""

import dataclasses
import functools
import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from sagecal_cli.core.events import Listener, detail
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.chain import run_chain, writers_by_step
from sagecal_cli.pipeline.cluster.dask_cluster import DaskExecutor
from sagecal_cli.pipeline.cluster.dask_crew import Call, Crew
from sagecal_cli.pipeline.cluster.executor import open_executor
from sagecal_cli.pipeline.cluster.range_worker import (
    WAITING_SHARE,
    Answer,
    OpenSet,
    RangeWorker,
    Roster,
    SettledGains,
    SolveOrder,
    open_range_worker,
    unpacked,
)
from sagecal_cli.pipeline.cluster.time_ranges import RangePlan, cut_ranges, own_units
from sagecal_cli.pipeline.driver import SetPlan, Task, run_set
from sagecal_cli.pipeline.one_file import finish_together
from sagecal_cli.pipeline.resources import BASE_MEMORY_BYTES, Site
from sagecal_cli.pipeline.results import CalibratedSet, CalibrationWriter
from sagecal_cli.pipeline.wide_band import (
    MOST_OPEN_SETS,
    Window,
    is_overwritten,
    open_together,
    work_of,
)
from sagecal_cli.pipeline.work_unit import PieceOutput, Pieces, Settled

# A worker has one range that waits for the writer, and one that it solves. A third would spare it
# some waiting, but costs more in filling new memory.
_RANGES_PER_WORKER = 2
# A parcel has about this much for each of the worker's threads.
_PARCEL_BYTES = 32_000_000
# So many parcels are on their way to the writer, or have come.
_PARCELS_FETCHED = 3
# The gains of a range are held as they came, as matrices, and as they are sent back.
_GAIN_BYTES = 3 * 64


def calibrate_on_workers(
    site: Site, job: Calibration, plans: Sequence[SetPlan], listener: Listener
) -> list[CalibratedSet]:
    """Share out whole sets if there are enough of them, and otherwise each set's time ranges.

    A scheduler may get more workers, so a single set is cut even if it has only one now.
    """
    cluster, site = job.settings.cluster, dataclasses.replace(site, listener=listener)
    # The time in a queue may be long, so each set is looked at anew.
    anew = [dataclasses.replace(plan, scan=None) for plan in plans]
    with open_executor(job.settings.resources, cluster, listener) as executor:
        assert isinstance(executor, DaskExecutor)
        with executor.reporting_cluster_errors():
            count = len(executor.await_workers())
        is_cut = count >= 2 * len(plans) or (cluster.scheduler and len(plans) == 1)
        if not (is_cut or job.is_together):
            return executor.map(run_set, [(job, plan) for plan in anew])
        plans = anew if cluster.scheduler else plans
        groups = [plans] if job.is_together else [[plan] for plan in plans]
        return [done for group in groups for done in _by_time_range(executor, site, job, group)]


def _by_time_range(
    executor: DaskExecutor, site: Site, job: Calibration, plans: Sequence[SetPlan]
) -> list[CalibratedSet]:
    with open_together(site, job, plans) as writers:

        def run(steps: Sequence[Sequence[Task]]) -> None:
            RangeWriter(executor, job, writers, steps).run()

        for writer in writers:
            writer.ms.require_columns(job.input_columns)  # It holds the locks for the workers.
            if len(writers) > MOST_OPEN_SETS:
                writer.ms.close()
            writer.advance(0)
        if job.earlier:
            return run_chain(job, writers, run)
        work = work_of(job, writers)
        run([[Task(band, unit, read, sink) for band, read, sink in work for unit in band.units]])
        return finish_together(writers)


@dataclass(eq=False)
class _Progress:
    """How far a time range has come.

    Attributes
    ----------
    step : the first that is not yet settled.
    units : that step's tasks, each with its pieces and its cells. Those are None until solved.
    call : the solve that is under way.
    gains : the settled gains, as its worker has them.
    """

    number: int
    plan: RangePlan
    step: int = 0
    units: list[tuple[Task, Pieces, Any]] | None = None
    worker: str | None = None
    call: Call | None = None
    gains: Any = None
    losses: int = 0

    @property
    def is_solved(self) -> bool:
        return self.units is not None and all(solved is not None for *_, solved in self.units)


@dataclass(eq=False)
class _Parcel:
    """Some pieces of one range whose output is made in one call, each with its work unit."""

    source: _Progress
    wanted: list[tuple[Settled, Piece]] = field(default_factory=list)
    size_bytes: int = 0
    call: Call | None = None

    def has_come(self) -> bool:
        return self.call is not None and self.call.has_come


class RangeWriter:
    """Takes the tasks of each of the ``steps`` through the workers, and through their sinks."""

    def __init__(
        self,
        executor: DaskExecutor,
        job: Calibration,
        writers: Sequence[CalibrationWriter],
        steps: Sequence[Sequence[Task]],
    ) -> None:
        sets = [OpenSet(writer.ms.path, writer.ms.weights, writer.bands) for writer in writers]
        self._writers, self._roster = writers_by_step(writers), Roster(sets)
        self._crew, site = Crew(executor, open_range_worker, (job, sets)), writers[0].site
        count, threads = len(self._crew.threads), max(self._crew.threads.values())
        spare_bytes = max(executor.worker_memory_bytes() - BASE_MEMORY_BYTES, 0)
        self._range_bytes = int(WAITING_SHARE * spare_bytes / _RANGES_PER_WORKER)
        plans = cut_ranges(steps, count, threads, self._range_bytes)
        self._ranges = [_Progress(number, plan) for number, plan in enumerate(plans)]
        # Here, half of the memory is for the parcels and the gains that wait.
        room_bytes = max(site.memory_bytes - BASE_MEMORY_BYTES, 0) // 4
        self._parcel_bytes = min(_PARCEL_BYTES * threads, room_bytes // (_PARCELS_FETCHED + 1))
        self._most_ahead = max(room_bytes // max(map(self._gain_bytes, plans)), 2)
        self._sample_bytes = 4 + 32 * len(job.output_columns) + 32 * bool(job.reversible_column)
        self._settled_count = [0] * len(steps)
        self._writing = self._reached = 0
        self._parcels: deque[_Parcel] = deque()
        self._arrived: dict[Piece, tuple[Any, PieceOutput]] = {}
        text = f"{len(plans)} time range(s) for {count} worker(s)"
        site.listener(detail("time-ranges", text, ranges=len(plans), workers=count))

    def _gain_bytes(self, plan: RangePlan) -> int:
        units: list[Unit] = [u for tasks in plan.tasks for t in tasks for u in own_units(t.unit)]
        bands = (self._roster.units[self._roster.number(unit)] for unit in units)
        return _GAIN_BYTES * sum(b.size(unit) * math.prod(b.gain_shape) for b, unit in bands)

    def run(self) -> None:
        """Write the ranges in order. Whenever this waits, it keeps the workers supplied."""
        with self._crew.working(self._calls):
            for own in self._ranges:
                self._writing = own.number
                self._until(functools.partial(self._is_settled, own))
                units, own.units = own.units or [], None
                while units:
                    task, pieces, solved = units.pop(0)
                    task.sink.write(task.band, pieces, solved)

    def _is_settled(self, own: _Progress) -> bool:
        return own.number < self._settled_count[-1]

    def _output(self, piece: Piece) -> tuple[Any, PieceOutput]:
        """Return what `Pieces.make` would. Pieces are asked for in about the parcels' order."""
        while piece not in self._arrived:
            parcel = self._parcels[0]
            self._until(parcel.has_come)
            assert parcel.call is not None
            pieces = (each for _, each in parcel.wanted)
            self._arrived |= dict(zip(pieces, self._values(parcel.call), strict=True))
            self._parcels.popleft()
            if not self._parcels or self._parcels[0].source is not parcel.source:
                parcel.source.gains = None
        self._advance()
        return self._arrived.pop(piece)

    def _until(self, is_reached: Callable[[], bool]) -> None:
        while not is_reached():
            has_moved = self._advance()
            self._crew.wait(is_idle=not (has_moved or is_reached()))

    def _advance(self) -> bool:
        """Do whatever can be done now but write columns, and say if any range has come further."""
        for worker in sorted(self._crew.lost(self._calls())):
            self._take_back(worker)
        before = sum(self._settled_count)
        for own in self._under_way():
            if own.call and own.call.has_come:
                self._take_gains(own, own.call)
        for step in range(len(self._settled_count)):
            for own in self._ranges[self._settled_count[step] : self._limit(step)]:
                is_ready = own.plan.needs[step] <= self._settled_count[step - 1]
                if own.step == step and own.units is None and is_ready:
                    own.units = [self._recalled(task) for task in own.plan.tasks[step]]
                if own.step == step and own.is_solved and own.number == self._settled_count[step]:
                    self._settle(own)
        if self._crew.threads:
            self._order_parcels()
            self._order_solves()
        return sum(self._settled_count) > before

    def _limit(self, step: int) -> int:
        """Return how many ranges, from the first on, may begin a step."""
        ahead = min(_RANGES_PER_WORKER * max(len(self._crew.threads), 1), self._most_ahead)
        limit = min(self._writing + ahead, len(self._ranges))
        for later in range(len(self._settled_count) - 1, step, -1):
            limit = self._ranges[limit - 1].plan.needs[later]
        return limit

    @property
    def _oldest(self) -> int:
        """In place, the last window of a range is written with the next range."""
        return min([self._writing, *(each.source.number for each in islice(self._parcels, 1))])

    def _under_way(self) -> list[_Progress]:
        self._reached = max(self._reached, self._limit(0))  # The limit falls when a worker is lost.
        return self._ranges[self._oldest : self._reached]

    def _calls(self) -> list[Call]:
        holders: list[Any] = [*self._under_way(), *self._parcels]
        return [each.call for each in holders if each.call]

    def _recalled(self, task: Task) -> tuple[Task, Pieces, Any]:
        pieces = Pieces(task.unit, task.read, task.band.provider)
        pieces.made_elsewhere = self._output
        return task, pieces, task.sink.recall(task.band, task.unit)

    def _order_solves(self) -> None:
        """A worker gets its next range while it is at the last, unless another would go without."""
        last = len(self._settled_count) - 1
        unsolved = [
            own
            for own in self._under_way()
            if own.step < last or (own.step == last and not own.is_solved)
        ]
        share = (len(unsolved) + len(self._ranges) - self._reached) / len(self._crew.threads)
        loads = Counter(own.worker for own in unsolved)
        calls = Counter(own.worker for own in unsolved if own.call)
        waiting = [own for own in unsolved if own.units and not (own.is_solved or own.call)]
        for own in sorted(waiting, key=lambda own: own.worker is None):
            if own.worker is None:
                fits = [
                    worker
                    for worker in self._crew.threads
                    if (loads[worker] < share and not calls[worker])
                    or (loads[worker] + 1 <= share and calls[worker] == 1)
                ]
                if not fits:
                    break
                own.worker = min(fits, key=lambda worker: (calls[worker], loads[worker]))
                loads[own.worker] += 1
            calls[own.worker] += 1
            self._order_solve(own, own.worker)

    def _order_solve(self, own: _Progress, worker: str) -> None:
        roster, writers = self._roster, self._writers[own.step]
        units = [task.unit for task, _, solved in own.units or () if solved is None]
        joined = [piece for unit in units if isinstance(unit, Window) for piece in unit.pieces]
        order = SolveOrder(
            step=own.step,
            units=[roster.number(unit) for unit in units],
            earlier=roster.gains_before(own.step, (p for unit in units for p in unit.pieces)),
            range_number=own.number,
            kept=roster.numbers(own.plan.pieces),
            oldest=self._oldest,
            overwritten=roster.numbers(
                piece for piece in joined if is_overwritten(writers[roster.set_of[piece]], piece)
            ),
        )
        given = self._crew.put(worker, order)
        own.call = self._crew.call(worker, RangeWorker.solve, given=given, rank=own.number + 1)
        self._crew.fetch(own.call)

    def _take_gains(self, own: _Progress, call: Call) -> None:
        values, units, own.call = iter(self._values(call)), own.units or [], None
        for index, (task, pieces, solved) in enumerate(units):
            if solved is None:
                solved, non_finite = next(values)
                pieces.non_finite = dict(zip(task.unit.pieces, non_finite, strict=True))
                units[index] = task, pieces, unpacked(solved)

    def _values(self, call: Call) -> list[Any]:
        answer: Answer = self._crew.value(call)
        writers = self._writers[-1]
        writers[0].stopwatch.add(answer.stopwatch.seconds)
        for index, digests in answer.digests.items():
            if (known := writers[index].ms.digests) is not None:
                known.update(digests)
        return answer.values

    def _settle(self, own: _Progress) -> None:
        """An earlier step's gains are logged at once, and the last step's when they are written."""
        is_last = own.step == len(self._settled_count) - 1
        parcels: list[_Parcel] = []
        for task, pieces, solved in own.units or ():
            pieces.settled = task.sink.settle(task.band, pieces, solved)
            if not is_last:
                task.sink.write(task.band, pieces, solved)
            for share, piece in ((each, p) for each in pieces.settled for p in each.due):
                if not parcels or parcels[-1].size_bytes >= self._parcel_bytes:
                    parcels.append(_Parcel(own))
                parcels[-1].wanted.append((share, piece))
                parcels[-1].size_bytes += self._sample_bytes * piece.row_count * piece.chan_count
        self._parcels += parcels
        self._settled_count[own.step] += 1
        own.step, own.units = own.step + 1, own.units if is_last else None

    def _order_parcels(self) -> None:
        """A worker makes as many as it has room for. Each is fetched shortly before its turn."""
        waiting_bytes: Counter[str] = Counter()
        for place, parcel in enumerate(self._parcels):
            own, is_soon = parcel.source, place < _PARCELS_FETCHED
            worker = own.worker = own.worker or min(
                self._crew.threads, key=waiting_bytes.__getitem__
            )
            if parcel.call is None and (is_soon or waiting_bytes[worker] < self._range_bytes):
                own.gains = own.gains or self._crew.put(worker, self._settled_gains(own))
                numbers = self._roster.numbers(piece for _, piece in parcel.wanted)
                units = [self._roster.number(share.unit) for share, _ in parcel.wanted]
                wanted = list(zip(units, numbers, strict=True))
                parcel.call = self._crew.call(
                    worker, RangeWorker.make, wanted, given=own.gains, rank=0
                )
            waiting_bytes[worker] += parcel.size_bytes
            if parcel.call and is_soon:
                self._crew.fetch(parcel.call)

    def _settled_gains(self, own: _Progress) -> SettledGains:
        wanted = [
            each for parcel in self._parcels if parcel.source is own for each in parcel.wanted
        ]
        return SettledGains(
            {self._roster.number(s.unit): (s.solved, s.has_columns) for s, _ in wanted},
            self._roster.gains_before(own.step, (piece for _, piece in wanted)),
        )

    def _take_back(self, worker: str) -> None:
        """Free the ranges of a lost worker for others. What has come from it is still good."""
        ranges = [own for own in self._under_way() if own.worker == worker]
        holders: list[Any] = [*ranges, *self._parcels]
        for each in holders:
            if each.call and each.call.worker == worker and not each.call.has_come:
                each.call.cancel()
                each.call = None
        for own in ranges:
            own.worker, own.gains, own.losses = None, None, own.losses + 1
        if ranges:
            self._crew.tell_of_loss(worker, max(own.losses for own in ranges))
