"""Where a job's time goes."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Iterator


class Stopwatch:
    """Adds up wall time by stage, for one thread. An inner stage pauses the one around it."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self._stages: list[str] = []
        self._since = 0.0

    @contextlib.contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._book()
        self._stages.append(name)
        try:
            yield
        finally:
            self._book()
            self._stages.remove(name)

    def add(self, seconds: dict[str, float]) -> None:
        """Take in the times of another thread or process."""
        for name, amount in seconds.items():
            self.seconds[name] += amount

    def _book(self) -> None:
        now = time.perf_counter()
        if self._stages:
            self.seconds[self._stages[-1]] += now - self._since
        self._since = now
