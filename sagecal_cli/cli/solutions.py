"""``sagecal-cli solutions``."""

from typing import Any

import click

from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console
from sagecal_cli.options.solutions import ConvertSettings

_EXAMPLES = """
    sagecal-cli solutions convert gains.h5 gains.txt
    sagecal-cli solutions convert gains.h5 for-wsclean.h5 --zero-invalid
    sagecal-cli solutions convert old.txt gains.h5 --ms obs.ms --sky sky.lsm --clusters sky.cluster
"""


@command("convert", ConvertSettings, _EXAMPLES)
@click.argument("source", type=click.Path(readable=False))
@click.argument("target", type=click.Path(readable=False))
def convert(console: Console, source: str, target: str, **options: Any) -> None:
    """Convert between H5parm and SAGECal's text.

    A TARGET that ends in .h5 is an H5parm, and any other is text. A file that SAGECal wrote takes
    its times, stations and directions from --ms, --sky and --clusters.
    """
    from sagecal_cli.workflows.solutions import convert_solutions

    convert_solutions(source, target, listener=console, **options)
    console.closing(f"Wrote {target}.")


solutions = click.Group("solutions", [convert], help="Convert files of gains.")
