"""The TOML file that ``--config`` names, and those that ship as ``--recipe``."""

import re
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError
from sagecal_cli.core.events import open_text

FORMAT_VERSION = 1
_MAX_CHARACTERS = 10_000_000
#: In a checkout, the folder is a link to configs/.
RECIPES = {path.stem: path for path in sorted(Path(__file__).parents[1].glob("recipes/*.toml"))}
_STEP = re.compile(r"""^[ \t]*\[\[[ \t"']*step[ \t"']*\]\]""", re.MULTILINE)

#: Each key's value, and its place in the file for use in messages.
Entries = dict[str, tuple[Any, str]]


def read_config(path: Path) -> Entries:
    """Return the keys of a file that has no steps."""
    entries, steps = read_tables(path)
    if steps:
        raise InputError(
            f"{path}: only calibrate takes a chain of [[step]] tables.\nGive a file without them."
        )
    return entries


def read_tables(path: Path) -> tuple[Entries, list[Entries]]:
    """Return the keys at the top of a file, and those of each ``[[step]]``."""
    import tomllib

    try:
        with open_text(path) as file:
            text = file.read(_MAX_CHARACTERS + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.\nCheck the name after --config.") from error
    if len(text) > _MAX_CHARACTERS:
        raise InputError(f"{path}: too large for a configuration.\nCheck the name after --config.")
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:  # Also for an integer of 4300 digits.
        raise InputError(
            f"{path}: this is not TOML: {error}.\n"
            'Write one option a line, with text in straight quotes: interval = "5min".'
        ) from error
    version = table.pop("format-version", FORMAT_VERSION)
    if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        raise InputError(
            f"{path}: its format-version is {version}, and this release reads {FORMAT_VERSION}.\n"
            "Upgrade sagecal-cli."
        )
    steps = table.get("step")  # As text it is the option --step.
    if isinstance(steps, dict):
        raise InputError(f"{_place(path, text, 'step')}: write [[step]], with two brackets.")
    if not (isinstance(steps, list) and steps and all(isinstance(each, dict) for each in steps)):
        return _entries(path, text, table), []
    del table["step"]
    starts = [match.end() for match in _STEP.finditer(text)]
    if len(starts) != len(steps):  # They are written as a list of inline tables.
        starts = [len(text)] * len(steps)
    own = [_entries(path, text, *pair) for pair in zip(steps, starts, strict=True)]
    return _entries(path, text, table), own


def _entries(path: Path, text: str, table: dict[str, Any], start: int = 0) -> Entries:
    return {key: (value, _place(path, text, key, start)) for key, value in table.items()}


def _place(path: Path, text: str, key: str, start: int = 0) -> str:
    pattern = re.compile(rf"^[ \t\[\"']*{re.escape(key)}[\"' \t]*[=\].]", re.MULTILINE)
    if (match := pattern.search(text, start)) is None:
        return str(path)
    line = text.count("\n", 0, match.start()) + 1
    return f"{path}, line {line}"
