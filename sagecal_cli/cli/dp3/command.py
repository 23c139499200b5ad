"""``sagecal-cli dp3``."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.dp3.native import NativeCommand
from sagecal_cli.cli.main import command
from sagecal_cli.cli.process import importing
from sagecal_cli.core.errors import AlreadyDoneError, InputError, SagecalError
from sagecal_cli.core.events import ignore, unused_option, warning
from sagecal_cli.options.correction import ALLOW_LOSS_HELP
from sagecal_cli.options.schema import flag_of

_EXAMPLES = """
    sagecal-cli dp3 solve.parset msin=obs.ms
    sagecal-cli dp3 msin=obs.ms msout=. steps=[ddecal] ddecal.sourcedb=sky.skymodel --dry-run
"""


@command("dp3", examples=_EXAMPLES)
@click.argument("words", nargs=-1, required=True, metavar="[PARSET] KEY=VALUE...")
@click.option("--dry-run", is_flag=True, help="Print the native commands, and do not run them.")
@click.option(
    "--redo", is_flag=True, help="Run even if the job has already changed this column in place."
)
@click.option("--allow-loss", is_flag=True, help=ALLOW_LOSS_HELP)
def dp3(console: Console, words: tuple[str, ...], dry_run: bool, **switches: bool) -> int:
    """Run a parset of DP3 that solves, predicts or applies, and print its native equivalent.

    The steps may be of type ddecal, gaincal, applycal, predict and h5parmpredict. Keys that only
    tune DP3 are passed over with a note. Any other that has no equivalent is refused by name.
    """
    with importing():
        from sagecal_cli.cli.dp3.parset import read_parset
        from sagecal_cli.cli.dp3.translation import translate

    commands = translate(read_parset(words, console), console)
    for native in filter(_writes_data, commands):
        native.options |= {name: True for name, is_on in switches.items() if is_on}
    for name in () if any(map(_writes_data, commands)) else filter(switches.get, switches):
        console(unused_option(flag_of(name), "on a parset that writes no column"))
    script = "\n".join(map(str, commands))
    with tempfile.TemporaryDirectory(prefix="sagecal-dp3-") as folder:
        placed = [native.in_folder(Path(folder)) for native in commands]
        _prepare(placed, script)
        if dry_run:
            console.result(script)
            return 0
        console.result(f"The native equivalent is:\n{script}")
        return _run_all(placed, console)


def _writes_data(native: NativeCommand) -> bool:
    keys = ("output_column", "residual_column", "corrected_column")
    return any(native.options.get(key, "none") != "none" for key in keys)


def _prepare(commands: Sequence[NativeCommand], script: str) -> None:
    """Write the chains' files, and check the options and outputs of all before the first runs."""
    from sagecal_cli.io.output_files import SOLUTIONS
    from sagecal_cli.options.chain import read_steps
    from sagecal_cli.pipeline.safeguards import check_outputs

    for n, native in enumerate(commands):
        if _writes_data(native) and native in commands[:n] and not native.options.get("redo"):
            raise InputError(
                "Two steps do the same to the data, and the second would be taken for work that is "
                f"done. Give --redo if that is meant.\nThe parset was translated to:\n{script}"
            )
    for native in (each for each in commands if each.command == "calibrate"):
        if native.steps:
            Path(native.options["config"]).write_text(native.config(), encoding="utf-8")
        try:
            for step in read_steps(native.options, ignore):
                check_outputs([("--solutions", step.output.solutions, SOLUTIONS)], [])
        except InputError as error:
            raise InputError(f"{error}\nThe parset was translated to:\n{script}") from error


def _run_all(commands: Sequence[NativeCommand], console: Console) -> int:
    status, has_written, has_changed_data = 0, False, False
    for native in commands:
        try:
            status = max(status, _run(native, console))
        except InputError as error:
            # A job that was stopped in a later command carries on there.
            is_done = isinstance(error, AlreadyDoneError) and not has_changed_data
            if is_done and native is not commands[-1]:
                console(warning("dp3-command-done", str(error).partition("\n")[0]))
            elif has_written:
                raise SagecalError(f"{error}\nThe commands before this one have run.") from error
            else:
                raise
        else:
            has_written |= native.command != "solutions convert"
            has_changed_data |= _writes_data(native)
    return status


def _run(native: NativeCommand, console: Console) -> int:
    import sagecal_cli
    from sagecal_cli.cli.calibrate import closing_table
    from sagecal_cli.cli.solutions import written_lines
    from sagecal_cli.workflows.calibrate import run_calibration
    from sagecal_cli.workflows.convert import convert_solutions

    if native.command == "calibrate":
        summary = run_calibration(native.arguments, console, native.options, for_table=True)
        console.closing(closing_table(summary))
        return int(summary["exit_status"])
    if native.command == "solutions convert":
        convert_solutions(*native.arguments, listener=console, **native.options)
    else:
        workflow: Any = getattr(sagecal_cli, native.command)
        console.closing(
            written_lines(workflow(native.arguments, listener=console, **native.options))
        )
    return 0
