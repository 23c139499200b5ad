"""No wait for Dask is without end, and what its workers say arrives whole."""

import os
import signal
import subprocess
import sys
import time

import pytest

import sagecal_cli
from sagecal_cli.core.events import ignore, info, warning
from sagecal_cli.options.calibrate import ClusterSettings
from sagecal_cli.options.resources import ResourceSettings
from sagecal_cli.pipeline.cluster.executor import open_executor
from tests.pipeline.cluster.clusters import running_cluster

pytestmark = pytest.mark.slow

pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
VALUES = {"stations": ["CS001", "CS002"], "share": 0.5, "by_name": {"North": [1, None]}}


def executor_on(cluster, listener=ignore):
    settings = ClusterSettings(scheduler=str(cluster.scheduler_file), worker_timeout=1)
    return open_executor(ResourceSettings(), settings, listener)


def test_scheduler_without_workers_is_waited_for_as_long_as_was_asked(obs, tmp_path):
    events = []
    with (
        running_cluster(tmp_path, 0) as cluster,
        pytest.raises(sagecal_cli.SagecalError, match=r"no worker for 1 s(.|\n)*--worker-timeout"),
    ):
        obs.calibrate(scheduler=cluster.scheduler_file, worker_timeout="1s", listener=events.append)
    (notice,) = [e for e in events if getattr(e, "code", "") == "waiting-for-worker"]
    assert notice.values["limit_s"] == 1
    assert not obs.has("RESIDUAL_DATA")


def speak(site):
    site.listener(info("said", "Something.", **VALUES))
    site.listener(warning("warned", "Something else.", **VALUES))
    return os.environ["SAGECAL_IO"]


def die(site):
    os.kill(os.getpid(), signal.SIGKILL)


def test_worker_gets_the_switch_and_sends_whole_notices_and_its_loss_ends_the_job(
    tmp_path, monkeypatch
):
    notices = []
    with running_cluster(tmp_path, 1) as cluster:
        monkeypatch.setenv("SAGECAL_IO", "casacore")
        with executor_on(cluster, notices.append) as executor:
            assert executor.map(speak, [()]) == ["casacore"]
            with pytest.raises(sagecal_cli.SagecalError, match="no worker for 1 s") as failure:
                executor.map(die, [()])
    assert failure.value.exit_status == 1
    values = {notice.code: notice.values for notice in notices}
    assert values.keys() == {"said", "warned", "worker-lost", "waiting-for-worker"}
    assert values["said"] == values["warned"] == VALUES


def test_frozen_scheduler_ends_the_job(tmp_path):
    with running_cluster(tmp_path, 0) as cluster, executor_on(cluster) as executor:
        cluster.scheduler.send_signal(signal.SIGSTOP)
        with pytest.raises(sagecal_cli.SagecalError, match="has not answered"):
            executor.map(speak, [()])
        cluster.scheduler.send_signal(signal.SIGCONT)


def test_limit_without_dask_is_refused(obs):
    with pytest.raises(sagecal_cli.InputError, match="needs --workers or --scheduler"):
        obs.calibrate(worker_timeout=5)


def start_job(obs, statement, *words):
    """Start a job whose local workers note their process, and run a statement as they start."""
    (obs.folder / "sitecustomize.py").write_text(f"""
import os, sys, time
if "--multiprocessing-fork" in sys.orig_argv:
    open(f"{obs.folder}/{{os.getpid()}}.pid", "w").close()
    {statement}
""")
    path = os.pathsep.join([str(obs.folder), *sys.path])
    return subprocess.Popen(
        [sys.executable, "-m", "sagecal_cli", *obs.arguments("--quiet", "--workers", 2, *words)],
        env=os.environ | {"PYTHONPATH": path},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def check_end(obs, process, message):
    errors = process.communicate(timeout=120)[1]
    assert process.returncode == 1
    assert errors.startswith(f"Error: {message}")
    assert len(errors.splitlines()) <= 2, errors
    assert not any(psutil.pid_exists(int(file.stem)) for file in obs.folder.glob("*.pid"))


@pytest.mark.parametrize(
    ("statement", "limit", "message"),
    [("time.sleep(1000)", 3, "did not start within 3 s"), ("os._exit(7)", 100, "could not start")],
)
def test_local_workers_that_hang_or_die_as_they_start(obs, statement, limit, message):
    process = start_job(obs, statement, "--worker-timeout", limit)
    check_end(obs, process, f"The local Dask workers {message}")


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_to_the_whole_group_while_local_workers_start(obs, number):
    process = start_job(obs, "time.sleep(1000)")
    while process.poll() is None and not list(obs.folder.glob("*.pid")):
        time.sleep(0.01)
    os.killpg(process.pid, number)
    check_end(obs, process, "Stopped by a signal")
