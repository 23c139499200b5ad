"""``sagecal-cli image``."""

import math
from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.core.angles import format_size
from sagecal_cli.core.events import table
from sagecal_cli.options.image import ImageSettings

_EXAMPLES = """
    sagecal-cli image obs.ms --png dirty.png --fits dirty.fits
    sagecal-cli image sb*.ms --data-column RESIDUAL_DATA --sky sky.skymodel --direction CasA
    sagecal-cli image station.ms --whole-sky --sky ateam.skymodel --png sky.png
"""


@command("image", ImageSettings, _EXAMPLES)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def image(console: Console, ms: tuple[str, ...], **options: Any) -> None:
    """Make a quick dirty image of a column, and print its peak and rms."""
    from sagecal_cli.workflows.image import image as run

    result = run(ms, listener=console, **options)
    ra_deg, dec_deg = map(math.degrees, result.peak_rad)
    rows = [
        ("Peak", f"{result.peak:.6g} Jy/beam at RA {ra_deg:.5f}°, Dec {dec_deg:+.5f}°"),
        ("Rms", f"{result.rms:.6g} Jy/beam"),
        (
            "Pixels",
            f"{result.grid.size}² of {format_size(result.grid.pixel_rad)}",
        ),
        ("Samples", result.sample_count),
    ]
    console.result(table(rows))
