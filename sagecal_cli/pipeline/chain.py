"""A chain: several solves in one run, each with the gains of those before it as known gains.

The job is the last `ChainStep`. It owns the ledger and writes the columns. The others log their
work units in that ledger too, and save their own gains.

Every step keeps the work units that it would have on its own, but all are made of the same pieces.
Before a step takes a piece, the step before it solves every unit that uses the piece, as a margin
too. That one rule gives three things:

- A piece is read and predicted once. It waits in `HeldPieces`, and each step's gains are put on its
  coherencies in turn, with no copy. A model that is quick to predict is held only in part.
- What waits is about one work unit of the slowest step, however long the night.
- No piece is overwritten in place until every solve that needs its old values is in the log.
"""

import contextlib
import dataclasses
import functools
import itertools
import math
import shlex
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, Notice, info
from sagecal_cli.core.gains import Gains
from sagecal_cli.core.plan import Piece, Unit
from sagecal_cli.gains.model import SCALAR, form_of
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.calibrate import CalibrateSettings, OutputSettings
from sagecal_cli.options.chain import STEP_FLAGS, STEP_OPTIONS, if_of_step, step_path
from sagecal_cli.options.correction import CorrectionSettings
from sagecal_cli.options.schema import changed_values, options_of, words_of
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.driver import Task, Writer, work_on
from sagecal_cli.pipeline.held import HeldPieces, StepGains, StepProvider, with_held_model
from sagecal_cli.pipeline.one_file import finish_together
from sagecal_cli.pipeline.resources import BASE_MEMORY_BYTES, Site
from sagecal_cli.pipeline.results import CalibratedSet, CalibrationWriter
from sagecal_cli.pipeline.safeguards import check_calibration
from sagecal_cli.pipeline.wide_band import MOST_OPEN_SETS, WideBand, work_of
from sagecal_cli.pipeline.work_unit import Pieces, Reader, Settled
from sagecal_cli.solvers.batch import SolvedUnit

# Of the memory that the steps can do without, this share is for the pieces that wait.
_WAITING_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class ChainStep(Calibration):
    """One solve of a chain. That with ``earlier`` steps is the last, and is the driver's job."""

    number: int = 1

    @classmethod
    def chain(cls, jobs: Sequence[Calibration]) -> "ChainStep":
        """Return the job that makes these solves in turn."""
        *earlier, last = (cls(**vars(job), number=n) for n, job in enumerate(jobs, 1))
        return dataclasses.replace(last, earlier=tuple(earlier))

    def solutions_path(self, ms_path: Path) -> Path:
        path = super().solutions_path(ms_path)
        is_named = self.earlier or self.settings.output.solutions
        return path if is_named else step_path(path, self.number)

    def command(self, ms_path: Path) -> str:
        """Return the commands that would give the same result one after the other."""
        commands, known = [], list(map(str, self.settings.start.known))
        for step in self.steps:
            values = changed_values(step.settings) if step is self else _solve_only(step.settings)
            values |= {"known": known, "solutions": str(step.solutions_path(ms_path))}
            values.pop("recipe", None)
            commands.append(["sagecal-cli", "calibrate", str(ms_path), *words_of(values)])
            known = [*known, values["solutions"]]
        return " && ".join(map(shlex.join, commands))

    def plan(self, ms: MeasurementSet, listener: Listener) -> list[CalibrationBand]:
        """Return the last step's bands, each with those of the ``earlier`` steps."""
        plans: list[list[CalibrationBand]] = []
        for number, step in enumerate(self.steps, 1):
            models = [_with_gains_of(band) for band in plans[-1]] if plans else []
            with in_step(number, listener) as own_listener:
                bands = step.uncut_bands(ms, own_listener, models)
                bands = [step.with_units(ms, band, step.span(band)) for band in bands]
            firsts = plans[0] if plans else [None] * len(bands)
            plans.append(list(map(_in_chain, bands, firsts)))
        ms.planned.clear()
        for n, own in enumerate(list(zip(*plans, strict=True))):
            units = [band.units for band in own]
            units = ms.sharing_pieces(own[0].observation, units, self.sample_bytes(own[-1]))
            for number, (plan, some) in enumerate(zip(plans, units, strict=True), 1):
                prefix = f"step{number}-" * (number < len(plans))
                some = [dataclasses.replace(unit, key=prefix + unit.key) for unit in some]
                plan[n] = dataclasses.replace(plan[n], units=some)
        *earlier, last = (
            step.with_results(ms, [step.with_memory(ms, band) for band in plan])
            for step, plan in zip(self.steps, plans, strict=True)
        )
        return [
            dataclasses.replace(band, earlier=tuple(plan[n] for plan in earlier))
            for n, band in enumerate(last)
        ]

    def check(self, ms: MeasurementSet, bands: Sequence[CalibrationBand], site: Site) -> None:
        self._check_starts(bands)
        super().check(ms, bands, site)
        is_guarded = self.writes and not self.settings.output.allow_loss
        if is_guarded and not self.ledger(ms, bands, site.listener).is_begun:
            for number, (step, own) in enumerate(self.with_bands(bands)[:-1], 1):
                with in_step(number, site.listener):
                    check_calibration(step, ms, own)

    def _check_starts(self, bands: Sequence[CalibrationBand]) -> None:
        """A job in place is known by its initial gains, so it would not know itself again."""
        if set(self.input_columns).isdisjoint(self.output_columns):
            return
        for number, step in enumerate(self.steps, 1):
            saved = {path.resolve() for path in step.solution_paths(bands)}
            for path in (p for p in step.initial_paths(bands) if p.resolve() in saved):
                raise InputError(
                    f"Step {number}: {path}: a chain that works in place cannot save gains over "
                    "those that it starts from.\nGive the step's solutions another name."
                )

    def check_memory(self, band: CalibrationBand, site: Site) -> None:
        others = sum(each.memory.least_bytes(site) - BASE_MEMORY_BYTES for each in band.earlier)
        super().check_memory(dataclasses.replace(band, memory=band.memory.beside(others)), site)

    def writer(
        self, ms: MeasurementSet, bands: Sequence[CalibrationBand], site: Site
    ) -> CalibrationWriter:
        if not self.is_together:
            site.listener(info("calibrating", f"Calibrating {ms.path}", ms=str(ms.path)))
        for band in bands:
            self.check_memory(band, site)
        return ChainWriter(self, ms, bands, site)


