"""``sagecal-cli inspect``."""

import json
from typing import Any

import click

from sagecal_cli.cli.console import Console
from sagecal_cli.cli.main import command
from sagecal_cli.core.angles import format_angle
from sagecal_cli.core.events import listing, table, utc
from sagecal_cli.options.sky import GroupingSettings

_MOST_ROWS = 30
_MOST_SOURCES = 5
_UNITS = {"_hz": "MHz", "_mjd_s": "UTC", "_s": "s", "_jy": "Jy", "_m": "m"}
_UNITS |= {"_arcsec": "arcsec"}
_UNITS |= dict.fromkeys(("_deg", "_share", "_fraction"), "")
_KINDS = {"measurement_set": "Measurement Set", "catalogue": "Catalogue", "solutions": "Solutions"}
_COLUMN_STATES = ("half_written", "empty", "lossy")
_LAST_MJD_S = 2e11
_EXAMPLES = """
    sagecal-cli inspect obs.ms
    sagecal-cli inspect sky.lsm --clusters sky.cluster --json
    sagecal-cli inspect obs.ms.solutions.h5
"""


@command("inspect", GroupingSettings, _EXAMPLES)
@click.argument("file", type=click.Path(readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON.")
def inspect(console: Console, file: str, as_json: bool, **options: Any) -> None:
    """Describe a Measurement Set, a catalogue, a model image or solutions."""
    from sagecal_cli.workflows.inspect import inspect as run

    facts = run(file, listener=console, **options)
    console.result(json.dumps(facts, allow_nan=False) if as_json else _for_people(facts))


def _for_people(facts: dict[str, Any]) -> str:
    """Lay out the plain values as a list, and then each list of records as a table."""
    if facts["kind"] == "measurement_set":
        facts = _condensed(facts)
    facts = facts | {"kind": _KINDS[facts["kind"]]}
    tables = {key: value for key, value in facts.items() if _is_records(value)}
    plain = [[_label(key), _text(key, value)] for key, value in facts.items() if key not in tables]
    parts = [table([row for row in plain if row[1] != "-"])]
    for key, records in tables.items():
        most = _MOST_SOURCES if key == "sources" else _MOST_ROWS
        rows = [[_text(name, record.get(name)) for name in records[0]] for record in records[:most]]
        rest = f"\nand {len(records) - most} more; --json lists them" * (len(records) > most)
        parts.append(f"{_label(key)}:\n{table([list(map(_label, records[0])), *rows])}{rest}")
    return "\n\n".join(parts)


def _condensed(facts: dict[str, Any]) -> dict[str, Any]:
    """Say of a Measurement Set's stations and columns only what stands out."""
    stations, times = facts["stations"], facts["times"] or {}
    named = [(item["name"] or f"#{n}", item["flagged_share"]) for n, item in enumerate(stations)]
    used = [name for name, share in named if share is not None]
    worst = sorted((item for item in named if (item[1] or 0) > 0.5), key=lambda item: -item[1])
    return {key: facts[key] for key in ("kind", "path", "rows", "flagged_share")} | {
        "start_mjd_s": times.get("start_mjd_s"),
        "duration": _duration(times["duration_s"]) if times else None,
        "time_slots": f"{times['slots']} of {times['slot_s']:.6g} s" if times else None,
        "stations": f"{len(used)}: {listing(used)}" if used else None,
        "mostly_flagged": [f"{name} ({_percent(share)})" for name, share in worst],
        "without_baselines": [name for name, share in named if share is None],
        "fields": facts["fields"],
        "windows": facts["windows"],
        "columns": [
            {
                "name": column["name"],
                "storage": column["storage"],
                "state": [_label(key).lower() for key in _COLUMN_STATES if column[key]],
            }
            for column in facts["columns"]
        ],
    }


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _suffix(key: str) -> str:
    return next((suffix for suffix in _UNITS if key.endswith(suffix)), "")


def _label(key: str) -> str:
    words = key.removesuffix(_suffix(key)).replace("_", " ").capitalize()
    unit = _UNITS.get(_suffix(key))
    return ("RA" if words == "Ra" else words) + (f" ({unit})" if unit else "")


def _text(key: str, value: Any) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list):
        return listing([_text(key, item) for item in value])
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(name, item)}" for name, item in value.items())
    return _number(key, value) if isinstance(value, float) else str(value)


def _number(key: str, value: float) -> str:
    if key == "ra_deg":
        return format_angle(value / 15, "::", 2, turn=24)
    if key == "dec_deg":
        return format_angle(value, "::", 1, plus="+")
    if _suffix(key) in ("_share", "_fraction"):
        return _percent(value)
    if _suffix(key) == "_mjd_s" and 0 < value < _LAST_MJD_S:
        return utc(value)
    if _suffix(key) == "_hz":
        return f"{value / 1e6:.9g}"
    return f"{value:.7g}" if abs(value) < 1e6 else f"{value:.0f}"


def _percent(share: float) -> str:
    """Only none is 0%, and only all is 100%."""
    return f"{share:.0%}" if share in (0, 1) else f"{min(max(share, 0.001), 0.999):.1%}"


def _duration(length_s: float) -> str:
    unit, unit_s = ("h", 3600) if length_s >= 7200 else ("min", 60) if length_s >= 120 else ("s", 1)
    return f"{length_s / unit_s:.4g} {unit}"
