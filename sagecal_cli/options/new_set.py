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
        "Write the result as DATA of this new Measurement Set, and leave the input as it is. "
        "{ms} stands for the input's name. An existing set is never overwritten.",
    )
    average_time: Extent | None = option(
        DURATION,
        None,
        "Average the new set over 5 time slots, or a time such as 10s. All else is done first, at "
        "full resolution.",
    )
    average_channels: Extent | None = option(
        BANDWIDTH, None, "Average the new set over 16 channels, or a bandwidth such as 195kHz."
    )
    compress: bool = option(
        SWITCH, False, "Store the new set's data and weights with Dysco, which is slightly lossy."
    )
