"""Where our own time goes, and what more threads bring."""

from dataclasses import dataclass

from bench import floors
from bench.cases import Case
from bench.markdown import header, heading, row
from bench.programs import OURS, RUNNERS, read_summary
from bench.trials import Bench, Usage


@dataclass(frozen=True)
class Profile:
    """A calibration's seconds by stage, and its sweeps summed over the cells."""

    stage_s: dict[str, float]
    sweeps: int


def profile(bench: Bench, case: Case, threads: int) -> tuple[Usage, Profile]:
    def trial() -> tuple[Usage, Profile]:
        with bench.copy_of(case) as folder:
            usage = bench.run(RUNNERS["ours"].command(case, threads), folder, OURS.variables)
            summary = read_summary(folder)
        sweeps = sum(cell["sweeps"] for band in summary["observations"] for cell in band["cells"])
        return usage, Profile(summary["stage_s"], sweeps)

    return bench.median(trial)


def stages(bench: Bench, case: Case, peak_flops: float) -> None:
    """Print each stage beside its floor, and one thread beside several.

    ``peak_flops`` is that of one thread. With more, stages overlap and have no shares.
    """
    usage, found = profile(bench, case, 1)
    bare, (read_s, write_s) = floors.input_and_output(bench, case)
    counts = floors.operations(case, found.sweeps)
    rest = "start-up and the rest"
    floor_s = {stage: count / peak_flops for stage, count in counts.items()}
    floor_s |= {"read": read_s, "write": write_s, rest: bare.wall_s - read_s - write_s}
    floor_s["all"] = sum(floor_s.values())
    spent_s = found.stage_s | {rest: usage.wall_s - sum(found.stage_s.values())}

    heading(f"{case.name}: stages", f"{case}. One thread; {found.sweeps} sweeps in all.")
    header("Stage", "Time (s)", "Share", "Operations (10⁹)", "Floor (s)", "Time/floor")
    for stage, seconds in [*sorted(spent_s.items(), key=lambda s: -s[1]), ("all", usage.wall_s)]:
        count, floor = counts.get(stage), floor_s.get(stage)
        share = f"{seconds / usage.wall_s:.0%}"
        row(stage, seconds, share, count and count / 1e9, floor, floor and seconds / floor)

    if bench.threads > 1:
        header("Threads", "Wall (s)", "CPU (s)", "Speed-up")
        row(1, usage.wall_s, usage.cpu_s, 1.0)
        several, _ = profile(bench, case, bench.threads)
        row(bench.threads, several.wall_s, several.cpu_s, usage.wall_s / several.wall_s)
