"""The calibrators, one after another on one case."""

import math
from collections.abc import Sequence
from functools import partial

from bench import accuracy, floors
from bench.cases import Case
from bench.markdown import header, heading, row, say
from bench.programs import Runner
from bench.trials import Bench, TrialError, Usage


def trial(bench: Bench, case: Case, runner: Runner) -> tuple[Usage, tuple[float | None, str]]:
    """Run once. Return the usage, with error/floor and the program's own complaint."""
    program = runner.program
    with bench.copy_of(case) as folder:
        program.prepare(case, folder)
        usage = bench.run(runner.command(case, bench.threads), folder, program.variables)
        score = accuracy.error_over_floor(case, folder / "obs.ms", program.residual_column)
        return usage, (score, program.complaint(folder, usage.output))


def race(bench: Bench, case: Case, runners: Sequence[Runner]) -> None:
    heading(f"{case.name}: race", f"{case}.")
    header(
        "Runner", "Wall (s)", "Over the first", "CPU (s)", "Peak (MiB)", "Error/floor", "Converged"
    )
    first_s = None
    for runner in runners:
        try:
            usage, (score, complaint) = bench.median(partial(trial, bench, case, runner))
        except TrialError as error:
            row(runner.name, *[None] * 5, error)
            continue
        first_s = first_s or usage.wall_s
        used = (usage.wall_s, usage.wall_s / first_s, usage.cpu_s, usage.peak_mib)
        shown = None if score is None else f"{score:.3f}"
        row(runner.name, *used, shown, _verdict(case, score, complaint))
    usage, (read_s, write_s) = floors.input_and_output(bench, case)
    share = first_s and usage.wall_s / first_s
    row("floor: read and write", usage.wall_s, share, usage.cpu_s, usage.peak_mib, None, None)
    inside_s = read_s + write_s
    row("the same, without start-up", inside_s, first_s and inside_s / first_s, *[None] * 4)
    if case.true_column:
        say(f"\nConverged means an error/floor of at most {accuracy.converged_limit(case):.2f}.")


def _verdict(case: Case, score: float | None, complaint: str) -> str:
    if score is not None and math.isnan(score):
        return "no: the residual holds NaN"
    if score is None:
        return f"no: {complaint}" if complaint else "not known"
    verdict = "yes" if score <= accuracy.converged_limit(case) else "no"
    return f"{verdict}; {complaint}" if complaint else verdict
