"""Files that are given by mistake, or whose format is not read: what they are, and what to do.

This is consulted only about a file that is being refused, so it never changes what is read.
"""

import contextlib
import re
from pathlib import Path

from sagecal_cli.core.events import open_text
from sagecal_cli.io.catalogues.makesourcedb import declared_fields
from sagecal_cli.io.catalogues.text import words

_BY_PYBDSF = 'write_catalog(format="bbs", catalog_type="gaul")'
_BY_HAND = "#format: name ra_d dec_d i"
_EDITMODEL = "lofartools' editmodel -skymodel out.skymodel"
_THROUGH_AO = f"Run hyperdrive srclist-convert -o ao {{path}} ao.txt, and then {_EDITMODEL} ao.txt"
_FROM_IMAGE = (
    f"Find its sources with PyBDSF's {_BY_PYBDSF}, or image with WSClean's -save-source-list. "
    "Or predict a model image into a column, as wsclean -predict does, and give --model-column."
)
_FROM_TEXT = (
    "Export each source's name, RA and Dec in degrees, and flux in Jy as text, under the line: "
    + _BY_HAND
)
_FROM_TABLE = f"{_FROM_TEXT}\nIf the table is PyBDSF's, write it again with {_BY_PYBDSF}."
_FROM_SOURCEDB = (
    "Give the text file that it was made from, or write one with: "
    "showsourcedb in={path} mode=skymodel | tail -n +2 > out.skymodel"
)
_SOLUTIONS = "Gains go to --solutions or --initial. Give --sky the catalogue they were solved with."

#: A pattern in the first bytes of a file, the name of its format, and the way to a catalogue.
_FILES = (
    (r"\ASIMPLE  =(?=.{71}BITPIX.{74}NAXIS   = +0 )", "a FITS table", _FROM_TABLE),
    (r"\ASIMPLE  =", "a FITS image", _FROM_IMAGE),
    (r"\A\x89HDF", "an HDF5 file, such as an H5parm", _SOLUTIONS),
    (r"\A# solution file", "a file of SAGECal solutions", _SOLUTIONS),
    (r"\A\xbe\xbe\xbe\xbe", "a binary sourcedb, or a part of a casacore table", _FROM_SOURCEDB),
    (r"\A(\x1f\x8b|BZh\d|\xfd7zXZ|PK\x03\x04)", "compressed binary data", "Unpack it first."),
    (r"\AOSKARBIN", "a binary OSKAR file", "Save the sky model from OSKAR as text."),
    (r"<VOTABLE", "a VOTable", _FROM_TABLE),
    (
        r"mdltype=SkyModel",
        "a Tigger HTML model",
        "Convert it to text with: tigger-convert {path} out.txt --output-format "
        '"name ra_d dec_d i q u v spi rm emaj_s emin_s pa_d freq0"',
    ),
    (
        r"^\s*skymodel fileformat",
        "an AO model, the format of Offringa's calibrate",
        f"Convert it with {_EDITMODEL} {{path}}",
    ),
    (r"^[^#\n]*\bcomp_type\"?\s*:", "a hyperdrive source list, in YAML or JSON", _THROUGH_AO),
    (r"^SOURCE \S+ .*\n(.*\n){0,9}(FREQ|COMPONENT) ", "an RTS or WODEN source list", _THROUGH_AO),
    (
        r"^[# ]*(Gaus_id|Source_id)[ ,]+Isl_id",
        "a PyBDSF list of Gaussians or sources",
        f"Have PyBDSF write it again with {_BY_PYBDSF}.",
    ),
    (r"^[# ]*island[, \t]+source[, \t]+background", "an Aegean catalogue", _FROM_TEXT),
    (
        r"\A#CRTF",
        "a CASA region file (CRTF)",
        "Save it in DS9's format, and give it to --clusters.",
    ),
)
#: A file or folder that marks a kind of casacore table.
_TABLES = (
    ("SOURCES", "a sourcedb table", _FROM_SOURCEDB),
    (
        "ANTENNA",
        "a Measurement Set",
        "Name it before the options. For a model that it holds, give --model-column.",
    ),
    ("logtable", "a CASA image", _FROM_IMAGE),
    ("table.dat", "a casacore table", _FROM_TABLE),
)
#: OSKAR's columns in their fixed order, with their names in Tigger's text format.
_OSKAR = {
    "rad": "ra_d",
    "decd": "dec_d",
    **{stokes: stokes for stokes in "iquv"},
    "referencefrequency": "freq0",
    "spectralindex": "spi",
    "rotationmeasure": "rm",
    "majoraxis": "emaj_s",
    "minoraxis": "emin_s",
    "orientation": "pa_d",
}
_OSKAR_ALSO = {"ra": "ra_rad", "dec": "dec_rad", "ra_deg": "ra_d", "dec_deg": "dec_d"}
_OSKAR_ALSO |= {"stokesi": "i", "positionangle": "pa_d", "type": "dummy"}
_OSKAR_ROW = r"[+-]?\d{1,3}(\.\d*)?(e[+-]?\d+)?([ \t,]+[+-]?[\d.]+(e[+-]?\d+)?){2,11}[ \t,]*"


def identify(path: Path) -> tuple[str, str] | None:
    """Return what a file is and how to get a catalogue instead, if its kind is known."""
    found = None
    with contextlib.suppress(OSError):
        if path.is_dir():
            found = next((kind for mark, *kind in _TABLES if (path / mark).exists()), None)
        elif path.is_file():  # A pipe cannot be read again.
            with path.open("rb") as file:
                start = file.read(65536).removeprefix(b"\xef\xbb\xbf")
            marked = (kind for mark, *kind in _FILES if re.search(mark.encode(), start, re.M))
            found = next(marked, None) or _oskar(path)
    return (found[0], found[1].replace("{path}", str(path))) if found else None


def _oskar(path: Path) -> list[str] | None:
    """Both of OSKAR's layouts are Tigger's text but for the line that names the columns."""
    with open_text(path) as file:
        lines = file.read(65536).lower().splitlines()[:200]
    if named := next(filter(None, map(declared_fields, lines)), None):
        names = words(re.sub(r"=\s*'[^']*'|[()]", " ", named))
        columns = [(_OSKAR | _OSKAR_ALSO).get(name, name) for name in names]
        if {"name", "component_id"} & set(names) or not {"ra_d", "ra_rad"} & set(columns):
            return None
        return [
            "an OSKAR sky model with named columns: its format line has no Name field",
            "Write each cell as a plain number, with no default, unit or brackets, and replace "
            f"that line with: #format: {' '.join(columns)}\n"
            "If it is meant for makesourcedb, give it a Name field instead.",
        ]
    rows = [row for line in lines[:100] if (row := line.partition("#")[0].strip())]
    # Whole numbers alone may be a cluster file.
    if not (re.search("[.e]", "".join(rows)) and all(re.fullmatch(_OSKAR_ROW, r) for r in rows)):
        return None
    # The older layout, of eleven columns, has no rotation measure.
    older = any(len(words(row)) == len(_OSKAR) - 1 for row in rows)
    columns = [column for column in _OSKAR.values() if not (older and column == "rm")]
    return [
        "a table of numbers, like an OSKAR sky model",
        f"If its columns are OSKAR's, start it with this line: #format: {' '.join(columns)}",
    ]
