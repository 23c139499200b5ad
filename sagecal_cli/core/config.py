"""The TOML file that ``--config`` names."""

import re
from pathlib import Path
from typing import Any

from sagecal_cli.core.errors import InputError

FORMAT_VERSION = 1
_MAX_BYTES = 10_000_000


def read_config(path: Path) -> dict[str, tuple[Any, str]]:
    """Return each key's value, and its place in the file for use in messages."""
    import tomllib

    text = _read_text(path)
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


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.\nCheck the name after --config.") from error
    if len(raw) > _MAX_BYTES:
        raise InputError(f"{path}: too large for a configuration.\nCheck the name after --config.")
    try:
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8.\nSave the file as UTF-8.") from error
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _place(path: Path, text: str, key: str) -> str:
    match = re.search(rf"^[ \t\[\"']*{re.escape(key)}[\"' \t]*[=\].]", text, re.MULTILINE)
    if match is None:
        return str(path)
    line = text.count("\n", 0, match.start()) + 1
    return f"{path}, line {line}"
