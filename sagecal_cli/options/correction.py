"""How one direction's gains are undone."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.options.schema import SWITCH, number, option

FLAG_INVALID_HELP = "Flag the samples that lack a valid gain, or that could not be corrected."
ALLOW_LOSS_HELP = (
    "Run even if the job would overwrite raw data or a model column for good, or would spoil or "
    "flag most of the data because gains are missing."
)


@dataclass(frozen=True)
class CorrectionSettings:
    GROUP: ClassVar[str] = "Output"

    correct_phases: bool = option(
        SWITCH,
        False,
        "When correcting, undo only the phases of the gains' diagonal elements, and leave the "
        "amplitudes.",
    )
    correct_ridge: float = option(
        number(0),
        0.0,
        "Add this to the diagonal of each gain before it is inverted, which limits the noise "
        "that small gains bring.",
    )
