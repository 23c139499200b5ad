"""The HISTORY subtable."""

import ctypes
import os
import shutil
import time
from pathlib import Path

from sagecal_cli.core.events import UNIX_EPOCH_MJD_S
from sagecal_cli.core.version import VERSION
from sagecal_cli.io.atomic import sync
from sagecal_cli.io.ms.access import ColumnTable, open_table, writing

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def append(folder: Path, command: str, message: str) -> None:
    """Add a row to a copy of the table, and put the copy in the table's place."""
    folder = folder.resolve()
    copy, old = (folder.with_name(f".{folder.name}.{suffix}") for suffix in ("partial", "old"))
    with writing(folder):
        try:
            shutil.rmtree(copy, ignore_errors=True)
            shutil.copytree(folder, copy)
            _add_row(copy, command, message)
            if not _exchange(copy, folder):
                # Network file systems have no exchange. Two renames leave the shortest gap.
                shutil.rmtree(old, ignore_errors=True)
                folder.rename(old)
                copy.rename(folder)
        finally:
            recover(folder)
            for leftover in (copy, old):
                shutil.rmtree(leftover, ignore_errors=True)


def commands(folder: Path) -> list[str]:
    """Return the command lines of our own jobs, the oldest first."""
    with open_table(folder) as table:
        rows = [n for n in range(table.nrows()) if table.getcell("APPLICATION", n) == "sagecal-cli"]
        return [table.getcell("CLI_COMMAND", row)[0] for row in rows]


def recover(folder: Path) -> None:
    """Put the table back if `append` was cut short between its two renames."""
    old = folder.with_name(f".{folder.name}.old")
    if old.exists() and not folder.exists():
        old.rename(folder)


def _add_row(folder: Path, command: str, message: str) -> None:
    cells = {
        "TIME": time.time() + UNIX_EPOCH_MJD_S,
        "OBSERVATION_ID": 0,
        "MESSAGE": _storable(message),
        "PRIORITY": "NORMAL",
        "ORIGIN": f"sagecal-cli {VERSION}",
        "APPLICATION": "sagecal-cli",
        "CLI_COMMAND": [_storable(command)],
        "APP_PARAMS": [""],
    }
    with ColumnTable(str(folder), readonly=False, ack=False) as table:
        table.addrows(1)
        for name in cells.keys() & set(table.colnames()):
            value = cells[name]
            if isinstance(value, list):  # Early LOFAR files give these columns a fixed length.
                value = value + [""] * (int(table.getcoldesc(name).get("shape", [1])[0]) - 1)
            table.putcell(name, table.nrows() - 1, value)
        table.flush()
    for file in folder.glob("table.*"):
        sync(file)


def _storable(text: str) -> str:
    """File names need not be valid Unicode."""
    return text.encode(errors="backslashreplace").decode()


def _exchange(one: Path, other: Path) -> bool:
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    arguments = _AT_FDCWD, os.fsencode(one), _AT_FDCWD, os.fsencode(other), _RENAME_EXCHANGE
    return rename is not None and rename(*arguments) == 0