@contextlib.contextmanager
def in_step(number: int, listener: Listener) -> Iterator[Listener]:
    """Name the step in each error, and in each notice, that is about one of its options."""
    try:
        yield lambda event: listener(
            if_of_step(event, number) if isinstance(event, Notice) else event
        )
    except InputError as error:
        if STEP_FLAGS.isdisjoint(word.strip(".,:") for word in str(error).split()):
            raise
        raise InputError(f"Step {number}: {error}") from error


def _solve_only(settings: CalibrateSettings) -> dict[str, Any]:
    """Return the options of a command that only makes a step's solve."""
    output = {
        item.name for kind in (OutputSettings, CorrectionSettings) for item in options_of(kind)
    }
    left_out = (output | {"subtract"}) - STEP_OPTIONS
    values = {k: v for k, v in changed_values(settings).items() if k not in left_out}
    return values | {"residual_column": "none", "corrected_column": "none"}


def _in_chain(band: CalibrationBand, first: CalibrationBand | None) -> CalibrationBand:
    """Give a band what it shares with that of the ``first`` step."""
    if first:
        return dataclasses.replace(band, known_files=first.known_files)
    return with_held_model(band)


def _with_gains_of(band: CalibrationBand) -> StepProvider:
    """Return the model of the next step."""
    observation = band.wide.observation if band.wide else band.observation
    form, held = band.solver.model.limited_to(observation.correlations).form, SCALAR
    if isinstance(band.initial, Gains):
        held = form_of(band.initial.jones[:, :, :, list(band.frozen)])
    own = _provider(band)
    return StepProvider(own.plain, [*own.factors, StepGains(band.grid, max(form, held))])


def _provider(band: CalibrationBand) -> StepProvider:
    assert isinstance(band.provider, StepProvider)
    return band.provider


class ChainWriter(CalibrationWriter):
    """The writer of the last step. It has one for each of the ``earlier`` steps."""

    def __init__(
        self, job: ChainStep, ms: MeasurementSet, bands: Sequence[CalibrationBand], site: Site
    ) -> None:
        super().__init__(job, ms, bands, site)
        steps = job.with_bands(bands)
        self.earlier = [
            StepWriter(step, own, following, self)
            for (step, own), (_, following) in itertools.pairwise(steps)
        ]
        self._total += sum(band.cell_count for _, own in steps[:-1] for band in own)

    def run(self) -> CalibratedSet:
        return run_chain(self.job, [self])[0]


