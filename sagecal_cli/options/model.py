"""How the model visibilities are made."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from sagecal_cli.core.errors import InputError
from sagecal_cli.options.beams import BEAM_MODEL, OSKAR_DIPOLES, is_cube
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
        COLUMN,
        (),
        "Take one more direction from this column of visibilities, or from a sum such as A-B+C. "
        "CubiCal's A+-B:B and QuartiCal's A~B:B give two directions.",
        repeatable=True,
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
        "Apply the array factor of LOFAR's or SKA-Low's stations, their element response or both "
        "to the catalogue's sources. With --beam-model the default is full.",
    )
    beam_model: str = option(
        BEAM_MODEL,
        "none",
        "The beam to apply to the catalogue's sources: airy, gaussian, meerkat, ska-low, oskar, "
        "lofar, mwa, the MWA's .h5 file, or FITS files as 'beam_$(corr)_$(reim).fits'.",
    )
    beam_axes: str = option(
        choice("x,y", "-x,y", "x,-y", "-x,-y"),
        "x,y",
        "The axes of a FITS beam, or of MeerKAT's, that are east and north at a parallactic angle "
        "of zero.",
    )
    parallactic_angle: str = option(
        choice("auto", "on", "off"),
        "auto",
        "Turn the model's polarisation as the feeds of dishes turn. auto turns polarised sources "
        "if the mounts are alt-azimuth; on turns every direction, model columns too; off is for "
        "data that have been corrected for the angle.",
    )
    applied_beam: str = option(
        choice("divide", "ignore"),
        "divide",
        "Where DP3's applybeam has corrected the data, divide --beam by that beam, or ignore it as "
        "DP3's usebeammodel does. Gains that are exchanged with DP3 need ignore.",
    )
    #: No option: the Measurement Set's columns, whose names are never taken for sums.
    stored_columns: tuple[str, ...] = ()

    @staticmethod
    def implied(given: Mapping[str, Any]) -> dict[str, Any]:
        return {"beam": "full"} if given.get("beam_model", "none") != "none" else {}

    def __post_init__(self) -> None:
        model = self.beam_model
        if model != "none" and self.beam != "full" and not self.has_stations:
            raise InputError(
                f"--beam {self.beam} cannot be had of --beam-model {model}.\nLeave out --beam."
            )

    @property
    def has_stations(self) -> bool:
        """Whether a beam of phased stations is applied, which has two parts."""
        return self.beam != "none" and self.beam_model in ("none", "lofar", *OSKAR_DIPOLES)

    @property
    def has_pattern(self) -> bool:
        """Whether the beam is a pattern that turns with a dish."""
        return is_cube(self.beam_model) or self.beam_model.startswith("meerkat")

    @property
    def is_mwa(self) -> bool:
        is_file = self.beam_model.lower().endswith((".h5", ".hdf5")) and not self.has_pattern
        return self.beam_model == "mwa" or is_file
