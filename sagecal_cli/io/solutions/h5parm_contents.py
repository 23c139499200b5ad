"""What tables an H5parm has, without their values."""

from pathlib import Path
from typing import NamedTuple

import h5py

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.solutions.h5parm_read import _bare, _choose, _is_part, _kind, _tables_in, _text


class TableContents(NamedTuple):
    """A table's type and the labels of its axes. Directions are without their brackets.

    ``is_part`` says that it only describes the file's gains, as those of ``--mode ionosphere`` do.
    """

    kind: str
    stations: list[str]
    directions: list[str]
    polarisation_count: int
    is_part: bool = False


def list_tables(path: Path) -> dict[str, TableContents]:
    """Return the tables by their full names, such as ``sol000/phase000``."""

    def labels(table: h5py.Group, axis: str) -> list[str]:
        return [_bare(_text(label)) for label in table[axis][()]] if axis in table else []

    try:
        with h5py.File(path, "r", locking=False) as file:
            return {
                name: TableContents(
                    _kind(table),
                    labels(table, "ant"),
                    labels(table, "dir"),
                    len(labels(table, "pol")),
                    _is_part(table),
                )
                for name, table in _tables_in(file).items()
            }
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        reason = "could not be read as an H5parm" if path.exists() else "there is no such file"
        raise InputError(f"{path}: {reason}.\nGive a file of solutions in that format.") from error


def default_tables(path: Path) -> list[str]:
    """Return the tables that are read when none is named, from left to right; none if in doubt."""
    with h5py.File(path, "r", locking=False) as file:
        try:
            return [table.name[1:] for table in _choose(path, _tables_in(file), None)]
        except InputError:
            return []
