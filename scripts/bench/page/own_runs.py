"""Measurements of sagecal-cli by itself, each of which returns a record."""

import json
import sys
from pathlib import Path

from bench import floors
from bench.cases import Case
from bench.page.figures import Record
from bench.programs import OURS, read_summary
from bench.trials import Bench, Usage

_NIGHT = "--smearing none --corrected-column none"
#: The options of each kind of solve. Those without {interval} are for a night.
SOLVES = {
    "plain": "--interval {interval}",
    "fast": f"{_NIGHT} --mode scalar-phase --interval 4 --channels 1 --smooth 3MHz",
    "ionosphere": f"{_NIGHT} --mode ionosphere",
}
#: With so many threads, whatever is left to one of them could not have been shared out.
_MANY_THREADS = 8


def costs(usage: Usage) -> Record:
    return {"wall_s": usage.wall_s, "cpu_s": usage.cpu_s, "peak_mib": usage.peak_mib}


def _job(case: Case, solve: str, threads: int) -> list[object]:
    options = SOLVES[solve].format(interval=case.interval).split()
    return ["calibrate", "obs.ms", "--sky", case.sky, "--threads", threads, *options]


def timed(bench: Bench, case: Case, solve: str, threads: int) -> Record:
    """The costs of a calibration, with its stages and its sweeps summed over the cells."""

    def trial() -> tuple[Usage, Record]:
        with bench.copy_of(case) as folder:
            command = [OURS.find(), *_job(case, solve, threads), "--summary", "summary.json"]
            return bench.run(command, folder, {}), read_summary(folder)

    usage, summary = bench.median(trial)
    sweeps = sum(cell["sweeps"] for band in summary["observations"] for cell in band["cells"])
    operations = floors.operations(case, sweeps)
    return costs(usage) | {"stage_s": summary["stage_s"], "operations": sum(operations.values())}


def file_floor(bench: Bench, case: Case) -> Record:
    usage, (read_s, write_s) = floors.input_and_output(bench, case)
    return costs(usage) | {"inside_s": read_s + write_s, "samples": case.rows * case.channels}


def serial_share(bench: Bench, case: Case, solve: str) -> Record:
    """Two runs under the probe. See `bench.probe`, and the page for the method."""

    def probed(threads: int) -> dict[str, float]:
        probe = Path(__file__).parents[1] / "probe.py"
        with bench.copy_of(case) as folder:
            # With -P the probe's neighbours cannot hide a library.
            bench.run(
                [sys.executable, "-P", probe, "seconds.json", *_job(case, solve, threads)],
                folder,
                {},
            )
            return json.loads((folder / "seconds.json").read_text())

    one, many = probed(1), probed(_MANY_THREADS)
    work_s = sum(one.values()) - one["files_s"]
    return {"work_s": work_s, "locked_s": one["locked_s"], "alone_s": many["alone_s"]}


def first_run(bench: Bench, case: Case, solve: str, cache: Path | None = None) -> Record:
    """A run with this cache of kernels, or an empty one, and then the same run again."""
    usages = []
    with bench.folder() as empty:
        for _ in range(2):
            with bench.copy_of(case) as folder:
                command = [OURS.find(), *_job(case, solve, bench.threads)]
                usages.append(bench.run(command, folder, {"SAGECAL_CACHE": str(cache or empty)}))
    first, second = usages
    compiled = "Compiling kernels" in first.output
    return {"first_s": first.wall_s, "second_s": second.wall_s, "compiled": compiled}


def filled_cache(bench: Bench, case: Case) -> Record:
    """The time to fill a cache, and each kind of solve's first run with it."""
    with bench.folder() as folder:
        # It would copy whatever the usual cache has.
        empty = {"SAGECAL_CACHE": str(folder / "empty")}
        usage = bench.run([OURS.find(), "compile", folder / "kernels"], folder, empty)
        runs = {solve: first_run(bench, case, solve, folder / "kernels") for solve in SOLVES}
    return costs(usage) | runs
