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


def read_config(path: Path) -> dict[str, tuple[Any, str]]:
    """Return each key's value, and its place in the file for use in messages."""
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
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path}: its format-version is {version}, and this release reads {FORMAT_VERSION}.\n"
            "Upgrade sagecal-cli."
        )
    return {key: (value, _place(path, text, key)) for key, value in table.items()}


def _place(path: Path, text: str, key: str) -> str:
    match = re.search(rf"^[ \t\[\"']*{re.escape(key)}[\"' \t]*[=\].]", text, re.MULTILINE)
    if match is None:
        return str(path)
    line = text.count("\n", 0, match.start()) + 1
    return f"{path}, line {line}"
