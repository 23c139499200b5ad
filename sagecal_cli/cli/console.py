"""Turns a job's events and errors into text, on the terminal and in a log file."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn, TextIO

import click

from sagecal_cli.cli.process import (
    STOPPED,
    interruptible,
    note_files_written,
)
from sagecal_cli.core.errors import InputError, SagecalError
from sagecal_cli.core.events import Event, Notice, Progress, duration

# A batch log gets a line for each tenth of a task, and one a minute in between.
_LINE_SHARE = 0.1
_LINE_PERIOD_S = 60.0


class Console:
    """A listener that shows a job's events: a bar on a terminal, and plain lines in a batch log.

    They go to standard error, and results to standard output.
    """

    def __init__(self, quiet: bool = False, verbose: bool = False) -> None:
        self._levels = {"warning"} if quiet else {"warning", "info"}
        if verbose:
            self._levels.add("detail")
        self._quiet = quiet
        self._log: TextIO | None = None
        self._bar: Any = None
        self._lock = threading.RLock()
        self._first: tuple[Progress, float] | None = None
        self._last_line = (0, 0.0)

    def log_to(self, path: Path) -> None:
        """Copy every message to the end of a file."""
        try:
            self._log = path.open("a", buffering=1, errors="backslashreplace")
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}.\nGive --log-file another name.") from error

    def __call__(self, event: Event) -> None:
        with self._lock:
            if isinstance(event, Notice):
                self._notice(event)
            else:
                self._progress(event)

    def result(self, text: str) -> None:
        """Print what the user asked for, even when quiet."""
        self._stop_bar()
        self._record(text)
        click.echo(text)

    def closing(self, text: str) -> None:
        """Print how a job went, unless quiet."""
        note_files_written()
        if self._quiet:
            self._record(text)
        else:
            self.result(text)

    def error(self, text: str) -> None:
        self._stop_bar()
        self._record(f"Error: {text}")
        self._echo(f"{_coloured('Error:', 'red')} {text}")

    def close(self) -> None:
        self._stop_bar()
        if self._log:
            with contextlib.suppress(OSError):
                self._log.close()
            self._log = None

    def _notice(self, notice: Notice) -> None:
        warning = notice.level == "warning"
        self._record(f"Warning: {notice.text}" if warning else notice.text)
        if notice.level in self._levels:
            self._echo(
                f"{_coloured('Warning:', 'yellow')} {notice.text}" if warning else notice.text
            )

    def _progress(self, progress: Progress) -> None:
        now = time.monotonic()
        if self._first is None or self._first[0].task != progress.task:
            self._stop_bar()
            self._first, self._last_line = (progress, now), (progress.done, now)
        on_terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        if on_terminal and not self._quiet:
            self._draw_bar(progress)
        done_since, then = progress.done - self._last_line[0], self._last_line[1]
        due = done_since >= _LINE_SHARE * progress.total or now - then >= _LINE_PERIOD_S
        if done_since > 0 and (due or progress.done == progress.total):
            self._last_line = (progress.done, now)
            line = f"{progress.task}: {progress.done} of {progress.total}"
            if progress.done < progress.total:
                first, start = self._first
                rate = (now - start) / max(progress.done - first.done, 1)
                line += f", about {duration(rate * (progress.total - progress.done))} left"
            self._record(line)
            if not on_terminal and not self._quiet:
                self._echo(line)

    def _draw_bar(self, progress: Progress) -> None:
        if self._bar is None:
            from rich import console
            from rich import progress as bars

            self._bar = bars.Progress(
                bars.TextColumn("{task.description}", markup=False),
                bars.BarColumn(),
                bars.MofNCompleteColumn(),
                bars.TimeRemainingColumn(),
                "left",
                console=console.Console(stderr=True),
                speed_estimate_period=3600,
                transient=True,
            )
            self._bar.add_task(progress.task, total=progress.total, completed=progress.done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=progress.done, total=progress.total)

    def _stop_bar(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None

    def _echo(self, text: str) -> None:
        if self._bar is not None:
            self._bar.console.out(click.unstyle(text), highlight=False)
        else:
            click.echo(text, err=True)

    def _record(self, text: str) -> None:
        if self._log:
            with contextlib.suppress(OSError):
                self._log.write(f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}\n")


def _coloured(text: str, colour: str) -> str:
    return text if os.environ.get("NO_COLOR") else click.style(text, fg=colour, bold=True)


@contextlib.contextmanager
def reporting_errors(console: Console) -> Iterator[None]:
    """Turn the expected ways for a job to end early into a message and an exit status."""

    def report(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        """Called with an error that cannot be raised; see `io.ms.cells.writing`."""
        if isinstance(error, SagecalError):
            console.error(str(error))
        else:
            sys.__excepthook__(kind, error, trace)

    def fail(message: str, status: int) -> NoReturn:
        console.error(message)
        raise SystemExit(status)

    previous, sys.excepthook = sys.excepthook, report
    try:
        with interruptible():
            yield
    except SagecalError as error:
        fail(str(error), error.exit_status)
    except KeyboardInterrupt:
        fail(STOPPED, 1)
    except MemoryError:
        fail("Out of memory. Give --memory the amount that is really free, and run again.", 1)
    finally:
        sys.excepthook = previous
        console.close()
