"""How the model visibilities are made."""

from dataclasses import dataclass
from typing import ClassVar

from sagecal_cli.options.schema import COLUMN, choice, option


@dataclass(frozen=True)
class ModelSettings:
    """What is predicted beside the catalogue's sources, and which instrumental effects apply."""

    GROUP: ClassVar[str] = "Model"

    model_column: tuple[str, ...] = option(
        COLUMN, (), "Take one more direction from this column of visibilities.", repeatable=True
    )
    smearing: str = option(
        choice("none", "channel", "both"),
        "channel",
        "Average the catalogue's sources over the width of a channel, or both over that and "
        "over the integration time.",
    )
    beam: str = option(
        choice("none", "array", "element", "full"),
        "none",
        "Apply LOFAR's array factor, its element response or both to the catalogue's sources.",
    )
    applied_beam: str = option(
        choice("divide", "ignore"),
        "divide",
        "Where DP3's applybeam has corrected the data, divide --beam by that beam, or ignore it as "
        "DP3's usebeammodel does. Gains that are exchanged with DP3 need ignore.",
    )
