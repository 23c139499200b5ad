"""Column keywords: whether a job has finished writing the column, and which beam it is free of."""

from dataclasses import dataclass
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.io.ms.access import Table

KEYWORD = "SAGECAL_CLI"
_VERSION = 1
#: DP3 records in these which beam it has taken out of a column, and towards where.
BEAM_MODE, BEAM_DIRECTION = "LOFAR_APPLIED_BEAM_MODE", "LOFAR_APPLIED_BEAM_DIR"


@dataclass(frozen=True)
class Mark:
    """What the last job to write a column says of it.

    Attributes
    ----------
    job : a digest of the job's settings and of the Measurement Set's identity.
    in_place : whether the job reads the column too.
    applied : what has been done in place since the column was last written afresh. For each job
        that is its step ("step-…"), and once it has finished its work ("work-…") and its id.
    """

    job: str
    complete: bool
    in_place: bool
    applied: tuple[str, ...]


def read_marks(table: Table) -> dict[str, Mark]:
    """Return the mark of each column that has one."""
    marks = {}
    for name in table.colnames():
        if KEYWORD in table.colkeywordnames(name):
            record = table.getcolkeyword(name, KEYWORD)
            if not isinstance(record, dict) or record.get("version") != _VERSION:
                raise InputError(
                    f"{table.name()}, column {name}: its keyword {KEYWORD} was written by a newer "
                    "sagecal-cli.\nUpgrade with: pip install --upgrade sagecal-cli"
                )
            complete, applied = record["status"] == "complete", tuple(record["applied"].split())
            marks[name] = Mark(record["job"], complete, bool(record["in_place"]), applied)
    return marks


def put_mark(table: Table, name: str, mark: Mark) -> None:
    record = {
        "version": _VERSION,
        "status": "complete" if mark.complete else "incomplete",
        "job": mark.job,
        "in_place": mark.in_place,
        "applied": " ".join(mark.applied),
    }
    table.putcolkeyword(name, KEYWORD, record)


def applied_beam(table: Table, name: str | None) -> dict[str, Any]:
    """Return the keywords on an applied beam that a column has, if it exists."""
    present = table.colkeywordnames(name) if name in table.colnames() else ()
    return {
        key: table.getcolkeyword(name, key) for key in (BEAM_MODE, BEAM_DIRECTION) if key in present
    }


def put_applied_beam(table: Table, name: str, keywords: dict[str, Any]) -> None:
    for key in applied_beam(table, name):
        table.removecolkeyword(name, key)
    for key, value in keywords.items():
        table.putcolkeyword(name, key, value)
