"""Takes all the Measurement Sets of a consensus through their intervals together.

For each interval, every `Member` reads and fits its sub-bands. Then gains go back and forth until
they agree. Every member remembers its result before any writes, so whenever the job is killed,
either all results are kept or all the input is still there.
"""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.core.events import Listener, Progress, detail, info, listing, warning
from sagecal_cli.core.plan import Unit
from sagecal_cli.gains.ambiguity import Continuity
from sagecal_cli.gains.start import Start
from sagecal_cli.pipeline.band import CalibrationBand
from sagecal_cli.pipeline.calibration import Calibration
from sagecal_cli.pipeline.cluster.executor import Residents, open_executor
from sagecal_cli.pipeline.driver import SetPlan, open_set, work_through
from sagecal_cli.pipeline.resources import Site
from sagecal_cli.pipeline.results import CalibratedSet, CalibrationWriter
from sagecal_cli.pipeline.work_unit import Band, Pieces
from sagecal_cli.solvers.batch import SolvedUnit
from sagecal_cli.solvers.consensus import (
    AdmmTarget,
    AdmmUpdate,
    Agreement,
    Consensus,
    LocalSolution,
)
from sagecal_cli.solvers.sums.engine import SumBatch
from sagecal_cli.solvers.sums.sub_band import SubBand

#: An interval: the index of its field, and its tick on that field's clock.
Interval = tuple[int, int]
#: A sub-band within a Measurement Set: the index of its band, and its block.
Place = tuple[int, int]
#: Solved work units by their keys.
Results = dict[str, SolvedUnit]

_PENALTY_LIMITED = (
    "--penalty is far from the curvature of some direction's cost, where ADMM would stall. "
    "It is limited there, which leaves the solution as it is."
)
_LITTLE_TRUST = 0.1
_NOISY = (
    "some cells are far noisier than those of the other sub-bands, and have little say in the "
    "consensus. Check its flags and weights."
)


def calibrate_together(
    job: Calibration, plans: Sequence[SetPlan], listener: Listener
) -> list[CalibratedSet]:
    """Calibrate the Measurement Sets. Progress is in cells, under each path's name."""
    text = f"Calibrating {len(plans)} Measurement Set(s) in consensus"
    listener(info("calibrating-in-consensus", text, count=len(plans)))
    with (
        open_executor(job.settings.resources, job.settings.cluster, listener) as executor,
        executor.host(
            open_member, [(job, dataclasses.replace(p, scan=None)) for p in plans]
        ) as residents,
    ):
        return _Admm(residents, job, plans, listener).run()


class _Admm:
    """The side of a consensus that sees every member, and of each only its gains."""

    def __init__(
        self, residents: Residents, job: Calibration, plans: Sequence[SetPlan], listener: Listener
    ) -> None:
        assert job.ensemble is not None
        self._residents, self._job, self._plans = residents, job, plans
        self._ensemble, self._listener = job.ensemble, listener
        self._previous: list[dict[Place, np.ndarray]] = [{} for _ in plans]
        self._unlogged: list[Results] = [{} for _ in plans]

    def run(self) -> list[CalibratedSet]:
        intervals, done = self._call(Member.intervals), [0] * len(self._plans)
        self._drop_stale_results(intervals)
        for interval in sorted(set().union(*intervals)):
            results = self._call(Member.recalled, interval)
            if None in results:
                results = self._call(Member.remember, interval, self._agree(interval))
            if self._job.writes:
                self._call(Member.write_columns, interval)
            for member, (plan, (solved, good)) in enumerate(zip(self._plans, results, strict=True)):
                self._previous[member] |= good
                self._unlogged[member] |= {} if self._job.writes else solved
                done[member] += sum(len(each.records) for each in solved.values())
                self._listener(Progress(str(plan.path), done[member], plan.size))
        return self._call(Member.finish, each=self._unlogged)

    def _drop_stale_results(self, intervals: Sequence[list[Interval]]) -> None:
        """A member that starts afresh may have other data than the rest were tied to."""
        remembered = self._call(Member.remembered)
        known = set().union(*remembered)
        members = zip(self._plans, intervals, remembered, strict=True)
        if fresh := [
            str(plan.path) for plan, own, kept in members if not kept and known & set(own)
        ]:
            text = (
                f"There are no earlier results for {listing(fresh, 3)}, so the other sub-bands "
                "start afresh too, unless they are partly written in place."
            )
            self._listener(info("consensus-starts-afresh", text, without_results=fresh))
            self._call(Member.start_afresh)

    def _call(
        self, method: Callable[..., Any], *shared: Any, each: Sequence[Any] | None = None
    ) -> list[Any]:
        own = [()] * len(self._plans) if each is None else [(item,) for item in each]
        return self._residents.call(method, [(*shared, *more) for more in own])

    def _agree(self, interval: Interval) -> Agreement:
        solutions = self._call(Member.local_solutions, interval, each=self._previous)
        # Sums are taken in this order, so it does not follow that of the command line.
        order = sorted(
            (solution.freq_hz, solution.cost, member, place)
            for member, own in enumerate(solutions)
            for place, solution in own.items()
        )
        places = [(member, place) for _, _, member, place in order]
        if not places:
            return Agreement({}, None)

        def exchange(targets: Sequence[AdmmTarget]) -> list[AdmmUpdate]:
            dealt: list[dict[Place, AdmmTarget]] = [{} for _ in solutions]
            for (member, place), target in zip(places, targets, strict=True):
                dealt[member][place] = target
            updates = self._call(Member.update, interval, each=dealt)
            return [updates[member][place] for member, place in places]

        settings = self._job.settings.faint_sky
        ordered = [solutions[member][place] for member, place in places]
        penalty, robust = self._ensemble.penalty, self._job.settings.solver.noise != "gaussian"
        terms, inverses = settings.consensus or 1, settings.consensus_inverses or 0
        consensus = Consensus(ordered, terms, penalty, exchange, robust=robust, inverses=inverses)
        self._tell_penalty(interval, consensus)
        for (member, _), trust in zip(places, consensus.trust, strict=True):
            if trust < _LITTLE_TRUST:
                path = str(self._plans[member].path)
                self._listener(warning("noisy-sub-band", f"{path}: {_NOISY}", ms=path))
        fold_count = min(settings.cross_fit or 0, len(self._ensemble.stations) | 1)
        modes = self._ensemble.fields[interval[0]].spatial_modes
        return consensus.agree(fold_count, modes, is_loose=settings.consensus_loose)

    def _tell_penalty(self, interval: Interval, consensus: Consensus) -> None:
        if consensus.penalty_was_limited:
            self._listener(info("penalty-limited", _PENALTY_LIMITED))
        penalties = dict(zip(self._job.model.names, map(float, consensus.penalty), strict=True))
        listed = " ".join(f"{name}={penalty:.3g}" for name, penalty in penalties.items())
        text = f"interval {interval[1]}: penalty {listed}"
        self._listener(detail("penalties", text, interval=interval[1], penalties=penalties))


