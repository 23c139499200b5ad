"""The keys that say what a step solves for: the mode, the cells, the cuts and the constraints."""

import math
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from sagecal_cli.cli.dp3.data import MsIn
from sagecal_cli.cli.dp3.gains import Correction, GainFiles, find_tables
from sagecal_cli.cli.dp3.parset import Keys
from sagecal_cli.core.errors import did_you_mean
from sagecal_cli.core.events import Listener, info, listing, warning
from sagecal_cli.io.solutions.files import H5PARM_SUFFIXES

#: DP3's modes, with the older names that it still takes.
MODES = {
    name: mode
    for mode, names in {
        "full": "fulljones",
        "diagonal": "diagonal complexgain",
        "diagonal-phase": "diagonalphase phaseonly",
        "diagonal-amplitude": "diagonalamplitude amplitudeonly",
        "scalar": "scalar scalarcomplexgain scalarcomplex",
        "scalar-phase": "scalarphase",
        "scalar-amplitude": "scalaramplitude",
        "tec": "tec",
        "tec-phase": "tec+phase tecandphase",
        "tec-delay": "tec+delay",
        "rotation": "rotation",
        "rotation-diagonal": "rotation+diagonal",
        "faraday": "faradayrotation",
    }.items()
    for name in names.split()
}
# The key that says what else a rotation is solved with, and the one value that is offered.
_BESIDE_ROTATION = {
    "rotation-diagonal": ("rotationdiagonalmode", ("diagonal", "complexgain")),
    "faraday": ("faradaydiagonalmode", ("rotation",)),
}


def ddecal_solve(
    step: Keys, names: Sequence[str], data: MsIn, files: GainFiles, listener: Listener
) -> dict[str, Any]:
    """Return the options of a solve for the directions ``names``."""
    mode, across_band = _mode(step, "mode"), {}
    if not _follows_a_law(mode):
        across_band["channels"] = _even_blocks(step, step.count("nchan", 1), data, listener)
        across_band |= _smoothness(step, names, data)
    return {
        "mode": mode,
        **_intervals(step, names, data, listener),
        **across_band,
        "tie": _ties(step, data, listener),
        **_uv_cuts(step),
        "reference": _reference(step, mode, data),
        "initial": _initial(step, names, files, listener),
        "solutions": _solutions(
            step, "h5parm", step.text("h5parm", f"{data.paths[0]}/instrument.h5")
        ),
    }


def gaincal_solve(step: Keys) -> dict[str, Any]:
    mode = _mode(step, "caltype")
    return {
        "mode": mode,
        "interval": step.count("solint", 1) or "all",
        "channels": None if _follows_a_law(mode) else step.count("nchan") or "all",
        **_uv_cuts(step),
        "baselines": baselines(step),
        "solutions": _solutions(step, "parmdb", step.text("parmdb")),
    }


def baselines(keys: Keys) -> str:
    text = keys.text("baseline")
    if text.startswith("[") and text.endswith("]"):
        keys.refuse("baseline", "a list is not read", "Use casacore's syntax, as in CS*&RS*")
    return text


def _mode(step: Keys, key: str) -> str:
    name = step.text(key, "diagonal").lower()
    if name not in MODES:
        remedy = f"{did_you_mean(name, MODES)} The modes are {', '.join(MODES)}".strip()
        step.refuse(key, "this mode has no equivalent here", remedy)
    if MODES[name] in _BESIDE_ROTATION:
        other, offered = _BESIDE_ROTATION[MODES[name]]
        if step.text(other, offered[0]).lower() not in offered:
            step.refuse(other, "this has no equivalent here", f"Give {offered[0]}")
    return MODES[name]


def _follows_a_law(mode: str) -> bool:
    """Whether the mode says how a gain changes with frequency, so that each channel has its own."""
    return mode.startswith("tec") or mode == "faraday"


def _solutions(step: Keys, key: str, name: str) -> str:
    if Path(name).suffix.lower() not in H5PARM_SUFFIXES:
        step.refuse(key, "the gains are saved as an H5parm", "Give a name that ends in .h5")
    return name


