"""Files that are given by mistake, or whose format is not read: what they are, and what to do.

This is consulted only about a file that is being refused, so it never changes what is read.
"""

import contextlib
import re
from pathlib import Path

from sagecal_cli.io.catalogues.text import is_pybdsf_table

_BY_PYBDSF = 'write_catalog(format="bbs", catalog_type="gaul")'
_BY_HAND = "#format: name ra_d dec_d i"
_EDITMODEL = "lofartools' editmodel -skymodel out.skymodel"
_BY_HYPERDRIVE = "Convert it with: hyperdrive srclist-convert {path} out.yaml"
_FROM_IMAGE = (
    f"Find its sources with PyBDSF's {_BY_PYBDSF}, or image with WSClean's -save-source-list. "
    "Or export a model image as FITS, with CASA's exportfits, and give that to --sky."
)
_AS_SKY = "A model image goes to --sky. For a list of its pixels, use sagecal-cli sky convert."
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
    (r"\ASIMPLE  =", "a FITS image", _AS_SKY),
    (r"\A\x89HDF", "an HDF5 file, such as an H5parm", _SOLUTIONS),
    (r"\A# solution file", "a file of SAGECal solutions", _SOLUTIONS),
    (r"\A\xbe\xbe\xbe\xbe", "a binary sourcedb, or a part of a casacore table", _FROM_SOURCEDB),
    (r"\A(\x1f\x8b|BZh\d|\xfd7zXZ|PK\x03\x04)", "compressed binary data", "Unpack it first."),
    (r"\AOSKARBIN", "a binary OSKAR file", "Save the sky model from OSKAR as text."),
    (r"<VOTABLE", "a VOTable", _FROM_TABLE),
    (
        r"^\s*skymodel fileformat",
        "an AO model, the format of Offringa's calibrate",
        f"Convert it with {_EDITMODEL} {{path}}",
    ),
    (
        r"^SOURCE \S+ .*\n(.*\n){0,9}(FREQ|COMPONENT) ",
        "an RTS or WODEN source list",
        _BY_HYPERDRIVE,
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


def identify(path: Path) -> tuple[str, str] | None:
    """Return what a file is and how to get a catalogue instead, if its kind is known."""
    found = None
    with contextlib.suppress(OSError):
        if path.is_dir():
            found = next((kind for mark, *kind in _TABLES if (path / mark).exists()), None)
        elif path.is_file() and not is_pybdsf_table(path):  # A pipe cannot be read again.
            with path.open("rb") as file:
                start = file.read(65536).removeprefix(b"\xef\xbb\xbf")
            marked = (kind for mark, *kind in _FILES if re.search(mark.encode(), start, re.M))
            found = next(marked, None)
    return (found[0], found[1].replace("{path}", str(path))) if found else None
