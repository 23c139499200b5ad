"""A finished calibration, as its summary tells of it: read, checked, and with its files found."""

import contextlib
import json
import os
import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import listing, open_text
from sagecal_cli.core.summary_schema import SUMMARY_FORMAT_VERSION, SUMMARY_SCHEMA
from sagecal_cli.gains.corrupt import is_valid
from sagecal_cli.io.solutions.grid import GainGrid
from sagecal_cli.io.solutions.opened import open_solutions

Json = dict[str, Any]
COST_KEYS = ("cost_before", "cost_after")
UNKNOWN = "–"

_ADVICE = "Give the file that sagecal-cli calibrate wrote with --summary."
_OUTCOME_KEYS = (
    *("warnings", "status_counts", "cost_before", "cost_after"),
    *("dead_stations", "noisy_stations", "stations", "directions", "cells"),
)
_PYTHON_TYPES: dict[str, Any] = {
    "object": dict,
    "array": list,
    "string": str,
    "boolean": bool,
    "integer": int,
    "number": int | float,
    "null": type(None),
}
#: Version 0.1.0 saved only the texts of its warnings. These are its words for those that a verdict
#: rests on. They are part of that stored format, and do not follow today's wording.
_CODES_OF_0_1_0 = {
    "The sky does not match the data: every": "all-directions-dropped",
    "The sky does not match the data: no": "no-direction-detected",
    "The sky may not match the data": "sky-far-from-centre",
    "The residual is over three times": "noisy-stations",
    "The residual is ": "residual-above-noise",
    "No usable data": "dead-stations",
    "The gains are near zero": "silent-stations",
    "The unknowns are many": "faint-sky-absorbed",
}
UNKNOWN_CODE = "unknown"


class CellPlaces(NamedTuple):
    """The centre of each cell of an observation, and whether it is without gains."""

    time_s: np.ndarray
    freq_hz: np.ndarray
    is_unsolved: np.ndarray


