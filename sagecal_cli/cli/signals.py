"""How Ctrl-C and SIGTERM stop the program. It is imported first, and so imports little.

Before a job begins there is nothing to tidy, and the process ends at once. Within a job a signal
becomes KeyboardInterrupt. After it the job's own status stands. A second signal, sent because the
first takes too long, always ends the process at once, which every job survives as it does a kill.
"""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Iterator
from types import FrameType

STOPPED = "Stopped by a signal. Run the same command again to carry on."
# A signal that comes sooner than this is the same one: `timeout` sends it twice.
_REPEAT_S = 1.0
_RETRY_S = 0.05
# An exception would leave a module half imported, or be dropped in a callback of LLVM's.
_NOT_INTERRUPTED = ("importlib._bootstrap", "_frozen_importlib", "llvmlite.")

_stage = "before"
_signalled_s: float | None = None


def catch_signals() -> None:
    """Handle both signals, unless the parent has asked for one to be ignored."""
    for number in (signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _on_signal)


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Run a job. After a signal, whatever error a library has made of it is KeyboardInterrupt."""
    global _stage
    _stage = "job"
    try:
        yield
    except Exception:
        if _signalled_s is None:
            raise
        raise KeyboardInterrupt from None
    finally:
        _stage = "after"
        if _signalled_s is not None:
            signal.setitimer(signal.ITIMER_REAL, 0)


def _on_signal(number: int, frame: FrameType | None) -> None:
    global _signalled_s
    if _stage == "before" or (_signalled_s and time.monotonic() - _signalled_s > _REPEAT_S):
        with contextlib.suppress(OSError):
            os.write(2, f"Error: {STOPPED}\n".encode())
        os._exit(1)
    if _signalled_s is None and _stage == "job":
        # Python drops an exception that meets a destructor, so it is raised until it takes hold.
        sys.unraisablehook = lambda _: None
        signal.signal(signal.SIGALRM, _interrupt)
        signal.setitimer(signal.ITIMER_REAL, _RETRY_S, _RETRY_S)
    _signalled_s = _signalled_s or time.monotonic()
    _interrupt(number, frame)


def _interrupt(number: int, frame: FrameType | None) -> None:
    error = sys.exception()
    while error and not isinstance(error, KeyboardInterrupt):
        error = error.__context__
    while frame and not frame.f_globals.get("__name__", "").startswith(_NOT_INTERRUPTED):
        frame = frame.f_back
    if _stage == "job" and error is None and frame is None:
        raise KeyboardInterrupt
