"""The parts of the benchmark, each of which measures some of the page's figures."""

import contextlib
import dataclasses
import functools
import io
import json
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bench import cases, floors
from bench.markdown import row
from bench.page import own_runs, skies
from bench.page.figures import Figures, Record
from bench.page.yardstick import Yardstick
from bench.programs import DP3
from bench.trials import Bench, TrialError
from bench.workers import workers
from sagecal_cli.kernels import cache


class Race(NamedTuple):
    """One of the yardstick's cases, with its runners by their names on the page. Peers are last."""

    case: str
    is_night: bool
    runners: dict[str, str]
    sizes: str = ""


_PLAIN = {"ours": "ours", "ddecal-iterative": "ddecal-iterative"}
_NIGHT = {name: name for name in ("fast", "chain", "ionosphere", "ddecal-fast", "ddecal-smooth")}
_SMALL_CELLS = {
    "ours": "ours --mode diagonal --interval 1 --channels 1",
    "ddecal-iterative": "ddecal-iterative s.mode=diagonal s.solint=1 s.nchan=1",
}
RACES = {
    **{name: Race(name, False, _PLAIN) for name in ("field", "ska", "eor")},
    **{name: Race(name, True, _NIGHT) for name in ("hba", "faint", "lba", "production")},
    "small-cells": Race("tiny", False, _SMALL_CELLS, "times=600 channels=16"),
}
#: The cases and solves that are timed on one thread and on several, and beside their floors.
THREADED = {"long": "plain", "eor": "plain", "hba": "ionosphere"}
FLOORED = ("long", "field", "ska", "eor")
_SMALL = "array=10 radius=3000 directions=2 sources=2 times=12 channels=4"
_WORKERS_SHAPE = dataclasses.replace(cases.SHAPES["eor"], slots=2880)


@dataclass
class Run:
    """The benchmark for one seed. Simulated cases are kept in ``folder``.

    ``peers`` is "missing" to run those that have no figures yet, "all" or "none".
    """

    bench: Bench
    figures: Figures
    seed: int
    folder: Path
    tools: Path | None
    peers: str
    is_small: bool

    def measure(self, name: str, how: Callable[..., Record], *arguments: object) -> None:
        """Make a measurement of our own, and make it again if it had to compile a kernel."""

        def warm() -> Record:
            before, record = _kernels(), how(*arguments)
            return record if _kernels() == before else how(*arguments)

        self.figures.measure(self.seed, name, warm)

    @property
    def yardstick(self) -> Yardstick:
        if not self.tools:
            raise TrialError("needs the yardstick: name its folder with --yardstick")
        return Yardstick(self.tools, self.bench)

    def place(self, name: str) -> Path:
        return self.folder / f"{name}{self.seed}{'-small' * self.is_small}"

    def made(self, name: str) -> Path:
        """Return the folder of one of `RACES`."""
        race = RACES[name]
        sizes = (
            f"{_SMALL} {'faint=3' if race.is_night else 'solint=6'}"
            if self.is_small
            else race.sizes
        )
        return self.yardstick.make(self.place(name), race.case, race.is_night, self.seed, sizes)

    def simulated(self, name: str, shape: cases.Shape) -> cases.Case:
        """Return a case from our own simulator, which is the quicker for long ones."""
        if self.is_small:
            shape = cases.SHAPES["tiny"]
        folder = self.place(name)
        if not (done := folder / "done").exists():
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir()
            cases.simulate(name, dataclasses.replace(shape, seed=self.seed), folder)
            done.touch()
        return cases.describe(
            name, folder / "obs.ms", folder / "sky.skymodel", shape.interval, None
        )

    def case(self, name: str) -> cases.Case:
        if name not in RACES:
            return self.simulated(name, cases.SHAPES[name])
        folder = self.made(name)
        interval = json.loads((folder / "case.json").read_text()).get("solint", 1)
        return cases.describe(name, folder / "obs.ms", folder / "sky.skymodel", interval, None)


