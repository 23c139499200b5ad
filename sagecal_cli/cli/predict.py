"""``sagecal-cli predict``."""

from typing import Any

import click

from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console
from sagecal_cli.core.text import listing
from sagecal_cli.options.solutions import PredictSettings

_EXAMPLES = """
    sagecal-cli predict obs.ms --sky sky.skymodel
    sagecal-cli predict obs.ms --sky sky.skymodel --solutions gains.h5 --operation subtract
    sagecal-cli predict obs.ms --sky sky.skymodel --only CasA --output-column CASA_MODEL
"""


@command("predict", PredictSettings, _EXAMPLES)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def predict(console: Console, ms: tuple[str, ...], **options: Any) -> None:
    """Write a sky's visibilities, or add them to the data or subtract them."""
    from sagecal_cli.workflows.predict import predict as run

    console.closing(written_lines(run(ms, listener=console, **options)))


def written_lines(summary: dict[str, Any]) -> str:
    """Return a line for each field and band that ``predict`` or ``apply`` wrote."""
    lines = []
    for band in summary["observations"]:
        line = f"{band['ms']}, field {band['field']}, window {band['spw']}: "
        line += f"wrote {summary['column']}"
        if "directions" in band:
            line += f" from {listing(band['directions'])}"
        if band["corrected_direction"]:
            line += f", corrected for {band['corrected_direction']}"
        lines.append(line + ".")
    return "\n".join(lines)