class StepWriter(CalibrationWriter):
    """The writer of an earlier step. It writes no column, and hands its gains to the next step."""

    def __init__(
        self,
        step: Calibration,
        bands: Sequence[CalibrationBand],
        following: Sequence[CalibrationBand],
        last: Writer,
    ) -> None:
        super().__init__(step, last.ms, bands, last.site, last.ledger)
        self._last = last
        self.gains: dict[Unit, StepGains] = {}
        for band, after in zip(bands, following, strict=True):
            gains = _provider(after).factors[-1]
            assert isinstance(gains, StepGains)
            members = len(band.wide.members) if band.wide else len(bands)
            gains.begin(step.solutions_path(last.ms.path), 1 / members)
            self.gains |= dict.fromkeys(band.units, gains)

    def remember(self, unit: Unit, solved: SolvedUnit, elements: np.ndarray | None = None) -> None:
        super().remember(unit, solved, elements)
        self.gains[unit].add(unit, solved.records.jones)

    def still_due(self, band: Any, unit: Unit, solved: Any) -> Settled:
        return Settled(band, unit, solved, ())

    def notes(self, unit: Unit) -> list[dict[str, Any]]:
        return []

    def advance(self, amount: int) -> None:
        self._last.advance(amount)

    def close(self, *, keep_log: bool = False) -> None:
        """The last step closes the ledger."""


def writers_by_step(writers: Sequence[CalibrationWriter]) -> list[Sequence[CalibrationWriter]]:
    """Return for each step its writer of each of some open sets."""
    each = ([*own.earlier, own] if isinstance(own, ChainWriter) else [own] for own in writers)
    return list(zip(*each, strict=True))


def run_chain(
    job: Calibration,
    writers: Sequence[CalibrationWriter],
    elsewhere: Callable[[list[list[Task]]], None] | None = None,
) -> list[CalibratedSet]:
    """Take some open sets through every step, and finish them. Each has a `ChainWriter`.

    ``elsewhere`` gets the tasks of each step, and has them done by other processes.
    """
    by_step = writers_by_step(writers)
    schedule = _Schedule(job, by_step)
    if elsewhere:
        elsewhere(schedule.tasks())
    else:
        schedule.run()
    # The columns are marked as complete only after the last of the files is saved.
    *earlier, last = map(finish_together, by_step)
    finished = []
    for result, before in zip(last, zip(*earlier, strict=True), strict=True):
        for stage, seconds in (item for each in before for item in each.seconds.items()):
            result.seconds[stage] = result.seconds.get(stage, 0) + seconds
        finished.append(dataclasses.replace(result, earlier=[each.tallies for each in before]))
    return finished


class _Stage:
    """A step's tasks: a queue for each band or wide band, in the order in which it is solved.

    ``last_use`` has, for each piece, its queue and the last of the tasks there that uses it.
    """

    def __init__(self, step: Calibration, writers: Sequence[CalibrationWriter]) -> None:
        work = work_of(step, writers)
        self.bands, self.at_once, self.site = [band for band, _, _ in work], 1, writers[0].site
        self.queues = [
            deque(Task(band, unit, read, sink) for unit in band.units) for band, read, sink in work
        ]
        self.last_use = {
            piece: (queue, task)
            for queue in self.queues
            for task in queue
            for piece in task.unit.pieces
        }
        self.least_bytes = max(band.memory.least_bytes(self.site) for band in self.bands)

    def allow(self, spare_bytes: int) -> None:
        self.site = dataclasses.replace(self.site, memory_bytes=self.least_bytes + spare_bytes)
        self.at_once = min(band.memory.units_at_once(self.site) for band in self.bands)

    def due(self, pieces: Iterable[Piece]) -> list[Task]:
        """Take from the queues all the tasks up to the last that uses any of these pieces."""
        tasks = []
        for piece in pieces:
            while piece in self.last_use:
                queue, _ = self.last_use[piece]
                tasks.append(task := queue.popleft())
                for own in task.unit.pieces:
                    if self.last_use[own][1] is task:
                        del self.last_use[own]
        return tasks


