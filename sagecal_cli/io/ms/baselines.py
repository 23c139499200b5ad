"""Which baselines a selection in casacore's syntax stands for. casacore's own parser reads it."""

import fnmatch
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from casacore import tables

from sagecal_cli.core.errors import InputError, did_you_mean
from sagecal_cli.core.events import Notice, info, listing, warning
from sagecal_cli.io.ms.cells import Table

_EXAMPLES = "Write it as casacore does: 'CS*&' (among these), 'CS*&RS*', '!DE*' or '<80km'."
#: DP3's other form, a list of stations and pairs: [CS*,[RS106*,RS205*]].
_LIST = re.compile(r"\[((?:[^][&;]|\[[^][&;]*\])*)\]")
# Regular expressions, quoted patterns, and lists of alternatives.
_NOT_PLAIN = re.compile(r'/[^/]*/|"[^"]*"|[^\s,;&!]*\{[^}]*\}[^\s,;&]*')


def chosen_baselines(
    path: Path, main: Table, station_names: Sequence[str], selection: str
) -> np.ndarray:
    """Return bool (ant, ant), symmetric: the cross-correlations that ``selection`` takes."""
    place, count = f"--baselines {selection}", len(station_names)
    expression = _in_casacore_syntax(selection)
    if "'" in expression:
        raise InputError(f'{place}: write its quotes as ".\n{_EXAMPLES}')
    ant1, ant2 = np.triu_indices(count, 1)
    columns = [tables.makescacoldesc(name, 0) for name in ("ANTENNA1", "ANTENNA2")]
    description = tables.maketabdesc(columns)
    with tables.table("", description, nrow=len(ant1), memorytable=True, ack=False) as pairs:
        pairs.putcol("ANTENNA1", ant1.astype(np.int32))
        pairs.putcol("ANTENNA2", ant2.astype(np.int32))
        pairs.putkeyword("ANTENNA", main.getkeyword("ANTENNA"))
        command = f"calc from $1 calc mscal.baseline('{expression}')"
        try:
            is_taken = tables.taql(command, tables=[pairs], locals={})
        except RuntimeError as error:
            problem = " ".join(str(error).partition("\n")[2].split()) or str(error)
            raise InputError(f"{place}: {problem.rstrip('.')}.\n{_EXAMPLES}") from error
    chosen = np.zeros((count, count), bool)
    chosen[ant1, ant2] = chosen[ant2, ant1] = is_taken
    if not chosen.any():
        hints = (did_you_mean(name, station_names) for name in _unknown(selection, station_names))
        raise InputError(
            f"{place}: this leaves no baseline of {path}.{next(hints, '')}\n"
            f"Its stations are: {listing(station_names)}."
        )
    return chosen


def baseline_notices(
    path: Path, station_names: Sequence[str], selection: str, chosen: np.ndarray
) -> Iterator[Notice]:
    """Say how much a selection takes, and which of its names casacore has passed over."""
    count, total = int(chosen.sum()) // 2, len(chosen) * (len(chosen) - 1) // 2
    text = f"{path}: --baselines takes {count} of the {total} baselines into the fit."
    yield info("baselines-chosen", text, ms=str(path), count=count, total=total)
    if unknown := _unknown(selection, station_names):
        text = (
            f"--baselines: no station of {path} matches {listing(unknown)}."
            f"{did_you_mean(unknown[0], station_names)}"
        )
        yield warning("stations-unknown", text, ms=str(path), names=unknown)


def _in_casacore_syntax(selection: str) -> str:
    if not (listed := _LIST.fullmatch(selection.replace(" ", ""))):
        return selection
    items = re.findall(r"\[[^]]*\]|[^,]+", listed[1])
    return ";".join(item.strip("[]").replace(",", "&") for item in items) or "*"


def _unknown(selection: str, station_names: Sequence[str]) -> list[str]:
    """Return the names and shell patterns in a selection that fit no station."""
    words = re.findall(r"[^\s,;&!^]+", _NOT_PLAIN.sub(" ", _in_casacore_syntax(selection)))
    names = [word for word in dict.fromkeys(words) if re.fullmatch(r"[A-Za-z*?[][^@~()]*", word)]
    return [name for name in names if not fnmatch.filter(station_names, name)]
