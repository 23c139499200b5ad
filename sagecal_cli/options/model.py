"""How the model visibilities are made, and what ``--beam-model`` may name."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.options.schema import ANY_PATH, COLUMN, NAME, Kind, Named, choice, number, option

if TYPE_CHECKING:
    from sagecal_cli.core.observation import Feed

#: What a file of gains records of the model.
MODEL_OPTIONS = (
    *("beam", "smearing", "applied_beam", "beam_model", "beam_axes", "parallactic_angle"),
    "image_flux",
)
#: It names these only if they had another value.
UNSAID = {"beam_model": "none", "beam_axes": "x,y", "parallactic_angle": "auto"}
UNSAID |= {"image_flux": "apparent"}
#: The stations that EveryBeam knows by a table PHASED_ARRAY, each with its name for their dipole.
OSKAR_DIPOLES = {
    "ska-low": "oskar_dipole",
    "oskar": "oskar_dipole",
    "oskar-cos": "oskar_dipole_cos",
}
_BEAM_NAMES = (
    *("none", "airy", "gaussian", "meerkat", "meerkat-l", "meerkat-uhf", "mwa", "lofar"),
    *OSKAR_DIPOLES,
)
# $(corr) as in MeqTrees, and {corr}, which a shell leaves alone.
_FIELD = re.compile(r"\$\((\w+)\)|\$?\{(\w+)\}")
_CORRELATIONS = {"linear": ("xx", "xy", "yx", "yy"), "circular": ("rr", "rl", "lr", "ll")}
_FIELDS = {"corr": "corr", "xy": "corr", "reim": "part", "realimag": "part"}


def is_cube(model: str) -> bool:
    """Return whether a beam model is the pattern of some FITS files' names."""
    return bool(_FIELD.search(model))


def cube_files(pattern: str, feed: "Feed") -> list[Path]:
    """Return the real and the imaginary part of each correlation in turn."""

    def named(corr: str, part: str) -> Path:
        words = {"corr": corr, "xy": corr, "reim": part[:2], "realimag": part}
        words |= {key.upper(): word.upper() for key, word in words.items()}
        words |= {"ReIm": part[:2].title(), "RealImag": part.title()}
        return Path(_FIELD.sub(lambda field: words.get(field[1] or field[2], field[0]), pattern))

    return [named(corr, part) for corr in _CORRELATIONS[feed] for part in ("real", "imag")]


def beam_files(model: str) -> list[Path]:
    """Return the files of a beam model that exist. One that has a name has none."""
    if not is_cube(model):
        return [path for path in [Path(model)] if model not in _BEAM_NAMES and path.is_file()]
    return [p for p in cube_files(model, "linear") + cube_files(model, "circular") if p.is_file()]


def _beam_model(value: Any) -> str:
    text = NAME.parse(value)
    if text.lower() in _BEAM_NAMES:
        return text.lower()
    fields = {_FIELDS.get("".join(field).lower()) for field in _FIELD.findall(text)}
    if fields == {"corr", "part"} or (not fields and text.lower().endswith((".h5", ".hdf5"))):
        # Undoing a job reads the files again, maybe from another folder.
        return str(Path(text).absolute())
    raise ValueError(
        f"choose from {', '.join(_BEAM_NAMES)}; or give the MWA's .h5 file, or FITS files as "
        f"'beam_$(corr)_$(reim).fits', with the quotes.{did_you_mean(text.lower(), _BEAM_NAMES)}"
    )


BEAM_MODEL = Kind("NAME|FILES", _beam_model, accepts=ANY_PATH)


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
        "Solve only for this direction, or for those that match a pattern such as 'C*'. The "
        "others are left out of the model.",
        repeatable=True,
    )
    subtract: tuple[str, ...] = option(
        NAME,
        (),
        "Subtract only this direction, or those that match a pattern. The others are solved for, "
        "and stay in the data. Default: all are subtracted.",
        repeatable=True,
    )


@dataclass(frozen=True)
class ModelSettings:
    """What is predicted beside the catalogue's sources, and which instrumental effects apply."""

    GROUP: ClassVar[str] = "Model"

    model_column: tuple[str, ...] = option(
        COLUMN,
        (),
        "Use the model visibilities in this column as one more direction. A sum of columns such "
        "as A-B+C is one direction too. CubiCal's A+-B:B and QuartiCal's A~B:B each give two.",
        repeatable=True,
    )
    column_position: tuple[Named, ...] = option(
        Kind("COLUMN=RA,DEC", _column_position),
        (),
        "The J2000 position of the direction that a model column stands for. Default: the phase "
        "centre.",
        repeatable=True,
    )
    smearing: str = option(
        choice("none", "channel", "both"),
        "channel",
        "The smearing of the catalogue's sources. channel averages them over the width of a "
        "channel, and both also averages them over the integration time.",
    )
    sky_tolerance: float = option(
        number(0, 0.01),
        1e-4,
        "The largest error in a direction's visibilities, as a share of its flux, that may come of "
        "the quicker sum for catalogues of thousands of sources. 0 evaluates every source at every "
        "sample.",
    )
    beam: str = option(
        choice("none", "array", "element", "full"),
        "none",
        "Multiply the catalogue's sources by the beam of LOFAR's or SKA-Low's stations: by the "
        "array factor, the element response, or both (full). With --beam-model the default is "
        "full.",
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
    image_flux: str = option(
        choice("apparent", "intrinsic"),
        "apparent",
        "What a model image holds. apparent is the sky as the telescope saw it, which gets no "
        "beam. intrinsic has the beam divided out, as in WSClean's -model-pb.fits, and gets it.",
    )
    parallactic_angle: str = option(
        choice("auto", "on", "off"),
        "auto",
        "Rotate the model's polarisation by the parallactic angle. auto rotates polarised sources "
        "if the dishes have alt-azimuth mounts. on rotates every direction, model columns too. "
        "off is for data that have been corrected for the angle.",
    )
    applied_beam: str = option(
        choice("divide", "ignore"),
        "divide",
        "What to do if DP3's applybeam has already corrected the data. divide divides --beam by "
        "the beam that was applied. ignore does not, like DP3's usebeammodel, and is needed to "
        "exchange gains with DP3.",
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


def recorded_model(settings: ModelSettings) -> dict[str, str]:
    """Return what a file of gains says of the model. A beam's files go without their folder."""
    values = {name: getattr(settings, name) for name in MODEL_OPTIONS}
    values["beam_model"] = Path(settings.beam_model).name.encode("ascii", "replace").decode()
    return {name: value for name, value in values.items() if value != UNSAID.get(name)}
