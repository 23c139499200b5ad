"""Adjust the gains that a calibration saves, and say how they then differ from its columns.

The columns are written cell by cell, before the median amplitude or a gap's far side is known.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sagecal_cli.core.events import Listener, info, warning
from sagecal_cli.core.gains import Gains
from sagecal_cli.io.solutions.adjustment import adjusted
from sagecal_cli.io.solutions.stored import Slabs

if TYPE_CHECKING:
    from sagecal_cli.pipeline.calibration import Calibration


def adjusted_for_job(
    job: "Calibration",
    tables: Sequence[Slabs],
    axes: Gains,
    polarised: Sequence[str],
    path: Path,
    listener: Listener,
) -> tuple[list[Slabs], dict[str, Any]]:
    output = job.settings.output
    result, record = adjusted(tables, axes, output.adjustment, path, listener, polarised)
    columns = [name for name in (output.residual, output.corrected) if name]
    is_scaled = "divided_by" in record
    has_feeds = any(table.element_count > 1 or table.kind.startswith("rot") for table in tables)
    is_turned = "reference" in record and has_feeds and len(polarised) < len(axes.direction_names)
    differences = {
        "The saved gains have another flux scale.": is_scaled,
        "Nothing was subtracted or corrected with those that are filled.": record.get("filled"),
        "The reference turns the cross-hands of corrected data.": is_turned and output.corrected,
    }
    if columns and (found := [text for text, holds in differences.items() if holds]):
        text = (
            f"{' and '.join(columns)} came from the gains as solved, and not as saved in {path}. "
            f"{' '.join(found)} For columns that match the file, run predict or apply with it."
        )
        tell = warning if is_scaled and output.corrected else info
        listener(tell("columns-not-adjusted", text, file=str(path), columns=columns))
    return result, record
