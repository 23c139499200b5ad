"""One Measurement Set on one Dask worker and on two, each of one thread."""

import contextlib
import hashlib
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from casacore import tables

import sagecal_cli
from bench.cases import Case
from bench.markdown import header, heading, row
from bench.programs import OURS
from bench.trials import Bench, TrialError, Usage

_CHAIN = """
[[step]]
mode = "scalar-phase"
interval = 4
channels = 1
smooth = "3MHz"

[[step]]
mode = "diagonal"
interval = {interval}
channels = 1
smooth = "3MHz"
"""
SOLVES = {
    "plain": "--interval {interval}",
    "chain": "--config chain.toml --corrected-column none",
    "ionosphere": "--mode ionosphere --corrected-column none",
}
_ROWS_AT_ONCE = 20_000


def workers(bench: Bench, case: Case, solves: Sequence[str], more: str = "") -> None:
    """``more`` has further options for every run."""
    heading(
        f"{case.name}: workers",
        f"{case}. The times are of whole commands, which start their own workers. The columns "
        "and the gains are compared, bit for bit, with those of one worker.",
    )
    header("Solve", "Workers", "Wall (s)", "Times as fast", "Same result")
    for solve in solves:
        words = f"{SOLVES[solve].format(interval=case.interval)} {more}".split()
        one, expected = _trial(bench, case, words, 1)
        row(solve, 1, one.wall_s, None, None)
        two, found = _trial(bench, case, words, 2)
        row(solve, 2, two.wall_s, one.wall_s / two.wall_s, "yes" if found == expected else "no")
        hurt, found = _trial(bench, case, words, 2, kill_after_s=two.wall_s / 2)
        name = (
            "2, one killed"
            if "was lost" in hurt.output
            else "2, but the kill came too early or late"
        )
        row(
            solve, name, hurt.wall_s, one.wall_s / hurt.wall_s, "yes" if found == expected else "no"
        )


def _trial(
    bench: Bench, case: Case, words: Sequence[str], count: int, kill_after_s: float | None = None
) -> tuple[Usage, str]:
    if not (program := OURS.find()):
        raise TrialError("found no sagecal-cli")
    command = [program, "calibrate", "obs.ms", "--sky", case.sky, *words]
    with bench.copy_of(case) as folder:
        (folder / "chain.toml").write_text(_CHAIN.format(interval=case.interval))
        with _killing_a_worker(folder / "trial.log", kill_after_s):
            usage = bench.run(
                [*command, "--workers", count, "--threads", count], folder, OURS.variables
            )
        return usage, _digest(folder)


@contextlib.contextmanager
def _killing_a_worker(log: Path, after_s: float | None) -> Iterator[None]:
    """Kill one of the workers below this process, so long after the trial's ``log`` appears."""
    import psutil  # It comes with Dask, which the other studies do without.

    ended = threading.Event()

    def kill() -> None:
        while not (log.exists() or ended.wait(0.05)):
            pass
        if after_s is None or ended.wait(after_s):
            return
        with contextlib.suppress(psutil.Error):
            for child in psutil.Process().children(recursive=True):
                if "--multiprocessing-fork" in child.cmdline():
                    return child.kill()

    killer = threading.Thread(target=kill)
    killer.start()
    try:
        yield
    finally:
        ended.set()
        killer.join()


def _digest(folder: Path) -> str:
    digest = hashlib.sha256()
    with tables.table(str(folder / "obs.ms"), ack=False) as table:
        for column in sorted({"RESIDUAL_DATA", "CORRECTED_DATA"} & set(table.colnames())):
            for start in range(0, table.nrows(), _ROWS_AT_ONCE):
                digest.update(table.getcol(column, start, _ROWS_AT_ONCE).tobytes())
    for path in sorted(folder.glob("*.h5")):
        digest.update(sagecal_cli.read_solutions(path).jones.tobytes())
    return digest.hexdigest()
