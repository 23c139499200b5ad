"""``sagecal-cli legacy``."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import click

from sagecal_cli.cli.console import Console, reporting_errors
from sagecal_cli.cli.legacy_flags import FLAGS, parse_flags
from sagecal_cli.core.events import info, warning
from sagecal_cli.options.correction import ALLOW_LOSS_HELP

if TYPE_CHECKING:
    from sagecal_cli.cli.legacy_translation import Native

_HEADINGS = {
    "translated": "Translated",
    "tuning": "Accepted with a notice, since they tune only SAGECal's solver",
    "refused": "Refused, since they have no equivalent",
}
_OWN_FLAGS = ("--dry-run", "--redo", "--allow-loss", "--help", "-h")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


class _LegacyCommand(click.Command):
    """Leaves SAGECal's flags to getopt, so that they are read as SAGECal reads them."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for fate, heading in _HEADINGS.items():
            rows = []
            for letter, flag in FLAGS.items():
                shown = flag.fate == "translated" and flag.parse and flag.default is not None
                if flag.fate == fate:
                    default = f"; default {flag.default}" if shown else ""
                    rows.append((f"-{letter}", flag.meaning + default))
            with formatter.section(heading):
                formatter.write_dl(rows)
        super().format_options(ctx, formatter)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        own = [word for word in args if word in _OWN_FLAGS]
        theirs = [word for word in args if word not in own]
        return super().parse_args(ctx, [*own, "--", *theirs] if args else ["--help"])


@click.command("legacy", cls=_LegacyCommand)
@click.argument("flags", nargs=-1)
@click.option("--dry-run", is_flag=True, help="Print the native command, and do not run it.")
@click.option("--redo", is_flag=True, help="Go ahead on a column that was changed in place.")
@click.option("--allow-loss", is_flag=True, help=ALLOW_LOSS_HELP)
def legacy(flags: tuple[str, ...], dry_run: bool, **switches: bool) -> None:
    """Run a command line of sagecal or sagecal-mpi, and print its native equivalent.

    \b
    sagecal-cli legacy -d obs.ms -s sky.lsm -c sky.cluster -t 10 -p gains.txt
    """
    from sagecal_cli.cli.legacy_translation import is_mpi, translate

    console, status = Console(verbose="-V" in flags), 0
    with reporting_errors(console):
        given = parse_flags(flags, console)
        if is_mpi(given) and any(os.environ.get(name, "0") != "0" for name in _RANK_VARIABLES):
            console(warning("mpi-not-used", "MPI is not used: rank 0 does the whole job."))
            return
        for native in translate(given, console):
            native.options.update({name: True for name, on in switches.items() if on})
            if dry_run:
                console.result(str(native))
            else:
                console.result(f"The native command is: {native}")
                status = max(status, _run(native, given["Q"], console))
    raise SystemExit(status)


def _run(native: "Native", basis: int, console: Console) -> int:
    if native.command == "predict":
        from sagecal_cli.cli.solutions import written_lines
        from sagecal_cli.workflows.predict import predict

        console.closing(written_lines(predict(native.ms, listener=console, **native.options)))
        return 0
    from sagecal_cli.cli.calibrate import closing_table
    from sagecal_cli.workflows.calibrate import calibrate

    if native.global_solution:
        _check_global_solution(native)
    summary = calibrate(native.ms, listener=console, **native.options)
    if path := native.global_solution:
        from sagecal_cli.io.solutions.global_text import write_global_solution

        saved = dict.fromkeys(Path(band["solutions"]) for band in summary["observations"])
        write_global_solution(path, list(saved), native.options["consensus"], basis)
        console(
            info("global-solution-written", f"The global solution is in {path}.", file=str(path))
        )
    console.closing(closing_table(summary))
    return int(summary["exit_status"])


def _check_global_solution(native: "Native") -> None:
    from sagecal_cli.io.output_files import SOLUTIONS
    from sagecal_cli.pipeline.safeguards import check_outputs, for_ms

    named = [native.options.get(key) for key in ("sky", "clusters", "initial", "solutions")]
    others = [for_ms(Path(name), Path(ms)) for name in filter(None, named) for ms in native.ms]
    others += [Path(f"{ms}.solutions.h5") for ms in native.ms]
    check_outputs([("-p", native.global_solution, SOLUTIONS)], [*native.ms, *others])
