"""The driver: plan, read, predict, solve, write.

A *set* is a Measurement Set. `plan_sets` plans and checks every one before any is written to, and
`run_sets` then takes each through `work_through`. What differs between the commands is in a `Job`,
in the `Band` that it plans for each field and window, and in its `Writer`.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from sagecal_cli.core.errors import AlreadyDoneError, InputError, SagecalError
from sagecal_cli.core.events import Event, Listener, Notice, Progress, listing, warning
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.core.version import VERSION
from sagecal_cli.io.ms.ledger import Ledger
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.io.ms.resume import data_digest
from sagecal_cli.io.ms.selection import Scan
from sagecal_cli.kernels.runtime import awaited, overlapping
from sagecal_cli.pipeline.resources import Site, return_freed_memory
from sagecal_cli.pipeline.work_unit import (
    TABLE_LOCK,
    Band,
    PieceOutput,
    Pieces,
    Reader,
    Settled,
    Stopwatch,
)

#: Plans wait for their turn up to this size in all. A set whose plan is beyond it is planned again.
MOST_WAITING_BYTES = 100_000_000


class Task(NamedTuple):
    """A work unit of a band, with what reads it and what writes it."""

    band: "Band"
    unit: Unit
    read: Reader
    sink: "Sink"


def work_through(
    band: "Band", units: Iterable[Unit], read: Reader, writer: "Sink", site: Site
) -> None:
    """Take some work units of one band through `work_on`."""
    work_on(
        (Task(band, unit, read, writer) for unit in units), band.memory.units_at_once(site), site
    )


def work_on(tasks: Iterable[Task], at_once: int, site: Site) -> None:
    """Read, predict, solve, subtract and write each work unit. None is solved a second time.

    This thread reads and writes, in order. Meanwhile others do the rest, on ``at_once`` units: as
    many as there are threads and memory for. They read the pieces that are not held, write
    nothing, and return. A unit that is alone is solved here, while others read, predict and
    subtract its next piece.
    """
    settled: Future[None] = Future()
    settled.set_result(None)
    with overlapping(at_once) as solving:
        for band, unit, read, sink in tasks:
            pieces, solved = Pieces(unit, read, band.provider), sink.recall(band, unit)
            kept = unit.pieces[: band.memory.pieces_kept(site)] if solved is None else ()
            if at_once == 1 and band.memory.reads_ahead(site):
                pieces.at_once = 2
            if pieces.at_once > 1 or band.memory.holds_late:
                pieces.hold_when_read(kept, band.memory.holds_late)
                kept = ()
            for piece in kept:
                with TABLE_LOCK, pieces.stopwatch.stage("read"):
                    pieces.hold(piece, read(piece))
            before, settled = settled, Future()
            turn = before, settled
            for write in solving.submit(_work_out, band, pieces, solved, sink, turn, at_once > 1):
                write()
                del write  # It holds the unit's gains, which the next solve has no room for.
        for write in solving.rest():
            write()


def _work_out(
    band: "Band",
    pieces: "Pieces",
    solved: Any,
    sink: "Sink",
    turn: tuple[Future[None], Future[None]],
    is_overlapped: bool,
) -> Callable[[], None]:
    """Return the call that writes the unit. ``turn`` says when the last and this are settled.

    A unit that has the threads to itself leaves its output to the writer, which takes less memory.
    """
    before, settled = turn
    try:
        pieces.predict()
        with pieces.working_ahead():
            solved = band.solve(pieces) if solved is None else solved
        awaited(before)
        pieces.settled = sink.settle(band, pieces, solved)
    except BaseException as error:
        settled.set_exception(error)
        raise
    settled.set_result(None)
    for share in pieces.settled if is_overlapped else ():
        pieces.condensed[share.unit] = share.band.condense(share.unit, share.solved)
        for piece in share.due:
            pieces.made[piece] = pieces.make(share, piece)
    # The next large unit may not fit in the gap that this one leaves, and the two would add up.
    if pieces.unit is band.units[-1] or band.memory.unit_threads > 1:
        return_freed_memory()
    return functools.partial(sink.write, band, pieces, solved)


def plan_sets(
    job: "Job",
    paths: Sequence[Path],
    site: Site,
    review: Callable[[MeasurementSet, Sequence[Any]], None] | None = None,
) -> list["SetPlan"]:
    """Plan and check each Measurement Set, show it to ``review``, and write nothing.

    Sets that the job has finished in place are left out, so that a job that was interrupted between
    two sets carries on. One with none left is refused.
    """
    plans: list[SetPlan] = []
    finished, waiting_bytes = {}, 0
    for path in paths:
        try:
            with MeasurementSet(path, writable=job.writes) as ms:
                bands = job.plan(ms, site.listener)
                job.check(ms, bands, site)
                if review:
                    review(ms, bands)
                size = sum(band.size(unit) for band in bands for unit in band.units)
                waiting_bytes += ms.plan_bytes + sum(band.held_bytes for band in bands)
                kept = bands if not plans or waiting_bytes <= MOST_WAITING_BYTES else None
                scan = ms.index.scan if len(paths) == 1 else None
                plans.append(SetPlan(path, size, kept, ms.weights, data_digest(ms), scan))
        except AlreadyDoneError as error:
            finished[path] = error
    if not plans:
        raise next(iter(finished.values()))
    for path in finished:
        text = f"{path} is left out: this job has finished it{', in place' * job.writes}."
        site.listener(warning("already-done", text, ms=str(path)))
    return plans


def run_sets(
    job: "Job",
    plans: Sequence["SetPlan"],
    site: Site,
    together: Callable[["Job", Sequence["SetPlan"], Listener], Iterable[Any]] | None = None,
) -> Iterator[Any]:
    """Work through each set, and yield what its writer makes of it.

    ``together`` takes over where sets are worked on side by side: on a cluster, or in a consensus.
    """
    progress = _JobProgress(job, plans, site.listener)
    # Workers may have begun on any set and have said nothing yet.
    unseen = [str(plan.path) for plan in plans] if together and len(plans) > 1 else []
    with unfinished_once_begun(lambda: unseen or progress.begun):
        if together:
            yield from together(job, plans, progress)
        for plan in () if together else plans:
            yield run_set(dataclasses.replace(site, listener=progress), job, plan)


def run_set(site: Site, job: "Job", plan: "SetPlan") -> Any:
    with open_set(site, job, plan) as writer:
        return writer.run()


@contextlib.contextmanager
def open_set(site: Site, job: "Job", plan: "SetPlan") -> Iterator[Any]:
    """Hold a planned set for writing, and yield the job's writer for it."""
    with MeasurementSet(plan.path, job.writes, plan.scan, site.listener) as ms:
        bands = plan.bands
        if bands is None or data_digest(ms) != plan.data_digest:
            bands = job.plan(ms, site.listener)
        else:
            ms.planned, ms.weights = {u.key: u for band in bands for u in band.units}, plan.weights
        writer = job.writer(ms, bands, site)
        with writer.ledger:
            writer.begin()
            yield writer


