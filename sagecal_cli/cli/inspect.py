"""``sagecal-cli inspect``."""

import json
from typing import Any

import click

from sagecal_cli.cli.command import command
from sagecal_cli.cli.console import Console, table
from sagecal_cli.core.settings.sky import GroupingSettings
from sagecal_cli.core.text import listing

_MOST_ROWS = 30
_MOST_SOURCES = 5
_UNITS = {"_hz": "Hz", "_mjd_s": "MJD s", "_s": "s", "_deg": "°", "_jy": "Jy", "_m": "m"}
_EXAMPLES = """
    sagecal-cli inspect obs.ms
    sagecal-cli inspect sky.lsm --clusters sky.cluster --json
    sagecal-cli inspect obs.ms.solutions.h5
"""


@command("inspect", GroupingSettings, _EXAMPLES)
@click.argument("file", type=click.Path(readable=False))
@click.option("--json", "as_json", is_flag=True, help="Print everything, as JSON.")
def inspect(console: Console, file: str, as_json: bool, **options: Any) -> None:
    """Describe a Measurement Set, a catalogue or solutions."""
    from sagecal_cli.workflows.inspect import inspect as run

    facts = run(file, listener=console, **options)
    console.result(json.dumps(facts, allow_nan=False) if as_json else _for_people(facts))


def _for_people(facts: dict[str, Any]) -> str:
    """Lay out the plain values as a list, and then each list of records as a table."""
    tables = {key: value for key, value in facts.items() if _is_records(value)}
    plain = [[_label(key), _text(value)] for key, value in facts.items() if key not in tables]
    parts = [table([row for row in plain if row[1] != "-"])]
    for key, records in tables.items():
        most = _MOST_SOURCES if key == "sources" else _MOST_ROWS
        rows = [[_text(record.get(name)) for name in records[0]] for record in records[:most]]
        rest = f"\nand {len(records) - most} more; --json lists them" * (len(records) > most)
        parts.append(f"{_label(key)}:\n{table([list(map(_label, records[0])), *rows])}{rest}")
    return "\n\n".join(parts)


def _is_records(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _label(key: str) -> str:
    suffix = next((suffix for suffix in _UNITS if key.endswith(suffix)), "")
    words = key.removesuffix(suffix).replace("_", " ").capitalize()
    return ("RA" if words == "Ra" else words) + (f" ({_UNITS[suffix]})" if suffix else "")


def _text(value: Any) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.7g}" if abs(value) < 1e6 else f"{value:.0f}"
    if isinstance(value, list):
        return listing([_text(item) for item in value])
    if isinstance(value, dict):
        return ", ".join(f"{key} {_text(item)}" for key, item in value.items())
    return str(value)
