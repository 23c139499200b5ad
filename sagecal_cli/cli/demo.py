"""``sagecal-cli demo``."""

from pathlib import Path

import click

from sagecal_cli.cli.closing import closing_table
from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console, table


@command("demo", examples="sagecal-cli demo my-demo")
@click.argument("folder", type=click.Path(path_type=Path, readable=False))
def demo(console: Console, folder: Path) -> int:
    """Simulate a small observation in FOLDER, calibrate it, and show what was gained."""
    from sagecal_cli.workflows.demo import NOISE_JY
    from sagecal_cli.workflows.demo import demo as run

    result = run(folder, console)
    rows = [
        ("Data", result.data_rms_jy),
        ("Residual with one gain per station", result.one_direction_rms_jy),
        ("Residual with gains by direction", result.residual_rms_jy),
        ("Noise that was put in", NOISE_JY),
    ]
    gained = table([["", "rms"], *([label, f"{rms:6.3f} Jy"] for label, rms in rows)])
    report = result.summary["settings"]["report"]
    ending = (
        f"Open {report} in a browser to see the images and the gains."
        if report
        else "For a report with images, install the extra: pip install 'sagecal-cli[plots]'"
    )
    console.closing(f"{closing_table(result.summary)}\n\n{gained}\n\n{ending}")
    return result.summary["exit_status"]
