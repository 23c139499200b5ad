"""The ``sagecal-cli`` program."""

import importlib

import click

from sagecal_cli.cli.process import prepare_process
from sagecal_cli.core.version import VERSION

#: Each is a module of this package that holds a command of the same name.
COMMANDS = [
    "calibrate",
    "predict",
    "apply",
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


@click.group(cls=_Commands, context_settings={"max_content_width": 100})
@click.version_option(VERSION, prog_name="sagecal-cli")
def program() -> None:
    """Direction-dependent calibration of radio interferometers with the SAGE algorithm.

    \b
    To try it:       sagecal-cli demo FOLDER
    On your data:    sagecal-cli calibrate obs.ms --sky sky.skymodel --interval 30

    Exit status: 0 done; 1 could not finish; 2 bad options or input, and nothing was written;
    3 written, but some cell that had data could not be solved or came out worse.
    """


def main() -> None:
    """Run the program on the process's arguments."""
    prepare_process()
    program(prog_name="sagecal-cli")
