"""Takes all the Measurement Sets of a consensus through their intervals together.

For each interval, every `member` reads and fits its sub-bands. Then gains go back and forth until
they agree. Every member remembers its result before any writes, so whenever the job is killed,
either all results are kept or all the input is still there.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.core.events import Listener, Progress, detail, info, listing, warning
from sagecal_cli.executors.base import Executor, Residents
from sagecal_cli.solvers.consensus import Agreement, Consensus, Pull, Reply
from sagecal_cli.workflows.calibration.ensemble import Ensemble
from sagecal_cli.workflows.calibration.job import Job
from sagecal_cli.workflows.calibration.member import Interval, Place, Results, open_member
from sagecal_cli.workflows.calibration.ms_run import Outcome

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
    executor: Executor, job: Job, paths: Sequence[Path], ensemble: Ensemble, listener: Listener
) -> list[Outcome]:
    """Calibrate the Measurement Sets. Progress is in cells, under each path's name."""
    text = f"Calibrating {len(paths)} Measurement Set(s) in consensus"
    listener(info("calibrating-in-consensus", text, count=len(paths)))
    with executor.host(open_member, [(job, path, ensemble) for path in paths]) as residents:
        return _Conductor(residents, job, paths, ensemble, listener).run()


class _Conductor:
    def __init__(
        self,
        residents: Residents,
        job: Job,
        paths: Sequence[Path],
        ensemble: Ensemble,
        listener: Listener,
    ) -> None:
        self._residents, self._job, self._paths = residents, job, paths
        self._ensemble, self._listener = ensemble, listener
        self._previous: list[dict[Place, np.ndarray]] = [{} for _ in paths]
        self._unlogged: list[Results] = [{} for _ in paths]
        self._done = [0] * len(paths)

    def run(self) -> list[Outcome]:
        intervals = self._call("intervals")
        self._drop_stale_results(intervals)
        for interval in sorted(set().union(*intervals)):
            results = self._call("recall", interval)
            if None in results:
                results = self._call("remember", interval, self._agree(interval))
            if self._job.settings.output.columns:
                self._call("write", interval)
            for member, own in enumerate(results):
                self._note(member, own)
        return self._call("finish", each=self._unlogged)

    def _drop_stale_results(self, intervals: Sequence[list[Interval]]) -> None:
        """A member that starts afresh may have other data than the rest were tied to."""
        remembered = self._call("remembered")
        known = set().union(*remembered)
        members = zip(self._paths, intervals, remembered, strict=True)
        if fresh := [str(path) for path, own, kept in members if not kept and known & set(own)]:
            text = (
                f"There are no earlier results for {listing(fresh, 3)}, so the other sub-bands "
                "start afresh too, unless they are partly written in place."
            )
            self._listener(info("consensus-starts-afresh", text, without_results=fresh))
            self._call("start_afresh")

    def _call(self, method: str, *shared: Any, each: Sequence[Any] | None = None) -> list[Any]:
        own = [()] * len(self._paths) if each is None else [(item,) for item in each]
        return self._residents.call(method, [(*shared, *more) for more in own])

    def _agree(self, interval: Interval) -> Agreement:
        offers = self._call("offer", interval, each=self._previous)
        # Sums are taken in this order, so it does not follow that of the command line.
        order = sorted(
            (offer.freq_hz, offer.cost, member, place)
            for member, own in enumerate(offers)
            for place, offer in own.items()
        )
        places = [(member, place) for _, _, member, place in order]
        if not places:
            return Agreement({}, None)

        def exchange(pulls: Sequence[Pull]) -> list[Reply]:
            dealt: list[dict[Place, Pull]] = [{} for _ in offers]
            for (member, place), pull in zip(places, pulls, strict=True):
                dealt[member][place] = pull
            replies = self._call("pull", interval, each=dealt)
            return [replies[member][place] for member, place in places]

        settings = self._job.settings.faint_sky
        ordered = [offers[member][place] for member, place in places]
        penalty, robust = self._ensemble.penalty, self._job.settings.solver.noise != "gaussian"
        consensus = Consensus(ordered, settings.consensus or 1, penalty, exchange, robust=robust)
        self._tell_penalty(interval, consensus)
        for (member, _), trust in zip(places, consensus.trust, strict=True):
            if trust < _LITTLE_TRUST:
                path = str(self._paths[member])
                self._listener(warning("noisy-sub-band", f"{path}: {_NOISY}", ms=path))
        return consensus.agree(min(settings.cross_fit or 0, len(self._ensemble.stations) | 1))

    def _tell_penalty(self, interval: Interval, consensus: Consensus) -> None:
        if consensus.penalty_was_limited:
            self._listener(info("penalty-limited", _PENALTY_LIMITED))
        penalties = dict(zip(self._job.model.names, map(float, consensus.penalty), strict=True))
        listed = " ".join(f"{name}={penalty:.3g}" for name, penalty in penalties.items())
        text = f"interval {interval[1]}: penalty {listed}"
        self._listener(detail("penalties", text, interval=interval[1], penalties=penalties))

    def _note(self, member: int, results: Results) -> None:
        if not self._job.settings.output.columns:
            self._unlogged[member] |= results
        for (band, _), solved in results.items():
            self._done[member] += len(solved.cells)
            for block, result in solved.cells.items():
                if result.is_good:
                    self._previous[member][band, block] = result.jones[-1]
        done = self._done[member]
        self._listener(Progress(str(self._paths[member]), done, done))
