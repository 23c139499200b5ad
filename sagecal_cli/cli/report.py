"""``sagecal-cli report``."""

from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.options.report import ReportSettings

_EXAMPLES = """
    sagecal-cli report summary.json --output report.html
    sagecal-cli report summary.json --output report.html --plots plots
"""


@command("report", ReportSettings, _EXAMPLES)
@click.argument("summary", type=click.Path(readable=False))
def report(console: Console, summary: str, **options: Any) -> None:
    """Make the HTML report of an earlier calibration, from its --summary."""
    from sagecal_cli.workflows.report import report as run

    console.closing(run(summary, listener=console, **options).sentence)