@contextlib.contextmanager
def unfinished_once_begun(begun: Callable[[], Sequence[str]]) -> Iterator[None]:
    """An InputError promises that nothing was written, so after that it becomes a SagecalError.

    ``begun`` returns the Measurement Sets that may have been written to.
    """
    try:
        yield
    except InputError as error:
        if not (paths := begun()):
            raise
        raise SagecalError(
            f"{error}\nThe job may already have written to {listing(paths, 3)}. Once this "
            "is mended, the same command carries on."
        ) from error


class Job(Protocol):
    """What a command does to each of its Measurement Sets. It must pickle, as must its bands."""

    @property
    def writes(self) -> bool:
        """Whether it writes any column."""

    def task(self, path: Path) -> str:
        """Return the name under which a set's progress is shown. Sets of one name add up."""

    def plan(self, ms: MeasurementSet, listener: Listener) -> Sequence[Any]:
        """Return a `Band` for each field and window. No visibility is read."""

    def check(self, ms: MeasurementSet, bands: Sequence[Any], site: Site) -> None:
        """Raise InputError for whatever would stop the job, or would lose data."""

    def writer(self, ms: MeasurementSet, bands: Sequence[Any], site: Site) -> "Writer": ...


@dataclass(frozen=True, eq=False)
class SetPlan:
    """A Measurement Set that has passed its checks.

    Attributes
    ----------
    size : its work, in the units of `Band.size`.
    bands : None if they were too large to keep.
    weights : the column of weights that was chosen.
    data_digest : tells whether the set is still the one that was planned.
    scan : spares a run that follows at once from reading every row's time again.
    """

    path: Path
    size: int
    bands: Sequence["Band"] | None
    weights: str
    data_digest: str
    scan: Scan | None


class Sink(Protocol):
    """Where `work_through` sends its units."""

    def recall(self, band: Any, unit: Unit) -> Any:
        """Return what an earlier run solved for a unit, or None."""

    def settle(self, band: Any, pieces: Pieces, solved: Any) -> Sequence[Settled]:
        """Make a unit's gains final. Units come in order and one at a time, but on any thread."""

    def write(self, band: Any, pieces: Pieces, solved: Any) -> None: ...