def _kernels() -> set[Path]:
    return {
        path for folder in cache.folders() for path in folder.glob("*") if path.suffix != ".pyc"
    }


def race(name: str, run: Run) -> None:
    folder, is_night = run.made(name), RACES[name].is_night
    case = run.case(name)

    def raced(runner: str) -> Record:
        return run.yardstick.race(folder, is_night, runner) | {"samples": case.rows * case.channels}

    for label, runner in RACES[name].runners.items():
        how = functools.partial(raced, runner)
        if not label.startswith("ddecal"):
            run.measure(f"{name}, {label}", how)
        elif run.peers != "none" and not DP3.find():
            print(f"{label} is left out: {DP3.executable} is not on PATH.", file=sys.stderr)
        elif run.peers != "none":
            run.figures.measure(run.seed, f"{name}, {label}", how, reuse=run.peers == "missing")


def _timed(run: Run, name: str, solve: str, threads: int) -> None:
    case = run.case(name)
    run.measure(f"{name} on {threads}", own_runs.timed, run.bench, case, solve, threads)


def threads(run: Run) -> None:
    for name, solve in THREADED.items():
        for count in (1, run.bench.threads):
            _timed(run, name, solve, count)


def serial(run: Run) -> None:
    for name, solve in THREADED.items():
        run.measure(f"{name}, serial", own_runs.serial_share, run.bench, run.case(name), solve)


def beside_floors(run: Run) -> None:
    run.measure("peak", lambda: {"flops": floors.peak_flops(run.bench, run.bench.threads)})
    for name in FLOORED:
        for count in (1, run.bench.threads):
            _timed(run, name, "plain", count)
        run.measure(f"{name}, files", own_runs.file_floor, run.bench, run.case(name))


def large_sky(run: Run) -> None:
    earlier = skies.release(run.folder / "release")
    if not run.is_small:  # That release has a cache of its own to fill.
        once = dataclasses.replace(run.bench, repeats=1)
        skies.compare(once, skies.small(next(iter(skies.SKIES.values()))), run.seed, earlier)
    for name, sky in skies.SKIES.items():
        chosen = skies.small(sky) if run.is_small else sky
        run.measure(name, skies.compare, run.bench, chosen, run.seed, earlier)


def compiling(run: Run) -> None:
    case = run.case("tiny")
    for solve in own_runs.SOLVES:
        run.measure(f"{solve}, empty cache", own_runs.first_run, run.bench, case, solve)
    run.measure("filled cache", own_runs.filled_cache, run.bench, case)


def on_workers(solve: str, run: Run) -> None:
    is_plain = solve == "plain"
    case = run.simulated("workers", _WORKERS_SHAPE) if is_plain else _long_night(run)

    def rows() -> Record:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            try:
                workers(run.bench, case, [solve], "" if is_plain else "--smearing none")
            except TrialError as error:  # The rows so far still hold.
                row(solve, f"the next run {error}", None, None, None)
        lines = printed.getvalue().splitlines()
        return {
            "rows": [line[2:-2].split(" | ") for line in lines if line.startswith(f"| {solve} ")]
        }

    run.measure(f"workers, {solve}", rows)


def _long_night(run: Run) -> cases.Case:
    """Return `hba` with enough slots for several windows."""
    sizes = f"{_SMALL} faint=3" if run.is_small else "times=480 faint=10"
    folder = run.yardstick.make(run.place("night"), "hba", True, run.seed, sizes)
    return cases.describe("night", folder / "obs.ms", folder / "sky.skymodel", 60, None)


#: In the order in which they run: the quick ones, and then the races, whose peers take minutes.
PARTS: dict[str, Callable[[Run], None]] = {
    "threads": threads,
    "serial": serial,
    "floors": beside_floors,
    "sky": large_sky,
    "compile": compiling,
    "workers": functools.partial(on_workers, "plain"),
    **{name: functools.partial(race, name) for name in RACES},
    **{
        f"workers-{solve}": functools.partial(on_workers, solve)
        for solve in ("chain", "ionosphere")
    },
}
