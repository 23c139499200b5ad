"""The commands that use saved gains, or undo that: predict, apply, undo and solutions."""

from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.core.events import listing
from sagecal_cli.options.solutions import (
    ApplySettings,
    PredictSettings,
    ScreenSettings,
    SolutionsConvertSettings,
    UndoSettings,
)

_PREDICT_EXAMPLES = """
    sagecal-cli predict obs.ms --sky sky.skymodel
    sagecal-cli predict obs.ms --sky sky.skymodel --solutions gains.h5 --operation subtract
    sagecal-cli predict obs.ms --sky sky.skymodel --only CasA --output-column CASA_MODEL
"""
_PREDICT_OPTIONS = "sky solutions operation data_column output_column only exclude beam"
_APPLY_EXAMPLES = """
    sagecal-cli apply obs.ms --solutions gains.h5 --correct 3C196 --flag-invalid
    sagecal-cli apply obs.ms --solutions gains.txt --sky sky.lsm --clusters sky.cluster --correct 4
"""
_CONVERT_EXAMPLES = """
    sagecal-cli solutions convert gains.h5 gains.txt
    sagecal-cli solutions convert fast.h5 slow.h5 for-wsclean.h5 --fill --normalise
    sagecal-cli solutions convert old.txt gains.h5 --ms obs.ms --sky sky.lsm --clusters sky.cluster
"""
_SCREEN_EXAMPLES = """
    sagecal-cli solutions screen gains.h5 --toward facets.reg --output facets.h5 --fill
    sagecal-cli solutions screen gains.h5 --toward deep.skymodel --directions 100 --output deep.h5
"""
_UNDO_EXAMPLES = """
    sagecal-cli undo obs.ms
    sagecal-cli undo obs.ms --all
"""


@command("predict", PredictSettings, _PREDICT_EXAMPLES, _PREDICT_OPTIONS)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def predict(console: Console, ms: tuple[str, ...], **options: Any) -> None:
    """Write the visibilities of a sky model, or add them to the data or subtract them."""
    from sagecal_cli.workflows.predict import predict as run

    console.closing(written_lines(run(ms, listener=console, **options)))


@command("apply", ApplySettings, _APPLY_EXAMPLES)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def apply(console: Console, ms: tuple[str, ...], **options: Any) -> None:
    """Correct a column for one direction's gains.

    The data may have another resolution than the gains. A catalogue is needed only to name the
    directions of a file that SAGECal wrote.
    """
    from sagecal_cli.workflows.apply import apply as run

    console.closing(written_lines(run(ms, listener=console, **options)))


@command("undo", UndoSettings, _UNDO_EXAMPLES)
@click.argument("ms", nargs=-1, required=True, type=click.Path(readable=False))
def undo(console: Console, ms: tuple[str, ...], **options: Any) -> None:
    """Take back the last job that changed a column in place, or added flags.

    A job works in place if it writes to the column that it reads. The Measurement Set keeps all
    that is needed to undo it, even if the job did not finish.
    """
    from sagecal_cli.workflows.undo import undo as run

    jobs = run(ms, listener=console, **options)["undone"]
    lines = [f"Restored {' and '.join(job['columns'])} to before: {job['command']}" for job in jobs]
    console.closing("\n".join(lines))


@command("convert", SolutionsConvertSettings, _CONVERT_EXAMPLES)
@click.argument("source", nargs=-1, required=True, type=click.Path(readable=False))
@click.argument("target", type=click.Path(readable=False))
def convert(console: Console, source: tuple[str, ...], target: str, **options: Any) -> None:
    """Convert gains, multiply them, or make them fit for imaging.

    A TARGET that ends in .h5 is an H5parm, and any other is text. A file that SAGECal wrote takes
    its times, stations and directions from --ms, --sky and --clusters.

    Several sources are multiplied: give them in the order of solving. Tables such as TEC become
    amplitudes and phases, which is what WSClean reads.
    """
    from sagecal_cli.workflows.convert import convert_solutions

    convert_solutions(source, target, listener=console, **options)
    console.closing(f"Wrote {target}.")


@command("screen", ScreenSettings, _SCREEN_EXAMPLES)
@click.argument("source", type=click.Path(readable=False))
def screen(console: Console, source: str, **options: Any) -> None:
    """Write gains toward directions that have no calibrator.

    SOURCE is an H5parm of calibrate --mode ionosphere. Each new direction gets the gain that a
    station has in all directions, such as its clock, times the phase of its own line of sight
    through the ionosphere.
    """
    from sagecal_cli.workflows.screen import screen as run

    result = run(source, listener=console, **options)
    counts = len(result["directions"]), len(result["calibrators"])
    console.closing(
        f"Wrote {result['output']}. Directions: {counts[0]}, of which {counts[1]} have a "
        "calibrator's own gains."
    )


solutions = click.Group(
    "solutions", [convert, screen], help="Convert and adjust files of gains, or make a screen."
)


def written_lines(summary: dict[str, Any]) -> str:
    """Return a line for each field and band that ``predict`` or ``apply`` wrote."""
    lines = []
    for band in summary["observations"]:
        line = f"{band['ms']}, field {band['field']}, window {band['spw']}: "
        line += f"wrote {band.get('output_ms', summary['column'])}"
        if "directions" in band:
            line += f" from {listing(band['directions'])}"
        if band["corrected_direction"]:
            how = "with the gains of" if band.get("corrupted") else "corrected for"
            line += f", {how} {band['corrected_direction']}"
        lines.append(line + ".")
    return "\n".join(lines)
