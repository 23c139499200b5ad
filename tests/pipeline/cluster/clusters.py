"""A Dask scheduler and workers, each a process of its own, on loopback."""

import contextlib
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest


@dataclass(frozen=True)
class Cluster:
    scheduler_file: Path
    workers: list
    scheduler: subprocess.Popen


@contextlib.contextmanager
def running_cluster(folder, worker_count=2, memory="4GB"):
    distributed = pytest.importorskip("distributed")
    scheduler_file = folder / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    common += ["--scheduler-file", str(scheduler_file)]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3])}
    processes = []

    def start(role, *words):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, *words]
        processes.append(subprocess.Popen(command, cwd=folder, env=environment))

    try:
        start("scheduler", "--port", "0")
        for _ in range(worker_count):
            start("worker", "--no-nanny", "--nthreads", "1", "--memory-limit", memory)
        while not scheduler_file.exists() and processes[0].poll() is None:
            time.sleep(0.05)
        with distributed.Client(scheduler_file=scheduler_file, set_as_default=False) as client:
            if worker_count:
                client.wait_for_workers(worker_count, timeout=120)
        yield Cluster(scheduler_file, processes[1:], processes[0])
    finally:
        for process in processes:
            process.kill()
            process.wait()