@dataclass(frozen=True, eq=False)
class Run:
    """A calibration's summary, with the views of it that the checks and the plots share.

    Attributes
    ----------
    path : where the summary was read from, or None if the job has just finished.
    notes : what could not be had, and why. Whoever finds something missing adds a sentence.
    """

    summary: Json
    path: Path | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def bands(self) -> list[Json]:
        return self.summary["observations"]

    @cached_property
    def steps(self) -> list["Run"]:
        """Those of a chain, in order, or else this one alone. All other views are of the last."""
        alone: Json = self.summary | {"earlier_steps": []}
        earlier = self.summary.get("earlier_steps", ())
        return [*(Run(alone | step, self.path, self.notes) for step in earlier), self]

    @cached_property
    def cells(self) -> list[Json]:
        """Those that the summary lists, which may be only the troubled ones."""
        return [cell for band in self.bands for cell in band["cells"]]

    @cached_property
    def cell_count(self) -> int:
        return sum(map(cell_count, self.bands))

    @property
    def lists_every_cell(self) -> bool:
        return len(self.cells) == self.cell_count

    @cached_property
    def places(self) -> list[CellPlaces]:
        """Where each observation's cells lie. The solutions tell that of cells not listed."""
        return [self._places_of(band) for band in self.bands]

    def _places_of(self, band: Json) -> CellPlaces:
        cells = band["cells"]
        if len(cells) < cell_count(band):
            # Without the solutions the listed cells must do; `cut_gains` notes the loss.
            with contextlib.suppress(SagecalError):
                return _places_in_solutions(self.locate(band["solutions"]), band["interval_s"])
        return CellPlaces(
            np.array([cell["time_mjd_s"] for cell in cells]),
            np.array([cell["freq_hz"] for cell in cells]),
            np.array([cell["status"] in ("empty", "failed") for cell in cells], bool),
        )

    @cached_property
    def time_s(self) -> np.ndarray:
        """The centres of all cells whose place is known."""
        return np.concatenate([places.time_s for places in self.places])

    @cached_property
    def freq_hz(self) -> np.ndarray:
        return np.concatenate([places.freq_hz for places in self.places])

    @cached_property
    def station_names(self) -> list[str]:
        """Those of all observations. Two stations of one name stay two."""
        longest = [row["name"] for row in max((b["stations"] for b in self.bands), key=len)]
        every = dict.fromkeys(row["name"] for band in self.bands for row in band["stations"])
        return longest + sorted(every.keys() - set(longest))

    @cached_property
    def start_s(self) -> float:
        """The start of the first known interval, in MJD seconds, or infinity without one."""
        pairs = zip(self.bands, self.places, strict=True)
        return min(at.time_s.min(initial=np.inf) - band["interval_s"] / 2 for band, at in pairs)

    @cached_property
    def residual_share(self) -> float:
        """The rms of the residual over that of the data."""
        before, after = (sum(b[key] or 0 for b in self.bands) for key in COST_KEYS)
        return float(np.sqrt(max(after, 0) / before)) if before > 0 else np.nan

    @cached_property
    def written_share(self) -> float:
        """The same with any kept direction left in, where the summary tells that."""
        known = [b for b in self.bands if b.get("residual_over_data") and b["cost_before"]]
        if not known:
            return self.residual_share
        powers, weights = zip(
            *((b["residual_over_data"] ** 2, b["cost_before"]) for b in known), strict=True
        )
        return float(np.average(powers, weights=weights) ** 0.5)

    @cached_property
    def residual_over_noise(self) -> float | None:
        """The rms over the observations in which it was measured."""
        known = [ratio for band in self.bands if (ratio := band.get("residual_over_noise"))]
        return float(np.mean(np.square(known)) ** 0.5) if known else None

    @cached_property
    def suppression(self) -> list[Json]:
        return [band["suppression"] for band in self.bands if band.get("suppression")]

    @cached_property
    def suppression_share(self) -> float:
        """The mean over the observations in which it was measured, or NaN."""
        shares = [item["share"] for item in self.suppression]
        return float(np.mean(shares)) if shares else np.nan

    def count(self, *statuses: str) -> int:
        return sum(band["status_counts"][status] for band in self.bands for status in statuses)

    def cell_values(self, key: str) -> np.ndarray:
        """Return one number of every listed cell, with NaN for null."""
        return np.array([cell[key] for cell in self.cells], float)

    def station_index(self, names: list[str]) -> np.ndarray:
        """Return where one observation's stations stand in `station_names`."""
        if names == self.station_names:
            return np.arange(len(names))
        place = {name: index for index, name in enumerate(self.station_names)}
        return np.array([place[name] for name in names])

    @cached_property
    def _bands_per_ms(self) -> Counter[str]:
        return Counter(band["ms"] for band in self.bands)

    def label(self, band: Json) -> str:
        shared = self._bands_per_ms[band["ms"]] > 1
        return band["ms"] + f", field {band['field']}, window {band['spw']}" * shared

    def locate(self, name: str) -> Path:
        """Return where a file is, also after its folder has moved as a whole, or where it was."""
        folder = Path(self.summary.get("working_directory", ""))
        paths = [folder / name]
        if self.path and (saved := self.summary["settings"].get("summary")):
            paths.append(self.path.parent / os.path.relpath(folder / name, (folder / saved).parent))
        return next(filter(os.path.exists, paths), paths[0])

    def bands_with(self, file: str, use: str) -> list[int]:
        """Return the observations whose "ms" or "solutions" is found, and note the others."""
        names = [band[file] for band in self.bands]
        gone = [name for name in dict.fromkeys(names) if not os.access(self.locate(name), os.F_OK)]
        if gone:
            self.notes.append(f"Not found, and so left out of {use}: {listing(gone)}.")
        return [index for index, name in enumerate(names) if name not in gone]


def cell_count(band: Json) -> int:
    """Return how many cells an observation has, whether or not they are listed."""
    return sum(band["status_counts"].values())


def has_data(band: Json) -> bool:
    return band["status_counts"]["empty"] < cell_count(band)


def _places_in_solutions(path: Path, interval_s: float) -> CellPlaces:
    gains = GainGrid.of(open_solutions(path))
    # Subintervals give an interval several solutions.
    parts = max(round(interval_s / np.diff(gains.time_s).min(initial=interval_s)), 1)
    parts = 1 if len(gains.time_s) % parts else parts
    centre_s = gains.time_s.reshape(-1, parts).mean(axis=1)
    time_s, freq_hz = np.meshgrid(centre_s, gains.freq_hz, indexing="ij")
    is_solved = np.concatenate([is_valid(some).any(axis=(2, 3)) for some in gains.in_turn()])[
        ::parts
    ]
    return CellPlaces(time_s.ravel(), freq_hz.ravel(), ~is_solved.ravel())


