"""Dask changes where the work is done, and nothing else."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import pytest

import sagecal_cli
from sagecal_cli.core.events import ignore
from sagecal_cli.options.calibrate import ClusterSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.pipeline.cluster.executor import open_executor
from tests.observations import get_column
from tests.pipeline.cluster.clusters import running_cluster

pytestmark = pytest.mark.slow

pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
OPTIONS = {"sky": "sky.skymodel", "interval": 1, "residual_column": "DATA"}
NAMES = ["a.ms", "b.ms", "c.ms"]


def sub_bands(obs, folder):
    folder.mkdir()
    shutil.copy(obs.sky, folder)
    for name in NAMES:
        shutil.copytree(obs.ms, folder / name)
    return folder


def outcome(folder, **options):
    """Calibrate in place by relative names, which the workers must resolve as we do."""
    with contextlib.chdir(folder):
        summary = sagecal_cli.calibrate(NAMES, **OPTIONS | options)
        arrays = [get_column(name, "DATA") for name in NAMES]
        arrays += [sagecal_cli.read_solutions(f"{name}.solutions.h5").jones for name in NAMES]
    cells = [band["cells"] for band in summary["observations"]]
    return [array.tobytes() for array in arrays], cells, sorted(summary["warnings"])


@pytest.fixture(scope="module")
def expected(pristine_observation, tmp_path_factory):
    return outcome(sub_bands(pristine_observation, tmp_path_factory.mktemp("here") / "bands"))


def test_local_workers_give_the_same_result_and_listen_on_loopback(obs, tmp_path, expected):
    progress, addresses = [], set()

    def listen(event):
        if isinstance(event, sagecal_cli.Progress):
            progress.append((event.done, event.total))
        if isinstance(event, sagecal_cli.Progress) and len(progress) % 20 == 2:
            for process in [psutil.Process(), *psutil.Process().children(recursive=True)]:
                with contextlib.suppress(psutil.Error):
                    found = getattr(process, "net_connections", None) or process.connections
                    addresses.update(c.laddr.ip for c in found() if c.status == psutil.CONN_LISTEN)

    assert outcome(sub_bands(obs, tmp_path / "bands"), workers=2, listener=listen) == expected
    assert addresses == {"127.0.0.1"}
    assert progress == sorted(progress)
    assert progress[-1] == (90, 90)


def test_local_workers_are_started_with_one_heap(monkeypatch):
    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    with open_executor(ResourceSettings(), ClusterSettings(workers=1), ignore) as executor:
        (pid,) = executor.client.run(os.getpid).values()
        assert psutil.Process(pid).environ()["MALLOC_ARENA_MAX"] == "1"


def test_scheduler_gives_the_same_result_also_when_a_worker_is_killed(obs, tmp_path, expected):
    with running_cluster(tmp_path) as cluster:
        scheduler = cluster.scheduler_file
        assert outcome(sub_bands(obs, tmp_path / "whole"), scheduler=scheduler) == expected
        notices = []

        def kill_a_worker(event):
            if isinstance(event, sagecal_cli.Notice):
                notices.append(event.text)
                if event.text.startswith("Calibrating b.ms"):
                    cluster.workers[0].kill()

        folder = sub_bands(obs, tmp_path / "broken")
        assert outcome(folder, scheduler=scheduler, listener=kill_a_worker) == expected
        assert cluster.workers[0].poll() == -signal.SIGKILL


class Counter:
    def __init__(self, start):
        self.total = start

    def add(self, amount):
        self.total += amount
        return self.total, os.getpid()

    def fail(self):
        raise sagecal_cli.InputError("as asked")


def counter(site, start):
    return contextlib.nullcontext(Counter(start))


def test_lost_residents_are_rebuilt_and_the_others_stay(tmp_path):
    with (
        running_cluster(tmp_path) as cluster,
        open_executor(
            ResourceSettings(), ClusterSettings(scheduler=str(cluster.scheduler_file)), ignore
        ) as executor,
        executor.host(counter, [(100,), (200,), (300,)]) as residents,
    ):
        residents.call(Counter.add, [(1,), (2,), (3,)])
        totals, homes = zip(*residents.call(Counter.add, [(10,)] * 3), strict=True)
        assert (totals, len(set(homes))) == ((111, 212, 313), 2)
        os.kill(homes[0], signal.SIGKILL)
        totals, homes = zip(*residents.call(Counter.add, [(10,)] * 3), strict=True)
        assert (totals, len(set(homes))) == ((110, 222, 310), 1)
        with pytest.raises(sagecal_cli.InputError, match="as asked"):
            residents.call(Counter.fail, [()] * 3)


def test_no_worker_outlives_a_killed_job_and_the_job_resumes(obs, tmp_path, expected):
    folder = sub_bands(obs, tmp_path / "bands")
    words = [f"--{key.replace('_', '-')}={value}" for key, value in OPTIONS.items()]
    command = [sys.executable, "-m", "sagecal_cli", "calibrate", *NAMES, *words, "--workers", "2"]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("Cells"))
        helpers = psutil.Process(process.pid).children(recursive=True)
        process.kill()
    assert len(helpers) >= 2

    def is_alive(helper):
        with contextlib.suppress(psutil.NoSuchProcess):
            return helper.status() != psutil.STATUS_ZOMBIE
        return False

    deadline = time.monotonic() + 60
    while any(map(is_alive, helpers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not any(map(is_alive, helpers))
    assert outcome(folder) == expected


def test_absent_scheduler_is_refused_before_anything_is_written(obs, monkeypatch):
    monkeypatch.setattr("sagecal_cli.pipeline.cluster.dask_cluster.CONNECT_S", 0.5)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(sagecal_cli.InputError, match="no Dask scheduler"):
            obs.calibrate(scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")
    assert not obs.has("RESIDUAL_DATA")


def test_ctrl_c_in_a_terminal_stops_the_workers_without_a_traceback(obs):
    words = obs.arguments("--interval", 1, "--channels", 1, "--sweeps", 40, "--workers", 2)
    process = subprocess.Popen(
        [sys.executable, "-m", "sagecal_cli", *words],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    next(line for line in process.stderr if line.startswith("Cells:"))
    os.killpg(process.pid, signal.SIGINT)
    rest = process.communicate()[1]
    assert process.returncode == 1
    assert "again to carry on" in rest
    assert "Traceback" not in rest


def hoard(site, byte_count):
    """Keep memory for good, and run on while the worker notices."""
    sys.hoarded = b"x" * byte_count
    time.sleep(5)
    return byte_count


def test_worker_that_dask_has_paused_ends_the_job_unless_it_is_still_working(tmp_path, monkeypatch):
    monkeypatch.setattr("sagecal_cli.pipeline.cluster.dask_cluster.PAUSE_S", 1.5)
    with (
        running_cluster(tmp_path, 1, "1GB") as cluster,
        open_executor(
            ResourceSettings(), ClusterSettings(scheduler=str(cluster.scheduler_file)), ignore
        ) as executor,
    ):
        assert executor.map(hoard, [(850_000_000,)]) == [850_000_000]
        with pytest.raises(sagecal_cli.SagecalError, match="--memory-limit"):
            executor.map(hoard, [(0,)])
