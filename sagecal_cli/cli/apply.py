"""``sagecal-cli apply``."""

from typing import Any

import click

from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console
from sagecal_cli.cli.predict import written_lines
from sagecal_cli.options.solutions import ApplySettings

_EXAMPLES = """
    sagecal-cli apply obs.ms --solutions gains.h5 --correct 3C196 --flag-invalid
    sagecal-cli apply obs.ms --solutions gains.txt --sky sky.lsm --clusters sky.cluster --correct 4
"""


@command("apply", ApplySettings, _EXAMPLES)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def apply(console: Console, ms: tuple[str, ...], **options: Any) -> None:
    """Correct a column for one direction's gains.

    The data may have another resolution than the gains. A catalogue is needed only to name the
    directions of a file that SAGECal wrote.
    """
    from sagecal_cli.workflows.apply import apply as run

    console.closing(written_lines(run(ms, listener=console, **options)))
