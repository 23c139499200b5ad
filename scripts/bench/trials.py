"""Whole processes, each timed on a fresh copy of a case."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from casacore import tables

from bench.cases import Case

#: A run that takes longer is not repeated.
QUICK_S = 10
T = TypeVar("T")


class TrialError(Exception):
    """A program failed, or ran out of time."""


@dataclass(frozen=True)
class Usage:
    wall_s: float
    cpu_s: float
    peak_mib: float
    output: str


@dataclass(frozen=True)
class Bench:
    """Where and how the trials run."""

    work: Path
    threads: int
    timeout_s: float
    repeats: int

    @contextlib.contextmanager
    def folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.work) as name:
            yield Path(name)

    @contextlib.contextmanager
    def copy_of(self, case: Case) -> Iterator[Path]:
        """Yield a folder with the case's obs.ms, less any output of an earlier calibration."""
        with self.folder() as folder:
            ms = shutil.copytree(case.ms, folder / "obs.ms")
            with tables.table(str(ms), readonly=False, ack=False) as table:
                for column in {"RESIDUAL_DATA", "CORRECTED_DATA"} & set(table.colnames()):
                    table.removecols(column)
            yield folder

    def run(self, command: Sequence[object], folder: Path, variables: Mapping[str, str]) -> Usage:
        """Run a command in ``folder``. Its first word is the program's whole path."""
        log, result = folder / "trial.log", folder / "trial.json"
        launcher = [sys.executable, "-IS", Path(__file__).with_name("launch.py"), result]
        # Otherwise a program that syncs its output would also pay for the copy.
        os.sync()
        with log.open("w") as file:
            subprocess.run(
                [str(word) for word in (*launcher, self.timeout_s, *command)],
                cwd=folder,
                env={**os.environ, **variables},
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
            )
        output = log.read_text(errors="replace")
        used = json.loads(result.read_text()) if result.exists() else {"status": 127}
        status = used.pop("status")
        if status is None:
            raise TrialError(f"stopped after {self.timeout_s:g} s")
        if status:
            print(output[-3000:], file=sys.stderr)
            raise TrialError(f"failed with status {status}")
        return Usage(**used, output=output)

    def median(self, trial: Callable[[], tuple[Usage, T]]) -> tuple[Usage, T]:
        """Repeat a quick trial, and return the run that has the median wall time."""
        runs = [trial()]
        if runs[0][0].wall_s < QUICK_S:
            runs += [trial() for _ in range(self.repeats - 1)]
        return sorted(runs, key=lambda run: run[0].wall_s)[len(runs) // 2]
