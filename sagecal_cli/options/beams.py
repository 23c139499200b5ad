"""What ``--beam-model`` may name."""

import re
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import did_you_mean
from sagecal_cli.core.observation import Feed
from sagecal_cli.options.schema import ANY_PATH, NAME, Kind

#: The stations that EveryBeam knows by a table PHASED_ARRAY, each with its name for their dipole.
OSKAR_DIPOLES = {
    "ska-low": "oskar_dipole",
    "oskar": "oskar_dipole",
    "oskar-cos": "oskar_dipole_cos",
}
_NAMES = (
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


def cube_files(pattern: str, feed: Feed) -> list[Path]:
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
        return [path for path in [Path(model)] if model not in _NAMES and path.is_file()]
    return [p for p in cube_files(model, "linear") + cube_files(model, "circular") if p.is_file()]


def _beam_model(value: Any) -> str:
    text = NAME.parse(value)
    if text.lower() in _NAMES:
        return text.lower()
    fields = {_FIELDS.get("".join(field).lower()) for field in _FIELD.findall(text)}
    if fields == {"corr", "part"} or (not fields and text.lower().endswith((".h5", ".hdf5"))):
        # Undoing a job reads the files again, maybe from another folder.
        return str(Path(text).absolute())
    raise ValueError(
        f"choose from {', '.join(_NAMES)}; or give the MWA's .h5 file, or FITS files as "
        f"'beam_$(corr)_$(reim).fits', with the quotes.{did_you_mean(text.lower(), _NAMES)}"
    )


BEAM_MODEL = Kind("NAME|FILES", _beam_model, accepts=ANY_PATH)
