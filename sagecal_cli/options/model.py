"""How the model visibilities are made."""

from dataclasses import dataclass
from typing import Any, ClassVar

from sagecal_cli.options.schema import COLUMN, NAME, Kind, Named, choice, option


def _column_position(value: Any) -> Named:
    # Imported here, since most jobs have no use for it and start-up time counts.
    from sagecal_cli.options.quantities import POSITION

    column, _, position = str(value).rpartition("=")
    if not column:
        raise ValueError("write it as COLUMN=RA,DEC, with the name of a model column.")
    return Named(column, POSITION.parse(position))


@dataclass(frozen=True)
class DirectionSettings:
    """Which of the model's directions a calibration solves for, and which it subtracts."""

    GROUP: ClassVar[str] = "Model"

    only: tuple[str, ...] = option(
        NAME,
        (),
        "Solve for this direction, or for those that match a pattern such as 'C*'. Any that is "
        "not named is left out of the model.",
        repeatable=True,
    )
    subtract: tuple[str, ...] = option(
        NAME,
        (),
        "Subtract this direction, or those that match a pattern, and none that is not named.",
        repeatable=True,
    )


@dataclass(frozen=True)
class ModelSettings:
    """What is predicted beside the catalogue's sources, and which instrumental effects apply."""

    GROUP: ClassVar[str] = "Model"

    model_column: tuple[str, ...] = option(
        COLUMN, (), "Take one more direction from this column of visibilities.", repeatable=True
    )
    column_position: tuple[Named, ...] = option(
        Kind("COLUMN=RA,DEC", _column_position),
        (),
        "Where a model column lies, in J2000. Default: at the phase centre.",
        repeatable=True,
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
