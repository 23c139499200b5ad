"""Run sagecal-cli with a thread that samples what the others do: probe.py RESULT ARGUMENT...

The probe sleeps for a few milliseconds at a time. If on waking it has to wait for the interpreter's
lock, which the system counts as a further context switch, then another thread held it. A thread
was at work if its own processor clock has advanced. RESULT gets these seconds, as JSON:

    files_s   a thread at work was in sagecal_cli/io/ms; this counts toward no other
    locked_s  the lock was held
    alone_s   the lock was free, and yet only one thread was at work
    other_s   the rest
"""

import contextlib
import json
import random
import resource
import sys
import threading
import time
from pathlib import Path

_MEAN_SLEEP_S = 0.003
_FILES = "sagecal_cli/io/ms/"


def _switches() -> int:
    return resource.getrusage(resource.RUSAGE_THREAD).ru_nvcsw


def _clocks_s() -> dict[int | None, float]:
    """Return the other threads' processor times. Unlike reading /proc, this keeps the lock."""
    clocks_s = {}
    for thread in threading.enumerate():
        if thread is not threading.current_thread() and thread.native_id:
            with contextlib.suppress(OSError):  # It has ended.
                # This is how Linux numbers the clock of a thread.
                clocks_s[thread.ident] = time.clock_gettime(~thread.native_id << 3 | 6)
    return clocks_s


def _is_in_files(frame: object) -> bool:
    while frame and _FILES not in frame.f_code.co_filename:
        frame = frame.f_back
    return bool(frame)


def sample(seconds: dict[str, float], ended: threading.Event) -> None:
    before_s, clocks_s = time.perf_counter(), _clocks_s()
    while not ended.is_set():
        switches = _switches()
        time.sleep(_MEAN_SLEEP_S * random.uniform(0.5, 1.5))
        was_locked, now_s, latest_s = _switches() > switches + 1, time.perf_counter(), _clocks_s()
        spent_s, frames = now_s - before_s, sys._current_frames()
        working = [k for k, s in latest_s.items() if s - clocks_s.get(k, 0) > 0.05 * spent_s]
        if any(_is_in_files(frames.get(k)) for k in working):
            kind = "files_s"
        else:
            kind = "locked_s" if was_locked else "alone_s" if len(working) < 2 else "other_s"
        seconds[kind] += spent_s
        before_s, clocks_s = now_s, latest_s


def main() -> None:
    result, ended = sys.argv.pop(1), threading.Event()
    seconds = dict.fromkeys(("files_s", "locked_s", "alone_s", "other_s"), 0.0)
    # The holder then yields at once, so the probe sees where it was.
    sys.setswitchinterval(1e-4)
    probe = threading.Thread(target=sample, args=(seconds, ended))
    probe.start()
    try:
        from sagecal_cli.__main__ import main as run

        run()
    finally:
        ended.set()
        probe.join()
        Path(result).write_text(json.dumps(seconds))


if __name__ == "__main__":
    main()
