"""The options of ``report``."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from sagecal_cli.options.schema import FILE, OUTPUT_FILE, Kind, option


@dataclass(frozen=True)
class ReportSettings:
    GROUP: ClassVar[str] = "Output"

    output: Path | None = option(
        OUTPUT_FILE, None, "Write the page here. Default: the summary's name, ending in .html."
    )
    plots: Path | None = option(
        Kind("FOLDER", FILE.parse, role="output"),
        None,
        "Also save each plot in this folder, as PNG.",
    )