class Writer:
    """The one writer of a Measurement Set. It writes through the ledger, so a job can resume.

    ``reading`` holds the arguments of `MeasurementSet.read`. Progress is under the set's path.
    """

    def __init__(
        self,
        ms: MeasurementSet,
        bands: Sequence[Any],
        ledger: Ledger,
        site: Site,
        command: str,
        reading: Mapping[str, Any],
    ) -> None:
        self.ms, self.bands, self.ledger, self.site = ms, bands, ledger, site
        self.read: Reader = functools.partial(ms.read, **reading)
        self.stopwatch = Stopwatch()
        self._command = command
        self._done, self._total = 0, sum(band.size(unit) for band in bands for unit in band.units)

    def begin(self) -> None:
        """Do what must be done once the ledger is open."""

    def run(self) -> Any:
        """Work through the set, and `finish` it."""
        for band, read, sink in self.work():
            work_through(band, band.units, read, sink, self.site)
        return self.finish()

    def work(self) -> list[tuple["Band", Reader, Sink]]:
        """Return the bands for `work_through`, each with what reads it and what writes it."""
        return [(band, self.read, self) for band in self.bands]

    def recall(self, band: Any, unit: Unit) -> Any:
        return all(map(self.ledger.is_written, unit.pieces)) or None

    def settle(self, band: Any, pieces: Pieces, solved: Any) -> Sequence[Settled]:
        return [self.still_due(band, pieces.unit, solved)]

    def still_due(self, band: Any, unit: Unit, solved: Any) -> Settled:
        """Say which of a unit's pieces lack their output."""
        pieces = unit.pieces if self.ledger.writes else ()
        return Settled(band, unit, solved, [p for p in pieces if not self.ledger.is_written(p)])

    def write(self, band: Any, pieces: Pieces, solved: Any) -> None:
        self.write_columns(band, pieces, solved)
        self.advance(band.size(pieces.unit))

    def write_columns(self, band: Band, pieces: Pieces, solved: Any) -> None:
        """Write the residual, or whatever else the job makes, of each piece that lacks it."""
        share = self.still_due(band, pieces.unit, solved)
        with pieces.working_ahead():
            made = pieces.each(functools.partial(pieces.make, share), share.due)
            for piece in share.due:
                loaded, output = next(made)
                with TABLE_LOCK, pieces.stopwatch.stage("write"):
                    self.put(piece, loaded, output)
                del loaded, output  # Before the next piece is read.
        for piece in pieces.unit.pieces:
            pieces.release(piece)
        self.stopwatch.add(pieces.stopwatch.seconds)

    def put(self, piece: Piece, loaded: Any, output: PieceOutput) -> None:
        self.ledger.write(loaded, output.columns, output.note, way_back=output.way_back)

    def advance(self, amount: int) -> None:
        self._done += amount
        self.site.listener(Progress(str(self.ms.path), self._done, self._total))

    def finish(self) -> Any:
        """Call `close`, and return what the command wants to know of the set."""
        raise NotImplementedError

    def close(self, *, keep_log: bool = False) -> None:
        """Enter the job in the set's history, and mark its columns as complete."""
        if self.ms.writable:
            self.ms.add_history(self._command, f"sagecal-cli {VERSION}")
        self.ledger.finish(keep_log)


class _JobProgress:
    """A listener that adds up the progress of the sets, and knows which have begun."""

    def __init__(self, job: Job, plans: Sequence[SetPlan], listener: Listener) -> None:
        self._listener, self._tasks = listener, {str(p.path): job.task(p.path) for p in plans}
        self._sets = {str(plan.path): (0, plan.size) for plan in plans}
        self.begun: list[str] = []
        self._told: Progress | None = None
        self._tell(job.task(plans[0].path))

    def __call__(self, event: Event) -> None:
        if isinstance(event, Notice):
            return self._listener(event)
        self.begun += [event.task] * (event.task not in self.begun)
        if event.done > self._sets[event.task][0]:  # A lost worker's work is counted once.
            self._sets[event.task] = event.done, event.total
        self._tell(self._tasks[event.task])

    def _tell(self, task: str) -> None:
        own = [counts for path, counts in self._sets.items() if self._tasks[path] == task]
        progress = Progress(task, sum(n for n, _ in own), sum(n for _, n in own))
        if progress != self._told:
            self._listener(progress)
        self._told = progress
