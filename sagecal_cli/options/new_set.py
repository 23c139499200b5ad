"""The options that send a job's result to a new Measurement Set."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

from sagecal_cli.core.events import Extent
from sagecal_cli.options.schema import BANDWIDTH, DURATION, OUTPUT_FILE, SWITCH, option

#: What a job and its messages call the column that it makes, when that is not in its input.
NEW_DATA = "DATA of the new set"


@dataclass(frozen=True)
class NewSetSettings:
    GROUP: ClassVar[str] = "A new Measurement Set"

    output_ms: Path | None = option(
        OUTPUT_FILE,
        None,
        "Write the result to the DATA column of this new Measurement Set, and leave the input as "
        "it is. {ms} stands for the input's name. An existing set is never overwritten.",
    )
    average_time: Extent | None = option(
        DURATION,
        None,
        "Average the data of --output-ms in time, over a number of time slots (5) or a time "
        "(10s). Subtraction and correction come first, at full resolution.",
    )
    average_channels: Extent | None = option(
        BANDWIDTH,
        None,
        "Average the data of --output-ms over a number of channels (16) or a bandwidth (195kHz).",
    )
    compress: bool = option(
        SWITCH, False, "Store the new set's data and weights with Dysco, which is slightly lossy."
    )
