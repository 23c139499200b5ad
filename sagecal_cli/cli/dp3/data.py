"""The keys of ``msin`` and ``msout``: which data are read, and where the result goes."""

import glob
import os
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from sagecal_cli.cli.dp3.parset import Keys
from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import Listener, info
from sagecal_cli.core.observation import Observation
from sagecal_cli.io.ms.dates import casacore_date_mjd_s
from sagecal_cli.io.ms.measurement_set import MeasurementSet
from sagecal_cli.options.data import DataSettings


@dataclass(frozen=True)
class MsIn:
    """The Measurement Sets, with what is known of the first.

    ``options`` choose the same data in every command. ``first_station`` is the first that has
    data, which DP3 takes for the centre of the array. ``weights`` is for ``--weights``.
    """

    paths: list[str]
    column: str
    options: dict[str, Any]
    observation: Observation
    first_station: int
    columns: list[str]
    weights: str


@dataclass(frozen=True)
class MsOut:
    """The ``column`` that is updated, or the ``new_ms`` that is written, or neither."""

    column: str | None = None
    new_ms: str | None = None
    is_compressed: bool = False


def read_input(general: Keys) -> MsIn:
    keys = general.under("msin")
    paths, column = _paths(general), keys.text("datacolumn", "DATA")
    band = int(keys.number("band", -1, least=-np.inf))
    with MeasurementSet(paths[0]) as ms:
        observation = ms.observations(DataSettings(spw=(band,) * (band >= 0)))[0]
        first_station = min(int(ms.table.getcell(name, 0)) for name in ("ANTENNA1", "ANTENNA2"))
        columns = ms.table.colnames()
        usual = "WEIGHT_SPECTRUM" if "WEIGHT_SPECTRUM" in columns else "WEIGHT"
        if (weights := keys.text("weightcolumn")) in ("", usual):
            weights = "weight"
        else:
            try:
                ms.require_weights(weights)
            except InputError:
                keys.refuse("weightcolumn", "there is no such column of weights", f"Give {usual}")
    if keys.text("nchan", "0") not in ("0", "nchan", str(len(observation.freq_hz))):
        keys.refuse("nchan", "a part of the band cannot be chosen", "Split it off with DP3 first")
    options = {"spw": [band] * (band >= 0), "times": _times(keys, observation)}
    return MsIn(paths, column, options, observation, first_station, columns, weights)


def _paths(general: Keys) -> list[str]:
    key = "msin.name" if "msin.name" in general else "msin"
    names = general.items(key)
    if len(names) == 1 and not os.path.lexists(names[0]) and re.search(r"[*?[{]", names[0]):
        # Path.glob refuses absolute patterns.
        names = sorted({name for each in _expanded(names[0]) for name in glob.glob(each)})  # noqa: PTH207
    return names or general.refuse(key, "this names no Measurement Set", "Give msin=NAME")


def _expanded(pattern: str) -> list[str]:
    """Return the patterns that one with ``{a,b}`` stands for."""
    if not (match := re.fullmatch(r"(.*)\{([^{}]*)\}(.*)", pattern)):
        return [pattern]
    return [each for part in match[2].split(",") for each in _expanded(match[1] + part + match[3])]


def _times(keys: Keys, observation: Observation) -> str | None:
    """Return ``--times``. DP3 counts slots on the clock, whether or not they have data."""
    time_s, slot_s = observation.slot_time_s, observation.slot_s

    def slot_of(key: str) -> int:
        try:
            return round((casacore_date_mjd_s(keys.text(key)) - time_s[0]) / slot_s)
        except ValueError:
            keys.refuse(key, "this is not a date", "Write it as 19Feb2010/14:01:23.8")

    slots = np.rint((time_s - time_s[0]) / slot_s)
    start, stop = keys.count("starttimeslot"), slots[-1] + 1
    if keys.text("starttime"):
        if start:
            keys.refuse("starttimeslot", "msin.starttime is given too", "Give only one")
        start = slot_of("starttime")
    if keys.text("endtime"):
        if keys.count("ntimes"):
            keys.refuse("ntimes", "msin.endtime is given too", "Give only one")
        stop = slot_of("endtime") + 1
    elif keys.count("ntimes"):
        stop = start + keys.count("ntimes")
    first, end = np.searchsorted(slots, [start, stop])
    if start < 0:
        keys.refuse("starttime", "this is before the data begin", "Give the first slot or a later")
    if first >= end:
        given = next(key for key in ("endtime", "starttime", "starttimeslot") if key in keys)
        keys.refuse(given, "this leaves no time slot", "Choose times within the observation")
    return None if end - first == len(slots) else f"{first}:{end}"


def read_output(general: Keys, data: MsIn, listener: Listener) -> MsOut:
    keys = general.under("msout")
    if "msout" not in general and "name" not in keys:
        general.refuse("msout", "this key is missing", "Give msout=. to work on the input")
    name = keys.text("name") or general.text("msout")
    manager = "storagemanager.name" if "storagemanager.name" in keys else "storagemanager"
    if name in ("", ".") or os.path.realpath(name) == os.path.realpath(data.paths[0]):
        if keys.text(manager):
            text = f"Not used: msout.{manager}. A column that is added is not compressed."
            listener(info("dp3-column-not-compressed", text, keys=[f"msout.{manager}"]))
        return MsOut(column=keys.text("datacolumn") or data.column)
    if keys.text("datacolumn", "DATA") != "DATA":
        keys.refuse("datacolumn", "a new Measurement Set has only DATA", "Remove this key")
    if keys.text(manager).lower() not in ("", "dysco"):
        keys.refuse(manager, "this has no equivalent here", "Give dysco, or remove the key")
    if keys.switch("overwrite") and os.path.lexists(name):
        keys.refuse("overwrite", "a Measurement Set is never overwritten here", f"Remove {name}")
    # With 0 bits DP3 leaves the visibilities exact, and compresses only their weights.
    is_lossy = bool(keys.text(manager)) and keys.text("storagemanager.databitrate") != "0"
    return MsOut(new_ms=name, is_compressed=is_lossy)
