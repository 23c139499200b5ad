"""The job array's script, run as Slurm runs each task."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.observations import CONVERGED, INTERVAL
from tests.programs import SEARCH_PATH

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).parents[1] / "scripts" / "slurm_sub_bands.sh"


def run_task(obs, task):
    (obs.folder / "list.txt").write_text("other band.ms\nobs.ms/\n")
    slurm = {"SLURM_ARRAY_TASK_ID": task, "SLURM_CPUS_PER_TASK": "1", "SLURM_MEM_PER_NODE": "2048"}
    return subprocess.run(
        [SCRIPT, "list.txt", "--sky", obs.sky, "--interval", str(INTERVAL)],
        cwd=obs.folder,
        env=os.environ | slurm | {"PATH": SEARCH_PATH},
        capture_output=True,
        text=True,
    )


def test_each_task_calibrates_its_own_line_within_its_allocation(obs):
    shutil.copytree(obs.ms, obs.folder / "other band.ms")
    assert run_task(obs, "1").returncode == 0
    assert (obs.folder / "other band.ms.solutions.h5").exists()
    assert not obs.has("RESIDUAL_DATA")

    assert run_task(obs, "2").returncode == 0
    assert obs.error() < CONVERGED
    summary = json.loads((obs.folder / "obs.ms.summary.json").read_text())
    assert summary["threads"] == 1
    assert summary["memory_allowed_bytes"] <= 2048 * 2**20


@pytest.mark.parametrize(("task", "message"), [("", "--array"), ("0", "from 1"), ("3", "line 3")])
def test_task_without_a_line_is_refused(obs, task, message):
    done = run_task(obs, task)
    assert done.returncode == 2
    assert message in done.stderr
