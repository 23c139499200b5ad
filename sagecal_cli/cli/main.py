"""The ``sagecal-cli`` program."""

import importlib
import re

import click

from sagecal_cli.cli.process import prepare_process, quick_exit, safe_streams
from sagecal_cli.core.errors import did_you_mean
from sagecal_cli.core.version import VERSION

#: Each is a module of this package that holds a command of the same name.
COMMANDS = [
    "calibrate",
    "predict",
    "apply",
    "undo",
    "solutions",
    "legacy",
    "simulate",
    "report",
    "image",
    "inspect",
    "sky",
    "demo",
    "schema",
]


class _Commands(click.Group):
    """Imports only the command that is run."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return getattr(importlib.import_module(f"sagecal_cli.cli.{cmd_name}"), cmd_name)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # A script may hold the program's name in a variable, with no room for a second word.
        if args and args[0] != "-h" and re.match("-[A-Za-z]", args[0]):
            args = ["legacy", *args]
        return super().parse_args(ctx, args)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in COMMANDS and not ctx.resilient_parsing:
            ctx.fail(f'There is no command "{args[0]}".{did_you_mean(args[0], COMMANDS)}')
        return super().resolve_command(ctx, args)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List each command with its whole first line, which click would cut short."""
        commands = {name: self.get_command(ctx, name) for name in COMMANDS}
        rows = [(name, str(c.help).partition("\n")[0]) for name, c in commands.items() if c]
        with formatter.section("Commands"):
            formatter.write_dl(rows)


@click.group(
    cls=_Commands,
    context_settings={"max_content_width": 100, "help_option_names": ["-h", "--help"]},
)
@click.version_option(VERSION, prog_name="sagecal-cli")
def program() -> None:
    """Direction-dependent calibration of radio interferometers with the SAGE algorithm.

    \b
    To try it:       sagecal-cli demo FOLDER
    On your data:    sagecal-cli calibrate obs.ms --sky sky.skymodel --interval 30
    From SAGECal:    sagecal-cli legacy -d obs.ms -s sky.lsm -c sky.cluster -t 30

    Exit status: 0 done; 1 could not finish; 2 bad options or input, and nothing was written;
    3 written, but some cell that had data could not be solved or came out worse.

    On Lustre or NFS, set SAGECAL_IO=casacore to read and write only through casacore.
    """


def main() -> None:
    """Run the program on the process's arguments."""
    prepare_process()
    with quick_exit(), safe_streams():
        program(prog_name="sagecal-cli")