class _Schedule:
    """Runs the last step's tasks, and before each those of the earlier steps that it waits for."""

    def __init__(self, job: Calibration, by_step: Sequence[Sequence[Any]]) -> None:
        site, self._earlier = by_step[-1][0].site, by_step[:-1]
        self._held = HeldPieces([step.settings.cells.uv_range for step in job.steps])
        self._writers: dict[Piece, CalibrationWriter] = {}
        for writers in zip(*by_step, strict=True):
            self._share_pieces(job, writers, closes=len(by_step[0]) > MOST_OPEN_SETS)
        self._stages = list(map(_Stage, job.steps, by_step))
        needed = sum(stage.least_bytes - BASE_MEMORY_BYTES for stage in self._stages)
        spare = max(site.memory_bytes - BASE_MEMORY_BYTES - needed, 0)
        room = self._held.room_bytes = int(min(_WAITING_SHARE * spare, self._most_held_bytes()))
        for stage in self._stages:
            stage.allow((spare - room) // len(self._stages))
        self._gains: dict[Piece, list[tuple[StepGains, Unit]]] = {}
        for unit, gains in (item for ws in self._earlier for w in ws for item in w.gains.items()):
            for piece in unit.pieces:
                self._gains.setdefault(piece, []).append((gains, unit))
        self._solved: list[Piece] = []

    def _share_pieces(
        self, job: Calibration, writers: Sequence[CalibrationWriter], closes: bool
    ) -> None:
        """Have the writers of one set, and their models, take their pieces from those held."""
        last, from_file = writers[-1], writers[-1].read

        def read(piece: Piece, **changes: Any) -> Any:
            loaded = from_file(piece, **changes)
            if closes:
                last.ms.close()
            return loaded

        term_count = max(len(band.provider.terms) for band in last.bands)
        for step, writer in zip(job.steps, writers, strict=True):
            uv_range = step.settings.cells.uv_range
            held: Reader = functools.partial(self._held.read, last.ms, read, term_count)
            writer.read = functools.partial(held, uv_range=uv_range)
            for band in writer.bands:
                _provider(band).held = self._held
        self._writers |= {p: last for band in last.bands for u in band.units for p in u.pieces}

    def _most_held_bytes(self) -> float:
        """The chain holds no more than its steps would: a limit of the last step's is kept."""
        limits = [
            [need.most_pieces * need.piece_bytes for need in needs if need.most_pieces]
            for needs in ([band.memory for band in stage.bands] for stage in self._stages)
        ]
        return max(limit for own in limits for limit in own) if limits[-1] else math.inf

    def run(self) -> None:
        self._work(len(self._stages) - 1, self.tasks()[-1])

    def tasks(self) -> list[list[Task]]:
        """Return the tasks of each step. Those of the last are in order, and come back here."""
        *earlier, last = (list(itertools.chain(*stage.queues)) for stage in self._stages)
        tasks = [task._replace(sink=self) for task in last]
        self._sinks = {task.band: task.sink for task in last}
        bands = [band for stage in self._stages for band in stage.bands]
        # Bands that some step solves as one keep pace with each other.
        if any(isinstance(band, WideBand) and len(band.members) > 1 for band in bands):
            tasks.sort(key=_start_s)
        return [*earlier, tasks]

    def _work(self, level: int, tasks: Sequence[Task]) -> None:
        def when_ready() -> Iterator[Task]:
            for task in tasks:
                if level and (due := self._stages[level - 1].due(task.unit.pieces)):
                    self._work(level - 1, due)
                yield task

        stage = self._stages[level]
        work_on(when_ready(), min(stage.at_once, len(tasks)), stage.site)

    def recall(self, band: Any, unit: Unit) -> Any:
        return self._sinks[band].recall(band, unit)

    def settle(self, band: Any, pieces: Pieces, solved: Any) -> Sequence[Settled]:
        return self._sinks[band].settle(band, pieces, solved)

    def write(self, band: Any, pieces: Pieces, solved: Any) -> None:
        """Hand on a unit of the last step, and let go of what is no longer needed."""
        self._sinks[band].write(band, pieces, solved)
        unit, last_use = pieces.unit, self._stages[-1].last_use
        solved_pieces = self._solved + [p for p in unit.pieces if last_use[p][1].unit is unit]
        self._solved = []
        for piece in solved_pieces:
            ledger = self._writers[piece].ledger
            if ledger.writes and not ledger.is_written(piece):  # It waits for the next window.
                self._solved.append(piece)
                continue
            self._held.release(piece)
            for gains, own in self._gains.pop(piece):
                gains.release(own, piece)


def _start_s(task: Task) -> float:
    band: Any = task.band.members[0] if isinstance(task.band, WideBand) else task.band
    first = task.unit.intervals[0]
    return float(band.grid.time_s[first] - band.grid.length_s[first] / 2)