def _even_blocks(step: Keys, channels: int, data: MsIn, listener: Listener) -> int | str:
    """DDECal shares any spare channels among its blocks, where ours make a short block."""
    count = len(data.observation.freq_hz)
    if not channels or (len(data.paths) == 1 and channels > 1 and count < 2 * channels):
        return "all"
    if count % channels:
        text = (
            f"{step.prefix}nchan={channels} does not divide the {count} channels. The last block "
            "is narrower here, where DP3 makes some wider."
        )
        listener(warning("dp3-other-blocks", text, channels=channels, channel_count=count))
    return channels


def _intervals(step: Keys, names: Sequence[str], data: MsIn, listener: Listener) -> dict[str, Any]:
    """Return the longest cells and the fewest subintervals that give each direction its own."""
    key = "solutions_per_direction"
    counts, interval = step.counts(key), step.count("solint", 1)
    if len(counts) > len(names):
        step.refuse(key, f"there are only {len(names)} directions", "Give one number for each")
    if any(count != 1 and (not count or not interval or interval % count) for count in counts):
        step.refuse(key, f"each must divide solint, which is {interval}", "Change one of them")
    counts += [1] * (len(names) - len(counts))
    if max(counts) > 1:
        joined = _joined_by_all_stations(step, data, listener)
        counts = [
            count // (count if joined >= count else math.gcd(count, joined)) for count in counts
        ]
    shared = math.gcd(*counts)
    own = [f"{n}={c // shared}" for n, c in zip(names, counts, strict=True) if c > shared]
    return {"interval": interval // shared or "all", "subintervals": own}


def _joined_by_all_stations(step: Keys, data: MsIn, listener: Listener) -> int:
    """Return how many subintervals in a row share a gain, at every station."""
    key = "antenna_averaging_factors"
    factors = _per_station(step, key, data)
    if (factors % 1).any():
        step.refuse(key, "a factor is not a whole number", "Give whole numbers")
    joined = math.gcd(*factors.astype(int))
    if (factors > joined).any():
        slower = listing(np.array(data.observation.stations.names)[factors > joined].tolist())
        text = (
            f"{step.prefix}{key}: all stations have the same intervals here. So {slower} are "
            "solved more often than in DP3, and their gains are noisier. --tie or --smooth-time "
            "makes up for that."
        )
        listener(warning("dp3-station-intervals", text, key=step.prefix + key))
    return joined


def _uv_cuts(step: Keys) -> dict[str, Any]:
    cuts = {}
    for end in ("min", "max"):
        wavelengths, metres = (step.number(f"uv{unit}{end}") for unit in ("lambda", "m"))
        if wavelengths and metres:
            step.refuse(f"uvm{end}", f"uvlambda{end} is given too", "Give only one of them")
        cuts[f"uv_{end}"] = (
            f"{metres:.15g}m" if metres else (wavelengths and f"{wavelengths:.15g}") or None
        )
    return cuts


def _megahertz(freq_hz: float) -> str:
    return f"{freq_hz / 1e6:.15g}MHz"


def _smoothness(step: Keys, names: Sequence[str], data: MsIn) -> dict[str, Any]:
    if not (width_hz := step.number("smoothnessconstraint")):
        return {}
    options: dict[str, Any] = {"smooth": _megahertz(width_hz)}
    if reference_hz := step.number("smoothnessreffrequency"):
        exponent = -step.number("smoothnessspectralexponent", -1, least=-np.inf)
        if exponent:
            options["smooth_at"] = _megahertz(reference_hz)
            options["smooth_exponent"] = None if exponent == 1 else exponent
    factors = step.numbers("smoothness_dd_factors")
    if factors and (len(factors) != len(names) or not all(factors)):
        remedy = "Give a factor above 0 for each"
        step.refuse("smoothness_dd_factors", f"there are {len(names)} directions", remedy)
    by_station = _per_station(step, "antenna_smoothness_factors", data)
    distance_m = step.number("smoothnessrefdistance")
    if distance_m and step.text("smoothnessrefantenna"):
        by_station *= _nearness(step, distance_m, data)
    elif distance_m:
        options["smooth_distance"] = f"{distance_m:.15g}m"
    by_direction = [f"{n}={x:.6g}" for n, x in zip(names, factors, strict=False) if x != 1]
    return options | {"smooth_factor": by_direction + _station_factors(by_station, data)}


def _nearness(step: Keys, distance_m: float, data: MsIn) -> np.ndarray:
    """DP3 measures from one station, and gives that the factor of its nearest neighbour."""
    stations = data.observation.stations
    name = step.text("smoothnessrefantenna")
    if name not in stations.names:
        step.refuse("smoothnessrefantenna", "there is no such station", "Name one of the data")
    away_m = _distances_m(data, stations.names.index(name))
    return np.asarray(distance_m / np.maximum(away_m, away_m[away_m > 0].min()))


def _distances_m(data: MsIn, station: int) -> np.ndarray:
    position_m = data.observation.stations.position_m
    return np.asarray(np.linalg.norm(position_m - position_m[station], axis=1))


def _per_station(step: Keys, key: str, data: MsIn) -> np.ndarray:
    """Read ``[CS*:2, [A,B]:3]``. A later item wins, and a station that none names has 1."""
    names = data.observation.stations.names
    values = np.ones(len(names))
    for item in step.items(key):
        patterns, colon, text = item.rpartition(":")
        if not colon or not (value := step.as_number(key, text)):
            step.refuse(key, f'"{item}" cannot be used', "Write STATIONS:X, with X above 0")
        chosen = np.zeros(len(names), bool)
        for pattern in step.as_list(key, patterns.strip()):
            is_excluded = pattern[0] in "!^"
            chosen[[fnmatchcase(name, pattern[is_excluded:]) for name in names]] = not is_excluded
        values[chosen] = value
    return values


def _station_factors(factors: np.ndarray, data: MsIn) -> list[str]:
    """Return ``NAME=X`` for each factor but 1, with ``CS*`` or the like where that is the same."""
    names, items = data.observation.stations.names, []
    for factor in dict.fromkeys(factors[factors != 1]):
        own = [name for name, x in zip(names, factors, strict=True) if x == factor]
        items += [f"{name}={factor:.6g}" for name in _in_short(own, names)]
    return items


def _in_short(chosen: list[str], names: Sequence[str]) -> list[str]:
    start = re.split(r"\d", chosen[0])[0]
    is_same = chosen == [name for name in names if name.startswith(start)]
    return [f"{start}*"] if is_same and start and len(chosen) > 1 else chosen


def _ties(step: Keys, data: MsIn, listener: Listener) -> list[str]:
    """As in DP3, ``coreconstraint`` counts only without ``antennaconstraint``."""
    names, groups = data.observation.stations.names, step.lists("antennaconstraint")
    if any(len(set(group)) < 2 for group in groups):
        step.refuse(
            "antennaconstraint", "a group has only one station", "Write it as [[A,B],[C,D]]"
        )
    if absent := [name for group in groups for name in group if name not in names]:
        text = f"{step.prefix}antennaconstraint: the data have no {listing(absent)}."
        listener(warning("dp3-stations-absent", text, stations=absent))
    if not groups and (radius_m := step.number("coreconstraint")):
        near = _distances_m(data, data.first_station) <= radius_m
        groups = [[name for name, is_near in zip(names, near, strict=True) if is_near]]
    present = [[name for name in dict.fromkeys(group) if name in names] for group in groups]
    return [",".join(_in_short(group, names)) for group in present if len(group) > 1]


def _reference(step: Keys, mode: str, data: MsIn) -> str | None:
    is_asked = (mode.startswith("tec") and step.switch("phasereference", True)) or (
        mode == "rotation-diagonal" and step.switch("rotationreference")
    )
    return data.observation.stations.names[data.first_station] if is_asked else None


def _initial(step: Keys, names: Sequence[str], files: GainFiles, listener: Listener) -> str | None:
    keys = step.under("initialsolutions")
    if not (path := keys.text("h5parm")):
        return None
    wanted = keys.items("soltab") or ["amplitude000", "phase000"]
    start = Correction(keys, path, find_tables(keys, "soltab", path, keys, wanted), "", False)
    if any(name not in start.all_directions for name in names):
        text = f"Not used: {keys.prefix}h5parm, whose directions have other names."
        listener(info("dp3-initial-unused", text + " The solver finds its own start.", file=path))
        return None
    return files.whole(start)
