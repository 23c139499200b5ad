"""``sagecal-cli undo``."""

from typing import Any

import click

from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console
from sagecal_cli.options.solutions import UndoSettings

_EXAMPLES = """
    sagecal-cli undo obs.ms
    sagecal-cli undo obs.ms --all
"""


@command("undo", UndoSettings, _EXAMPLES)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def undo(console: Console, ms: tuple[str, ...], **options: Any) -> None:
    """Take back the last job that changed a column in place, or added flags.

    The Measurement Set keeps all that this needs. The job need not have finished.
    """
    from sagecal_cli.workflows.undo import undo as run

    jobs = run(ms, listener=console, **options)["undone"]
    lines = [f"Restored {' and '.join(job['columns'])} to before: {job['command']}" for job in jobs]
    console.closing("\n".join(lines))
