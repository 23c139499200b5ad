"""``sagecal-cli calibrate``."""

from typing import Any

import click

from sagecal_cli.cli.closing import closing_table, plan_table
from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console
from sagecal_cli.cli.process import importing
from sagecal_cli.options.calibrate import CalibrateSettings

_EXAMPLES = """
    sagecal-cli calibrate obs.ms --sky sky.skymodel --interval 30
    sagecal-cli calibrate obs.ms --sky sky.lsm --clusters sky.cluster --interval 5min --uv-min 30
    sagecal-cli calibrate sb*.ms --sky sources.txt --directions 20 --solutions 'gains/{ms}.h5'
"""


@command("calibrate", CalibrateSettings, _EXAMPLES)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def calibrate(console: Console, ms: tuple[str, ...], **options: Any) -> int:
    """Solve for the gains, subtract the sky, correct the data and save the gains."""
    with importing():
        from sagecal_cli.workflows.calibrate import calibrate as run

    summary = run(ms, listener=console, **options)
    if summary["status"] == "planned":
        console.result(plan_table(summary))
    else:
        console.closing(closing_table(summary))
    return summary["exit_status"]
