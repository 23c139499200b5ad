"""Reads a saved summary, and finds the files that it names."""

import json
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import open_text
from sagecal_cli.core.summary_schema import SUMMARY_FORMAT_VERSION, SUMMARY_SCHEMA
from sagecal_cli.report.contents import Json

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


def read_summary(path: Path) -> Json:
    """Return the summary of a finished calibration, or raise InputError."""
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
    if problem := _mismatch(summary, SUMMARY_SCHEMA, "summary") or _missing_outcome(summary):
        raise InputError(f"{path}: {problem}.\n{_ADVICE}")
    _add_notices(summary)
    return summary


def _add_notices(summary: Json) -> None:
    """Migrate a summary of version 0.1.0, which has warnings but no notices."""

    def notice(text: str) -> Json:
        codes = (code for words, code in _CODES_OF_0_1_0.items() if text.startswith(words))
        percent = re.search(r"absorbs (?:roughly )?(\d+)%", text)
        values = {"share": int(percent[1]) / 100} if percent else {}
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
        if not (complete and band["cells"] and band["stations"] and band["directions"]):
            return "it holds no outcome, as after a dry run"
    return ""


@dataclass(frozen=True)
class Locator:
    """Finds files from any working directory, also after their folder has moved as a whole.

    ``summary_path`` is where the summary was read from, or None if the job has just finished.
    """

    summary: Json
    summary_path: Path | None

    def __call__(self, name: str) -> Path:
        """Return where the file is, or else where it was."""
        folder = Path(self.summary.get("working_directory", ""))
        places = [folder / name]
        if self.summary_path and (saved := self.summary["settings"].get("summary")):
            step = os.path.relpath(folder / name, (folder / saved).parent)
            places.append(self.summary_path.parent / step)
        return next(filter(os.path.exists, places), places[0])

    def missing(self, names: Iterable[str]) -> list[str]:
        """Return those that are not found, each once."""
        return [name for name in dict.fromkeys(names) if not os.access(self(name), os.F_OK)]


def first_line(error: Exception) -> str:
    """Return what went wrong, without the remedy, which is meant for another command."""
    return str(error).partition("\n")[0].removesuffix(".")
