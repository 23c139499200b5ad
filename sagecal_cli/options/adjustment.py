"""What makes saved gains fit for imaging, in ``calibrate`` and in ``solutions convert``."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.options.schema import NAME, SWITCH, Kind, option


@dataclass(frozen=True)
class AdjustmentSettings:
    GROUP: ClassVar[str] = "Saved gains"

    normalise: bool = option(
        SWITCH,
        False,
        "Divide each direction's saved gains by their median amplitude, so that an image made "
        "with them keeps the flux scale of the data, and does not take the model's.",
    )
    reference: str | None = option(
        Kind("STATION", NAME.parse), None, "Save the phases relative to those of this station."
    )
    fill: bool = option(
        SWITCH,
        False,
        "Replace gains that are invalid or zero from their neighbours in time and frequency, "
        "since an imager needs every one.",
    )

    @property
    def is_asked(self) -> bool:
        return self != AdjustmentSettings()