@contextlib.contextmanager
def open_member(site: Site, job: Calibration, plan: SetPlan) -> Iterator["Member"]:
    with open_set(site, job, plan) as writer:
        writer.ms.close()
        yield Member(writer, job)


@dataclass(frozen=True, eq=False)
class _Untied(Band):
    """A band whose solve stops short: each cell is fitted alone, and keeps its sums."""

    whole: CalibrationBand

    def solve(self, pieces: Pieces) -> list[SumBatch]:
        cells, start = self.whole.cells(pieces), self.whole.start(pieces.unit)
        with pieces.stopwatch.stage("solve"):
            return [
                self.whole.solver.fit(cells.cell(n), start.of_cells(slice(n, n + 1)))
                for n in range(len(pieces.unit.blocks))
            ]


class Member:
    """One Measurement Set in a consensus: it stays open, with the sums of the current interval.

    Every call says which interval it is about and brings all the gains that it needs. So a member
    that is built afresh, on another worker or after a kill, can take the next call as it comes.
    """

    def __init__(self, writer: CalibrationWriter, job: Calibration) -> None:
        assert job.ensemble is not None
        self._writer, self._ensemble, self._ledger = writer, job.ensemble, writer.ledger
        self._in_place = bool({*job.input_columns, "FLAG"} & set(job.settings.output.columns))
        self._units: dict[Interval, list[tuple[CalibrationBand, Unit]]] = defaultdict(list)
        for band in writer.bands:
            field = self._ensemble.field_of(band.observation)
            for unit in band.units:
                self._units[field, int(band.grid.ticks[unit.intervals[0]])].append((band, unit))
        self._loaded: Interval | None = None
        self._alone: Results = {}
        self._sub_bands: dict[Place, SubBand] = {}

    def intervals(self) -> list[Interval]:
        return list(self._units)

    def remembered(self) -> list[Interval]:
        """Return the intervals of which an earlier run left some result."""
        units = self._units.items()
        return [at for at, own in units if any(self._ledger.holds(unit.key) for _, unit in own)]

    def start_afresh(self) -> None:
        self._ledger.start_afresh()

    def recalled(self, interval: Interval) -> tuple[Results, dict[Place, np.ndarray]] | None:
        """Return what `remember` does, if an earlier run remembered the whole interval."""
        units = self._units.get(interval, [])
        if not all(self._ledger.holds(unit.key) for _, unit in units):
            return None
        return self._outcome(interval, {})

    def local_solutions(
        self, interval: Interval, previous: Mapping[Place, np.ndarray]
    ) -> dict[Place, LocalSolution]:
        """Return the solution of each sub-band on its own, turned to follow its ``previous``."""
        self._load(interval)
        solutions = {}
        for band, unit, n, place in self._cells(interval):
            if place in self._sub_bands:
                solved = self._alone[unit.key]
                record, initial = (
                    solved.records[np.array([n])],
                    Start(solved.initial).of_cells(slice(n, n + 1)).initial,
                )
                continuity = Continuity(
                    1, band.gain_shape[1], band.subintervals, previous.get(place)
                )
                record.follow(continuity, np.zeros(1, int), initial)
                solutions[place] = self._sub_bands[place].local_solution(record)
        return solutions

    def update(
        self, interval: Interval, targets: Mapping[Place, AdmmTarget]
    ) -> dict[Place, AdmmUpdate]:
        self._load(interval)
        with self._writer.stopwatch.stage("consensus"), np.errstate(all="ignore"):
            return {at: sub_band.update(targets[at]) for at, sub_band in self._sub_bands.items()}

    def remember(
        self, interval: Interval, agreement: Agreement
    ) -> tuple[Results, dict[Place, np.ndarray]]:
        """Log the interval's results, and let its sums go. A work unit keeps any that it had.

        Return them, and the last gains of the good cells, for the next interval to follow.
        """
        self._load(interval)
        with self._writer.stopwatch.stage("consensus"), np.errstate(all="ignore"):
            for _, unit, n, place in self._cells(interval):
                if place in self._sub_bands and not self._ledger.holds(unit.key):
                    self._sub_bands[place].report(
                        self._alone[unit.key].records[n : n + 1], agreement
                    )
        for _, unit in self._units.get(interval, []):
            if unit.key in self._alone:
                self._writer.remember(unit, self._alone[unit.key])
        outcome = self._outcome(interval, self._alone)
        self._loaded, self._alone, self._sub_bands = None, {}, {}
        self._writer.ms.close()
        return outcome

    def write_columns(self, interval: Interval) -> None:
        """Every member must have remembered the interval by now."""
        writer = self._writer
        for band, unit in self._units.get(interval, []):
            writer.write_columns(
                band, Pieces(unit, writer.read, band.provider), writer.recall(band, unit)
            )
        writer.ms.close()

    def finish(self, unlogged: Results) -> CalibratedSet:
        """Save the gains. A job that writes no column has no log, and brings its results."""
        writer = self._writer
        writer.unlogged = unlogged
        for band in writer.bands:
            work_through(band, band.units, writer.read, writer, writer.site)
        return writer.finish()

    def recall(self, band: Band, unit: Unit) -> None:
        """As the `Sink` of `_load`, have every work unit fitted."""

    def settle(self, band: Band, pieces: Pieces, solved: Any) -> tuple[()]:
        """As the `Sink` of `_load`, make no column yet."""
        return ()

    def write(self, untied: _Untied, pieces: Pieces, batches: list[SumBatch]) -> None:
        """As the `Sink` of `_load`, keep each cell's sums, and none of its samples."""
        band, unit, ensemble = untied.whole, pieces.unit, self._ensemble
        assert band.validation is not None
        records, number = band.blank(unit), ensemble.numbers(band.observation.stations)
        for n, (block, batch) in enumerate(zip(unit.blocks, batches, strict=True)):
            with np.errstate(all="ignore"):
                batch.report(records[n : n + 1], gains_only=True)
            if batch.fitted:
                self._sub_bands[self._writer.bands.index(band), block] = SubBand(
                    batch,
                    band.validation,
                    band.solver.priors,
                    float(band.grid.freq_hz[block]),
                    number,
                    len(ensemble.stations),
                )
        self._alone[unit.key] = SolvedUnit(
            records, pieces.non_finite_in(unit), band.start(unit).initial
        )
        for piece in unit.pieces:
            pieces.release(piece)
        self._writer.stopwatch.add(pieces.stopwatch.seconds)

    def _load(self, interval: Interval) -> None:
        """Read and fit the interval's cells, unless they are here."""
        if self._loaded == interval:
            return
        self._alone, self._sub_bands, writer = {}, {}, self._writer
        for band, unit in self._units.get(interval, []):
            if not self._is_overwritten(unit):
                untied = _Untied(
                    band.ms_path, band.observation, [unit], band.provider, band.memory, band
                )
                work_through(untied, [unit], writer.read, self, writer.site)
        writer.ms.close()
        self._loaded = interval

    def _is_overwritten(self, unit: Unit) -> bool:
        """Only a member that has lost its log, as in a power cut, makes others come back here."""
        if not self._in_place or not any(map(self._ledger.is_written, unit.pieces)):
            return False
        path = self._writer.ms.path
        text = (
            f"{path}: an interval that is already written in place is being solved "
            "again for other sub-bands, and takes no part in their consensus."
        )
        self._writer.site.listener(warning("left-out-of-consensus", text, ms=str(path)))
        return True

    def _cells(self, interval: Interval) -> Iterator[tuple[CalibrationBand, Unit, int, Place]]:
        """Yield each cell's band and work unit, its number in that unit, and its place."""
        for band, unit in self._units.get(interval, []):
            for n, block in enumerate(unit.blocks):
                yield band, unit, n, (self._writer.bands.index(band), block)

    def _outcome(
        self, interval: Interval, unlogged: Results
    ) -> tuple[Results, dict[Place, np.ndarray]]:
        units = self._units.get(interval, [])
        results = {u.key: self._writer.recall(band, u) or unlogged[u.key] for band, u in units}
        cells = [
            (results[unit.key].records, n, place) for _, unit, n, place in self._cells(interval)
        ]
        return results, {place: each.jones[n, -1] for each, n, place in cells if each.is_good[n]}