def read_run(path: Path) -> Run:
    """Return the finished calibration that a summary tells of, or raise InputError."""
    try:
        with open_text(path) as file:
            # Whatever else was named by mistake may be far too large to read.
            start = file.read(4096)
            summary = json.loads(start + file.read()) if start.lstrip().startswith("{") else {}
    except OSError as error:
        raise InputError(f"{path}: could not be read ({error.strerror}).\n{_ADVICE}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid JSON ({error}).\n{_ADVICE}") from error
    version = summary.get("format_version")
    if not isinstance(version, int):
        raise InputError(f"{path}: this is not the summary of a calibration.\n{_ADVICE}")
    if version > SUMMARY_FORMAT_VERSION:
        raise InputError(
            f"{path}: its format has version {version}, and this sagecal-cli reads up to version "
            f"{SUMMARY_FORMAT_VERSION}.\nUpgrade sagecal-cli."
        )
    if problem := _fault(summary, "summary") or _fault_of_steps(summary):
        raise InputError(f"{path}: {problem}.\n{_ADVICE}")
    _add_notices(summary)
    return Run(summary, path)


def _fault(summary: Json, place: str) -> str:
    return _mismatch(summary, SUMMARY_SCHEMA, place) or _missing_outcome(summary)


def _fault_of_steps(summary: Json) -> str:
    steps = enumerate(summary.get("earlier_steps", ()))
    faults = (_fault(summary | step, f"summary.earlier_steps[{n}]") for n, step in steps)
    return next(filter(None, faults), "")


def _add_notices(summary: Json) -> None:
    """Migrate a summary of version 0.1.0, which has warnings but no notices."""

    def notice(text: str) -> Json:
        codes = (code for words, code in _CODES_OF_0_1_0.items() if text.startswith(words))
        percent = re.search(r"absorbs (?:roughly )?(\d+)%", text)
        values = {"share": int(percent[1]) / 100} if percent else {}
        if found := re.search(r"is ([\d.]+) times the noise, and holds ([\d.]+)%", text):
            values = {"residual_over_noise": float(found[1]), "share": float(found[2]) / 100}
        return {
            "level": "warning",
            "code": next(codes, UNKNOWN_CODE),
            "text": text,
            "values": values,
        }

    for band in summary["observations"]:
        band.setdefault("notices", [notice(text) for text in band["warnings"]])
    of_bands = tuple(text for band in summary["observations"] for text in band["warnings"])
    own = [text for text in summary["warnings"] if not text.endswith(of_bands)]
    summary.setdefault("notices", [notice(text) for text in own])


def _mismatch(value: Any, schema: Json, place: str) -> str:
    """Return the first place where a value lacks a key or has the wrong type, or nothing."""
    kinds = schema.get("type", [])
    kinds = [kinds] if isinstance(kinds, str) else kinds
    if kinds and not any(isinstance(value, _PYTHON_TYPES[kind]) for kind in kinds):
        return f"{place} is not of type {' or '.join(kinds)}"
    if "enum" in schema and value not in schema["enum"]:
        return f"{place} is none of {', '.join(schema['enum'])}"
    parts = []
    if isinstance(value, dict):
        if missing := [key for key in schema.get("required", ()) if key not in value]:
            return f'{place} lacks "{missing[0]}"'
        known = schema.get("properties", {})
        parts = [(value[key], known[key], f"{place}.{key}") for key in known if key in value]
    elif isinstance(value, list) and "items" in schema:
        parts = [(item, schema["items"], f"{place}[{n}]") for n, item in enumerate(value)]
    return next(filter(None, (_mismatch(*part) for part in parts)), "")


def _missing_outcome(summary: Json) -> str:
    for band in summary["observations"] or [{}]:
        complete = all(key in band for key in _OUTCOME_KEYS)
        if not (complete and band["cell_count"] and band["stations"] and band["directions"]):
            return "it holds no outcome, as after a dry run"
    return ""


def first_line(error: Exception) -> str:
    """Return what went wrong, without the remedy, which is meant for another command."""
    return str(error).partition("\n")[0].removesuffix(".")


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if np.isfinite(share) else UNKNOWN


def spread(count: int, most: int) -> np.ndarray:
    """Return at most ``most`` of ``count`` indices, evenly spaced."""
    taken = min(count, max(most, 1))
    return ((np.arange(taken) + 0.5) * count / max(taken, 1)).astype(int)
