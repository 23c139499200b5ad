"""The native commands that a parset becomes, and how they are shown."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sagecal_cli.options.schema import words_of


class Scratch(str):
    """The name of a file that one command makes for the next. A run keeps it in its own folder."""


@dataclass
class NativeCommand:
    """A command with its arguments, and with the workflow's keywords as ``options``.

    ``steps`` are those of a chain, which the option ``config`` names.
    """

    command: str
    arguments: list[str]
    options: dict[str, Any]
    steps: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.options, self.steps = _given(self.options), [_given(step) for step in self.steps]

    def __str__(self) -> str:
        """Return lines for a shell."""
        words = ["sagecal-cli", *self.command.split(), *self.arguments, *words_of(self.options)]
        if not self.steps:
            return shlex.join(words)
        return f"cat > {self.options['config']} <<'END'\n{self.config()}END\n{shlex.join(words)}"

    def config(self) -> str:
        """Return the chain as TOML, which spells texts, numbers and lists as JSON does."""
        tables = (
            "".join(
                f"{key.replace('_', '-')} = {json.dumps(value, ensure_ascii=False)}\n"
                for key, value in step.items()
            )
            for step in self.steps
        )
        return "\n".join(f"[[step]]\n{table}" for table in tables)

    def in_folder(self, folder: Path) -> "NativeCommand":
        """Return the command with its scratch files in ``folder``."""

        def placed(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: placed(item) for key, item in value.items()}
            if isinstance(value, list):
                return [placed(item) for item in value]
            return str(folder / value) if isinstance(value, Scratch) else value

        return NativeCommand(self.command, *placed([self.arguments, self.options, self.steps]))


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {k: v for k, v in options.items() if not (v is None or v is False or v in ([], ""))}
