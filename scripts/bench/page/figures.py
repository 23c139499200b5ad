"""What has been measured, kept in a file so that runs add up and slow peers need run only once."""

import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bench.trials import TrialError

Record = dict[str, Any]


@dataclass
class Figures:
    """Records by seed and name. A record that has "failure" has nothing else.

    ``setting`` is all that the figures depend on besides. Those of other settings stay in the file,
    but are never shown.
    """

    path: Path
    setting: str
    _settings: dict[str, dict[str, Record]] = field(default_factory=dict)
    _fresh: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        if self.path.exists():
            self._settings = json.loads(self.path.read_text())
        self._records = self._settings.setdefault(self.setting, {})

    def get(self, seed: int, name: str) -> Record:
        """Return the record, which is empty if there is none."""
        return self._records.get(f"seed {seed}: {name}", {})

    def failures(self) -> list[str]:
        """Say which of this run's measurements have failed."""
        fresh = {key: self._records[key] for key in sorted(self._fresh)}
        return [f"{key}: {each['failure']}" for key, each in fresh.items() if "failure" in each]

    def measure(self, seed: int, name: str, how: Callable[[], Record], reuse: bool = False) -> None:
        """Measure once in a run. With ``reuse``, a good record of an earlier run will do."""
        key, kept = f"seed {seed}: {name}", self.get(seed, name)
        if key in self._fresh or (reuse and kept and "failure" not in kept):
            return
        try:
            self._records[key] = how()
        except TrialError as error:
            self._records[key] = {"failure": str(error)}
        self._fresh.add(key)
        print(f"{key}: {self._records[key]}", file=sys.stderr, flush=True)
        draft = self.path.with_name(f"{self.path.name}.part")
        draft.write_text(json.dumps(self._settings, indent=1))
        draft.replace(self.path)
