"""Run a command, and write what it used as JSON: launch.py RESULT TIMEOUT_S COMMAND...

Linux counts a parent's memory at the fork into its child's peak. This parent is small.
"""

import json
import os
import signal
import sys
import time
from pathlib import Path


def main(result: str, timeout_s: str, *command: str) -> None:
    start = time.perf_counter()
    child = os.posix_spawn(command[0], command, os.environ, setpgroup=0)
    # The whole group is killed, since some programs are wrappers round another.
    for number in (signal.SIGALRM, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os.killpg(child, signal.SIGKILL))
    signal.setitimer(signal.ITIMER_REAL, float(timeout_s))
    _, status, usage = os.wait4(child, 0)
    remaining_s, _ = signal.setitimer(signal.ITIMER_REAL, 0)
    used = {
        "wall_s": time.perf_counter() - start,
        "cpu_s": usage.ru_utime + usage.ru_stime,
        "peak_mib": usage.ru_maxrss / 1024,
        "status": os.waitstatus_to_exitcode(status) if remaining_s else None,
    }
    Path(result).write_text(json.dumps(used))


if __name__ == "__main__":
    main(*sys.argv[1:])
