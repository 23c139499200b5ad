"""Tells what an existing file holds, and whether a name belongs to a casacore table."""

import os
import re
from pathlib import Path

from sagecal_cli.core.errors import InputError

# Each kind is named as messages name it.
SOLUTIONS, SUMMARY, PAGE = "solutions", "a summary", "a web page"
CATALOGUE, DIRECTIONS, MODES = "a catalogue", "clusters or regions", "a shapelet's modes"
FITS, PNG, LOG, FOLDER = "a FITS file", "a PNG picture", "a log", "a folder"
TEXT, BINARY = "other text", "data of another kind"

_HDF5 = b"\x89HDF\r\n\x1a\n"
_STARTS = {
    rb"(\xef\xbb\xbf)?# solution file": SOLUTIONS,
    rb'\s*\{\s*"format_version"': SUMMARY,
    rb"(?is)\s*<html>.{0,200}mdltype": CATALOGUE,  # Tigger's own format.
    rb"(?i)\s*<(!doctype )?html": PAGE,
    rb"SIMPLE  =": FITS,
    rb"\x89PNG": PNG,
    rb"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d ": LOG,
    rb"Type = .*\nSubType = ": "a table's description",
}
_HEAD_BYTES = 4096
#: Where a job keeps its state, within a Measurement Set.
_OWN_NAMES = ("sagecal-state", "sagecal-undo", "sagecal-pending.json")


def kind_of(path: Path) -> str | None:
    """Return what a regular file holds, by its content, or None if it is empty."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head.strip():
        return None
    if head.startswith(_HDF5):
        # The usual name of a solution set spares most jobs the slow import of h5py.
        return SOLUTIONS if b"sol000\0" in head or _may_be_h5parm(path) else BINARY
    known = (kind for start, kind in _STARTS.items() if re.match(start, head))
    return next(known, None) or _kind_of_text(path, BINARY if b"\0" in head else TEXT)


def _may_be_h5parm(path: Path) -> bool:
    """Say whether some group holds a table of solutions. A damaged file has nothing to lose."""
    import h5py

    def groups(parent: h5py.Group) -> list[h5py.Group]:
        return [item for item in parent.values() if isinstance(item, h5py.Group)]

    try:
        with h5py.File(path, "r", locking=False) as file:
            return not len(file) or any(
                "antenna" in solset or any("val" in table for table in groups(solset))
                for solset in groups(file)
            )
    except OSError:
        return True


def _kind_of_text(path: Path, otherwise: str) -> str:
    from sagecal_cli.io.catalogues.foreign import identify
    from sagecal_cli.io.catalogues.read import GROUPINGS, format_of
    from sagecal_cli.io.catalogues.shapelets import read_shapelet
    from sagecal_cli.io.catalogues.text import TextFile

    try:
        read_shapelet(path)
    except InputError:
        pass
    else:
        return MODES
    try:
        file = TextFile(path)
    except InputError:
        return BINARY
    if otherwise == TEXT and identify(path):  # In a format that is not read.
        return CATALOGUE
    format = format_of(file)
    return DIRECTIONS if format in GROUPINGS else CATALOGUE if format else otherwise


def owning_table(path: Path) -> Path | None:
    """Return the table that an absolute path is a part of, whether or not the part exists yet.

    Other names in a table's folder are free: DP3 keeps its solutions in ``obs.ms/instrument.h5``.
    """
    parts = [part for part in (path, *path.parents) if os.path.isfile(part.parent / "table.dat")]  # noqa: PTH113 (Path.is_file fails on a long name)
    for part in reversed(parts):
        is_subtable = os.path.isfile(part / "table.dat")  # noqa: PTH113
        if is_subtable or part.name.startswith("table.") or part.name in _OWN_NAMES:
            return part.parent
    return None
